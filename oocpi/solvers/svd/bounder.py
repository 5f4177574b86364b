"""Error bounds for the triplets of standardised data, whose means were rounded too, and which values are zeros."""

import math

import numpy as np

from ...core.arrays import Floats
from ...core.sizes import ceil_div
from ...engine.loop import Engine
from ...linalg.disk_array import DiskArray
from ...operators.gram.moments import REMOTE
from ...operators.gram.opened import OpenDataSource
from ...operators.protocols import EPSILON
from ..accuracy.bounds import FOUR_DIGITS, are_imprecise
from .errors import SIGN_SAMPLES, Errors, Searched, error_bounds, measured_norms, small_scales
from .refinement import RoundingLevel
from .triplets import Passes, Triplets

# A value within this many roundings of the means along its component cannot be told from zero.
_MEAN_ROUNDINGS = 32


class ErrorBounder:
    """It spends passes on a closer look only where a bound leaves a value in doubt, and the limit allows."""

    def __init__(
        self, opened: OpenDataSource, samples: int, passes: Passes, engine: Engine, rng: np.random.Generator
    ) -> None:
        self._opened, self._samples, self._passes, self._engine, self._rng = opened, samples, passes, engine, rng
        self._small_scales: Floats | None = None
        # The features' means and deviations, where the last pass took them block by block.
        self.statistics: tuple[DiskArray, DiskArray] | None = None

    def measured_errors(self, triplets: Triplets, searched: Searched, accuracy: RoundingLevel, tol: float) -> Errors:
        """Before a value is given up as imprecise, its own rounding is measured, which is often far less."""
        errors = self.errors(triplets, searched, accuracy)
        is_imprecise = errors.are_imprecise(triplets.values, tol)
        cost = SIGN_SAMPLES * ceil_div(len(triplets.values), self._passes.batch)
        if not (is_imprecise.any() and triplets.keeps_grading and self._engine.passes_left >= cost):
            return errors
        norms = measured_norms(self._passes, triplets, self._rng)
        if self._opened.mean_norm:
            # Means that are taken off after the product are rounded there, unseen by the signs.
            norms += self._means_along(triplets)
        np.minimum(searched.norms, norms, out=searched.norms, where=is_imprecise)
        return self.errors(triplets, searched, accuracy)

    def errors(self, triplets: Triplets, searched: Searched, accuracy: RoundingLevel) -> Errors:
        """Data with large means was rounded at the size of those, and its zeros with it."""
        values, bounds = triplets.values, error_bounds(triplets, searched, accuracy.norm, accuracy.floor)
        standardisation = self._opened.standardisation
        # Means that are rounded add a column of constants to Z, which adds to the squares of the values.
        offsets = EPSILON * self._means_along(triplets, REMOTE)
        bounds += offsets * np.minimum(offsets / np.maximum(values, 1e-300), 1)
        is_zero = values <= np.maximum(accuracy.floor * (searched.norms / (accuracy.norm or 1.0)), bounds)
        if (is_imprecise := are_imprecise(values, bounds, 0.0)).any():
            is_zero |= is_imprecise & (values <= _MEAN_ROUNDINGS * EPSILON * self._means_along(triplets))
        if (is_zero & (bounds > 0)).any():
            if self._small_scales is None and self._engine.passes_left >= 0:
                self._small_scales = small_scales(
                    self._passes, standardisation, triplets.short.rows, len(values), self._rng
                )
            scales = accuracy.norm if self._small_scales is None else self._small_scales
            is_zero &= np.maximum(bounds, values) <= FOUR_DIGITS * scales
        if (
            standardisation.centre
            and standardisation.founders is None
            and len(values) == self._samples
            and not is_zero[-1]
        ):
            # Centred samples sum to zero, so the last value is known exactly, however much rounding there is.
            values[-1], bounds[-1], is_zero[-1] = 0, 0, True
        return Errors(np.where(is_zero, np.maximum(bounds, values), bounds), is_zero)

    def _means_along(self, triplets: Triplets, most: float = math.inf) -> Floats:
        """For each component, at least the norm that the features' means would add to its scores.

        A mean of more than `most` deviations counts as one of that many.
        """
        standardisation, sums = self._opened.standardisation, np.zeros(len(triplets.values))
        if not standardisation.centre or standardisation.founders is not None:
            return sums
        components = triplets.long if standardisation.features_are_major else triplets.short
        for start, stop in components.runs():
            if self.statistics:
                mean, spread = (disk_array.read(start, stop)[:, 0] for disk_array in self.statistics)
            else:
                assert standardisation.mean is not None
                assert standardisation.deviation is not None
                mean, spread = standardisation.mean[start:stop], standardisation.deviation[start:stop]
            # A constant feature is centred exactly, and has no rounding to give.
            sizes = np.divide(
                np.abs(mean), spread if standardisation.scale else 1, out=np.zeros(len(mean)), where=spread > 0
            )
            if most < math.inf:
                np.minimum(sizes, most if standardisation.scale else most * spread, out=sizes)
            sums += sizes @ np.abs(components.read(start, stop))
        return math.sqrt(self._samples) * sums
