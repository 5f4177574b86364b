"""Verification that shares a search's passes, and so costs no reading of its own."""

import numpy as np

from ...core.arrays import Floats
from ...operators.protocols import Multiplier, Sweeper
from .lanczos import VerifyingLanczos


def fused_vectors(pairs: int, starts: int, width: int) -> int:
    """A copy of the pairs, two vectors for each start, and the stacked operand and result of a product."""
    return pairs + 2 * starts + 2 * (width + starts)


class FusedOperator:
    """An operator whose every product or sweep also takes a step of `verification`, while that has steps to take."""

    def __init__(self, operator: Multiplier) -> None:
        self.operator = operator
        self.verification: VerifyingLanczos | None = None

    def product(self, x: Floats, out: Floats) -> None:
        if self.verification is None or self.verification.is_over:
            return self.operator.product(x, out)
        vectors = np.vstack([x, self.verification.directions()])
        products = np.empty_like(vectors)
        self.operator.product(vectors, products)
        out[:] = products[: len(x)]
        self.verification.absorb(products[len(x) :])

    def sweep(self, directions: Floats, weights: Floats, out: Floats, row_weights: Floats | None = None) -> None:
        assert isinstance(self.operator, Sweeper)
        if self.verification is None or self.verification.is_over:
            return self.operator.sweep(directions, weights, out, row_weights)
        count, vectors = len(directions), np.vstack([directions, self.verification.directions()])
        products = np.empty_like(vectors)
        # A sweep with a weight of zero is a plain product.
        self.operator.sweep(vectors, np.append(weights, np.zeros(self.verification.width)), products, row_weights)
        directions[:], out[:] = vectors[:count], products[:count]
        if np.isfinite(products[count:]).all():
            self.verification.absorb(products[count:])
