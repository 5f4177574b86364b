"""Products for work that is written as a generator, which yields after each pass so that the engine may stop it."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ...operators.protocols import Multiplier
from ...storage.common.arrays import Floats

Outcome = TypeVar("Outcome")
Work = Generator[None, None, Outcome]


@dataclass(frozen=True)
class Products:
    """A pass takes at most `width` vectors."""

    operator: Multiplier
    width: int
    rng: np.random.Generator

    def of(self, vectors: Floats) -> Work[Floats]:
        products = np.empty_like(vectors)
        for first in range(0, len(vectors), self.width):
            self.operator.product(vectors[first : first + self.width], products[first : first + self.width])
            yield
        return products

    def of_one(self, vector: Floats) -> Work[Floats]:
        return (yield from self.of(vector[None]))[0]

    def random_factors(self, *shape: int) -> Floats:
        """Of random sign and about unit size. Unlike ±1 they never cancel exactly, and unlike normals none is tiny."""
        factors = self.rng.uniform(-0.5, 0.5, shape)
        factors += np.copysign(0.75, factors)
        return factors
