"""A store on this machine, given or temporary."""

import contextlib
import dataclasses
from dataclasses import dataclass

from ..loaders.sources import Request
from ..matrix.bounds import UNKNOWN
from ..matrix.labels import Labels
from ..matrix.matrix import ROWS, Matrix
from ..operators.cache import BlockCache
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration, Workload
from ..solvers.protocol import Solver
from .protocol import OpenSource, open_cache, open_streamed, open_threads


@dataclass
class StoreSource:
    matrix: Matrix
    solver: Solver
    request: Request
    _is_on_disk: bool = False

    def allocate(self, saved: Configuration | None) -> Allocation:
        matrix, request = self.matrix, self.request
        workload = Workload(
            matrix.blocks,
            matrix.spectral_bounds or UNKNOWN,
            matrix.held_bytes,
            matrix.quantised,
            per_thread=matrix.thread_bytes,
            labels=matrix.label_bytes,
            levels=matrix.levels,
        )
        memory_model = self.solver.memory_model(workload.rows, workload.spectral_bounds)
        return allocate_budget(workload, memory_model, request.budget, request.threads, saved)

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenSource:
        configuration, threads = allocation.configuration, open_threads(allocation, monitor, cleanup)
        self._is_on_disk = configuration.scratch_bytes > 0
        matrix = dataclasses.replace(self.matrix, levels=self.matrix.levels[: configuration.levels])
        cache, quantised = open_cache(matrix.blocks, allocation), None
        if matrix.quantised and configuration.uses_quantised:
            quantised = BlockCache(matrix.quantised, allocation.pinned_quantised, lingers=True)
        if not self.solver.is_sampled:
            threads.preload([quantised, cache] if quantised else [cache])
        return open_streamed(matrix, cache, quantised, threads, monitor.counters)

    def labels(self) -> Labels | None:
        return self.matrix.read_labels(ROWS, self.request.place() if self._is_on_disk else None)
