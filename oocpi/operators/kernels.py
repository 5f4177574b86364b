"""Products of one piece of a block with several vectors. x and y are (vectors, N); sums go into y."""

from collections.abc import Callable

import numpy as np

from ..storage.blocks import Block, DensePiece, Piece, SparsePiece
from ..storage.common.arrays import Array, Floats
from ..storage.common.compiled import vectorised
from .sparse_kernels import apply_sparse

# Columns taken at once: four rows of them, and the parts of x and y, stay in the first-level cache.
_SPAN = 512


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
                        ys[c] += a0[c] * x0 + a1[c] * x1 + a2[c] * x2 + a3[c] * x3
                    continue
                if scatter:
                    for c in range(len(xs)):
                        b0, b1, b2, b3, xc = a0[c], a1[c], a2[c], a3[c], xs[c]
                        s0, s1, s2, s3 = s0 + b0 * xc, s1 + b1 * xc, s2 + b2 * xc, s3 + b3 * xc
                        ys[c] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
                else:
                    for c in range(len(xs)):
                        xc = xs[c]
                        s0, s1, s2, s3 = s0 + a0[c] * xc, s1 + a1[c] * xc, s2 + a2[c] * xc, s3 + a3[c] * xc
                sums = (s0, s1, s2, s3)
                for j in range(min(4, rows[1] - r)):
                    y[v, i + j] += sums[j]
        column += high - low


@vectorised
def _sketch(diagonal: Floats, scales: Floats, codes: Array, start: int, x: Floats, y: Floats) -> None:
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
                weight_size += abs(scales[tile, r] * x[v, start + r])
            inverse = 1 / x_size
            for c in range(count):
                x_part[c] = xs[c] * inverse
            x_part[max(count, 0) :] = 0
            y_part[:] = 0
            for r in range(height):
                weights[r] = scales[tile, r] * x[v, start + r] / weight_size
            for r0 in range(gap):
                r1, r2, r3 = r0 + gap, r0 + 2 * gap, r0 + 3 * gap
                a0, a1 = codes[tile, r0], codes[tile, min(r1, last)]
                a2, a3 = codes[tile, min(r2, last)], codes[tile, min(r3, last)]
                x0, x1, x2, x3 = weights[r0], weights[r1], weights[r2], weights[r3]
                s0 = s1 = s2 = s3 = np.float32(0)
                for c in range(width):
                    b0, b1, b2, b3 = (
                        np.float32(a0[c]),
                        np.float32(a1[c]),
                        np.float32(a2[c]),
                        np.float32(a3[c]),
                    )
                    xc = x_part[c]
                    s0, s1, s2, s3 = s0 + b0 * xc, s1 + b1 * xc, s2 + b2 * xc, s3 + b3 * xc
                    y_part[c] += b0 * x0 + b1 * x1 + b2 * x2 + b3 * x3
                sums[r0], sums[r1], sums[r2], sums[r3] = s0, s1, s2, s3
            for c in range(count):
                ys[c] += y_part[c] * weight_size
            for r in range(height):
                y[v, start + r] += sums[r] * x_size * scales[tile, r]
    for v in range(len(x)):
        for r in range(height):
            y[v, start + r] += diagonal[r] * x[v, start + r]


def apply(piece: Piece, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
    """Add the product of the piece to y if `forward`, and that of its mirror image if `mirrored`."""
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
        )
    elif isinstance(piece, SparsePiece):
        apply_sparse(piece, x, y, forward, mirrored)
    else:
        assert forward, "a sketch gives only whole products"
        assert mirrored, "a sketch gives only whole products"
        _sketch(piece.diagonal, piece.scales, piece.codes, piece.row_offset, x, y)


Kernel = Callable[[Piece, Floats, Floats, bool, bool], None]


def apply_square(block: Block, x: Floats, y: Floats, kernel: Kernel = apply) -> None:
    """Add the product of the block's square on the diagonal."""
    for piece in block.inner:
        kernel(piece, x, y, True, False)
    for piece in block.folded:
        kernel(piece, x, y, True, True)
