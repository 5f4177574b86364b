"""Sparse matrices: tiles of entries with 16-bit indices, end to end in one array of bytes."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from oocpi.core.arrays import Array, Bytes, Floats, Integers
from oocpi.core.sizes import round_up
from oocpi.matrix.blocks import Block, SparsePiece

from .backends import Builder, Container
from .checksums import check_tile, checksum
from .streams import StreamReader, StreamWriter, padded_bytes

# Rows within a block, like columns within a cell, are numbered in 16 bits.
MAX_HEIGHT = 2**16
TILE_ENTRIES = 2**18

# Code 0 is one float64 for the whole tile. The others are tried in order, narrowest first.
VALUE_TYPES = tuple(map(np.dtype, ("<f8", "i1", "<i2", "<f4", "<i4", "<f8")))


class TilePart(IntEnum):
    """Where a tile lies in its block, in stored order. All but RIGHT make up the triangle."""

    LEFT = 0
    FOLDED = 1
    DIAGONAL = 2
    RIGHT = 3


class Tile(NamedTuple):
    """A row of the tile table."""

    block: int
    part: int
    entries: int
    cells: int
    value_type: int
    size: int
    checksum: int


def encode_block(index: int, start: int, stop: int, keys: Array, values: Floats) -> list[tuple[Tile, Bytes]]:
    """The tiles of a block. `keys` are column << 16 | (row - start), sorted and distinct.

    Of the square on the diagonal, only the entries with column <= row are given.
    """
    low, high = np.searchsorted(keys, np.array([start << 16, stop << 16], np.uint64))
    parts = [(TilePart.LEFT, slice(0, low)), (TilePart.FOLDED, slice(low, high))]
    parts += [(TilePart.DIAGONAL, slice(low, high)), (TilePart.RIGHT, slice(high, None))]
    return [
        _encode_tile(index, part, *run) for part, span in parts for run in _runs(part, start, keys[span], values[span])
    ]


def _runs(part: TilePart, start: int, keys: Array, values: Floats) -> Iterator[tuple[Array, Floats]]:
    """Cut a part into tiles, and tell the diagonal from the entries below it."""
    for first in range(0, len(keys), TILE_ENTRIES):
        run = keys[first : first + TILE_ENTRIES], values[first : first + TILE_ENTRIES]
        if part in (TilePart.FOLDED, TilePart.DIAGONAL):
            keep = ((run[0] >> 16) == (run[0] & 0xFFFF) + start) == (part == TilePart.DIAGONAL)
            run = run[0][keep], run[1][keep]
        if len(run[0]):
            yield run


def _encode_tile(index: int, part: TilePart, keys: Array, values: Floats) -> tuple[Tile, Bytes]:
    halves = keys.view("<u4").reshape(-1, 2)
    windows = halves[:, 1]
    ends = np.append(np.flatnonzero(windows[1:] != windows[:-1]) + 1, len(keys))
    cells = np.stack([windows[ends - 1] << 16, ends], axis=1).astype("<u4")
    code, narrow = _narrowest(values)
    data = padded_bytes([cells, narrow, halves[:, 0]])
    return Tile(index, part, len(keys), len(cells), code, len(data), checksum(data)), data


def _narrowest(values: Floats) -> tuple[int, Array]:
    if values.min() == values.max():
        return 0, values[:1]
    with np.errstate(all="ignore"):
        for code, dtype in enumerate(VALUE_TYPES[1:-1], 1):
            # A look at the first few values rules most types out for nothing.
            if all(np.array_equal(some.astype(dtype), some) for some in (values[:64], values)):
                return code, values.astype(dtype)
    return len(VALUE_TYPES) - 1, values


def _decode_tile(tile: Tile, start: int, data: Bytes) -> SparsePiece:
    dtype = VALUE_TYPES[tile.value_type]
    values_at = 8 * tile.cells
    values_size = (tile.entries if tile.value_type else 1) * dtype.itemsize
    indices_at = values_at + round_up(values_size, 8)
    return SparsePiece(
        start,
        data[:values_at].view("<u4").reshape(-1, 2),
        data[indices_at : indices_at + 4 * tile.entries].view("<u4"),
        data[values_at : values_at + values_size].view(dtype),
    )


def row_entries(block: Block) -> Iterator[tuple[Array, Array, Array]]:
    """The rows, columns and values of a whole block's pieces, and then the mirror images of the folded ones."""
    pieces = block.left + block.inner + block.right + block.folded
    for number, piece in enumerate(pieces + block.folded):
        assert isinstance(piece, SparsePiece)
        rows, columns, values = piece.coordinates()
        yield (rows, columns, values) if number < len(pieces) else (columns, rows, values)


class SparseWriter:
    """Takes encoded blocks in order."""

    def __init__(self, builder: Builder, chunk: int) -> None:
        self._stream = StreamWriter(builder, "entries", chunk)
        self._tiles = [np.empty((0, len(Tile._fields)), np.uint64)]

    def write(self, tiles: list[tuple[Tile, Bytes]]) -> None:
        for _, data in tiles:
            self._stream.write(data)
        if tiles:
            self._tiles.append(np.array([tile for tile, _ in tiles], np.uint64))

    def finish(self) -> tuple[Array, int]:
        """The tile table, and the number of non-zero entries in the whole matrix."""
        self._stream.flush()
        table = np.concatenate(self._tiles)
        parts, entries = table[:, 1], table[:, 2]
        return table, int(entries.sum() + entries[parts == TilePart.FOLDED].sum())


class SparseReader:
    def __init__(self, container: Container, bounds: Integers, table: Array) -> None:
        self.bounds = bounds
        self._table = table
        blocks, parts, sizes = (table[:, column].astype(np.int64) for column in (0, 1, 5))
        self._offsets = np.append(0, np.cumsum(sizes))
        # The table is sorted by (block, part), so each block's tiles and each part's are one run.
        order, numbers = blocks * len(TilePart) + parts, np.arange(len(bounds) - 1) * len(TilePart)
        self._first = np.searchsorted(order, numbers)
        self._last = {
            whole: np.searchsorted(order, numbers + (len(TilePart) if whole else TilePart.RIGHT))
            for whole in (False, True)
        }
        self._stream = StreamReader(container, "entries", int(self._offsets[-1]))
        self.scratch = self._stream.scratch
        self.triangle_entries = int(table[parts != TilePart.RIGHT, 2].sum())

    def sizes(self, whole: bool) -> Integers:
        return self._offsets[self._last[whole]] - self._offsets[self._first]

    def read(self, index: int, whole: bool, buffer: Bytes) -> Block:
        start, stop = map(int, self.bounds[index : index + 2])
        first, last = self._first[index], self._last[whole][index]
        data = self._stream.read(int(self._offsets[first]), int(self._offsets[last]), buffer)
        pieces: list[list[SparsePiece]] = [[] for _ in TilePart]
        for number, tile in enumerate(map(Tile._make, self._table[first:last].tolist())):
            content, data = data[: tile.size], data[tile.size :]
            check_tile(content, tile.checksum, number)
            pieces[tile.part].append(_decode_tile(tile, start, content))
        left, folded, diagonal, right = map(tuple, pieces)
        return Block(start, stop, left, diagonal, folded, right)
