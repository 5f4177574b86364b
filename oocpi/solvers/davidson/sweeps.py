"""Directions from a Gauss–Seidel sweep, which one read of the triangle gives with their exact products."""

import numpy as np

from ...linalg.algebra import row_norms
from ...operators.protocols import Sweeper, rounding_floor
from .search import NEAR_ROUNDING, Davidson

# Sweeps begin once the residual is below this share of the value, which then makes a usable shift.
_USABLE = 0.5
# The shift must be at least this share of ‖A‖; nearer the middle of the spectrum a sweep diverges.
_OUTER = 0.5
# A swept direction gets its product before it is orthogonalised, which multiplies the errors that the basis has
# already. Sweeps pause while those are above this share of ‖A‖, or of the smallest residual that is to be improved.
_MOST_DRIFT, _MOST_OF_RESIDUAL = 1e-9, 0.1
# A sweep is no symmetric preconditioner, and can stagnate where plain residuals would not. So after this many steps
# without progress, the two take turns.
_TURN = 10


class SweepDirections:
    """Values and shifts are counted from `centre`; see `OffCentre`."""

    def __init__(self, operator: Sweeper, centre: float = 0.0) -> None:
        self._operator, self._centre = operator, centre

    def extend(self, search: Davidson) -> None:
        ritz, basis, count = search.ritz, search.basis, search.pending
        state = search.state
        if ritz is None or state.sweeps_failed or (state.steps - state.least_ratio_step) // _TURN % 2:
            return search.take(count)
        values, residuals = ritz.values[search.active] - self._centre, search.residuals[search.active]
        shifts = values + np.copysign(residuals, values)
        usable = (residuals < _USABLE * np.abs(values)) & (np.abs(shifts) >= _OUTER * (ritz.norm - self._centre))
        is_drifting = basis.worst_drift > min(_MOST_DRIFT, _MOST_OF_RESIDUAL * residuals.min() / ritz.norm)
        if not usable.any() or is_drifting or residuals.max() < NEAR_ROUNDING * rounding_floor(ritz.norm):
            return search.take(count)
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
            state.sweeps_failed = True
