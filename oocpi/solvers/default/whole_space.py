"""The last resort for a small matrix on which iteration is slow: a basis of the whole space.

Once a run has taken several products for each row, one more for each gives the projected matrix of a basis from which
nothing can hide. That ends, for example, the search for the smallest values of a kernel, whose gaps vanish.
"""

import numpy as np

from ...engine.runs import CONVERGED, STALLED, Snapshot, Status
from ...operators.protocols import Multiplier
from ..criterion import Criterion, RitzEstimates
from ..ritz import Ritz

# LAPACK takes a second or two on this many rows, and five copies of the matrix.
MAX_ROWS, _COPIES = 2048, 5
_LEAST_STEPS, _PRODUCTS_FOR_EACH_ROW = 300, 3


def whole_space_vectors(rows: int) -> int:
    return _COPIES * rows


def is_due(steps: int, rows: int, width: int) -> bool:
    return steps >= max(_LEAST_STEPS, _PRODUCTS_FOR_EACH_ROW * rows / width)


class WholeSpace:
    """Once every column has been multiplied it has `estimates`, and `vectors` for them."""

    def __init__(self, operator: Multiplier, criterion: Criterion, rows: int, width: int) -> None:
        self._operator, self._criterion, self._width = operator, criterion, width
        self._products, self._taken = np.empty((rows, rows)), 0
        self.estimates: RitzEstimates | None = None
        self.vectors = np.empty((0, rows))

    @property
    def status(self) -> Status | None:
        if self.estimates is None:
            return None
        return CONVERGED if self._criterion.are_met(self.estimates).all() else STALLED

    def advance(self) -> None:
        products = self._products[self._taken : self._taken + self._width]
        self._operator.product(np.eye(len(products), len(self._products), self._taken), products)
        self._taken += len(products)
        self._solve_if_complete()

    def _solve_if_complete(self) -> None:
        if self._taken < len(self._products):
            return
        ritz, count = Ritz.of(self._products, self._criterion, 0.0), self._criterion.count
        values, self.vectors = ritz.values[:count], ritz.weights[:count].copy()
        residuals = np.linalg.norm(self.vectors @ self._products - values[:, None] * self.vectors, axis=1)
        self.estimates = RitzEstimates(values, residuals, ritz.values[count:], ritz.norm)

    def snapshot(self) -> Snapshot:
        return {"products": self._products[: self._taken], "taken": self._taken}

    def restore(self, snapshot: Snapshot) -> None:
        self._taken = snapshot["taken"]
        snapshot["products"].load(self._products[: self._taken])
        self._solve_if_complete()
