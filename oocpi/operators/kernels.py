"""Products of one piece of a block with several vectors. x and y are (vectors, N); sums go into y."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..storage.blocks import Block, DensePiece, Piece, SparsePiece
from ..storage.common.arrays import Array, Floats
from ..storage.common.compiled import vectorised
from ..storage.manifest import Facts
from .sparse_kernels import apply_sparse

# Columns taken at once: four rows of them, and the parts of x and y, stay in the first-level cache.
_SPAN = 512


@vectorised
def _entry(stored: Any, squared: bool | None) -> Any:
    """numba compiles apart for a `squared` of None, so plain products pay nothing for the choice."""
    return stored if squared is None else stored * stored


@vectorised
def _column(a0: Array, a1: Array, a2: Array, a3: Array, c: int, squared: bool | None) -> tuple[Any, Any, Any, Any]:
    b0, b1, b2, b3 = np.float64(a0[c]), np.float64(a1[c]), np.float64(a2[c]), np.float64(a3[c])
    return _entry(b0, squared), _entry(b1, squared), _entry(b2, squared), _entry(b3, squared)


@vectorised
def _dense(
    tiles: Array,
    rows: tuple[int, int],
    columns: tuple[int, int],
    row_offset: int,
    column_offset: int,
    x: Floats,
    y: Floats,
    gather: bool,
    scatter: bool,
    squared: bool | None,
) -> None:
    """y += M x with `gather`, and y += Mᵀ x with `scatter`."""
    width, last = tiles.shape[2], rows[1] - 1
    # One vector streams from memory, which is fastest in long runs; several reuse the cache.
    span = 8 * _SPAN if len(x) == 1 else _SPAN
    column = columns[0]
    while column < columns[1]:
        tile, low = column // width, column % width
        high = min(width, low + span, low + columns[1] - column)
        at = column_offset + column
        for r in range(rows[0], rows[1], 4):
            # Past the last row, that row is used again with a weight of zero.
            a0, a1 = tiles[tile, r, low:high], tiles[tile, min(r + 1, last), low:high]
            a2, a3 = tiles[tile, min(r + 2, last), low:high], tiles[tile, min(r + 3, last), low:high]
            i = row_offset + r
            for v in range(len(x)):
                xs, ys = x[v, at : at + high - low], y[v, at : at + high - low]
                x0 = x[v, i]
                x1 = x[v, i + 1] if r + 1 <= last else 0.0
                x2 = x[v, i + 2] if r + 2 <= last else 0.0
                x3 = x[v, i + 3] if r + 3 <= last else 0.0
                s0 = s1 = s2 = s3 = 0.0
                if not gather:
                    for c in range(len(xs)):
                        b0, b1, b2, b3 = _column(a0, a1, a2, a3, c, squared)
                        ys[c] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
                    continue
                if scatter:
                    for c in range(len(xs)):
                        (b0, b1, b2, b3), xc = _column(a0, a1, a2, a3, c, squared), xs[c]
                        s0, s1, s2, s3 = s0 + b0 * xc, s1 + b1 * xc, s2 + b2 * xc, s3 + b3 * xc
                        ys[c] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
                else:
                    for c in range(len(xs)):
                        (b0, b1, b2, b3), xc = _column(a0, a1, a2, a3, c, squared), xs[c]
                        s0, s1, s2, s3 = s0 + b0 * xc, s1 + b1 * xc, s2 + b2 * xc, s3 + b3 * xc
                sums = (s0, s1, s2, s3)
                for j in range(min(4, rows[1] - r)):
                    y[v, i + j] += sums[j]
        column += high - low


@vectorised
def _sketch(
    diagonal: Floats, scales: Floats, codes: Array, start: int, x: Floats, y: Floats, squared: bool | None
) -> None:
    """The two-sided product in float32, whose rounding is far below that of the codes."""
    tiles, height, width = codes.shape
    # The four rows that are taken together lie far apart, so that each is one long run for the prefetcher.
    stop, last, gap = start + height, height - 1, (height + 3) // 4
    x_part, y_part = np.empty(width, np.float32), np.empty(width, np.float32)
    weights, sums = np.zeros(4 * gap, np.float32), np.empty(4 * gap, np.float32)
    for tile in range(tiles):
        low = tile * width
        count = min(width, stop - low)
        for v in range(len(x)):
            xs, ys = x[v, low : low + count], y[v, low : low + count]
            # Both inputs are brought near 1, because float32 has so little range.
            x_size = weight_size = 1e-300
            for c in range(count):
                x_size += abs(xs[c])
            for r in range(height):
                weight_size += abs(_entry(scales[tile, r], squared) * x[v, start + r])
            inverse = 1 / x_size
            for c in range(count):
                x_part[c] = xs[c] * inverse
            x_part[max(count, 0) :] = 0
            y_part[:] = 0
            for r in range(height):
                weights[r] = _entry(scales[tile, r], squared) * x[v, start + r] / weight_size
            for r0 in range(gap):
                r1, r2, r3 = r0 + gap, r0 + 2 * gap, r0 + 3 * gap
                a0, a1 = codes[tile, r0], codes[tile, min(r1, last)]
                a2, a3 = codes[tile, min(r2, last)], codes[tile, min(r3, last)]
                x0, x1, x2, x3 = weights[r0], weights[r1], weights[r2], weights[r3]
                s0 = s1 = s2 = s3 = np.float32(0)
                for c in range(width):
                    b0, b1, b2, b3 = (
                        _entry(np.float32(a0[c]), squared),
                        _entry(np.float32(a1[c]), squared),
                        _entry(np.float32(a2[c]), squared),
                        _entry(np.float32(a3[c]), squared),
                    )
                    xc = x_part[c]
                    s0, s1, s2, s3 = s0 + b0 * xc, s1 + b1 * xc, s2 + b2 * xc, s3 + b3 * xc
                    y_part[c] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
                sums[r0], sums[r1], sums[r2], sums[r3] = s0, s1, s2, s3
            for c in range(count):
                ys[c] += y_part[c] * weight_size
            for r in range(height):
                y[v, start + r] += sums[r] * x_size * _entry(scales[tile, r], squared)
    for v in range(len(x)):
        for r in range(height):
            y[v, start + r] += _entry(diagonal[r], squared) * x[v, start + r]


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
        gather, scatter = (mirrored, forward) if piece.transposed else (forward, mirrored)
        _dense(
            piece.tiles,
            piece.rows,
            piece.columns,
            piece.row_offset,
            piece.column_offset,
            x,
            y,
            gather,
            scatter,
            squared,
        )
    elif isinstance(piece, SparsePiece):
        apply_sparse(piece, x, y, forward, mirrored)
    else:
        assert forward, "a sketch gives only whole products"
        assert mirrored, "a sketch gives only whole products"
        _sketch(piece.diagonal, piece.scales, piece.codes, piece.row_offset, x, y, squared)


Kernel = Callable[[Piece, Floats, Floats, bool, bool], None]


def apply_square(block: Block, x: Floats, y: Floats, kernel: Kernel = apply) -> None:
    """Add the product of the block's square on the diagonal."""
    for piece in block.inner:
        kernel(piece, x, y, True, False)
    for piece in block.folded:
        kernel(piece, x, y, True, True)
