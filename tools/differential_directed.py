"""Compare `pagerank`, `stationary` and `solve(general=True)` with dense solves on random awkward cases.

    python tools/differential_directed.py [--cases 200] [--first 0] [--jobs pagerank,stationary,general]

A case is made from its seed, so `--first SEED --cases 1` repeats it. A run that says it has not converged is counted,
and is no fault. The exit status is 1 if an answer that claims to be right is wrong, or if a job fails.
"""

import argparse
import collections
import logging
import sys
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

import oocpi

Generator = np.random.Generator
_PASSES = 3000


class Wrong(Exception):
    pass


def require(condition: object, text: str) -> None:
    if not condition:
        raise Wrong(text)


def irreducible(rng: Generator, size: int) -> np.ndarray:
    links = (rng.random((size, size)) < rng.uniform(1, 6) / size) | np.roll(np.eye(size, dtype=bool), 1, axis=1)
    return links * (rng.uniform(0.1, 2, links.shape) if rng.random() < 0.5 else 1.0)


def dangling(rng: Generator, size: int) -> np.ndarray:
    return irreducible(rng, size) * (rng.random((size, 1)) > 0.2)


def periodic(rng: Generator, size: int) -> np.ndarray:
    period = int(rng.integers(2, min(size, 7) + 1))
    size -= size % period
    classes = np.arange(size) % period
    links = sum(irreducible(rng, size) for _ in range(period))
    return links * ((classes[:, None] + 1) % period == classes)


