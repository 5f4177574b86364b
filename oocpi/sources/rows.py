"""A matrix in memory whose blocks are single rows: the paper's own model, without the cost of streaming."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Floats, Integers, bytes_of
from ..loaders.formats import open_source
from ..loaders.sources import Request
from ..matrix.bounds import SpectralBounds
from ..operators.protocols import Counters, Monitor, Scale
from ..planning.plan import Allocation
from ..planning.planner import allocate_budget, least_memory
from ..planning.protocols import Configuration, Elsewhere, Workload
from ..solvers.protocol import Solver
from ..storage.checksums import checksum
from .protocol import OpenSource


def bounds_if_plain(matrix: Any) -> SpectralBounds | None:
    """The bounds of a float64 array or CSR matrix that is finite, exactly symmetric and of ordinary scale."""
    low, high = float(matrix.min()), float(matrix.max())
    if not (np.isfinite(low) and np.isfinite(high)) or (matrix != matrix.T).sum():
        return None
    if Scale.of(SpectralBounds(False, max(high, -low), -np.inf, np.inf)).exponent:
        return None
    diagonal = matrix.diagonal()
    return SpectralBounds.of_rows(low, high, diagonal, np.asarray(abs(matrix).sum(axis=1)).ravel() - abs(diagonal))


class RowOperator:
    scale = Scale()

    def __init__(self, matrix: Any, size: int, spectral_bounds: SpectralBounds, counters: Counters) -> None:
        self._matrix, self._size, self._counters = matrix, size, counters
        self.spectral_bounds, self.bounds = spectral_bounds, np.arange(matrix.shape[0] + 1)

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
class SingleRowSource:
    matrix: Any
    size: int
    spectral_bounds: SpectralBounds
    solver: Solver
    request: Request

    @classmethod
    def of(cls, source: Any, solver: Solver, request: Request) -> "SingleRowSource | None":
        """None unless the source is in memory and plain, and the budget can hold copies of it."""
        dense = type(source) is np.ndarray
        if not (dense or hasattr(source, "tocsr")) or not solver.is_sampled:
            return None
        open_source(source, request)
        size = bytes_of(source.size) if dense else 12 * source.nnz + 8 * source.shape[0]
        if 4 * size + least_memory(solver.memory_model(source.shape[0], None)) > request.budget.working:
            return None
        matrix = np.asarray(source, np.float64) if dense else source.tocsr().astype(np.float64)
        spectral_bounds = bounds_if_plain(matrix)
        return cls(matrix, size, spectral_bounds, solver, request) if spectral_bounds else None

    def allocate(self, saved: Configuration | None) -> Allocation:
        workload = Workload(Elsewhere(np.arange(self.matrix.shape[0] + 1)), self.spectral_bounds, 3 * self.size)
        memory_model = self.solver.memory_model(workload.rows, self.spectral_bounds)
        return allocate_budget(workload, memory_model, self.request.budget, 1, saved)

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenSource:
        matrix = self.matrix
        operator = RowOperator(matrix, self.size, self.spectral_bounds, monitor.counters)
        parts = [matrix] if isinstance(matrix, np.ndarray) else [matrix.indptr, matrix.indices, matrix.data]
        return OpenSource(operator, operator.scale, "-".join(f"{checksum(part):016x}" for part in parts))

    def labels(self) -> None:
        return None
