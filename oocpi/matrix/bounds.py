"""Bounds on a Hermitian matrix's entries and eigenvalues. Solvers take them as proofs."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array


@dataclass(frozen=True)
class SpectralBounds:
    """What one look at every entry tells about a matrix.

    Every eigenvalue lies in [lowest, highest] (Gershgorin's bounds; infinite if a row sum overflows).
    """

    nonnegative: bool
    largest_entry: float
    lowest: float
    highest: float

    @classmethod
    def of_rows(cls, smallest: float, largest: float, diagonal: Array, radii: Array) -> "SpectralBounds":
        """From the extreme entries of some rows, their diagonal, and their off-diagonal absolute sums."""
        with np.errstate(over="ignore"):
            low, high = float((diagonal - radii).min()), float((diagonal + radii).max())
        return cls(bool(smallest >= 0), float(max(-smallest, largest, 0.0)), low, high)

    def merge(self, other: "SpectralBounds") -> "SpectralBounds":
        return SpectralBounds(
            self.nonnegative and other.nonnegative,
            max(self.largest_entry, other.largest_entry),
            min(self.lowest, other.lowest),
            max(self.highest, other.highest),
        )


# Of a matrix with no entries, to merge others into; and those that prove nothing.
EMPTY = SpectralBounds(True, 0.0, math.inf, -math.inf)
UNKNOWN = SpectralBounds(False, 0.0, -math.inf, math.inf)
