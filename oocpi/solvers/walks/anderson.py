"""Anderson's acceleration: the mix of the last few sweeps' scores that has the least residual."""

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import Snapshot
from ...linalg.algebra import Algebra


def held_vectors(depth: int) -> int:
    """Scores and residuals for each sweep that is mixed, and for the one in hand."""
    return 2 * (depth + 1)


class Anderson:
    """The residual is linear in the scores, so that of a mix is known without a product.

    A sweep works on a spare pair of vectors, and changes nothing until it is accepted.
    """

    def __init__(self, depth: int, nodes: int, algebra: Algebra) -> None:
        self._algebra = algebra
        self._scores, self._residuals = np.zeros((2, depth + 1, nodes))
        self._overlaps = np.zeros((depth + 1, depth + 1))
        # The rows that are mixed, oldest first.
        self._used: list[int] = []

    @property
    def latest(self) -> Floats:
        return self._scores[self._used[-1]]

    @property
    def _spare(self) -> int:
        return min(set(range(len(self._scores))) - set(self._used))

    def spare(self) -> tuple[Floats, Floats]:
        return self._scores[self._spare], self._residuals[self._spare]

    def mixed(self) -> tuple[Floats, Floats]:
        """The spare vectors, filled with the best mix. Its weights sum to 1."""
        used, weights = self._used, np.zeros((1, max(self._used) + 1))
        overlaps = self._overlaps[np.ix_(used, used)]
        lengths = np.sqrt(overlaps.diagonal()) + 1e-300
        # At unit length, since the residuals differ by powers of ten. The last term keeps dependent ones harmless.
        scaled = overlaps / lengths / lengths[:, None] + 1e-12 * np.eye(len(used))
        solution = np.linalg.solve(scaled, lengths.min() / lengths) * (lengths.min() / lengths)
        weights[0, used] = solution / solution.sum()
        for vectors in (self._scores, self._residuals):
            self._algebra.combine(weights, vectors[: weights.shape[1]], vectors[self._spare : self._spare + 1])
        return self.spare()

    def accept(self, is_alone: bool = False) -> None:
        """Take in the spare vectors. If they are to stand alone, all others are forgotten."""
        new = self._spare
        self._used = [*([] if is_alone else self._used), new][1 - len(self._scores) :]
        stop = max(self._used) + 1
        overlaps = self._algebra.inner(self._residuals[new : new + 1], self._residuals[:stop])[0]
        self._overlaps[new, :stop] = self._overlaps[:stop, new] = overlaps

    def clear_spare(self) -> None:
        """After a sweep that was cut short, since even a weight of zero would spread a NaN."""
        self._scores[self._spare] = self._residuals[self._spare] = 0

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {"used": self._used, "overlaps": self._overlaps}
        return snapshot | {f"{name} {row}": rows[row] for name, rows in self._named() for row in self._used}

    def restore(self, snapshot: Snapshot) -> None:
        self._used, self._overlaps = snapshot["used"], snapshot["overlaps"].load()
        for name, rows in self._named():
            for row in self._used:
                snapshot[f"{name} {row}"].load(rows[row])

    def _named(self) -> tuple[tuple[str, Floats], ...]:
        return ("scores", self._scores), ("residuals", self._residuals)
