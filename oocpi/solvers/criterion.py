"""When a pair is good enough, and the Ritz estimates of a search."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array, Floats, Integers
from ..engine.runs import Pairs, relative_residuals
from ..operators.protocols import rounding_floor
from .spectrum import best_first

ENDS = {"LM": (1, -1), "LA": (1,), "SA": (-1,)}


@dataclass(frozen=True)
class Criterion:
    """`count` pairs to relative `tolerance`, or to the absolute residuals `absolute_tolerance` if those are larger.

    The verifier lowers `tolerance_factor` when it needs smaller residuals than the caller does.
    """

    count: int
    which: str
    tolerance: float
    tolerance_factor: float = 1.0
    absolute_tolerance: Floats | float = 0.0

    def thresholds(self, values: Floats, norm: float) -> Floats:
        """The residual norm at which each of the wanted pairs is done."""
        asked = self.tolerance_factor * self.tolerance * np.abs(values)
        return np.maximum(np.maximum(asked, self.absolute_tolerance), rounding_floor(norm))

    def are_met(self, estimates: "RitzEstimates") -> Array:
        """For each pair, whether its residual is small enough."""
        return estimates.residuals <= self.thresholds(estimates.values, estimates.norm)

    def resolution(self, norm: float) -> float:
        """Eigenvalues closer than this count as equal. Many residuals at rounding level add up like a random walk."""
        return max(rounding_floor(norm) * max(10, 2 * math.sqrt(self.count)), 1e-150)

    def order(self, values: Floats, norm: float) -> Integers:
        return best_first(values, self.which, 2 * self.resolution(norm))


@dataclass(frozen=True)
class RitzEstimates:
    """The wanted Ritz values, best first, with their residual norms; the `others`, best first; and about ‖A‖."""

    values: Floats
    residuals: Floats
    others: Floats
    norm: float

    @property
    def relative(self) -> Floats:
        return relative_residuals(self.residuals, self.values, self.norm, rounding_floor(self.norm))

    def pairs(self, vectors: Floats) -> Pairs:
        return Pairs(self.values, vectors, self.relative, self.norm)

    def saved(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "RitzEstimates":
        return cls(np.array(saved["values"]), np.array(saved["residuals"]), np.array(saved["others"]), saved["norm"])

    def next_reach(self, end: int) -> float:
        """The outermost of the other values at the upper (1) or lower (−1) end, times `end`."""
        return float((end * self.others).max(initial=-math.inf))
