"""What must be known of the rest of the spectrum for some Ritz pairs to be the wanted ones.

Each end is treated alike: a value times `end`, which is 1 or −1, is its reach there.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ..criterion import Criterion, RitzEstimates


@dataclass(frozen=True)
class Bound:
    """At most `count` eigenvalues reach beyond `cut` at `end`."""

    end: int
    count: int
    cut: float
    from_quantised: bool = False


def allowances(criterion: Criterion, estimates: RitzEstimates) -> Floats:
    """How far each wanted value may be from its eigenvalue. The tolerance is relative to the latter."""
    asked = criterion.tolerance / (1 + criterion.tolerance) * np.abs(estimates.values)
    return np.maximum(asked, criterion.resolution(estimates.norm))


def ceiling(criterion: Criterion, estimates: RitzEstimates, end: int) -> tuple[float, float]:
    """The reach that no eigenvalue but the wanted ones may pass, and how much lower a cut may be put in its place."""
    reaches, allowed = end * estimates.values, allowances(criterion, estimates)
    if criterion.which != "LM":
        return float(reaches[-1] + allowed[-1]), float(allowed[-1]) / 2
    resolution = criterion.resolution(estimates.norm)
    own, opposite = np.flatnonzero(reaches > 0), np.flatnonzero(reaches <= 0)
    ceilings = [(float(reaches[place] + allowed[place]), float(allowed[place]) / 2) for place in own[-1:]]
    # The tolerance is no excuse for a value of the wrong sign. A positive value wins a tie by two resolutions, so
    # these offsets make whatever passes them outrank the opposite value.
    offset = -resolution if end > 0 else 4 * resolution
    ceilings += [(max(offset - float(reaches[place]), 2 * resolution), resolution / 2) for place in opposite[-1:]]
    return min(ceilings)


def final_bound(criterion: Criterion, estimates: RitzEstimates, end: int) -> Bound:
    """The bound to show once the pairs have converged. Its cut keeps clear of their values."""
    reaches, (top, leeway) = end * estimates.values, ceiling(criterion, estimates, end)
    cuts = top - leeway * np.array([0.1, 0.4, 0.7, 1.0])
    cut = float(cuts[np.abs(cuts[:, None] - reaches).min(axis=1).argmax()])
    return Bound(end, int((reaches > cut).sum()), cut)


def settles(bound: Bound, criterion: Criterion, estimates: RitzEstimates) -> bool:
    """Whether the bound makes the values right, each to within its allowance.

    Ritz values never overstate. By Lehmann's theorem, the eigenvalue that belongs to one beyond the cut exceeds it
    by at most Σ r² / (reach − cut), over itself and the weaker ones beyond the cut.
    """
    reaches = bound.end * estimates.values
    beyond = np.argsort(-reaches, kind="stable")[: bound.count][::-1]
    if bound.cut > ceiling(criterion, estimates, bound.end)[0] or (reaches > bound.cut).sum() < bound.count:
        return False
    errors = np.cumsum(estimates.residuals[beyond] ** 2 / (reaches[beyond] - bound.cut))
    return bool((errors <= allowances(criterion, estimates)[beyond]).all())


def complement_limit(bound: Bound, values: Floats, residuals: Floats) -> float:
    """The bound holds if A reaches less far than this on the complement of these Ritz vectors.

    Those beyond the cut may be taken out for nothing, by Cauchy's interlacing theorem. Each of the others is
    coupled to the complement by its residual, which lowers the limit by the Schur complement's term.
    """
    gaps = bound.cut - bound.end * values
    if (gaps <= 0).sum() > bound.count:
        return -math.inf
    return bound.cut - float(np.sum(residuals[gaps > 0] ** 2 / gaps[gaps > 0]))
