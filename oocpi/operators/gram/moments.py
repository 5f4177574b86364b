"""Means and sums of squared deviations, in one look and without cancellation."""

from collections.abc import Sequence

import numpy as np

from ...storage.common.arrays import Array, Floats
from ...storage.common.compiled import compiled

# Entries of a dense panel that are summed at once, which stay in the cache.
_PIECE = 2**16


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


class Moments:
    """For each feature: a count, a pivot, and the sums of x − pivot and of its square.

    The pivot is the first value seen. It lies among the others, so a large mean cancels nothing, and a constant
    feature has its exact mean and no spread.
    """

    def __init__(self, features: int) -> None:
        self.sums = np.zeros((features, 4))

    def add_dense(self, values: Array) -> None:
        """`values` is (samples, features)."""
        counts, pivots, firsts, seconds = self.sums.T
        if not counts.any():
            pivots[:] = values[0]
        counts += len(values)
        pivot, height = pivots.copy(), max(16, _PIECE // max(1, len(pivots)))
        for top in range(0, len(values), height):
            steps = values[top : top + height] - pivot
            firsts += steps.sum(axis=0)
            seconds += np.einsum("ij,ij->j", steps, steps)

    def add_sparse(self, features: Array, values: Array) -> None:
        _tally(features, values, self.sums)


def combined(parts: Sequence[Moments], samples: int) -> tuple[Floats, Floats]:
    """Each feature's mean and sum of squared deviations, by Chan's rule. Samples that no part saw are zero."""
    seen = samples - sum(part.sums[:, 0] for part in parts)
    mean, squares = np.zeros((2, len(parts[0].sums)))
    for part in parts:
        count, pivot, first, second = part.sums.T
        shift = first / np.maximum(count, 1)
        gap, share = pivot + shift - mean, count / np.maximum(seen + count, 1)
        squares += np.maximum(second - first * shift, 0) + gap * (seen * share) * gap
        mean += gap * share
        seen = seen + count
    return mean, squares
