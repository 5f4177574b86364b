"""What a verification aims at: its bounds, the vectors that it leaves out, and the residuals that it needs first."""

import dataclasses
import math

import numpy as np

from ...core.arrays import Floats
from ...operators.protocols import Rounding, rounding_floor
from ..criterion import Criterion, RitzEstimates
from .bounds import Bound, ceiling, complement_limit, final_bound, settles

# A verification may be fused once each residual is below this share of its value's distance from the unwanted ones.
_READY = 0.3
# Its cut lies this share of that distance short of the weakest value, which allows for the final residuals.
_EARLY_SLACK = 0.02
# The share of the gap below a cut that the residuals of the wanted pairs may use up, and those of further pairs.
_WANTED_SHARE, _FURTHER_SHARE = 0.4, 0.65


def early_bound(criterion: Criterion, estimates: RitzEstimates, end: int) -> Bound | None:
    """A bound that will settle the pairs once they have converged, if they are good enough yet to aim at one."""
    reaches, following = end * estimates.values, estimates.next_reach(end)
    own = reaches > 0 if criterion.which == "LM" else np.ones(len(reaches), bool)
    top = min(float(reaches[own].min(initial=math.inf)), ceiling(criterion, estimates, end)[0])
    if not criterion.resolution(estimates.norm) < _EARLY_SLACK * (top - following) < math.inf:
        return None
    if (estimates.residuals[own] > _READY * (reaches[own] - following)).any():
        return None
    bound = Bound(end, int(own.sum()), top - _EARLY_SLACK * (top - following))
    return (
        bound if leaves_gap(bound, estimates, complement_limit(bound, estimates.values, estimates.residuals)) else None
    )


def leaves_gap(bound: Bound, estimates: RitzEstimates, limit: float, share: float = _WANTED_SHARE) -> bool:
    """Whether a run against `limit` can be expected to succeed, going by the next Ritz value."""
    gap = bound.cut - estimates.next_reach(bound.end)
    return gap > 0 and bound.cut - limit <= share * min(gap, 2 * estimates.norm + abs(bound.cut))


def tightened(criterion: Criterion, estimates: RitzEstimates, ends: list[int], at_least: float = 1.0) -> Criterion:
    """The criterion at whose residuals the final bounds would serve. `at_least` is a factor on the present ones."""
    floor = rounding_floor(estimates.norm)
    asked = criterion.tolerance * np.abs(estimates.values)
    reducible = (estimates.residuals > floor) & (asked > floor)
    if not reducible.any():
        return criterion
    present = float((estimates.residuals[reducible] / asked[reducible]).max())
    factor = at_least
    while (factor * present * asked > floor).any():
        residuals = np.minimum(estimates.residuals, np.maximum(factor * present * asked, floor))
        if _serves(criterion, dataclasses.replace(estimates, residuals=residuals), ends):
            break
        factor /= 2
    return criterion if factor == 1 else dataclasses.replace(criterion, tolerance_factor=factor * present)


def _serves(criterion: Criterion, estimates: RitzEstimates, ends: list[int]) -> bool:
    return all(
        settles(bound, criterion, estimates)
        and leaves_gap(bound, estimates, complement_limit(bound, estimates.values, estimates.residuals))
        for bound in (final_bound(criterion, estimates, end) for end in ends)
    )


def further_count(bounds: list[Bound], estimates: RitzEstimates, residuals: Floats) -> int:
    """How many of the next Ritz pairs, with these residuals, to leave out too. Each widens the run's gap."""
    values, norms = np.append(estimates.values, estimates.others), np.append(estimates.residuals, residuals)
    for count in range(len(estimates.values), len(norms)):
        limits = (complement_limit(bound, values[: count + 1], norms[: count + 1]) for bound in bounds)
        if not all(leaves_gap(b, estimates, limit, _FURTHER_SHARE) for b, limit in zip(bounds, limits, strict=True)):
            return count - len(estimates.values)
    return len(residuals)


def quantised_margin(rounding: Rounding, count: int, rows: int) -> float:
    """How much further than its quantised copy a matrix may reach on the complement of `count` of its eigenvectors.

    For a fixed unit vector v, vᵀ(S − A)v is a sum of independent rounding errors, and by Hoeffding's inequality it
    passes 3.4 steps with a chance of 1e-5. The root allows for a choice of v among `count` + 1 dimensions, and the
    last term for the bias of noise that has 2¹⁶ levels.
    """
    return rounding.step * (3.4 + math.sqrt(count + 1) + rows / 2**16)
