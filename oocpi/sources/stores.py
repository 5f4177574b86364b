"""A store on this machine, given or temporary, and the streaming of blocks that other local sources share with it."""

import contextlib
import dataclasses
from dataclasses import dataclass

from ..core.arrays import Floats
from ..core.sizes import MIB
from ..loaders.sources import Request
from ..matrix.blocks import BlockReader, Piece
from ..matrix.bounds import UNKNOWN
from ..matrix.labels import Labels
from ..matrix.matrix import ROWS, Matrix
from ..operators.cache import BlockCache
from ..operators.protocols import Counters, Monitor, Multiplier
from ..operators.quantised import QuantisedOperator
from ..operators.streaming import StreamingOperator, kernel_for
from ..operators.threads import WorkerThreads
from ..planning.plan import Allocation
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration, Workload
from ..solvers.protocol import Solver
from .protocol import Observer, OpenSource

_SMALL_ROWS, _SMALL_BYTES = 2**16, 16 * MIB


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


def open_threads(allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> WorkerThreads:
    threads = WorkerThreads(allocation.configuration.threads, allocation.depth, allocation.buffer_bytes, monitor.watch)
    cleanup.callback(threads.close)
    return threads


def open_cache(matrix: BlockReader, allocation: Allocation) -> BlockCache:
    """With levels there are seldom more than two exact passes, and fresh memory takes longer to touch than to read."""
    return BlockCache(
        matrix, allocation.pinned, allocation.pin_whole, idle_passes=2 if allocation.configuration.levels else 0
    )


def open_streamed(
    matrix: Matrix, cache: BlockCache, quantised: BlockCache | None, threads: WorkerThreads, counters: Counters
) -> OpenSource:
    """Blocks that are read on this machine. `quantised` is the cache of its quantised copy, if that is to be used."""
    kernel, own_bounds = kernel_for(matrix), matrix.spectral_bounds or UNKNOWN

    def observed(observer: Observer) -> Multiplier:
        def observing(piece: Piece, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
            kernel(piece, x, y, forward, mirrored)
            observer(piece, mirrored)

        return StreamingOperator(cache, threads, own_bounds, counters, kernel=observing)

    operator = StreamingOperator(cache, threads, own_bounds, counters, kernel=kernel)
    is_small = operator.bounds[-1] <= _SMALL_ROWS and cache.reader.sizes(False).sum() <= _SMALL_BYTES
    inspect = operator.inspect if is_small else None
    copy = QuantisedOperator(quantised, matrix.levels, threads, own_bounds, counters, kernel) if quantised else None
    return OpenSource(
        operator, operator.scale, str(matrix.identity), copy, observed=observed, matrix=matrix, inspect=inspect
    )
