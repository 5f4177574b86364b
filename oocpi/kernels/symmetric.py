"""Products of one piece of a block with several vectors. x and y are (vectors, N); sums go into y."""

import dataclasses
import math
import threading
from typing import Any

import numpy as np

from ..core.arrays import Array, Floats
from ..core.compiled import inner, vectorised
from ..matrix.blocks import Block, DensePiece, Kernel, LevelPiece, Piece, SparsePiece
from ..storage.files import allocate
from ..storage.quantised.copy import MAX_WIDTH
from ..storage.quantised.levels import DIVISORS, RATIOS
from .sparse import apply_sparse
from .strips import MOST_VECTORS, ROWS, STEP_BYTES, multiply_strip

# Columns and rows taken at once. Their parts of x and y stay in the first-level cache, and the entries in the second,
# while the vectors take their turns.
_SPAN, _BAND = 512, 96
# Vectors that need only one turn leave the entries to stream from memory, which is fastest in long runs.
_STREAMING_SPAN = 2048
# Rows of levels that are decoded at once.
_DECODED_ROWS = 32

# Whether to gather, y += M x, and whether to scatter, y += Mᵀ x. None is both, and compiles apart.
Sides = tuple[bool, bool] | None


@inner
def _entry(stored: Any, squared: bool | None) -> Any:
    """numba compiles apart for a `squared` of None, so plain products pay nothing for the choice."""
    return stored if squared is None else stored * stored


class _WorkSpace(threading.local):
    """Each thread's own arrays, which start on a cache line."""

    def __init__(self) -> None:
        # Parts of x and of y for a turn of vectors: long ones for the columns, and short ones for the rows.
        self.doubles, self.singles = self._parts(np.float64), self._parts(np.float32)
        self.decoded = self._zeros((_DECODED_ROWS, MAX_WIDTH), np.float64)

    def _parts(self, dtype: Any) -> tuple[Array, Array]:
        return self._zeros((2, MOST_VECTORS, _STREAMING_SPAN), dtype), self._zeros((2, MOST_VECTORS, _BAND), dtype)

    @staticmethod
    def _zeros(shape: tuple[int, ...], dtype: Any) -> Array:
        return allocate(math.prod(shape) * np.dtype(dtype).itemsize).view(dtype).reshape(shape)


_work_space = _WorkSpace()


@inner
def _turn(left: int) -> int:
    """How many of the vectors that are `left` go together. One alone is the least efficient."""
    return 2 if left == 4 else min(left, MOST_VECTORS)


@inner
def _strips(
    panel: Array,
    rows: tuple[int, int],
    columns: tuple[int, int],
    vectors: int,
    long: Array,
    short: Array,
    sides: Sides,
    squared: bool | None,
) -> None:
    """`multiply_strip` over a range of rows, whose places in `short` count from 0."""
    first, last, gap = rows[0], rows[1] - 1, (rows[1] - rows[0] + ROWS - 1) // ROWS
    # Past the last row, that row is used again with a weight of zero.
    for v in range(vectors):
        for place in range(rows[1] - first, ROWS * gap):
            short[0, v, place] = 0
    for r in range(gap):
        # The rows of a strip lie far apart, so that each follows on from the last strip's in memory.
        places = (r, r + gap, r + 2 * gap, r + 3 * gap)
        own = (first + r, min(first + places[1], last), min(first + places[2], last), min(first + places[3], last))
        if vectors == 1:
            multiply_strip((0,), panel, own, columns, long, short, places, sides, squared)
        elif vectors == 2:
            multiply_strip((0, 0), panel, own, columns, long, short, places, sides, squared)
        else:
            multiply_strip((0, 0, 0), panel, own, columns, long, short, places, sides, squared)


@inner
def _clear(target: Array) -> None:
    for place in range(len(target)):
        target[place] = 0


@inner
def _weigh(source: Array, steps: Floats, target: Floats, squared: bool | None) -> None:
    for place in range(len(steps)):
        target[place] = _entry(steps[place], squared) * source[place]


@inner
def _copy(source: Array, factor: float, target: Array) -> None:
    for place in range(len(source)):
        target[place] = factor * source[place]


