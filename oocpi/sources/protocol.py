"""What stands between a source and the engine: something that can plan, and then give an operator."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..core.arrays import Floats
from ..core.errors import printable
from ..core.sizes import MIB
from ..loaders.sources import Request
from ..matrix.blocks import BlockReader, Piece
from ..matrix.bounds import UNKNOWN
from ..matrix.labels import Labels
from ..matrix.matrix import Matrix
from ..operators.cache import BlockCache
from ..operators.protocols import Counters, Monitor, Multiplier, Operator, Scale
from ..operators.quantised import QuantisedOperator
from ..operators.streaming import StreamingOperator, kernel_for
from ..operators.threads import WorkerThreads
from ..planning.plan import Allocation
from ..planning.protocols import Configuration
from ..solvers.problem import Problem
from .embedding import Embedding, KnownPairs

_SMALL_ROWS, _SMALL_BYTES = 2**16, 16 * MIB
# Shown each stored piece of the triangle, and whether it stands for its mirror image too.
Observer = Callable[[Piece, bool], None]


@dataclass(frozen=True)
class OpenSource:
    """`identity` changes whenever the matrix does. `report` gives the counts of a cluster.

    `observed` gives the same operator with an observer, where the entries pass through this process. `matrix` is the
    one whose entries are multiplied, if there is one. A transform adds its `embedding`, and the `known` pairs that its
    operator leaves out.
    """

    operator: Operator
    scale: Scale
    identity: str
    quantised: Multiplier | None = None
    report: Callable[[], dict[str, int]] = dict
    observed: Callable[[Observer], Multiplier] | None = None
    matrix: Matrix | None = None
    embedding: Embedding | None = None
    known: KnownPairs | None = None
    # Shows an observer the entries, in a read that is not a pass. Only a matrix that is quickly read has it.
    inspect: Callable[[Observer], None] | None = None

    def row_sums(self, observer: Observer | None = None) -> Floats:
        """One pass, which `observer` sees if it can."""
        ones, sums = np.ones((1, self.operator.bounds[-1])), np.empty((1, self.operator.bounds[-1]))
        (self.observed(observer) if self.observed and observer else self.operator).product(ones, sums)
        return sums[0]


@dataclass(frozen=True)
class TransformContext:
    """What a transform is told of the job.

    With `can_reduce`, it may keep known pairs from the solver. A run that `is_saved` has a checkpoint.
    """

    problem: Problem
    request: Request
    labels: Callable[[], Labels | None]
    is_sampled: bool
    can_reduce: bool
    is_saved: bool

    def row_name(self, row: int) -> str:
        labels = self.labels()
        return f"row {row + 1}" + (f" ({printable(labels[row][:60])})" if labels else "")


class MatrixSource(Protocol):
    def allocate(self, saved: Configuration | None) -> Allocation: ...

    def open(
        self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack
    ) -> "OpenSource | MatrixSource":
        """The operator, or another source if this one turns out not to serve."""

    def labels(self) -> Labels | None: ...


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
