"""Singular vectors whose values are too small for one Gram matrix to tell apart.

A product with ZᵀZ errs by ε σ₁², which hides every σ below √ε σ₁. With the leading vectors projected out on both
sides it errs by only ε σ₁ σ, where σ is the largest value left. So the vectors are found a band of values at a time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import CONVERGED, Pairs, Status, Unwanted
from ...linalg.disk_array import DiskArray
from ...matrix.bounds import SpectralBounds
from ...operators.gram.sides import ShortSide
from ...operators.protocols import EPSILON, Scale, rounding_floor
from ..accuracy.bounds import safe_norm
from ..criterion import Criterion
from .errors import Searched
from .triplets import Triplets, orthonormalise

# The ratio of the largest value in a band to the smallest.
_BAND = 8
# A value this many times what a search can tell from zero has its right place in the order.
_CLEAR = 30
# Below this share of σ₁, the rounding of σ₁ leaves a value less than half its digits, and is worth measuring.
_HALF_THE_DIGITS = 1e-6
# One sample of the rounding may fall this far short of the worst.
_NOISE_MARGIN = 8
# A search that stalls is repeated with this many times the allowance for rounding.
_RETRY = 1e3
# No band is sought below this share of σ₁, since exact zeros would never end the descent.
_NOTHING = 1e-40
# An operator smaller than this is scaled up, so that the squares of its residuals do not vanish.
_SMALL = 1e-60

# Finds, to rounding level, the leading pairs of an operator in a unit: one for each of the disk array's vectors from a
# number on.
Search = Callable[[ShortSide, DiskArray, int, Scale], tuple[Pairs, Status]]
Multiply = Callable[[Floats, Floats], None]


@dataclass(frozen=True)
class RoundingLevel:
    """What rounding allows for a Z with `major_size` rows. `norm` is σ₁, or the norm of its means if that is larger."""

    norm: float
    major_size: int

    @property
    def floor(self) -> float:
        """The residual that rounding can leave: at the foot of a band, and from the sums along the major axis."""
        return _BAND * rounding_floor(self.norm) + math.sqrt(self.major_size) * EPSILON * self.norm

    def gram_resolution(self, level: float) -> float:
        """What a search among values up to `level` cannot tell from zero."""
        return math.sqrt(rounding_floor(self.norm * level))

    def meets(self, triplets: Triplets, tolerance: float) -> bool:
        return bool((triplets.errors <= np.maximum(tolerance * triplets.values, self.floor)).all())

    def is_clear(self, triplets: Triplets) -> bool:
        """Whether one search can have ranked these values. A small residual does not show that a value leads."""
        values = triplets.values
        return len(values) == triplets.short.rows or bool(values[-1] >= _CLEAR * self.gram_resolution(self.norm))

    def exact_count(self, triplets: Triplets) -> int:
        """The leading triplets that are exact to rounding, and so can be projected out. The last is never one."""
        is_exact = (triplets.errors <= self.floor) & (triplets.values >= _CLEAR * self.gram_resolution(self.norm))
        return int(np.argmin(np.append(is_exact[:-1], False)))


def refine(
    gram: ShortSide,
    vectors: DiskArray,
    done: int,
    level: float,
    accuracy: RoundingLevel,
    search: Search,
    rng: np.random.Generator,
    searched: Searched,
) -> Status:
    """Improve the orthonormal `vectors` from number `done` on, whose values are at most `level`.

    `searched` is brought up to date with each band.
    """
    noise, measured_at, previous = math.inf, 0, gram.multiply
    while done < vectors.count:
        # If a few columns or rows outweigh the rest, their rounding leaves with their vectors, and far less is left.
        if done > measured_at and level < _HALF_THE_DIGITS * accuracy.norm:
            _sharpen(previous, vectors, range(measured_at, done), rng)
            previous = _deflated(gram, vectors, done, 0.0, Scale()).multiply
            noise, measured_at = _noise(previous, vectors, done, rng), done
        size = min(accuracy.norm * level, max(level**2, _NOISE_MARGIN * noise / EPSILON))
        unit = Scale(math.frexp(size)[1] if size < _SMALL else 0)
        pairs, status = search(_deflated(gram, vectors, done, size, unit), vectors, done, unit)
        if status.name not in ("converged", "stalled"):
            return status
        if status.name == "stalled" and size < accuracy.norm * level:
            # The products round more than their sample showed.
            noise = _RETRY * EPSILON * size
            del pairs
            continue
        vectors.take(pairs.vectors, done)
        found, resolution = np.sqrt(np.maximum(unit.undone(pairs.values), 0)), math.sqrt(rounding_floor(size))
        searched.resolutions[done:] = Criterion(vectors.count, "LA", 0).resolution(1.0) * size
        searched.norms[done:] = np.minimum(size / np.maximum(found, resolution), accuracy.norm)
        searched.unwanted = Unwanted()
        del pairs
        orthonormalise(vectors, rng)
        if status.name == "stalled" or level**2 <= _BAND * resolution**2 or level < _NOTHING * accuracy.norm:
            return status
        settled = int((found >= max(level / _BAND, resolution)).sum())
        done += settled
        level = min(max(found[settled:].max(initial=0), resolution), level / 2)
    return CONVERGED


def _sharpen(multiply: Multiply, vectors: DiskArray, numbers: range, rng: np.random.Generator) -> None:
    """A power step, after which these vectors hold no more of the far smaller ones than rounding must leave."""
    for number in numbers:
        multiply(vectors.vectors(slice(number, number + 1)).copy(), product := np.empty((1, vectors.rows)))
        vectors.take(product / (safe_norm(product[0]) or 1.0), number)
    orthonormalise(vectors, rng)


def _noise(multiply: Multiply, vectors: DiskArray, number: int, rng: np.random.Generator) -> float:
    """The rounding in a product, from two multiples of a mix of the next vector and a random one."""
    vector = rng.standard_normal((1, vectors.rows))
    vector /= np.linalg.norm(vector)
    vector += vectors.vectors(slice(number, number + 1))
    multiply(vector, product := np.empty_like(vector))
    vector *= math.pi / 4
    multiply(vector, other := np.empty_like(vector))
    other /= math.pi / 4
    other -= product
    return safe_norm(other[0])


def _deflated(gram: ShortSide, vectors: DiskArray, count: int, size: float, unit: Scale) -> ShortSide:
    """P ZᵀZ P in this `unit`, with the first `count` vectors moved to −size so that they cannot pass for null vectors.

    Each projection is made twice, since what rounding leaves of a locked vector is magnified by its value.
    """
    locked, factor = slice(0, count), unit.before * unit.after

    def project(x: Floats) -> Floats:
        weights = sum((x[:, a:b] @ vectors.read(a, b, locked) for a, b in vectors.runs()), np.zeros((len(x), count)))
        subtract(weights, x)
        return weights

    def subtract(weights: Floats, x: Floats) -> None:
        for start, stop in vectors.runs():
            x[:, start:stop] -= weights @ vectors.read(start, stop, locked).T

    def multiply(x: Floats, out: Floats) -> None:
        weights = project(projected := x.copy())
        project(projected)
        gram.product(projected, out)
        project(out)
        project(out)
        subtract(size * weights, out)
        out *= factor

    spectral_bounds = SpectralBounds(False, size * factor, -size * factor, gram.spectral_bounds.highest * factor)
    return ShortSide(multiply if count or unit.exponent else gram.multiply, gram.bounds, spectral_bounds)
