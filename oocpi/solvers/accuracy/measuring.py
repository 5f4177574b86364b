"""What rounding does to one pair, measured with products of its own vector."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...operators.protocols import EPSILON, rounding_floor
from .bounds import safe_norm
from .products import Products, Work

# Multiples of a vector that round differently from it, and from each other.
_MULTIPLES = (math.sqrt(0.5), math.pi / 4)


@dataclass(frozen=True)
class Measurement:
    """The Rayleigh quotient of a unit vector and its residual's norm, from a fresh product.

    `floor` is the residual that rounding alone may leave, and `rounding` what it may do to the value.
    """

    value: float
    residual: float
    floor: float
    rounding: float


def measure(products: Products, vector: Floats) -> Work[Measurement]:
    """A row's rounding is about eps × (|A| |x|), which a product with random signs shows.

    An operator may also lose digits inside, as in subtracting a mean. The products of multiples of x show that.
    """
    factors = (1.0, products.random_factors(len(vector)), *_MULTIPLES)
    product = noise = np.empty(0)
    for first in range(0, len(factors), products.width):
        images = yield from products.of(np.array([vector * f for f in factors[first : first + products.width]]))
        for number, image in enumerate(images, first):
            if number == 0:
                product = image.copy()
            elif number == 1:
                noise = EPSILON * np.abs(image)
            else:
                image /= factors[number]
                image -= product
                np.maximum(noise, np.abs(image, out=image), out=noise)
        del images, image
    value = float(vector @ product) / float(vector @ vector)
    product -= value * vector
    # The sum errs too, by a few roundings of its own size.
    rounding = 2 * float(np.abs(vector) @ noise) + 16 * EPSILON * abs(value)
    return Measurement(value, safe_norm(product), rounding_floor(safe_norm(noise) / EPSILON + abs(value)), rounding)
