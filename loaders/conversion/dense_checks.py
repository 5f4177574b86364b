"""Checks that can be made on a dense matrix's rows as they stream past."""

import numpy as np

from oocpi.core.arrays import Array, Floats
from oocpi.core.compiled import compiled
from oocpi.matrix.bounds import SpectralBounds
from oocpi.storage.dense import panel_bounds

from ..sources import DenseSource, Request
from ..symmetry import not_finite


def checked_bounds(source: DenseSource, request: Request, panel: Array, start: int) -> tuple[SpectralBounds, Floats]:
    """As `panel_bounds`, refusing an entry that is not finite."""
    spectral_bounds, peaks = panel_bounds(panel, start, source.rows)
    if not np.isfinite(peaks).all():
        row = int(np.argmin(np.isfinite(peaks)))
        column = int(np.argmin(np.isfinite(panel[row])))
        place = (column, start + row) if source.transposed else (start + row, column)
        raise not_finite(request, source, *place, float(panel[row, column]))
    return spectral_bounds, peaks


@compiled
def fingerprint(bits: Array, rows: int, start: int, balance: Array) -> None:
    """For j < i, add a hash of (A[i, j], j) to balance[i] and take one of (A[j, i], j) from it.

    `bits` holds rows from `start` on. Once all are in, a balance that is not zero marks a row whose left
    part differs from its mirror image.
    """
    for local in range(len(bits)):
        row, own = start + local, bits[local]
        total = np.uint64(0)
        for column in range(row):
            total += _mix(own[column], column)
        balance[row] += total
        right, later = own[row + 1 : rows], balance[row + 1 :]
        for column in range(len(right)):
            later[column] -= _mix(right[column], row)


@compiled
def _mix(bits: int, position: int) -> np.uint64:
    """The SplitMix64 finaliser: a change in any bit of the input changes half of the output."""
    state = np.uint64(bits) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
