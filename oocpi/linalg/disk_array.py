"""Vectors of either side of a matrix, in memory or in a scratch file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..core.arrays import Floats, bytes_of, raw_bytes
from ..core.checked import CheckedFile
from ..core.mapped import fetch, map_file
from ..core.sizes import MIB
from ..storage.files import SETTLE_BYTES

ALL = slice(None)
# With more vectors than this, each one's part of a run is too short for a transfer past the page cache.
_DIRECT_COUNT = 16


def run_length(count: int) -> int:
    """Rows that make about a mebibyte, and are at least as many as the columns."""
    return max(MIB // bytes_of(count), count)


class DiskArray:
    """A table of (rows, count) float64 that starts as zeros, in a nameless file if there is a `folder` for one.

    It is kept a vector after another, and is read either by whole vectors or by runs of rows. Threads may share it.
    """

    def __init__(self, rows: int, count: int, folder: Path | None = None) -> None:
        self.rows, self.count = rows, count
        size = bytes_of(rows * count)
        self._file = CheckedFile(folder, size, size < SETTLE_BYTES or count > _DIRECT_COUNT) if folder else None
        self._values = np.zeros((0 if folder else count, rows))

    def runs(self) -> Iterator[tuple[int, int]]:
        step = run_length(self.count)
        return ((start, min(start + step, self.rows)) for start in range(0, self.rows, step))

    def groups(self, size: int) -> list[slice]:
        return [slice(first, min(first + size, self.count)) for first in range(0, self.count, size)]

    def read(self, start: int, stop: int, group: slice = ALL) -> Floats:
        """(stop − start, vectors). It is not to be changed."""
        if self._file is None:
            return fetch(self._values[group, start:stop]).T
        numbers = range(self.count)[group]
        values = np.empty((len(numbers), stop - start))
        for number, part in zip(numbers, values, strict=True):
            self._file.read(bytes_of(number * self.rows + start), raw_bytes(part))
        return values.T

    def vectors(self, group: slice) -> Floats:
        """(vectors, rows)"""
        return self.read(0, self.rows, group).T

    def write(self, start: int, values: Floats, first: int = 0) -> None:
        """`values` are rows from `start` on, of the vectors from `first` on."""
        if self._file is None:
            self._values[first : first + values.shape[1], start : start + len(values)] = values.T
            return
        for number, part in enumerate(np.ascontiguousarray(values.T), first):
            self._file.write(bytes_of(number * self.rows + start), raw_bytes(part))

    def take(self, vectors: Floats, first: int = 0) -> None:
        """Copy in a solver's (count, rows), which may be a map of its own scratch file."""
        for number, vector in enumerate(vectors, first):
            self.write(0, fetch(vector)[:, None], number)

    def pieces(self) -> Iterator[tuple[int, int, Floats]]:
        """(vector, start, entries), a vector after another."""
        for number in range(self.count):
            for start in range(0, self.rows, run_length(1)):
                stop = min(start + run_length(1), self.rows)
                yield number, start, self.read(start, stop, slice(number, number + 1))[:, 0]

    def overlaps(self) -> Floats:
        total = np.zeros((self.count, self.count))
        for start, stop in self.runs():
            rows = self.read(start, stop)
            total += rows.T @ rows
        return total

    def mix(self, weights: Floats) -> None:
        """Multiply from the right by a matrix, or by a factor for each vector."""
        for start, stop in self.runs():
            rows = self.read(start, stop)
            self.write(start, rows @ weights if weights.ndim == 2 else rows * weights)

    def array(self) -> Floats:
        """(rows, count). A file becomes a read-only map, so that only the pages in use take memory."""
        if self._file is not None:
            self._values, self._file = map_file(self._file, (self.count, self.rows)), None
        return self._values.T

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_values": np.array(self.array().T), "_file": None}
