"""The vectors of one product as the kernels want them, and the sums that each thread adds to."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..core.compiled import compiled
from ..kernels.sparse import GROUP
from .threads import WorkerThreads


@dataclass(frozen=True)
class Group:
    """The vectors `numbers` of a product, and each thread's zeroed sums for them."""

    numbers: slice
    x: Floats
    sums: list[Floats]


def _side_by_side(vectors: Floats) -> Floats:
    """The same memory and shape, in Fortran order."""
    return vectors.reshape(vectors.shape[::-1]).T


@compiled
def _transpose(source: Floats, target: Floats, first: int, stop: int) -> None:
    """Copy columns between two arrays of few rows, one in each order. NumPy takes several times as long."""
    for low in range(first, stop, 512):
        for number in range(len(source)):
            for column in range(low, min(low + 512, stop)):
                target[number, column] = source[number, column]


class Reserve:
    """The threads' sums, kept from one product to the next of the same size. Fresh memory takes long to touch."""

    def __init__(self) -> None:
        self._memory = np.empty((0, 0))

    def take(self, count: int, size: int) -> Floats:
        if self._memory.shape != (count, size):
            # The old memory goes first, so that there are never two.
            self._memory = np.empty((0, 0))
            self._memory = np.empty((count, size))
        return self._memory


class Sums:
    """Working arrays for out = A x. Threads whose rows do not overlap share one sum.

    With `interleaved`, a few vectors at a time lie side by side, so that one cache line serves an entry for all of
    them. Their copy takes the memory of `out`, and every thread then has sums of its own.
    """

    def __init__(
        self, threads: WorkerThreads, reserve: Reserve, x: Floats, out: Floats, overlapping: bool, interleaved: bool
    ) -> None:
        self._threads, self._x, self._out, self._interleaved = threads, x, out, interleaved
        count, rows = x.shape
        if interleaved:
            spans = [slice(first, min(first + GROUP, count)) for first in range(0, count, GROUP)]
            memory = [array.reshape(count, rows) for array in reserve.take(threads.count, x.size)]
            self.groups = [
                Group(numbers, _side_by_side(out[numbers]), [_side_by_side(sums[numbers]) for sums in memory])
                for numbers in spans
            ]
        else:
            others = [sums.reshape(count, rows) for sums in reserve.take((threads.count - 1) * overlapping, x.size)]
            others = others or [out] * (threads.count - 1)
            self.groups = [Group(slice(0, count), x, [out, *others])]
        threads.share_out(rows, self._prepare)

    def _prepare(self, rows: slice) -> None:
        for group in self.groups:
            if self._interleaved:
                _transpose(self._x[group.numbers], group.x, rows.start, rows.stop)
            for sums in group.sums:
                sums[:, rows] = 0

    def return_vectors(self) -> None:
        """Copy the vectors back, after a sweep has changed them. To be called before `finish`."""

        def copy(rows: slice) -> None:
            for group in self.groups:
                _transpose(group.x, self._x[group.numbers], rows.start, rows.stop)

        if self._interleaved:
            self._threads.share_out(self._x.shape[1], copy)

    def finish(self) -> None:
        """Add the threads' sums into `out`."""

        def add(rows: slice) -> None:
            for group in self.groups:
                total, *others = group.sums
                with np.errstate(all="ignore"):
                    for other in (other for other in others if other is not total):
                        total[:, rows] += other[:, rows]
                if self._interleaved:
                    _transpose(total, self._out[group.numbers], rows.start, rows.stop)

        self._threads.share_out(self._x.shape[1], add)
