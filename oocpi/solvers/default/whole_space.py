"""The last resort for a small matrix on which iteration is slow: a basis of the whole space.

Once a run has taken several products for each row, one more for each gives the projected matrix of a basis from which
nothing can hide. That ends, for example, the search for the smallest values of a kernel, whose gaps vanish.
"""

import numpy as np

from ...engine.runs import Pairs, Snapshot
from ...operators.protocols import Multiplier
from ..criterion import Criterion, RitzEstimates
from ..ritz import Ritz

# LAPACK takes a second or two on this many rows, and five copies of the matrix.
MAX_ROWS, COPIES = 2048, 5
_LEAST_STEPS, _PRODUCTS_FOR_EACH_ROW = 300, 3


def is_due(steps: int, rows: int, width: int) -> bool:
    return steps >= max(_LEAST_STEPS, _PRODUCTS_FOR_EACH_ROW * rows / width)


class WholeSpace:
    def __init__(self, operator: Multiplier, rows: int, width: int) -> None:
        self._operator, self._width = operator, width
        self._products, self._taken = np.empty((rows, rows)), 0

    @property
    def is_complete(self) -> bool:
        return self._taken == len(self._products)

    def advance(self) -> None:
        products = self._products[self._taken : self._taken + self._width]
        self._operator.product(np.eye(len(products), len(self._products), self._taken), products)
        self._taken += len(products)

    def solve(self, criterion: Criterion) -> tuple[RitzEstimates, Pairs]:
        ritz = Ritz.of(self._products, criterion, 0.0)
        values, vectors = ritz.values[: criterion.count], ritz.weights[: criterion.count].copy()
        residuals = np.linalg.norm(vectors @ self._products - values[:, None] * vectors, axis=1)
        estimates = RitzEstimates(values, residuals, ritz.values[criterion.count :], ritz.norm)
        return estimates, estimates.pairs(vectors)

    def snapshot(self) -> Snapshot:
        return {"products": self._products[: self._taken], "taken": self._taken}

    def restore(self, snapshot: Snapshot) -> None:
        self._taken = snapshot["taken"]
        snapshot["products"].load(self._products[: self._taken])
