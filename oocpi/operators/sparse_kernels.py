"""Products of one sparse piece with several vectors, in one walk over its entries."""

import numpy as np

from ..storage.blocks import SparsePiece
from ..storage.common.arrays import Array, Floats
from ..storage.common.compiled import compiled
from .simd import add_multiple

# Vectors in one walk. With more, a block's rows of them no longer stay in the second-level cache.
GROUP = 4


@compiled
def _walk(
    cells: Array,
    indices: Array,
    values: Array,
    row_offset: int,
    x: Floats,
    y: Floats,
    gather: bool,
    scatter: bool,
    slots: tuple[int, ...],
) -> None:
    """x and y are flat, with the entries of len(slots) vectors side by side for each row."""
    width, step = np.uint64(len(slots)), np.uint64(len(values) > 1)
    x_rows, y_rows = x[row_offset * len(slots) :], y[row_offset * len(slots) :]
    first = np.uint64(0)
    for cell in range(len(cells)):
        x_columns, y_columns = x[cells[cell, 0] * len(slots) :], y[cells[cell, 0] * len(slots) :]
        stop = np.uint64(cells[cell, 1])
        # Neighbours often share a column and would wait for each other's sums, so two runs are interleaved.
        run = (stop - first) // np.uint64(2)
        for near in range(first, first + run):
            far = near + run
            near_index, far_index = indices[near], indices[far]
            near_value, far_value = np.float64(values[near * step]), np.float64(values[far * step])
            near_row, near_column = np.uint16(near_index) * width, np.uint64(near_index >> 16) * width
            far_row, far_column = np.uint16(far_index) * width, np.uint64(far_index >> 16) * width
            if gather:
                add_multiple(slots, y_rows, near_row, near_value, x_columns, near_column)
                add_multiple(slots, y_rows, far_row, far_value, x_columns, far_column)
            if scatter:
                add_multiple(slots, y_columns, near_column, near_value, x_rows, near_row)
                add_multiple(slots, y_columns, far_column, far_value, x_rows, far_row)
        for last in range(first + run + run, stop):
            row, column = np.uint16(indices[last]) * width, np.uint64(indices[last] >> 16) * width
            if gather:
                add_multiple(slots, y_rows, row, np.float64(values[last * step]), x_columns, column)
            if scatter:
                add_multiple(slots, y_columns, column, np.float64(values[last * step]), x_rows, row)
        first = stop


def apply_sparse(piece: SparsePiece, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
    """x and y are both in C order, or both interleaved: in Fortran order."""
    entries = piece.cells, piece.indices, piece.values, piece.row_offset
    if x.flags.c_contiguous:
        for number in range(len(x)):
            _walk(*entries, x[number], y[number], forward, mirrored, (0,))
    else:
        assert x.flags.f_contiguous
        assert y.flags.f_contiguous
        _walk(*entries, x.T.ravel(), y.T.ravel(), forward, mirrored, (0,) * len(x))
