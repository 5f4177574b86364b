"""Seeded eigenproblems of many kinds, small enough for LAPACK. `differential.py` solves them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.spatial.distance import cdist

Random = np.random.Generator


def _with_spectrum(values: np.ndarray, rng: Random) -> np.ndarray:
    vectors = np.linalg.qr(rng.normal(size=(len(values),) * 2))[0]
    return (vectors * values) @ vectors.T


def _as_graph(adjacency: np.ndarray, rng: Random) -> np.ndarray:
    """The adjacency matrix, or one of the matrices that people derive from it."""
    degrees = adjacency.sum(axis=1)
    roots = 1 / np.sqrt(np.where(degrees > 0, degrees, np.inf))
    forms = (adjacency, adjacency, np.diag(degrees) - adjacency, adjacency * np.outer(roots, roots))
    return forms[rng.integers(len(forms))]


def graph(rows: int, rng: Random) -> np.ndarray:
    """Even or heavy-tailed degrees; sometimes weighted, bipartite, or so thin that it falls apart."""
    appeal = (np.arange(rows) + 2.0) ** -rng.choice([0, 0.5, 0.9])
    chances = np.outer(appeal, appeal) * rng.choice([1.5, 4, 12]) * rows / appeal.sum() ** 2
    lower = np.tril(rng.random((rows, rows)) < chances, -1) * (rng.uniform(0.5, 2, chances.shape) ** rng.integers(2))
    if rng.random() < 0.25:
        lower[np.add.outer(np.arange(rows), np.arange(rows)) % 2 == 0] = 0
    return _as_graph(lower + lower.T, rng)


def grid(rows: int, rng: Random) -> np.ndarray:
    dimensions = rng.integers(1, 4)
    side = max(3, round(min(rows, 150 if dimensions == 1 else rows) ** (1 / dimensions)))
    line = np.eye(side, k=1) + np.eye(side, k=1 - side) * rng.integers(2)
    adjacency = sp.csr_array(line + line.T)
    for _ in range(dimensions - 1):
        adjacency = sp.kronsum(adjacency, line + line.T)
    return _as_graph(adjacency.toarray(), rng)


def kernel(rows: int, rng: Random) -> np.ndarray:
    points = rng.normal(size=(rows, rng.integers(1, 6))) + 4 * rng.integers(3, size=(rows, 1)) * rng.integers(2)
    distances = cdist(points, points) / rng.choice([0.5, 1, 3])
    return (np.exp(-(distances**2)), np.exp(-distances), distances)[rng.integers(3)]


def spin_chain(rows: int, rng: Random) -> np.ndarray:
    """An XXZ chain or ring, in a random field or none."""
    spins = max(2, int(np.log2(rows)))
    states, anisotropy = np.arange(2**spins), rng.choice([1, 1, 0.5, 3])
    up = (states[:, None] >> np.arange(spins) & 1) - 0.5
    matrix = np.diag(up @ rng.normal(size=spins) * rng.choice([0, 0, 1]))
    for site in range(spins - rng.integers(2)):
        other = (site + 1) % spins
        matrix[states, states] += anisotropy * up[:, site] * up[:, other]
        opposed = states[up[:, site] != up[:, other]]
        matrix[opposed, opposed ^ (1 << site) ^ (1 << other)] += 0.5
    return matrix


def _bulk(rows: int, rng: Random) -> np.ndarray:
    return rng.uniform(-1, 1, rows) * rng.choice([0.3, 0.6, 0.9])


def planted(rows: int, rng: Random) -> np.ndarray:
    decays = (_bulk(rows, rng), np.arange(1.0, rows + 1) ** -rng.choice([0.5, 2]), np.logspace(0, -12, rows))
    return _with_spectrum(decays[rng.integers(3)] * rng.choice([-1, 1]), rng)


def clusters(rows: int, rng: Random) -> np.ndarray:
    """A few groups at either end, split by anything from a tenth to nothing."""
    values, first = _bulk(rows, rng), 0
    for centre in rng.choice([1, -1, 0.95, -0.95, 2, -1.5], rng.integers(1, 5), replace=False):
        group = values[first : first + rng.integers(2, 9)]
        group[:] = centre * (1 + rng.choice([0, 10.0 ** -rng.uniform(1, 12)]) * rng.random(len(group)))
        first += len(group)
    return _with_spectrum(values, rng)


def multiplicities(rows: int, rng: Random) -> np.ndarray:
    return _with_spectrum(rng.choice(rng.normal(size=rng.integers(1, 40)), rows), rng)


def low_rank(rows: int, rng: Random) -> np.ndarray:
    factor = rng.normal(size=(rows, rng.integers(1, 12)))
    signs = rng.choice([1, rng.choice([-1, 1])], factor.shape[1])
    return (factor * signs) @ factor.T + rng.choice([0, 0, 1]) * np.eye(rows)


def ties(rows: int, rng: Random) -> np.ndarray:
    """Every value has its negative beside it, or nearly."""
    half = np.abs(np.append(rng.uniform(1, 2, 4), _bulk(rows, rng)))[: (rows + 1) // 2]
    return _with_spectrum(np.append(half, -half * (1 + rng.choice([0, 0, 1e-3, -1e-3, 1e-7]))), rng)


def strong_diagonal(rows: int, rng: Random) -> np.ndarray:
    diagonal = (np.arange(1.0, rows + 1), np.logspace(0, 5, rows), np.arange(rows) // 3 - rows / 9)[rng.integers(3)]
    coupling = rng.normal(size=(rows, rows)) * (rng.random((rows, rows)) < 5 / rows) * rng.choice([0, 0.05, 1])
    return np.diag(rng.permutation(diagonal)) + coupling


def covariance(rows: int, rng: Random) -> np.ndarray:
    """Some variables may be in other units."""
    data = rng.normal(size=(rows, int(rows * rng.choice([0.5, 2, 4])) + 1))
    data[: rng.integers(4)] *= 10.0 ** rng.uniform(0, 4)
    return data @ data.T


def nearly_identity(rows: int, rng: Random) -> np.ndarray:
    matrix = np.eye(rows)
    matrix[tuple(rng.integers(rows, size=(2, rng.integers(1, 4))))] += rng.normal()
    return matrix


def blocks(rows: int, rng: Random) -> np.ndarray:
    """Unconnected parts of about the same norm. Some are copies, and one may have a hub."""
    count = rng.integers(2, 5)
    parts = [rng.choice([graph, grid, planted, kernel, covariance])(max(4, rows // count), rng) for _ in range(count)]
    if rng.random() < 0.3:
        parts[0][0] = parts[0][:, 0] = 50 * np.abs(parts[0]).max() * rng.normal(size=len(parts[0]))
    parts = [part / (np.linalg.norm(part, 2) or 1) * rng.uniform(0.9, 1) ** rng.integers(2) for part in parts]
    return scipy.linalg.block_diag(*(parts[rng.integers(count)] if rng.random() < 0.4 else part for part in parts))


KINDS: tuple[Callable[[int, Random], np.ndarray], ...] = (
    *(graph, grid, kernel, spin_chain, planted, clusters, multiplicities, low_rank, ties),
    *(strong_diagonal, covariance, nearly_identity, blocks),
)


@dataclass(frozen=True)
class Problem:
    """`matrix` is dense and of ordinary size; the solver gets it times `scale`. `values` are all of its own."""

    seed: int
    kind: str
    matrix: np.ndarray
    values: np.ndarray
    scale: float
    is_sparse: bool
    is_stored: bool
    is_tight: bool
    start_kind: str
    options: dict[str, Any]

    def __str__(self) -> str:
        shown = {name: value for name, value in self.options.items() if name != "start"}
        marks = [name for name in ("is_sparse", "is_stored", "is_tight") if getattr(self, name)]
        return f"{self.seed}: {self.kind}, {len(self.matrix)} rows, × {self.scale:g}, {self.start_kind} {shown} {marks}"


def best_first(values: np.ndarray, which: str) -> np.ndarray:
    tie = 1e-13 * np.abs(values).max() * (values > 0)
    return np.argsort({"LM": -np.abs(values) - tie, "LA": -values, "SA": values}[which], kind="stable")


def draw(seed: int) -> Problem:
    rng = np.random.default_rng([seed, 11])
    kind = KINDS[seed % len(KINDS)]
    matrix = kind(int(rng.choice([rng.integers(4, 60), rng.integers(60, 256), rng.integers(256, 420)])), rng)
    matrix, rows = (matrix + matrix.T) / 2, len(matrix)
    values, vectors = np.linalg.eigh(matrix)
    k, which = min(rows, int(rng.choice([1, rng.integers(2, 7), rng.integers(2, 31)]))), rng.choice(["LM", "LA", "SA"])
    order = best_first(values, which)
    starts = {
        "cold": None,
        "warm": vectors[:, order[:k]] + rng.choice([0, 1e-9, 1e-3]) * rng.normal(size=(rows, k)),
        # Exact eigenvectors, but not all of the wanted ones.
        "misleading": vectors[:, np.delete(np.append(order, order[-1]), rng.integers(k))[: rng.choice([1, k, k])]],
    }
    start_kind = str(rng.choice(["cold", "cold", "warm", "misleading"]))
    options = {
        "k": k,
        "which": str(which),
        "tol": float(rng.choice([1e-1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-8, 1e-10, 1e-13, 0, 0])),
        "seed": int(rng.integers(3)),
        "start": starts[start_kind],
        "block_rows": int(rng.integers(rows // 8 + 1, rows + 1)),
    }
    scale = float(rng.choice([1, 1, 10.0 ** rng.integers(-150, 151), rng.choice([1e-150, 1e150])]))
    is_sparse = rng.random() < (0.8 if np.count_nonzero(matrix) < matrix.size / 4 else 0.15)
    marks = bool(is_sparse), bool(rng.random() < 0.4), bool(rng.random() < 0.25)
    return Problem(seed, kind.__name__, matrix, values, scale, *marks, start_kind, options)
