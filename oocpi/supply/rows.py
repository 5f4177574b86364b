"""A matrix in memory whose blocks are single rows: the paper's own model, without the cost of streaming."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine import Engine
from ..loaders.sources import Request
from ..operators import Counters, Scale
from ..planner import Choices, Elsewhere, Plan, Shape, least_memory, make_plan
from ..settings import Settings
from ..storage.checksums import checksum
from ..storage.common.arrays import Floats, Integers
from ..storage.manifest import Facts
from .protocol import Supplied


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


@dataclass
class RowSupplier:
    matrix: Any
    size: int
    facts: Facts
    settings: Settings
    request: Request

    @classmethod
    def of(cls, source: Any, settings: Settings, request: Request) -> "RowSupplier | None":
        """None unless the source is in memory and plain, and the budget has room to copy it."""
        dense = type(source) is np.ndarray
        if not (dense or hasattr(source, "tocsr")) or not settings.is_sampled:
            return None
        size = 8 * source.size if dense else 12 * source.nnz + 8 * source.shape[0]
        if 4 * size + least_memory(settings, source.shape[0]) > request.budget.working:
            return None
        matrix = np.asarray(source, np.float64) if dense else source.tocsr().astype(np.float64)
        facts = facts_if_plain(matrix)
        return cls(matrix, size, facts, settings, request) if facts else None

    def plan(self, saved: Choices | None) -> Plan:
        shape = Shape(Elsewhere(np.arange(self.matrix.shape[0] + 1)), self.facts, 3 * self.size)
        return make_plan(shape, self.settings, self.request.budget, 1, saved)

    def start(self, plan: Plan, engine: Engine, cleanup: contextlib.ExitStack) -> Supplied:
        operator = RowOperator(self.matrix, self.size, self.facts, engine.counters)
        parts = (
            [self.matrix]
            if isinstance(self.matrix, np.ndarray)
            else [self.matrix.indptr, self.matrix.indices, self.matrix.data]
        )
        return Supplied(operator, operator.scale, "-".join(f"{checksum(part):016x}" for part in parts))

    def labels(self) -> None:
        return None
