"""Three vectors of Lanczos, to learn where the spectrum ends.

A small residual shows that a pair is an eigenpair, not that it is the dominant one. This shows that.
"""

from dataclasses import dataclass, field

import numpy as np

from .operators import Multiplier, rounding_floor
from .spectrum import may_reach
from .storage.common.arrays import Floats
from .storage.manifest import Facts

# Chances of an unlucky start that are accepted. A wrong sign is caught later, so it may be likelier.
_SIGN_RISK, RISK = 1e-2, 1e-4
_MAX_SIGN_STEPS = 100


@dataclass(frozen=True)
class Lanczos:
    """After m steps from a random unit vector: `diagonal` and `beside` (both m long) of the recurrence."""

    vector: Floats
    previous: Floats
    diagonal: list[float] = field(default_factory=list)
    beside: list[float] = field(default_factory=list)

    def stepped(self, operator: Multiplier) -> "Lanczos":
        following = np.empty((1, len(self.vector)))
        operator.product(self.vector[None], following)
        new = following[0]
        if self.beside:
            new -= self.beside[-1] * self.previous
        alpha = float(new @ self.vector)
        new -= alpha * self.vector
        beta = float(np.linalg.norm(new))
        new /= beta or 1.0
        return Lanczos(new, self.vector, [*self.diagonal, alpha], [*self.beside, beta])

    def reach(self, end: int) -> tuple[float, float]:
        """The outermost Ritz value at the upper (1) or lower (−1) end, times `end`, and its residual."""
        from scipy.linalg import eigh_tridiagonal

        place = len(self.diagonal) - 1 if end > 0 else 0
        values, vectors = eigh_tridiagonal(self.diagonal, self.beside[:-1], select="i", select_range=(place, place))
        return end * float(values[0]), self.beside[-1] * abs(float(vectors[-1, 0]))

    def rules_out(self, end: int, reach: float, risk: float) -> bool:
        """Whether no eigenvalue times `end` exceeds `reach`, unless the start was unlucky with chance `risk`.

        The start's weight on eigenvalues beyond a point is at most 1 / Σ pⱼ(point)², where pⱼ are the
        recurrence's polynomials; and a random unit vector has less than risk² / N of its weight on a given
        direction with a chance of about `risk`.
        """
        if self.reach(end)[0] >= reach:
            return False
        value, before, total = 1.0, 0.0, 1.0
        for alpha, beta, last_beta in zip(self.diagonal, self.beside, [0.0, *self.beside], strict=False):
            value, before = ((end * reach - alpha) * value - last_beta * before) / max(beta, 1e-100), value
            total += value * value
            if total * risk**2 >= len(self.vector):
                return True
        return False


def dominant_sign(lanczos: Lanczos, facts: Facts, norm: float) -> int | None:
    """The sign of the eigenvalue of largest modulus, positive in a tie; None if more steps are needed."""
    (top, top_error), (bottom, bottom_error) = lanczos.reach(1), lanczos.reach(-1)
    leading = max(top, bottom)
    floor = rounding_floor(max(leading, norm))
    sign = 1 if top + 10 * floor >= bottom else -1
    decided = (
        lanczos.rules_out(-sign, leading, _SIGN_RISK)
        or not may_reach(facts, -sign, leading)
        or max(top_error, bottom_error) <= max(1e-8 * leading, floor)
        or len(lanczos.diagonal) >= _MAX_SIGN_STEPS
    )
    return sign if decided else None


def beats(lanczos: Lanczos, end: int, limit: float, tolerance: float, norm: float) -> bool | None:
    """Whether some eigenvalue times `end` exceeds `limit`; None if more steps are needed."""
    reach, error = lanczos.reach(end)
    if reach > limit:
        return True
    # An eigenvalue that ties with the limit can never be ruled out, but the recurrence converges to it.
    converged = error <= max(min(tolerance, 1e-8) * abs(reach), rounding_floor(norm))
    return False if converged or lanczos.rules_out(end, limit, RISK) else None
