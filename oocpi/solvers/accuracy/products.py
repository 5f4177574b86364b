"""Products for work that is written as a generator, which yields after each pass so that the engine may stop it."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...core.arrays import Floats
from ...operators.protocols import Multiplier

Outcome = TypeVar("Outcome")
Work = Generator[None, None, Outcome]
# An operator that scales a huge matrix down scales its vectors down first, and would lose entries below _TINY. Such
# vectors are raised by a power of two, until their products are as large as that scaling safely allows.
_TINY, _RAISED_EXPONENT = 1e-100, 480


@dataclass(frozen=True)
class Products:
    """A pass takes at most `width` vectors. `norm` is about the operator's."""

    operator: Multiplier
    width: int
    rng: np.random.Generator
    norm: float

    def of(self, vectors: Floats) -> Work[Floats]:
        products = np.empty_like(vectors)
        for first in range(0, len(vectors), self.width):
            given, images = vectors[first : first + self.width], products[first : first + self.width]
            exponent = self._raising(given)
            self.operator.product(np.ldexp(given, exponent) if exponent else given, images)
            np.ldexp(images, -exponent, out=images)
            yield
        return products

    def _raising(self, vectors: Floats) -> int:
        if not ((vectors != 0) & (vectors < _TINY) & (vectors > -_TINY)).any():
            return 0
        peak = max(float(vectors.max()), -float(vectors.min()))
        return max(_RAISED_EXPONENT - math.frexp(peak)[1] - math.frexp(max(self.norm, 1.0))[1], 0)

    def of_one(self, vector: Floats) -> Work[Floats]:
        return (yield from self.of(vector[None]))[0]

    def random_factors(self, *shape: int) -> Floats:
        return random_factors(self.rng, *shape)


def random_factors(rng: np.random.Generator, *shape: int) -> Floats:
    """Of random sign and about unit size. Unlike ±1 they never cancel exactly, and unlike normals none is tiny."""
    factors = rng.uniform(-0.5, 0.5, shape)
    factors += np.copysign(0.75, factors)
    return factors
