"""Products of one sparse piece with several vectors."""

import numpy as np

from ..storage.blocks import SparsePiece
from ..storage.common.arrays import Array, Floats
from ..storage.common.compiled import compiled


@compiled
def _sparse(
    cells: Array,
    indices: Array,
    values: Array,
    row_offset: int,
    x: Floats,
    y: Floats,
    gather: bool,
    scatter: bool,
) -> None:
    step = np.uint64(len(values) > 1)
    for v in range(len(x)):
        x_rows, y_rows = x[v, row_offset:], y[v, row_offset:]
        first = np.uint64(0)
        for cell in range(len(cells)):
            x_columns, y_columns = x[v, cells[cell, 0] :], y[v, cells[cell, 0] :]
            stop = np.uint64(cells[cell, 1])
            # Two one-sided loops are faster than one that does both.
            for entry in range(first, stop if gather else first):
                index = indices[entry]
                y_rows[np.uint16(index)] += values[entry * step] * x_columns[np.uint16(index >> 16)]
            # Neighbours often share a column and would wait for each other's sums, so four runs are interleaved.
            run = (stop - first) // np.uint64(4) * np.uint64(scatter)
            for e0 in range(first, first + run):
                e1, e2, e3 = e0 + run, e0 + run + run, e0 + run + run + run
                i0, i1, i2, i3 = indices[e0], indices[e1], indices[e2], indices[e3]
                t0, t1 = values[e0 * step] * x_rows[np.uint16(i0)], values[e1 * step] * x_rows[np.uint16(i1)]
                t2, t3 = values[e2 * step] * x_rows[np.uint16(i2)], values[e3 * step] * x_rows[np.uint16(i3)]
                y_columns[np.uint16(i0 >> 16)] += t0
                y_columns[np.uint16(i1 >> 16)] += t1
                y_columns[np.uint16(i2 >> 16)] += t2
                y_columns[np.uint16(i3 >> 16)] += t3
            for entry in range(first + np.uint64(4) * run, stop if scatter else first):
                index = indices[entry]
                y_columns[np.uint16(index >> 16)] += values[entry * step] * x_rows[np.uint16(index)]
            first = stop


def apply_sparse(piece: SparsePiece, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
    _sparse(piece.cells, piece.indices, piece.values, piece.row_offset, x, y, forward, mirrored)
