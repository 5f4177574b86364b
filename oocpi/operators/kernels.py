"""Products of one piece of a block with several vectors. x and y are (vectors, N); sums go into y."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..storage.blocks import Block, DensePiece, LayerPiece, Piece, SparsePiece
from ..storage.common.arrays import Array, Floats
from ..storage.common.compiled import vectorised
from ..storage.layers import DIVISORS
from ..storage.manifest import Facts
from .sparse_kernels import apply_sparse
from .strips import MOST_VECTORS, ROWS, STEP_BYTES, multiply_strip

# Columns and rows taken at once. Their parts of x and y stay in the first-level cache, and the entries in the second,
# while the vectors take their turns.
_SPAN, _BAND = 512, 96
# Vectors that need only one turn leave the entries to stream from memory, which is fastest in long runs.
_STREAMING_SPAN = 2048
# Rows of layers that are decoded at once.
_DECODED_ROWS = 32


@vectorised
def _entry(stored: Any, squared: bool | None) -> Any:
    """numba compiles apart for a `squared` of None, so plain products pay nothing for the choice."""
    return stored if squared is None else stored * stored


@vectorised
def _work_space(length: int, dtype: Any) -> Array:
    """Parts of x and of y for a turn of vectors, each starting on a cache line."""
    length = -(-length // 16) * 16
    memory = np.zeros(2 * MOST_VECTORS * length + 16, dtype)
    first = (STEP_BYTES - np.int64(memory.ctypes.data) % STEP_BYTES) // memory.itemsize
    return memory[first : first + 2 * MOST_VECTORS * length].reshape(2, MOST_VECTORS, length)


@vectorised
def _turn(left: int) -> int:
    """How many of the vectors that are `left` go together. One alone is the least efficient."""
    return 2 if left == 4 else min(left, MOST_VECTORS)


@vectorised
def _strips(
    panel: Array,
    rows: tuple[int, int],
    columns: tuple[int, int],
    vectors: int,
    long: Array,
    short: Array,
    sides: tuple[bool, bool],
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


@vectorised
def _copy(source: Array, factor: float, target: Array) -> None:
    for place in range(len(source)):
        target[place] = factor * source[place]


@vectorised
def _add(source: Array, factor: float, target: Array) -> None:
    for place in range(len(target)):
        target[place] += factor * source[place]


@vectorised
def _rectangle(
    panel: Array,
    rows: tuple[int, int],
    columns: tuple[int, int],
    top: int,
    left: int,
    x: Floats,
    y: Floats,
    long: Floats,
    short: Floats,
    sides: tuple[bool, bool],
    squared: bool | None,
) -> None:
    """A part of `panel` that fits the work space. Its first entry is (top, left) of the matrix."""
    gather, scatter = sides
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
                long[1, v, :count] = 0
        _strips(panel, rows, (columns[0], columns[0] + even), vectors, long, short, sides, squared)
        for v in range(vectors):
            for c in range(even, count):
                for r in range(height):
                    entry = _entry(np.float64(panel[rows[0] + r, columns[0] + c]), squared)
                    short[1, v, r] += entry * long[0, v, c]
                    long[1, v, c] += entry * short[0, v, r]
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
    sides: tuple[bool, bool],
    squared: bool | None,
) -> None:
    """y += M x if sides[0], and y += Mᵀ x if sides[1]."""
    width, span = tiles.shape[2], _STREAMING_SPAN if len(x) == 1 else _SPAN
    long, short = _work_space(min(span, columns[1] - columns[0]), np.float64), _work_space(_BAND, np.float64)
    for first in range(rows[0], rows[1], _BAND):
        band, column = (first, min(first + _BAND, rows[1])), columns[0]
        while column < columns[1]:
            tile, low = column // width, column % width
            high = min(width, low + span, low + columns[1] - column)
            top, left = row_offset + first, column_offset + column
            _rectangle(tiles[tile], band, (low, high), top, left, x, y, long, short, sides, squared)
            column += high - low


@vectorised
def _add_diagonal(diagonal: Floats, start: int, x: Floats, y: Floats, squared: bool | None) -> None:
    for v in range(len(x)):
        for r in range(len(diagonal)):
            y[v, start + r] += _entry(diagonal[r], squared) * x[v, start + r]


@vectorised
def _near_one(values: Floats, out: Array) -> float:
    """Copy `values` over their size, and return that. float32 has too little range for them as they are."""
    size = 1e-300
    for place in range(len(values)):
        size += abs(values[place])
    _copy(values, 1 / size, out)
    return size


@vectorised
def _sketch(
    diagonal: Floats, scales: Floats, codes: Array, start: int, x: Floats, y: Floats, squared: bool | None
) -> None:
    """The two-sided product in float32, whose rounding is far below that of the codes."""
    tiles, height, width = codes.shape
    stop, weights, sizes = start + height, np.empty(height), np.empty((2, MOST_VECTORS))
    long, short = _work_space(width, np.float32), _work_space(height, np.float32)
    for tile in range(tiles):
        # The codes are zero from the diagonal on, so it does not matter what lies beyond x's part.
        left, right, steps, done = tile * width, min((tile + 1) * width, stop), scales[tile], 0
        while done < len(x):
            vectors = _turn(len(x) - done)
            for v in range(vectors):
                own = x[done + v, start:stop]
                for r in range(height):
                    weights[r] = _entry(steps[r], squared) * own[r]
                sizes[0, v], sizes[1, v] = (
                    _near_one(x[done + v, left:right], long[0, v]),
                    _near_one(weights, short[0, v]),
                )
                long[1, v, :] = 0
            _strips(codes[tile], (0, height), (0, width), vectors, long, short, (True, True), squared)
            for v in range(vectors):
                _add(long[1, v], sizes[1, v], y[done + v, left:right])
                own, sums, size = y[done + v, start:stop], short[1, v], sizes[0, v]
                for r in range(height):
                    own[r] += sums[r] * size * _entry(steps[r], squared)
            done += vectors
    _add_diagonal(diagonal, start, x, y, squared)


@vectorised
def _decode(codes: Array, layers: Array, tile: int, row: int, scale: float, out: Floats) -> None:
    """A row of a tile. The codes are summed as 32-bit integers, with a weight of zero for a layer that is absent."""
    count, finest = len(layers), DIVISORS[len(layers)]
    c0, c1 = codes[tile, row], layers[0, tile, row]
    c2, c3 = layers[min(1, count - 1), tile, row], layers[count - 1, tile, row]
    w0, w1 = np.int32(finest), np.int32(finest // DIVISORS[1])
    w2, w3, step = np.int32(finest // DIVISORS[2]), np.int32(finest // DIVISORS[3]), scale / finest
    for c in range(len(out)):
        out[c] = np.int32(c0[c] * w0 + c1[c] * w1 + c2[c] * w2 + c3[c] * w3) * step


@vectorised
def _layered(
    diagonal: Floats,
    scales: Floats,
    codes: Array,
    layers: Array,
    start: int,
    x: Floats,
    y: Floats,
    squared: bool | None,
) -> None:
    """The two-sided product in float64, from a few rows at a time that are decoded into the cache."""
    tiles, height, width = codes.shape
    entries = np.empty((_DECODED_ROWS, width))
    long, short = _work_space(width, np.float64), _work_space(_DECODED_ROWS, np.float64)
    for tile in range(tiles):
        columns = (0, min(width, start + height - tile * width))
        for first in range(0, height, _DECODED_ROWS):
            count = min(_DECODED_ROWS, height - first)
            for r in range(count):
                _decode(codes, layers, tile, first + r, scales[tile, first + r], entries[r])
            _rectangle(
                entries, (0, count), columns, start + first, tile * width, x, y, long, short, (True, True), squared
            )
    _add_diagonal(diagonal, start, x, y, squared)


def apply(piece: Piece, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
    """Add the product of the piece to y if `forward`, and that of its mirror image if `mirrored`."""
    _apply(piece, x, y, forward, mirrored, None)


def apply_squared(piece: Piece, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
    """As `apply`, with each entry squared."""
    if isinstance(piece, SparsePiece):
        piece = dataclasses.replace(piece, values=np.square(piece.values, dtype=np.float64))
    _apply(piece, x, y, forward, mirrored, True)


def squared_facts(facts: Facts) -> Facts:
    """Of the matrix whose entries are the squares of these."""
    reach = facts.largest_entry * max(facts.highest, -facts.lowest)
    return Facts(True, facts.largest_entry * facts.largest_entry, -reach, reach)


def _apply(piece: Piece, x: Floats, y: Floats, forward: bool, mirrored: bool, squared: bool | None) -> None:
    if isinstance(piece, DensePiece):
        sides = (mirrored, forward) if piece.transposed else (forward, mirrored)
        _dense(piece.tiles, piece.rows, piece.columns, piece.row_offset, piece.column_offset, x, y, sides, squared)
    elif isinstance(piece, SparsePiece):
        apply_sparse(piece, x, y, forward, mirrored)
    else:
        assert forward, "a sketch gives only whole products"
        assert mirrored, "a sketch gives only whole products"
        if isinstance(piece, LayerPiece):
            sketch = piece.sketch
            assert sketch
            _layered(sketch.diagonal, sketch.scales, sketch.codes, piece.codes, sketch.row_offset, x, y, squared)
        else:
            _sketch(piece.diagonal, piece.scales, piece.codes, piece.row_offset, x, y, squared)


Kernel = Callable[[Piece, Floats, Floats, bool, bool], None]


def apply_square(block: Block, x: Floats, y: Floats, kernel: Kernel = apply) -> None:
    """Add the product of the block's square on the diagonal."""
    for piece in block.inner:
        kernel(piece, x, y, True, False)
    for piece in block.folded:
        kernel(piece, x, y, True, True)
