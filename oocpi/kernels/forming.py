"""BᵀB summed over panels.

A sparse panel has two kernels. One visits each pair of entries in a row. The other makes a few columns dense at a
time and multiplies each entry by all of them at once, which is faster where some columns are common.
"""

import numpy as np

from ..core.arrays import Array, Floats, Integers
from ..core.compiled import compiled, vectorised
from ..core.sizes import ceil_div
from ..matrix.panels import SparsePanel
from .registers import SLOTS, add_scaled, aligned_zeros, load, store

# Entries whose pairs are visited together. They stay in the second-level cache.
_PAIRED_ENTRIES = 2**17
# The columns of a tile, which are four registers, and the rows that are made dense together.
_TILE, _LINES = 4 * SLOTS, 512
# The time of an entry times a tile, and of starting on a row of a tile, in units of one pair.
_ENTRY_COST, _ROW_COST = 3, 10


class GramSum:
    """One thread's sum. The first sparse panel settles the kernel, and the order of the columns within the tiles."""

    def __init__(self, width: int) -> None:
        self._width, self._sums = width, np.empty(0)
        self._ranks: Integers | None = None

    def add_dense(self, lines: Floats) -> None:
        if self._sums.size:
            self._sums += lines.T @ lines
        else:
            self._sums = lines.T @ lines

    def add_sparse(self, panel: SparsePanel, squares: Floats) -> None:
        """Each row's products are multiplied by its number in `squares`."""
        if not len(panel.indices):
            return
        if not self._sums.size:
            self._ranks = _tile_ranks(panel)
            shape = (self._width,) * 2 if self._ranks is None else (ceil_div(self._width, _TILE), self._width, _TILE)
            self._sums = aligned_zeros(*shape)
        arrays = panel.pointers, panel.indices, panel.values, squares
        if self._ranks is None:
            _add_pairs(*arrays, self._sums)
        else:
            _add_tiles(*arrays, self._ranks, self._sums, aligned_zeros(_LINES * _TILE))

    def added_to(self, total: Floats | None) -> Floats:
        """The sum's last use. It is right on and above the diagonal."""
        sums, self._sums = self._sums, np.empty(0)
        if total is None and sums.ndim == 2:
            return sums
        total = np.zeros((self._width, self._width)) if total is None else total
        if self._ranks is not None:
            _untile(sums, self._ranks, total)
        elif sums.size:
            total += sums
        return total


def _tile_ranks(panel: SparsePanel) -> Integers | None:
    """Each column's rank from rarest to commonest, or None if visiting the pairs is faster.

    An entry meets only the tiles from its own on, so in this order most entries meet few.
    """
    counts, lengths = np.bincount(panel.indices, minlength=panel.width), np.diff(panel.pointers).astype(float)
    order = np.argsort(counts, kind="stable")
    tiles = (panel.width - np.arange(panel.width)) // _TILE + 1
    tiled = _ENTRY_COST * (counts[order] @ tiles) + _ROW_COST * tiles.sum() * ceil_div(len(lengths), _LINES)
    return np.argsort(order) if tiled < lengths @ lengths / 2 else None


@vectorised
def _add_pairs(pointers: Integers, indices: Array, values: Array, squares: Floats, gram: Floats) -> None:
    """The entries of some rows are visited in the order of their columns, so one row of `gram` is in use at a time."""
    line = 0
    while line < len(squares):
        stop = max(line + 1, np.searchsorted(pointers, pointers[line] + _PAIRED_ENTRIES, side="right") - 1)
        starts = np.zeros(len(gram) + 1, np.int64)
        for entry in range(pointers[line], pointers[stop]):
            starts[indices[entry] + 1] += 1
        starts = np.cumsum(starts)
        visits = np.empty((starts[-1], 2), np.uint32)
        for owner in range(line, stop):
            for entry in range(pointers[owner], pointers[owner + 1]):
                place = starts[indices[entry]]
                visits[place, 0], visits[place, 1], starts[indices[entry]] = owner, entry, place + 1
        for visit in range(len(visits)):
            owner, first = visits[visit, 0], np.uint64(visits[visit, 1])
            row, factor = indices[first], squares[owner] * values[first]
            for other in range(first, np.uint64(pointers[owner + 1])):
                gram[row, indices[other]] += factor * values[other]
        line = stop


@compiled
def _add_tiles(
    pointers: Integers, indices: Array, values: Array, squares: Floats, ranks: Integers, tiles: Floats, dense: Floats
) -> None:
    """tiles[tile, row] is that row of the Gram matrix within the tile's columns, both numbered by rank."""
    width = len(ranks)
    for top in range(0, len(squares), _LINES):
        stop, starts = min(top + _LINES, len(squares)), np.zeros(width + 1, np.int64)
        for entry in range(pointers[top], pointers[stop]):
            starts[ranks[indices[entry]] + 1] += 1
        starts = np.cumsum(starts)
        # The entries column by column: where each one's row is in `dense`, and its value times that row's weight.
        ends, lines, weighted = starts.copy(), np.empty(starts[-1], np.uint32), np.empty(starts[-1])
        for line in range(top, stop):
            weight = np.sqrt(squares[line])
            for entry in range(pointers[line], pointers[line + 1]):
                rank = ranks[indices[entry]]
                lines[ends[rank]], weighted[ends[rank]] = (line - top) * _TILE, weight * values[entry]
                ends[rank] += 1
        for tile in range(len(tiles)):
            left, right = tile * _TILE, min((tile + 1) * _TILE, width)
            dense[:] = 0
            for column in range(left, right):
                for entry in range(starts[column], starts[column + 1]):
                    dense[lines[entry] + column - left] = weighted[entry]
            for row in range(right):
                if starts[row] == starts[row + 1]:
                    continue
                to = (tile * width + row) * _TILE
                a, b, c, d = load(tiles, to), load(tiles, to + 8), load(tiles, to + 16), load(tiles, to + 24)
                for place in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    at, value = np.int64(lines[place]), weighted[place]
                    a, b = add_scaled(a, value, load(dense, at)), add_scaled(b, value, load(dense, at + 8))
                    c, d = add_scaled(c, value, load(dense, at + 16)), add_scaled(d, value, load(dense, at + 24))
                store(tiles, to, a)
                store(tiles, to + 8, b)
                store(tiles, to + 16, c)
                store(tiles, to + 24, d)


@compiled
def _untile(tiles: Floats, ranks: Integers, gram: Floats) -> None:
    for row in range(len(ranks)):
        for column in range(row, len(ranks)):
            low, high = min(ranks[row], ranks[column]), max(ranks[row], ranks[column])
            gram[row, column] += tiles[high // _TILE, low, high % _TILE]
