"""A probe that rides on a search's passes, so that it costs no reading of its own."""

import numpy as np

from ...core.arrays import Floats
from ...operators.protocols import Multiplier, Sweeper
from .probe import Probe


class Carrier:
    """An operator whose every product or sweep also takes a step of `rider`, while that has steps to take."""

    def __init__(self, operator: Multiplier) -> None:
        self.operator = operator
        self.rider: Probe | None = None

    def product(self, x: Floats, out: Floats) -> None:
        if self.rider is None or self.rider.is_over:
            return self.operator.product(x, out)
        vectors = np.vstack([x, self.rider.directions()])
        products = np.empty_like(vectors)
        self.operator.product(vectors, products)
        out[:] = products[: len(x)]
        self.rider.absorb(products[len(x) :])

    def sweep(self, directions: Floats, weights: Floats, out: Floats, row_weights: Floats | None = None) -> None:
        assert isinstance(self.operator, Sweeper)
        if self.rider is None or self.rider.is_over:
            return self.operator.sweep(directions, weights, out, row_weights)
        count, vectors = len(directions), np.vstack([directions, self.rider.directions()])
        products = np.empty_like(vectors)
        # A sweep with a weight of zero is a plain product.
        self.operator.sweep(vectors, np.append(weights, np.zeros(self.rider.width)), products, row_weights)
        directions[:], out[:] = vectors[:count], products[:count]
        if np.isfinite(products[count:]).all():
            self.rider.absorb(products[count:])