def reducible(rng: Generator, size: int) -> np.ndarray:
    """Two parts, which may be equal, with links one way or none."""
    first = irreducible(rng, size // 2)
    if rng.random() < 0.4:
        return scipy.linalg.block_diag(first, first)
    links = scipy.linalg.block_diag(first, irreducible(rng, size - size // 2))
    links[0, -1] = rng.random() < 0.7
    return links


def nearly_reducible(rng: Generator, size: int) -> np.ndarray:
    links = scipy.linalg.block_diag(irreducible(rng, size // 2), irreducible(rng, size - size // 2))
    links[0, -1], links[-1, 0] = 10 ** rng.uniform(-12, -3) * rng.uniform(0.1, 1, 2)
    return links


def defective(rng: Generator, size: int) -> np.ndarray:
    """Equal parts in a row, which make Jordan blocks, or a graph with no cycle at all."""
    if rng.random() < 0.3:
        return np.triu(irreducible(rng, size), 1)
    copies = int(rng.integers(2, 4))
    part = irreducible(rng, max(size // copies, 1))
    return np.kron(np.eye(copies), part) + np.kron(np.eye(copies, k=1), np.eye(len(part)))


KINDS = (irreducible, dangling, periodic, reducible, nearly_reducible, defective)


def stored(rng: Generator, matrix: np.ndarray) -> object:
    return (sp.csr_array, sp.csc_array, np.array)[rng.integers(3)](matrix)


def stationary_of(chain: np.ndarray) -> np.ndarray:
    """Of an irreducible chain, by the elimination of Grassmann, Taksar and Heyman, which subtracts nothing."""
    chain, scores = chain.copy(), np.ones(len(chain))
    for last in range(len(chain) - 1, 0, -1):
        chain[:last, last] /= chain[last, :last].sum()
        chain[:last, :last] += np.outer(chain[:last, last], chain[last, :last])
    for state in range(1, len(chain)):
        scores[state] = scores[:state] @ chain[:state, state]
    return scores / scores.sum()


def check_pagerank(rng: Generator, links: np.ndarray) -> str:
    size, damping = len(links), float(rng.choice([0.5, 0.85, 0.99]))
    jumps = np.ones(size) if rng.random() < 0.5 else rng.random(size) * (rng.random(size) < 0.3) + np.eye(size)[0]
    given, jumps = None if (jumps == 1).all() else jumps, jumps / jumps.sum()
    sums = links.sum(axis=1, keepdims=True)
    steps = np.where(sums > 0, links / np.where(sums > 0, sums, 1), jumps)
    expected = np.linalg.solve(np.eye(size) - damping * steps.T, (1 - damping) * jumps)
    result = oocpi.pagerank(stored(rng, links), damping=damping, personalize=given, max_passes=_PASSES)
    error = np.abs(result.scores - expected).sum()
    require(result.scores.min() >= 0, "a score is negative")
    require(error <= result.error_bounds[0] + 1e-12, f"the error {error:.2g} is above its bound")
    return result.status


def check_stationary(rng: Generator, links: np.ndarray) -> str:
    links = links + np.diag(links.sum(axis=1) == 0)
    chain = links / links.sum(axis=1, keepdims=True)
    count, classes = connected_components(sp.csr_array(chain), connection="strong")
    closed = [own for own in (classes == each for each in range(count)) if not chain[own][:, ~own].any()]
    try:
        result = oocpi.stationary(stored(rng, chain - np.eye(len(chain)) * rng.integers(2)), max_passes=_PASSES)
    except oocpi.InputError as error:
        require(len(closed) > 1 and "closed classes" in str(error), f"refused: {error}")
        return "refused"
    if result.converged:
        require(len(closed) == 1, "several closed classes were accepted")
        expected = np.zeros(len(chain))
        expected[closed[0]] = stationary_of(chain[closed[0]][:, closed[0]])
        require((error := np.abs(result.scores - expected).sum()) <= 1e-4, f"the scores are off by {error:.2g}")
    return result.status


def eigenvalues_of(matrix: np.ndarray) -> np.ndarray:
    """Class by class, so that the links between classes, which make the Jordan blocks here, cost no digits."""
    count, classes = connected_components(sp.csr_array(matrix), connection="strong")
    return np.concatenate([np.linalg.eigvals(matrix[np.ix_(*2 * [classes == each])]) for each in range(count)])


def check_general(rng: Generator, links: np.ndarray) -> str:
    size, which, left = len(links), str(rng.choice(["LM", "LM", "LR", "SR"])), bool(rng.integers(2))
    matrix = (
        links * (rng.choice([-1, 1], links.shape) if rng.random() < 0.25 else 1) * 10.0 ** rng.choice([0, 0, -9, 40])
    )
    count, exact, norm = int(rng.integers(1, min(size, 7) + 1)), eigenvalues_of(matrix), np.abs(matrix).max()
    result = oocpi.solve(stored(rng, matrix), general=True, k=count, which=which, left=left, max_passes=_PASSES)
    if not result.converged:
        return result.status
    values, vectors, merit = result.eigenvalues, result.eigenvectors, {"LM": np.abs, "LR": np.real}.get(which)
    merit = merit or (lambda numbers: -numbers.real)
    residuals = np.linalg.norm((matrix.T if left else matrix) @ vectors - vectors * values, axis=0)
    require(np.allclose(np.linalg.norm(vectors, axis=0), 1), "a vector's length is not 1")
    require((residuals <= 1.01e-8 * np.abs(values) + 1e-11 * norm).all(), f"the residuals are {residuals}")
    # The estimates come from one random sample, and the dense solve has errors of its own.
    allowed = 30 * result.error_estimates + 1e-9 * np.abs(values) + 1e-11 * norm
    distances = np.abs(values[:, None] - exact)
    require((distances[linear_sum_assignment(distances)] <= allowed).all(), f"{values} are not all eigenvalues")
    best = np.sort(merit(exact))[::-1][:count]
    require((np.abs(merit(values) - best) <= allowed.max() + 2e-7 * np.abs(values)).all(), f"{values} are not {best}")
    if which == "LM" and matrix.min() >= 0:
        require(abs(values[0] - best[0]) <= allowed[0] + 2e-7 * best[0], "the Perron root is not first")
    return result.status


JOBS: dict[str, Callable[[Generator, np.ndarray], str]] = {
    "pagerank": check_pagerank,
    "stationary": check_stationary,
    "general": check_general,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", default=",".join(JOBS))
    logging.getLogger("oocpi").setLevel(logging.ERROR)
    arguments, outcomes = parser.parse_args(), collections.Counter[tuple[str, str, str]]()
    for seed in range(arguments.first, arguments.first + arguments.cases):
        rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        # Small matrices go to LAPACK, and larger ones to Krylov–Schur.
        # The larger sizes are beyond those that any job solves directly.
        links = kind(rng, int(rng.integers(2, 40) if rng.random() < 0.4 else rng.integers(520, 560)))
        order = rng.permutation(len(links))
        for job in arguments.jobs.split(","):
            try:
                outcome = JOBS[job](np.random.default_rng([seed, list(JOBS).index(job)]), links[np.ix_(order, order)])
            except Exception as error:
                outcome = "WRONG"
                print(f"seed {seed}, {job}, {kind.__name__}, {len(links)} rows: {error!r}", flush=True)
            outcomes[job, kind.__name__, outcome] += 1
    for (job, name, outcome), count in sorted(outcomes.items()):
        print(f"{job:<11} {name:<17} {outcome:<10} {count}")
    return int(any(outcome == "WRONG" for _, _, outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
