"""PageRank and unsymmetric eigenvalues as they are found without oocpi. Prints its seconds and products as JSON.

The matrix is a folder of the CSR arrays of the links that enter each node, with the nodes' out-degrees.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from peers import Streamed, in_memory
from scipy.sparse.linalg import LinearOperator, bicgstab, eigs

DAMPING = 0.85


class Surfer:
    def __init__(self, folder: Path, is_streamed: bool = True) -> None:
        self.entering = Streamed(folder) if is_streamed else in_memory(folder)
        degrees = np.load(folder / "degrees.npy")
        self.nodes, self.products = len(degrees), 0
        self._shares = np.divide(DAMPING, degrees, out=np.zeros(self.nodes), where=degrees > 0)

    def product(self, vector: np.ndarray) -> np.ndarray:
        self.products += 1
        return self.entering @ vector

    def follow(self, scores: np.ndarray) -> np.ndarray:
        return self.product(scores * self._shares)

    def step(self, scores: np.ndarray) -> np.ndarray:
        followed = self.follow(scores)
        followed += (scores.sum() - followed.sum()) / self.nodes
        return followed

    def residual(self, scores: np.ndarray) -> float:
        return float(np.abs(self.step(scores) - scores).sum())

    def operator(self, product: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        return LinearOperator((self.nodes,) * 2, product, dtype=float)


def by_power_iteration(surfer: Surfer, tolerance: float) -> np.ndarray:
    scores = np.full(surfer.nodes, 1 / surfer.nodes)
    while True:
        before, scores = scores, surfer.step(scores)
        if np.abs(scores - before).sum() <= tolerance:
            return scores


def by_bicgstab(surfer: Surfer, tolerance: float) -> np.ndarray:
    """On the linear system, whose solution is a multiple of the scores. Its test is in ℓ₂, and ours in ℓ₁."""
    system, jumps = surfer.operator(lambda x: x - surfer.follow(x)), np.full(surfer.nodes, 1 / surfer.nodes)
    # A few hubs hold most of the residual in ℓ₂, so on a crawl this meets the tolerance with little to spare.
    solution, relative = None, 1000 * tolerance
    while True:
        solution = bicgstab(system, jumps, solution, rtol=relative)[0]
        if (residual := surfer.residual(scores := solution / solution.sum())) <= tolerance:
            return scores
        relative *= min(0.5, tolerance / residual)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("name", choices=("power", "bicgstab", "prpack", "eigs"))
    options.add_argument("matrix", type=Path)
    options.add_argument("output", type=Path)
    options.add_argument("--tol", type=float, default=1e-8)
    options.add_argument("--in-memory", action="store_true")
    given = options.parse_args()
    surfer = Surfer(given.matrix, not given.in_memory)
    if given.name == "prpack":
        import igraph

        entries = surfer.entering.tocoo()
        graph = igraph.Graph(surfer.nodes, np.column_stack([entries.col, entries.row]), directed=True)
    began = time.perf_counter()
    if given.name == "eigs":
        start = np.random.default_rng(1).normal(size=surfer.nodes)
        values, vectors = eigs(surfer.operator(surfer.product), 6, tol=given.tol, v0=start)
        found = {"eigenvalues": values, "eigenvectors": vectors}
    elif given.name == "prpack":
        found = {"scores": graph.pagerank(damping=DAMPING, implementation="prpack")}
    else:
        found = {"scores": {"power": by_power_iteration, "bicgstab": by_bicgstab}[given.name](surfer, given.tol)}
    print(json.dumps({"seconds": time.perf_counter() - began, "passes": surfer.products}))
    np.savez(given.output, **found)


if __name__ == "__main__":
    main()
