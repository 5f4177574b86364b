"""Three vectors of Lanczos, to learn where the spectrum ends.

A small residual shows that a pair is an eigenpair, not that it is the dominant one. This shows that.
"""

from dataclasses import dataclass, field

import numpy as np

from ...core.arrays import Floats
from ...operators.protocols import Multiplier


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
