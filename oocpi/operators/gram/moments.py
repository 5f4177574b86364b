"""Means and sums of squared deviations, in one look and without cancellation."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Floats
from ...core.compiled import compiled

# A mean this many deviations from zero would cancel digits if it were taken off after the product. Such a feature
# has fewer than 1% zeros, so centring it outright costs next to nothing.
LARGE_MEAN = 10
# The last digit of a mean of this many deviations would show in small components, so it is taken off in two steps.
REMOTE = 1e3
# Entries of a dense panel that are summed at once, which stay in the cache.
_PIECE = 2**16
# Within this factor of 1, a number's square, and that of its last digit, neither overflow nor underflow.
_SAFE = 2.0**200


def safe_units(sizes: Floats) -> Floats | None:
    """Powers of two that bring extreme sizes near 1, and 1 for the others. None if no size is extreme."""
    extreme = (sizes > _SAFE) | ((sizes > 0) & (sizes < 1 / _SAFE))
    if not extreme.any():
        return None
    return np.ldexp(1.0, np.where(extreme, np.clip(-np.frexp(sizes)[1], -1022, 1022), 0))


@compiled
def _tally(features: Array, values: Array, sums: Floats) -> None:
    for entry in range(len(values)):
        feature = features[entry]
        if sums[feature, 0] == 0:
            sums[feature, 1] = values[entry]
        step = values[entry] - sums[feature, 1]
        sums[feature, 0] += 1
        sums[feature, 2] += step
        sums[feature, 3] += step * step
        sums[feature, 4] = max(sums[feature, 4], abs(values[entry]))


class Moments:
    """For each feature: a count, a pivot, the sums of x − pivot and of its square, and a rough size of its values.

    The pivot is the first value seen. It lies among the others, so a large mean cancels nothing, and a constant
    feature has its exact mean and no spread.
    """

    def __init__(self, features: int) -> None:
        self.sums = np.zeros((features, 5))

    def add_dense(self, values: Array) -> None:
        """`values` is (samples, features)."""
        counts, pivots, firsts, seconds, sizes = self.sums.T
        if not counts.any():
            pivots[:] = values[0]
        counts += len(values)
        pivot, height = pivots.copy(), max(16, _PIECE // max(1, len(pivots)))
        for top in range(0, len(values), height):
            steps = values[top : top + height] - pivot
            firsts += steps.sum(axis=0)
            seconds += np.einsum("ij,ij->j", steps, steps)
        # The sum of squares gives the size at no cost, unless it is zero or out of range.
        known = (seconds > _SAFE**-2) & (seconds < _SAFE**2)
        np.maximum(sizes, np.sqrt(seconds), out=sizes, where=known)
        if len(unknown := np.flatnonzero(~known)):
            rest = values[:, unknown]
            sizes[unknown] = np.maximum(sizes[unknown], np.abs(rest, out=rest).max(axis=0))

    def add_sparse(self, features: Array, values: Array) -> None:
        _tally(features, values, self.sums)


def units_needed(parts: Sequence[Moments]) -> Floats | None:
    """If some features' squares were out of range, the factors with which the moments must be taken again."""
    return safe_units(functools.reduce(np.maximum, (part.sums[:, 4] for part in parts)))


def combined(parts: Sequence[Moments], samples: int) -> tuple[Floats, Floats, Floats]:
    """Each feature's mean, what rounding leaves off that, and its sum of squared deviations, by Chan's rule.

    Samples that no part saw are zero.
    """
    seen = samples - sum(part.sums[:, 0] for part in parts)
    origin, mean, squares = np.zeros((3, len(parts[0].sums)))
    for part in parts:
        count, pivot, first, second, _ = part.sums.T
        # Means are counted from the first value, or the gap between two large ones would be lost to rounding.
        np.copyto(origin, pivot, where=seen == 0)
        shift = first / np.maximum(count, 1)
        gap, share = pivot - origin + shift - mean, count / np.maximum(seen + count, 1)
        squares += np.maximum(second - first * shift, 0) + gap * (seen * share) * gap
        mean += gap * share
        seen = seen + count
    rounded = origin + mean
    return rounded, mean - (rounded - origin), squares


class Statistics(NamedTuple):
    """For some features. Each one's part of ‖Z‖² is (n − 1)·`spread`², before it is scaled.

    `remainder` is what the mean lacks of the exact one, if that matters for any feature.
    """

    mean: Floats
    deviation: Floats
    spread: Floats
    remainder: Floats | None = None

    @classmethod
    def of(cls, parts: list[Moments], samples: int, units: Floats | None = None) -> "Statistics":
        """The moments are those of the features times their `units`."""
        mean, remainder, squares = combined(parts, samples)
        deviation = np.sqrt(squares / max(samples - 1, 1))
        if units is not None:
            mean, remainder, deviation = mean / units, remainder / units, deviation / units
        remainder[np.abs(mean) / REMOTE <= deviation] = 0
        return cls(mean, deviation, deviation, remainder if remainder.any() else None)

    @property
    def large_means(self) -> Array:
        """Marks the features whose mean is so far beyond their deviation that it must be taken off each entry."""
        return np.abs(self.mean) / LARGE_MEAN > self.deviation
