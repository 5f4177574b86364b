"""A matrix in memory whose blocks are single rows: the paper's own model, without the cost of streaming."""

from typing import Any

import numpy as np

from .operators import Counters, Scale
from .storage.arrays import Floats, Integers
from .storage.manifest import Facts


def facts_if_plain(matrix: Any) -> Facts | None:
    """The facts of a float64 array or CSR matrix that is finite, exactly symmetric and of ordinary scale."""
    low, high = float(matrix.min()), float(matrix.max())
    if not (np.isfinite(low) and np.isfinite(high)) or (matrix != matrix.T).sum():
        return None
    if Scale.of(Facts(largest_entry=max(high, -low))).exponent:
        return None
    diagonal = matrix.diagonal()
    return Facts.of_rows(low, high, diagonal, np.asarray(abs(matrix).sum(axis=1)).ravel() - abs(diagonal))


class RowOperator:
    scale = Scale()

    def __init__(self, matrix: Any, size: int, facts: Facts, counters: Counters) -> None:
        self._matrix, self._size, self._counters = matrix, size, counters
        self.facts, self.bounds = facts, np.arange(matrix.shape[0] + 1)

    def _count(self, rows: int) -> None:
        share = rows / self._matrix.shape[0]
        self._counters.passes += share
        self._counters.bytes_read += round(share * self._size)

    def product(self, x: Floats, out: Floats) -> None:
        out[:] = (self._matrix @ x.T).T
        self._count(self._matrix.shape[0])

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        out[:] = 0
        out[:, blocks] = (self._matrix[blocks] @ x.T).T
        self._count(len(blocks))
        return blocks

    def column_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        out[:] = x[:, blocks] @ self._matrix[blocks]
        self._count(len(blocks))
        return blocks
