"""Entries in any order, regrouped on disk by block.

The first pass writes the entries as they come and counts each row's, which fixes the blocks. The second
deals every entry, and its mirror image, into its block's own region of one file.
"""

import io
import struct
from collections.abc import Iterator

import numpy as np

from oocpi.core.arrays import Array, Floats, Integers, raw_bytes
from oocpi.core.compiled import compiled
from oocpi.core.sizes import ceil_div
from oocpi.storage.files import fill

from ..sources import Request, SparseSource
from ..symmetry import not_finite

# A batch begins with its number of entries and its one value, which is NaN if each has its own.
_BATCH = struct.Struct("qd")
_NO_VALUES = np.empty(0)


@compiled
def _tally(pairs: Array, values: Floats, width: int, counts: Integers, shift: int, peaks: Floats) -> tuple[int, int]:
    """Count entries by bins of `width` rows. Returns how many lie below and above the diagonal."""
    below = above = 0
    for entry in range(pairs.shape[1]):
        row, column = pairs[0, entry], pairs[1, entry]
        counts[np.uint32(row) // np.uint32(width)] += 1
        counts[np.uint32(column) // np.uint32(width)] += row != column
        below += row > column
        above += row < column
        if len(values):
            peaks[row >> shift] = max(peaks[row >> shift], abs(values[entry]))
            peaks[column >> shift] = max(peaks[column >> shift], abs(values[entry]))
    return below, above


@compiled
def _deal(
    pairs: Array,
    values: Floats,
    entry: int,
    width: int,
    block_of: Array,
    bounds: Integers,
    keys: Array,
    slots: Floats,
    filled: Integers,
) -> int:
    """Deal entries from number `entry` on into the blocks' slots, until one is full. Returns the next.

    A key is column << 17 | row in the block << 1 | whether the source gave its mirror image instead.
    """
    full = False
    while entry < pairs.shape[1] and not full:
        given_row, given_column = np.int64(pairs[0, entry]), np.int64(pairs[1, entry])
        row, column = max(given_row, given_column), min(given_row, given_column)
        mirrored = np.int64(given_row < given_column)
        block = block_of[np.uint32(row) // np.uint32(width)]
        # The square on the diagonal keeps only its lower half.
        for _ in range(1 if column >= bounds[block] else 2):
            place = filled[block]
            keys[block, place] = column << 17 | (row - bounds[block]) << 1 | mirrored
            if len(values):
                slots[block, place] = values[entry]
            filled[block] = place + 1
            full |= place + 1 == keys.shape[1]
            row, column, mirrored = column, row, 1 - mirrored
            block = block_of[np.uint32(row) // np.uint32(width)]
        entry += 1
    return entry


class Spill:
    """`counts[b]` is the entries in rows b * width to (b + 1) * width, mirror images included.

    `peaks[row >> shift]` is the largest magnitude in those rows. `constant` is the value of every entry,
    or None if they differ.
    """

    def __init__(self, source: SparseSource, request: Request) -> None:
        self.request, self.source = request, source
        # These tables get an eighth of the memory, so a matrix with very many rows shares their bins.
        self.shift = min(16, (ceil_div(source.rows * 8 * 28, request.memory) - 1).bit_length())
        self.width = min(request.options.block_rows or 1 << self.shift, source.rows)
        bins = ceil_div(source.rows, self.width)
        request.budget.require(2 * 28 * bins + request.held, f"to count the entries of {source.rows:,} rows")
        self.counts = np.zeros(bins, np.int64)
        self.peaks = np.zeros(0 if source.pattern else (source.rows >> self.shift) + 1)
        self.constant: float | None = None
        self.below = self.above = 0
        self._unsorted, self._keys, self._values = (
            request.folder / f"{name}.spill" for name in ("entries", "keys", "slots")
        )

    def gather(self) -> None:
        """Read the whole source."""
        extremes: set[float] = set()
        with open(self._unsorted, "wb") as file:
            for rows, columns, values in self.source.batches:
                if not len(rows):
                    continue
                pairs = np.empty((2, len(rows)), np.uint32)
                pairs[0], pairs[1] = rows, columns
                low, high = (1.0, 1.0) if values is None else (float(values.min()), float(values.max()))
                values = _NO_VALUES if values is None else np.ascontiguousarray(values)
                if not (np.isfinite(low) and np.isfinite(high)):
                    at = int(np.argmin(np.isfinite(values)))
                    raise not_finite(self.request, self.source, int(rows[at]), int(columns[at]), float(values[at]))
                extremes = {min(low, *extremes, high), max(low, *extremes, high)}
                below, above = _tally(pairs, values, self.width, self.counts, self.shift, self.peaks)
                self.below, self.above = self.below + below, self.above + above
                file.write(_BATCH.pack(len(rows), low if low == high else np.nan))
                file.write(raw_bytes(pairs).data)
                if low != high:
                    file.write(raw_bytes(values).data)
        self.constant = None if len(extremes) > 1 else max(extremes, default=1.0)

    def _batches(self) -> Iterator[tuple[Array, Floats]]:
        size = self._unsorted.stat().st_size
        with open(self._unsorted, "rb") as file:
            while header := file.read(_BATCH.size):
                count, value = _BATCH.unpack(header)
                pairs = np.fromfile(file, np.uint32, 2 * count).reshape(2, count)
                if self.constant is not None:
                    yield pairs, _NO_VALUES
                else:
                    yield (pairs, np.fromfile(file, np.float64, count) if np.isnan(value) else np.full(count, value))
                self.request.progress("grouping", file.tell(), size)
        self._unsorted.unlink()

    def deal(self, bounds: Integers) -> None:
        """Regroup the entries into the blocks with these bounds, which are multiples of `width`."""
        blocks, valued = len(bounds) - 1, self.constant is None
        first_bins = bounds[:-1] // self.width
        block_of = np.repeat(np.arange(blocks, dtype=np.uint32), np.diff(first_bins, append=len(self.counts)))
        sizes = np.add.reduceat(self.counts, first_bins)
        self._regions, self.sizes = np.cumsum(sizes) - sizes, np.zeros(blocks, np.int64)
        # The odd length keeps the slots' fronts from sharing cache sets.
        capacity = max(2, min(2**15 + 72, int(sizes.max()), self.request.memory // (2 * 16 * blocks)))
        keys, slots = np.empty((blocks, capacity), np.uint64), np.empty((blocks, capacity if valued else 0))
        filled = np.zeros(blocks, np.int64)
        with open(self._keys, "wb") as key_file, open(self._values, "wb") as value_file:

            def flush(chosen: Array) -> None:
                for block in np.flatnonzero(chosen):
                    for file, array in ((key_file, keys), (value_file, slots))[: 1 + valued]:
                        file.seek(8 * int(self._regions[block] + self.sizes[block]))
                        file.write(array[block, : filled[block]].data)
                    self.sizes[block] += filled[block]
                    filled[block] = 0

            for pairs, values in self._batches():
                entry = 0
                while entry < pairs.shape[1]:
                    entry = _deal(pairs, values, entry, self.width, block_of, bounds, keys, slots, filled)
                    flush(filled == capacity)
            flush(filled > 0)

    def load(self, block: int) -> tuple[Array, Floats | None]:
        """A block's keys and values, in the order in which the source gave them."""

        def read(path: object, dtype: type) -> Array:
            array: Array = np.empty(self.sizes[block], dtype)
            with io.FileIO(str(path)) as file:
                fill(file, 8 * int(self._regions[block]), raw_bytes(array), array.nbytes)
            return array

        return read(self._keys, np.uint64), read(self._values, np.float64) if self.constant is None else None
