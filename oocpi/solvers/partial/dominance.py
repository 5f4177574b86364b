"""Which end of the spectrum dominates, and whether anything beats a pair that a rule has found."""

import math

from ...matrix.bounds import SpectralBounds
from ...operators.protocols import rounding_floor
from ..criterion import ENDS
from ..spectrum import RISK, may_reach, one_ended
from .lanczos import Lanczos
from .progress import RuleProgress

# A wrong sign is caught later, so its chance may be higher than that of a wrong answer.
_SIGN_RISK = 1e-2
_MAX_SIGN_STEPS = 100


def dominant_sign(lanczos: Lanczos, spectral_bounds: SpectralBounds, norm: float) -> int | None:
    """The sign of the eigenvalue of largest modulus, positive in a tie; None if more steps are needed."""
    (top, top_error), (bottom, bottom_error) = lanczos.reach(1), lanczos.reach(-1)
    leading = max(top, bottom)
    floor = rounding_floor(max(leading, norm))
    sign = 1 if top + 10 * floor >= bottom else -1
    decided = (
        lanczos.rules_out(-sign, leading, _SIGN_RISK)
        or not may_reach(spectral_bounds, -sign, leading)
        or max(top_error, bottom_error) <= max(1e-8 * leading, floor)
        or len(lanczos.diagonal) >= _MAX_SIGN_STEPS
    )
    return sign if decided else None


def lifting_shift(which: str, spectral_bounds: SpectralBounds) -> float:
    """What makes the wanted end dominant, where the bounds show it to be the end nearest zero; otherwise 0.

    The rules follow the largest modulus, so for the smallest values of a Laplacian they step with shift − A.
    """
    if which == "SA" and spectral_bounds.lowest >= 0:
        return spectral_bounds.highest if spectral_bounds.highest < math.inf else 0.0
    return (
        -spectral_bounds.lowest
        if which == "LA" and spectral_bounds.highest <= 0 and spectral_bounds.lowest > -math.inf
        else 0.0
    )


def beats(lanczos: Lanczos, end: int, limit: float, tolerance: float, norm: float) -> bool | None:
    """Whether some eigenvalue times `end` exceeds `limit`; None if more steps are needed."""
    reach, error = lanczos.reach(end)
    if reach > limit:
        return True
    # An eigenvalue that ties with the limit can never be ruled out, but the recurrence converges to it.
    converged = error <= max(min(tolerance, 1e-8) * abs(reach), rounding_floor(norm))
    return False if converged or lanczos.rules_out(end, limit, RISK) else None


def limits_to_confirm(which: str, spectral_bounds: SpectralBounds, progress: RuleProgress) -> dict[int, float]:
    """For each end at which a better eigenvalue might lie, how far one may reach and not beat the converged one."""
    ends = ENDS[one_ended(which, spectral_bounds, progress.found + 1)]
    values = {end: abs(progress.best_value) if which == "LM" else end * progress.best_value for end in ends}
    limits = {end: value + progress.best_residual + 10 * rounding_floor(progress.norm) for end, value in values.items()}
    return {end: limit for end, limit in limits.items() if may_reach(spectral_bounds, end, limit)}
