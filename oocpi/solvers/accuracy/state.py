"""The pairs of a finished run, with all that is known of their accuracy."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Floats
from ...engine.runs import Pairs, Unwanted
from ...operators.protocols import rounding_floor
from ..criterion import Criterion
from ..verification.prover import TIE
from .bounds import FINE_ENOUGH, are_imprecise, ranked_after, tightened
from .measuring import Measurement


@dataclass
class Assessment:
    """All sizes are absolute. The eigenvalue of each value's own rank lies within its `enclosures`.

    `floors` and `roundings` are those of `Measurement`, or of the matrix's norm until a pair has been measured.
    A value is zero if it is at most its `zero_levels`, and its error is at most its `zero_errors`.
    """

    values: Floats
    vectors: Floats
    residuals: Floats
    enclosures: Floats
    floors: Floats
    roundings: Floats
    zero_levels: Floats
    zero_errors: Floats
    unwanted: Unwanted
    norm: float
    which: str
    tolerance: float

    @classmethod
    def of(cls, pairs: Pairs, criterion: Criterion) -> "Assessment":
        """Of a run that has converged."""
        floors, residuals = np.full(len(pairs.values), rounding_floor(pairs.norm)), pairs.absolute_residuals()
        enclosures = np.maximum(criterion.tolerance * np.abs(pairs.values), criterion.resolution(pairs.norm))
        unwanted = pairs.unwanted
        if criterion.resolution(pairs.norm) > TIE * abs(pairs.values[-1]):
            # At this resolution a search takes different values for copies of one.
            unwanted = dataclasses.replace(unwanted, has_tie=False)
        return cls(
            pairs.values.copy(),
            pairs.vectors,
            residuals,
            enclosures,
            floors,
            roundings=floors.copy(),
            zero_levels=floors.copy(),
            zero_errors=np.zeros(len(floors)),
            unwanted=unwanted,
            norm=pairs.norm,
            which=criterion.which,
            tolerance=max(criterion.tolerance, FINE_ENOUGH),
        )

    @property
    def errors(self) -> Floats:
        unwanted = ranked_after(self.unwanted, self.which, self.values, self.enclosures)
        # A search locks its pairs one by one, so those of a cluster need not be Ritz pairs of one basis.
        return tightened(self.values, self.residuals, self.enclosures, self.roundings, unwanted, are_ritz=False)

    @property
    def is_zero(self) -> Array:
        return (np.abs(self.values) <= self.zero_levels) & (self.errors <= self.zero_errors)

    @property
    def is_short(self) -> Array:
        """Which pairs, other than zeros, miss the tolerance in their residuals or in their values."""
        return (np.maximum(self.residuals, self.errors) > 1.001 * self.tolerance * np.abs(self.values)) & ~self.is_zero

    @property
    def needs_measuring(self) -> Array:
        """Those, and pairs whose residuals a search put below a floor that matters: it cannot know them there."""
        return self.is_short | (np.maximum(self.residuals, FINE_ENOUGH * np.abs(self.values)) < self.floors / 8)

    @property
    def is_imprecise(self) -> Array:
        return self.is_short & are_imprecise(self.values, self.errors, self.tolerance)

    def note(self, index: int, found: Measurement, enclosure: float) -> None:
        self.values[index], self.residuals[index], self.enclosures[index] = found.value, found.residual, enclosure
        self.floors[index], self.roundings[index] = found.floor, found.rounding
        self.zero_levels[index] = 0

    def sort(self, order: Array) -> None:
        if (order != np.arange(len(order))).any():
            for field in dataclasses.fields(self):
                if isinstance(array := getattr(self, field.name), np.ndarray):
                    array[:] = array[order]

    def pairs(self) -> Pairs:
        """The residual of a zero is relative to the matrix's norm."""
        sizes = np.where(self.is_zero | (self.values == 0), self.norm or 1.0, np.abs(self.values))
        return Pairs(self.values, self.vectors, self.residuals / sizes, self.norm, self.unwanted, self.errors)
