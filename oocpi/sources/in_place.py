"""A dense array solved where it lies."""

import contextlib
import dataclasses
import shutil
from pathlib import Path

from ..core.arrays import bytes_of
from ..core.errors import BudgetError, StoreError
from ..loaders.in_place import InPlaceReader
from ..loaders.sources import Request
from ..matrix.labels import Labels
from ..matrix.matrix import Matrix
from ..operators.cache import BlockCache
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration, Workload
from ..planning.resources import is_in_memory
from ..solvers.protocol import Solver
from ..storage.files import SLACK
from ..storage.quantised.copy import QUANTISED_MIN_ROWS, quantised_sizes
from ..storage.quantised.levels import level_sizes, stored_levels
from .built import BuiltQuantised, PlannedBlocks
from .protocol import MatrixSource, OpenSource
from .reading import converted
from .stores import StoreSource, open_cache, open_streamed, open_threads
from .survey import survey
from .watching import unchanged

# The share of a disk's free space that the quantised copy and its levels may take.
_SCRATCH_SHARE = 0.8


class InPlaceSource:
    """With `identify`, the first pass also takes a checksum of the matrix, by which a checkpoint knows it."""

    def __init__(self, matrix: Matrix, solver: Solver, request: Request, identify: bool) -> None:
        assert isinstance(matrix.blocks, InPlaceReader)
        self._matrix, self._reader, self._source = matrix, matrix.blocks, matrix.blocks.source
        self._solver, self._request, self._identify = solver, request, identify
        # For what the budget cannot hold of the quantised copy and its levels. An array in memory needs no folder.
        self._folder: Path | None = None
        self._may_use_scratch = self._source.array is None

    def allocate(self, saved: Configuration | None) -> Allocation:
        bounds, request = self._reader.bounds, self._request
        quantised = int(quantised_sizes(bounds).sum()) if self._source.rows >= QUANTISED_MIN_ROWS else 0
        # The survey keeps eight numbers for each row, and four more in each thread.
        row_bytes = bytes_of(self._source.rows)
        tables = self._matrix.held_bytes + 1024 * len(bounds) + 8 * row_bytes
        per_thread = 4 * row_bytes + self._matrix.thread_bytes
        workload = Workload(self._reader, None, tables, quantised_to_build=quantised, per_thread=per_thread)
        memory_model = self._solver.memory_model(workload.rows, workload.spectral_bounds)
        wants_scratch = quantised and memory_model.uses_quantised and self._may_use_scratch
        if wants_scratch and (with_scratch := self._with_scratch(workload)):
            with contextlib.suppress(BudgetError):
                allocation = allocate_budget(with_scratch, memory_model, request.budget, request.threads, saved)
                if allocation.configuration.uses_quantised:
                    return allocation
        self._folder = None
        return allocate_budget(workload, memory_model, request.budget, request.threads, saved)

    def _with_scratch(self, workload: Workload) -> Workload | None:
        """The workload in which the quantised copy, and the levels that fit on the disk, are read as a store's are."""
        try:
            self._folder = self._request.place()
            space = 0 if is_in_memory(self._folder) else _SCRATCH_SHARE * shutil.disk_usage(self._folder).free
        except (OSError, StoreError):
            return None
        bounds = self._reader.bounds
        quantised, level = quantised_sizes(bounds), level_sizes(bounds)
        count = min(stored_levels(self._source.dtype), int((space - quantised.sum()) // level.sum()))
        if count < 0:
            return None
        return dataclasses.replace(
            workload,
            quantised=PlannedBlocks(bounds, quantised),
            quantised_to_build=0,
            levels=[PlannedBlocks(bounds, level * (number + 1)) for number in range(count)],
            per_thread=workload.per_thread + int(quantised.max() + count * level.max()) + SLACK,
        )

    def open(
        self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack
    ) -> OpenSource | MatrixSource:
        reader, request, solver = self._reader, self._request, self._solver
        configuration, built = allocation.configuration, None
        held = allocation.pinned_quantised if self._folder else range(allocation.plan.blocks)
        try:
            if configuration.uses_quantised:
                built = BuiltQuantised(reader.bounds, held, configuration.levels, self._folder, cleanup)
        except StoreError:
            # The folder cannot be written, or has filled up since.
            cleanup.close()
            self._may_use_scratch = False
            return self
        threads, cache = open_threads(allocation, monitor, cleanup), open_cache(reader, allocation)
        if self._source.raw:
            cleanup.enter_context(unchanged(self._source.raw[0], request, "solved"))
        found = survey(reader, request, cache, threads, built, identify=self._identify)
        monitor.counters.bytes_read += threads.bytes_read
        if not found.exact and solver.is_sampled:
            # Steps use whole rows and checks use one triangle, so the two must be made the same.
            del cache, built
            cleanup.close()
            return StoreSource(converted(self._source, request).viewed(*self._matrix.views), solver, request)
        if not found.exact:
            side = "upper" if self._source.transposed else "lower"
            request.note(f"the two triangles differ by rounding; the {side} one is used")
            reader.exact = False
            cache.resident.clear()
        known = dataclasses.replace(self._matrix.stored, spectral_bounds=found.spectral_bounds, identity=found.identity)
        if built:
            known = dataclasses.replace(known, quantised=built.reader, levels=built.levels)
        matrix = known.viewed(*self._matrix.views)
        quantised = BlockCache(matrix.quantised, built.held, lingers=True) if built and matrix.quantised else None
        return open_streamed(matrix, cache, quantised, threads, monitor.counters)

    def labels(self) -> Labels | None:
        return self._matrix.labels