@inner
def _add(source: Array, factor: float, target: Array) -> None:
    for place in range(len(target)):
        target[place] += factor * source[place]


@inner
def _rectangle(
    panel: Array,
    rows: tuple[int, int],
    columns: tuple[int, int],
    top: int,
    left: int,
    x: Floats,
    y: Floats,
    space: tuple[Floats, Floats],
    sides: Sides,
    squared: bool | None,
) -> None:
    """A part of `panel` that fits the work space. Its first entry is (top, left) of the matrix."""
    (gather, scatter), (long, short) = (True, True) if sides is None else sides, space
    height, count = rows[1] - rows[0], columns[1] - columns[0]
    even = count - count % (STEP_BYTES // 8)
    done = 0
    while done < len(x):
        vectors = _turn(len(x) - done)
        for v in range(vectors):
            if gather:
                _copy(x[done + v, left : left + count], 1.0, long[0, v])
            if scatter:
                _copy(x[done + v, top : top + height], 1.0, short[0, v])
                _clear(long[1, v, :count])
        _strips(panel, rows, (columns[0], columns[0] + even), vectors, long, short, sides, squared)
        for v in range(vectors):
            for c in range(even, count):
                total = 0.0
                for r in range(height):
                    entry = _entry(np.float64(panel[rows[0] + r, columns[0] + c]), squared)
                    short[1, v, r] += entry * long[0, v, c]
                    total += entry * short[0, v, r]
                long[1, v, c] = total
            if gather:
                _add(short[1, v], 1.0, y[done + v, top : top + height])
            if scatter:
                _add(long[1, v], 1.0, y[done + v, left : left + count])
        done += vectors


@vectorised
def _dense(
    tiles: Array,
    rows: tuple[int, int],
    columns: tuple[int, int],
    row_offset: int,
    column_offset: int,
    x: Floats,
    y: Floats,
    sides: Sides,
    squared: bool | None,
    space: tuple[Floats, Floats],
) -> None:
    """y += M x and y += Mᵀ x, or those of the two that `sides` names."""
    width, span = tiles.shape[2], _STREAMING_SPAN if len(x) == 1 else _SPAN
    for first in range(rows[0], rows[1], _BAND):
        band, column = (first, min(first + _BAND, rows[1])), columns[0]
        while column < columns[1]:
            tile, low = column // width, column % width
            high = min(width, low + span, low + columns[1] - column)
            top, left = row_offset + first, column_offset + column
            _rectangle(tiles[tile], band, (low, high), top, left, x, y, space, sides, squared)
            column += high - low


@inner
def _add_diagonal(diagonal: Floats, start: int, x: Floats, y: Floats, squared: bool | None) -> None:
    for v in range(len(x)):
        for r in range(len(diagonal)):
            y[v, start + r] += _entry(diagonal[r], squared) * x[v, start + r]


@inner
def _near_one(values: Floats, out: Array) -> float:
    """Copy `values` over their size, and return that. float32 has too little range for them as they are."""
    size = 1e-300
    for place in range(len(values)):
        size += abs(values[place])
    _copy(values, 1 / size, out)
    return size


@vectorised
def _quantised(
    diagonal: Floats,
    scales: Floats,
    codes: Array,
    start: int,
    x: Floats,
    y: Floats,
    squared: bool | None,
    space: tuple[Array, Array],
) -> None:
    """The two-sided product in float32, whose rounding is far below that of the codes."""
    (tiles, height, width), (long, short) = codes.shape, space
    weights, sizes = np.empty(_BAND), np.empty((2, MOST_VECTORS))
    for tile in range(tiles):
        left, right = tile * width, min((tile + 1) * width, start + height)
        for first in range(0, height, _BAND):
            stop, done = min(first + _BAND, height), 0
            steps, own = scales[tile, first:stop], slice(start + first, start + stop)
            while done < len(x):
                vectors = _turn(len(x) - done)
                for v in range(vectors):
                    _weigh(x[done + v, own], steps, weights, squared)
                    sizes[0, v] = _near_one(x[done + v, left:right], long[0, v])
                    sizes[1, v] = _near_one(weights[: len(steps)], short[0, v])
                    _clear(long[0, v, right - left : width])
                    _clear(long[1, v, :width])
                _strips(codes[tile], (first, stop), (0, width), vectors, long, short, None, squared)
                for v in range(vectors):
                    _add(long[1, v], sizes[1, v], y[done + v, left:right])
                    _weigh(short[1, v], steps, weights, squared)
                    _add(weights, sizes[0, v], y[done + v, own])
                done += vectors
    _add_diagonal(diagonal, start, x, y, squared)


@inner
def _decode(codes: Array, levels: Array, tile: int, row: int, scale: float, out: Floats) -> None:
    """A row of a tile. Pairs of codes are joined in 16 bits, which is fastest. An absent level has a weight of zero."""
    count, step = len(levels), scale / DIVISORS[3]
    c0, c1 = codes[tile, row], levels[0, tile, row]
    c2, c3 = levels[min(1, count - 1), tile, row], levels[count - 1, tile, row]
    w2, w3 = np.int16(RATIOS[2] * (count > 1)), np.int16(count > 2)
    for c in range(len(c0)):
        high, low = np.int16(c0[c] * RATIOS[0] + c1[c]), np.int16(c2[c] * w2 + c3[c] * w3)
        out[c] = np.int32(high * (RATIOS[1] * RATIOS[2]) + low) * step


@vectorised
def _levelled(
    diagonal: Floats,
    scales: Floats,
    codes: Array,
    levels: Array,
    start: int,
    x: Floats,
    y: Floats,
    squared: bool | None,
    space: tuple[Floats, Floats],
    decoded: Floats,
) -> None:
    """The two-sided product in float64, from a few rows at a time that are decoded into the cache."""
    tiles, height, width = codes.shape
    for tile in range(tiles):
        columns = (0, min(width, start + height - tile * width))
        for first in range(0, height, _DECODED_ROWS):
            rows = (0, min(_DECODED_ROWS, height - first))
            for r in range(rows[1]):
                _decode(codes, levels, tile, first + r, scales[tile, first + r], decoded[r])
            _rectangle(decoded, rows, columns, start + first, tile * width, x, y, space, None, squared)
    _add_diagonal(diagonal, start, x, y, squared)


def apply(piece: Piece, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
    """Add the product of the piece to y if `forward`, and that of its mirror image if `mirrored`."""
    _apply(piece, x, y, forward, mirrored, None)


def apply_squared(piece: Piece, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
    """As `apply`, with each entry squared."""
    if isinstance(piece, SparsePiece):
        piece = dataclasses.replace(piece, values=np.square(piece.values, dtype=np.float64))
    _apply(piece, x, y, forward, mirrored, True)


def _apply(piece: Piece, x: Floats, y: Floats, forward: bool, mirrored: bool, squared: bool | None) -> None:
    if isinstance(piece, DensePiece):
        sides = (mirrored, forward) if piece.transposed else (forward, mirrored)
        place = piece.rows, piece.columns, piece.row_offset, piece.column_offset
        _dense(piece.tiles, *place, x, y, sides, squared, _work_space.doubles)
    elif isinstance(piece, SparsePiece):
        apply_sparse(piece, x, y, forward, mirrored)
    else:
        assert forward, "a quantised copy gives only whole products"
        assert mirrored, "a quantised copy gives only whole products"
        if isinstance(piece, LevelPiece):
            quantised = piece.quantised
            assert quantised
            codes, space = (quantised.codes, piece.codes), (_work_space.doubles, _work_space.decoded)
            _levelled(quantised.diagonal, quantised.scales, *codes, quantised.row_offset, x, y, squared, *space)
        else:
            _quantised(piece.diagonal, piece.scales, piece.codes, piece.row_offset, x, y, squared, _work_space.singles)


def apply_square(block: Block, x: Floats, y: Floats, kernel: Kernel = apply) -> None:
    """Add the product of the block's square on the diagonal."""
    for piece in block.inner:
        kernel(piece, x, y, True, False)
    for piece in block.folded:
        kernel(piece, x, y, True, True)
