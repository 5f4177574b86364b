"""A `VectorSet` in a scratch file, for a basis that does not fit the budget.

The file is cut into panels: the same rows of every vector, one after another. So any work on a run of vectors is one
trip over the file in long requests, with a few panels resident. Each vector's part of a panel has a checksum.
"""

import functools
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Floats, bytes_of, raw_bytes
from ..core.blas import limit_blas
from ..core.mapped import gather
from ..core.scratch import ScratchFile
from ..core.sizes import MIB, ceil_div, round_up
from ..storage.checksums import checksum
from ..storage.files import PAGE, allocate
from .algebra import RUN, Algebra

# Panels under way at once: while some are worked on, others keep the disk busy.
_THREADS = 3
# One vector's part of a panel is a request of its own, and short ones are slow. So panels grow with the vectors, from
# the first size to the second, at this share of one vector.
_PANEL_BYTES, _PANEL_SHARE = (8 * MIB, 32 * MIB), 1 / 8
# A set of short vectors has at least this many panels, so that its buffers are far smaller than itself.
_LEAST_PANELS = 32


@dataclass(frozen=True)
class Panels:
    """How `capacity` vectors of `rows` entries are cut, with space for `kept` of them as a result."""

    capacity: int
    rows: int
    kept: int

    @property
    def height(self) -> int:
        size = int(np.clip(_PANEL_SHARE * bytes_of(self.rows), *_PANEL_BYTES))
        return round_up(
            min(size // bytes_of(self.capacity) + 1, ceil_div(self.rows, _LEAST_PANELS)), PAGE // bytes_of(1)
        )

    @property
    def count(self) -> int:
        return ceil_div(self.rows, self.height)

    @property
    def panel_bytes(self) -> int:
        return bytes_of(self.capacity * self.height)

    @property
    def memory_bytes(self) -> int:
        """Each thread's panel and temporary array, and the checksums."""
        checksums = bytes_of(self.count * self.capacity, np.uint64)
        return _THREADS * (self.panel_bytes + min(bytes_of(RUN), self.panel_bytes)) + checksums

    @property
    def disk_bytes(self) -> int:
        return self.count * self.panel_bytes + bytes_of(self.kept * self.rows)


class DiskVectors:
    def __init__(self, panels: Panels, folder: Path) -> None:
        self._panels, self._algebra = panels, Algebra(is_nested=True)
        self._file = ScratchFile(folder, panels.count * panels.panel_bytes)
        self._checksums = np.zeros((panels.count, panels.capacity), np.uint64)
        self._buffers: queue.SimpleQueue[Floats] = queue.SimpleQueue()
        for _ in range(_THREADS):
            self._buffers.put(allocate(panels.panel_bytes).view(np.float64).reshape(panels.capacity, -1))
        self._threads = ThreadPoolExecutor(_THREADS, "oocpi-panel")

    def _trip(self, work: Callable[[Floats, slice], Any], reads: range, writes: range = range(0)) -> Any:
        """Call work(panel, its rows) on each panel. Returns the sum of what it gives, taken in the panels' order."""
        panels = self._panels

        def visit(number: int) -> Any:
            rows = slice(number * panels.height, min((number + 1) * panels.height, panels.rows))
            buffer = self._buffers.get()
            try:
                self._load(number, reads, buffer)
                outcome = work(buffer[:, : rows.stop - rows.start], rows)
                self._store(number, writes, buffer)
                return outcome
            finally:
                self._buffers.put(buffer)

        def outcomes() -> Iterator[Any]:
            # In batches, so that few outcomes wait for their turn.
            for first in range(0, panels.count, 16 * _THREADS):
                yield from self._threads.map(visit, range(first, min(first + 16 * _THREADS, panels.count)))

        with limit_blas(1):
            return functools.reduce(lambda total, part: None if part is None else total + part, outcomes())

    def _offset(self, panel: int, vector: int) -> int:
        return panel * self._panels.panel_bytes + bytes_of(vector * self._panels.height)

    def _load(self, panel: int, numbers: range, buffer: Floats) -> None:
        self._file.read(self._offset(panel, numbers.start), raw_bytes(buffer[numbers.start : numbers.stop]))
        if any(checksum(buffer[number]) != self._checksums[panel, number] for number in numbers):
            raise self._file.damage()

    def _store(self, panel: int, numbers: range, buffer: Floats) -> None:
        for number in numbers:
            self._checksums[panel, number] = checksum(buffer[number])
        self._file.write(self._offset(panel, numbers.start), raw_bytes(buffer[numbers.start : numbers.stop]))

    def read(self, first: int, out: Floats) -> None:
        stop = first + len(out)
        self._trip(lambda panel, rows: np.copyto(out[:, rows], panel[first:stop]), range(first, stop))

    def write(self, first: int, vectors: Floats) -> None:
        stop = first + len(vectors)
        self._trip(lambda panel, rows: np.copyto(panel[first:stop], vectors[:, rows]), range(0), range(first, stop))

    def inner(self, x: Floats, count: int) -> Floats:
        return self._trip(lambda panel, rows: self._algebra.inner(x[:, rows], panel[:count]), range(count))

    def overlaps(self, first: int, stop: int) -> Floats:
        return self._trip(lambda panel, rows: self._algebra.inner(panel[first:stop], panel[:stop]), range(stop))

    def combine(self, weights: Floats, out: Floats) -> None:
        used = weights.shape[1]
        self._trip(lambda panel, rows: self._algebra.combine(weights, panel[:used], out[:, rows]), range(used))

    def subtract(self, weights: Floats, x: Floats) -> None:
        used = weights.shape[1]
        self._trip(lambda panel, rows: self._algebra.subtract(weights, panel[:used], x[:, rows]), range(used))

    def replace(self, first: int, weights: Floats, since: int = 0) -> None:
        stop, until = first + len(weights), since + weights.shape[1]

        def work(panel: Floats, rows: slice) -> None:
            self._algebra.combine(weights, panel[since:until], panel[first:stop])

        self._trip(work, range(since, until), range(first, stop))

    def take(self, count: int) -> Floats:
        """The array is a map of a scratch file of its own, a vector after another."""

        def each() -> Iterator[Floats]:
            vector = np.empty((1, self._panels.rows))
            for number in range(count):
                self.read(number, vector)
                yield vector

        vectors = gather(each(), (count, self._panels.rows), self._file.folder)
        self._file.close()
        self._threads.shutdown()
        self._buffers = queue.SimpleQueue()
        return vectors
