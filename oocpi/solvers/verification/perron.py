"""A proof, with no further pass, that the largest eigenvalue of a matrix without negative entries has been found.

By the theorem of Collatz and Wielandt, no eigenvalue exceeds τ if A y ≤ τ y for some positive y. The Ritz vector x
nearly is one, but for the rows where it is tiny. There the positive start z makes up for it, in y = x + c z.
"""

import math

import numpy as np

from ...core.arrays import Array, Floats
from ...engine.runs import Snapshot
from ...operators.protocols import Multiplier, Sweeper

_BATCH = 2**15
# The start and its product are kept in float32, and this allows for their rounding.
_ROUNDING = 1e-6
# Together they take the memory of one vector.
POSITIVE_START_VECTORS = 1


class PositiveStart:
    """An operator that keeps the first vector that it multiplies, with its product, if that vector has one sign."""

    def __init__(self, operator: Multiplier, unit: float) -> None:
        self._operator, self._unit = operator, unit or 1.0
        self._is_first = True
        self._kept: Array | None = None

    @property
    def is_kept(self) -> bool:
        return self._kept is not None

    def product(self, x: Floats, out: Floats) -> None:
        self._operator.product(x, out)
        if self._is_first and (x[0].min() > 0 or x[0].max() < 0):
            self._kept = np.empty((2, x.shape[1]), np.float32)
            np.multiply(x[0], np.sign(x[0, 0]), out=self._kept[0], casting="same_kind")
            np.multiply(out[0], np.sign(x[0, 0]) / self._unit, out=self._kept[1], casting="same_kind")
        self._is_first = False

    def sweep(self, directions: Floats, weights: Floats, out: Floats, row_weights: Floats | None = None) -> None:
        assert isinstance(self._operator, Sweeper)
        self._operator.sweep(directions, weights, out, row_weights)

    def proves(self, vector: Floats, residual: Floats, value: float, cut: float, share: float = 1.0) -> bool:
        """Whether no eigenvalue exceeds `cut`, were the residual A x − value × x only this `share` of what it is."""
        if self._kept is None:
            return False
        sign, least, most = math.copysign(1, vector.sum()), 0.0, math.inf
        for first in range(0, len(vector), _BATCH):
            rows = slice(first, first + _BATCH)
            x, (start, product) = sign * vector[rows], self._kept[:, rows].astype(np.float64)
            # Each row asks that excess ≤ c × relief.
            excess = sign * share * residual[rows] - (cut - value) * x
            relief = cut * start * (1 - _ROUNDING) - self._unit * product * (1 + _ROUNDING)
            helped = relief > 0
            least = max(least, (excess[helped] / relief[helped]).max(initial=0), -2 * share * (x / start).min())
            with np.errstate(over="ignore"):
                most = min(most, (excess[~helped] / np.minimum(relief[~helped], -1e-300)).min(initial=math.inf))
            if least >= most:
                return False
        return True

    def forget(self) -> None:
        self._kept = None

    def snapshot(self) -> Snapshot:
        # Two float32 arrays have the bytes of one of float64, which is what a checkpoint holds.
        return {} if self._kept is None else {"kept": self._kept.reshape(-1).view(np.float64)}

    def restore(self, snapshot: Snapshot, steps: int) -> None:
        self._is_first = not steps
        self._kept = snapshot["kept"].load().view(np.float32).reshape(2, -1) if snapshot else None
