"""Directions from a Gauss–Seidel sweep, which one read of the triangle gives with their exact products."""

import numpy as np

from ...operators.protocols import Sweeper
from .basis import row_norms
from .run import Davidson

# Sweeps begin once the residual is below this share of the value, which then makes a usable shift.
_USABLE = 0.5
# The shift must be at least this share of ‖A‖; nearer the middle of the spectrum a sweep diverges.
_OUTER = 0.5


class SweepDirections:
    def __init__(self, operator: Sweeper) -> None:
        self._operator = operator

    def extend(self, run: Davidson) -> None:
        ritz, basis, count = run.ritz, run.basis, run.pending
        if ritz is None or run.state.sweeps_failed:
            return run.take(count)
        values, residuals = ritz.values[ritz.targets[run.active]], run.residuals[run.active]
        shifts = values + np.copysign(residuals, values)
        usable = (residuals < _USABLE * np.abs(values)) & (np.abs(shifts) >= _OUTER * ritz.norm)
        if not usable.any():
            return run.take(count)
        directions, products = basis.spare(count)
        directions /= residuals[:, None]
        self._operator.sweep(directions, usable / np.where(usable, shifts, 1.0), products)
        with np.errstate(all="ignore"):
            lengths = row_norms(directions)
        added = 0
        if np.all(lengths < 1e100):
            added, errors = basis.orthonormalise(count, basis.fresh_errors(lengths))
            basis.commit(added, errors)
        if not added:
            run.state.sweeps_failed = True
