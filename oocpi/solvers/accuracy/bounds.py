"""Bounds on the errors of eigenvalues, and the digits that they leave."""

import itertools
import math

import numpy as np

from ...core.arrays import Array, Floats
from ...engine.runs import Unwanted

# The relative error at which a value still has about four digits. A run that rounding leaves with fewer has failed.
FOUR_DIGITS = 3e-4
# No more work is done on a pair for the sake of a relative error below this, whatever the tolerance.
FINE_ENOUGH = 1e-10


def tightened(
    values: Floats, residuals: Floats, errors: Floats, rounding: Floats, unwanted: Unwanted, are_ritz: bool = True
) -> Floats:
    """Smaller `errors`, where those set a group of values apart from all others.

    The group's error is then at most ‖R‖² over its gap (Mathias), and what `rounding` does to each value. That needs
    a single vector, or Ritz vectors of one basis; for other groups it is ‖R‖. Residuals are absolute.
    """
    order, tight = np.argsort(values, kind="stable"), errors.copy()
    below = np.maximum.accumulate((values + errors)[order])
    above = np.minimum.accumulate((values - errors)[order][::-1])[::-1]
    edges = [0, *(np.flatnonzero(below[:-1] < above[1:]) + 1).tolist(), len(values)]
    for first, stop in itertools.pairwise(edges):
        group = order[first:stop]
        low, high, size = float(values[group[0]]), float(values[group[-1]]), math.hypot(*residuals[group])
        gap = min(
            low - below[first - 1] if first else math.inf,
            above[stop] - high if stop < len(values) else math.inf,
            unwanted.distance(low, high),
        )
        if gap > size:
            error = size * (size / gap) if are_ritz or len(group) == 1 else size
            tight[group] = np.minimum(errors[group], error + rounding[group].max())
    return tight


def ranked_after(unwanted: Unwanted, which: str, values: Floats, errors: Floats) -> Unwanted:
    """`unwanted`, narrowed by the fact that none of them outranks the last value."""
    last, error = float(values[-1]), float(errors[-1])
    ends = {"LA": (-math.inf, last + error), "SA": (last - error, math.inf)}
    low, high = ends.get(which, (-abs(last) - error, abs(last) + error))
    return Unwanted(max(low, unwanted.low), min(high, unwanted.high), unwanted.has_tie)


def known_digits(values: Floats | float, errors: Floats | float) -> Array:
    """The leading digits of each value whose last place is worth at least twice its error, from 0 to 16."""
    with np.errstate(divide="ignore", invalid="ignore"):
        digits = np.floor(np.log10(np.abs(values))) + 1 - np.ceil(np.log10(2 * errors))
    return np.clip(np.nan_to_num(digits), 0, 16).astype(int)


def are_imprecise(values: Floats, errors: Floats, tolerance: float) -> Array:
    """Which values have fewer than about four digits, and fewer than the tolerance asks for."""
    return (errors > max(FOUR_DIGITS, 1.001 * tolerance) * np.abs(values)) & (known_digits(values, errors) < 4)


def in_words(digits: int) -> str:
    return {0: "no known digit", 1: "1 known digit"}.get(digits, f"{digits} known digits")


def safe_norm(vector: Floats) -> float:
    """The length of a vector whose squares may leave the range of a float."""
    peak = max(float(vector.max()), -float(vector.min()))
    if peak and not 1e-140 < peak < 1e140:
        return peak * float(np.linalg.norm(vector / peak))
    return math.sqrt(vector @ vector)
