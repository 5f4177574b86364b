"""Products of one sparse piece with several vectors, in one walk over its entries."""

import numpy as np

from ..core.arrays import Array, Floats
from ..core.compiled import compiled
from ..matrix.blocks import SparsePiece
from .simd import add_entries

# Vectors in one walk. With more, a block's rows of them no longer stay in the second-level cache.
GROUP = 4


@compiled
def _walk(
    cells: Array,
    indices: Array,
    values: Array | float,
    row_offset: int,
    x: Floats,
    y: Floats,
    gather: bool,
    scatter: bool,
    slots: tuple[int, ...],
) -> None:
    """x and y are flat, with the entries of len(slots) vectors side by side for each row."""
    x_rows, y_rows = x[row_offset * len(slots) :], y[row_offset * len(slots) :]
    first = np.uint64(0)
    for cell in range(len(cells)):
        x_columns, y_columns = x[cells[cell, 0] * len(slots) :], y[cells[cell, 0] * len(slots) :]
        stop = np.uint64(cells[cell, 1])
        # Neighbours often share a column and would wait for each other's sums, so four runs are interleaved.
        run = (stop - first) // np.uint64(4)
        half, rest = run + run, first + np.uint64(4) * run
        # Two one-sided loops are as fast as one that does both.
        if gather:
            for at in range(first, first + run):
                add_entries(
                    slots, y_rows, x_columns, indices, values, (at, at + run, at + half, at + half + run), False
                )
            for at in range(rest, stop):
                add_entries(slots, y_rows, x_columns, indices, values, (at,), False)
        if scatter:
            for at in range(first, first + run):
                add_entries(slots, y_columns, x_rows, indices, values, (at, at + run, at + half, at + half + run), True)
            for at in range(rest, stop):
                add_entries(slots, y_columns, x_rows, indices, values, (at,), True)
        first = stop


def apply_sparse(piece: SparsePiece, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
    """x and y are both in C order, or both interleaved: in Fortran order."""
    values = piece.values if len(piece.values) != 1 else float(piece.values[0])
    entries = piece.cells, piece.indices, values, piece.row_offset
    if x.flags.c_contiguous:
        for number in range(len(x)):
            _walk(*entries, x[number], y[number], forward, mirrored, (0,))
    else:
        assert x.flags.f_contiguous
        assert y.flags.f_contiguous
        _walk(*entries, x.T.ravel(), y.T.ravel(), forward, mirrored, (0,) * len(x))
