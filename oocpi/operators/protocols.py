"""All that a solver knows of a matrix. Vectors are the rows of C-contiguous float64 arrays (count, N)."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ..core.arrays import Floats, Integers
from ..matrix.bounds import SpectralBounds

EPSILON = float(np.finfo(np.float64).eps)


def rounding_floor(norm: float) -> float:
    """The residual that rounding alone can leave, for a matrix of this norm."""
    return 50 * EPSILON * norm


@dataclass
class Counters:
    """A whole product is one pass, and a partial one its share of the blocks."""

    passes: float = 0.0
    sketch_passes: int = 0
    bytes_read: int = 0


class Monitor(Protocol):
    """Whoever drives an operator: it keeps the counts, and may end a product by raising from `watch`."""

    counters: Counters

    def watch(self, done: int, total: int) -> None: ...


class Multiplier(Protocol):
    def product(self, x: Floats, out: Floats) -> None:
        """out = A x"""


class Operator(Multiplier, Protocol):
    """A symmetric matrix in blocks; D selects the rows of some of them."""

    @property
    def bounds(self) -> Integers: ...

    @property
    def spectral_bounds(self) -> SpectralBounds: ...

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        """out = D A x. Returns the blocks that were used, which on a cluster may be fewer."""

    def column_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        """out = A D x. Returns the blocks that were used."""


class WholeProducts(Multiplier):
    """Base of an operator that cannot multiply by some blocks alone, and so is only ever asked for all of them."""

    bounds: Integers

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        assert len(blocks) == len(self.bounds) - 1
        self.product(x, out)
        return blocks

    column_product = row_product


@runtime_checkable
class Straggling(Protocol):
    def arrival_rates(self) -> Floats:
        """For each block, the share of its recent draws in which it arrived in time."""


@runtime_checkable
class Sweeper(Protocol):
    def sweep(self, directions: Floats, weights: Floats, out: Floats, row_weights: Floats | None = None) -> None:
        """Turn each residual r into d ≈ r + weight × (lower block triangle of A) d, and set out = A d.

        `weights` has a number for each vector. `row_weights` multiply them further, row by row.
        """


@runtime_checkable
class OffCentre(Protocol):
    @property
    def centre(self) -> float:
        """A number c on the diagonal that sweeps leave out: they use the triangle of A − c, and still set out = A d."""


@runtime_checkable
class HasDiagonal(Protocol):
    def diagonal(self) -> Floats | None:
        """A new array, or None if it cannot be had. It may take a read of the matrix, which is not a pass."""


@dataclass(frozen=True)
class Rounding:
    """How a quantised copy S differs from its matrix A.

    Each entry of S − A is independent, has mean zero, and lies in an interval no longer than `step`.
    `noise` is the usual ‖(S − A) x‖ for a unit vector x.
    """

    step: float
    noise: float


@runtime_checkable
class QuantisedCopy(Multiplier, Protocol):
    def rounding(self) -> Rounding:
        """Known once a product has been taken."""


@runtime_checkable
class Refinable(QuantisedCopy, Protocol):
    def refined(self, levels: int) -> QuantisedCopy:
        """The quantised copy with this many of its finer levels, at most `Configuration.levels`.

        Its products are still not exact.
        """


@dataclass(frozen=True)
class Scale:
    """Solvers work on A / 2**exponent, so that squares of norms neither overflow nor vanish.

    Half of the factor goes on the vector before a product and half after; all of it on either side
    would leave float64's range.
    """

    exponent: int = 0

    @classmethod
    def of(cls, spectral_bounds: SpectralBounds) -> "Scale":
        exponent = math.frexp(spectral_bounds.largest_entry)[1]
        return cls(exponent if abs(exponent) > 100 else 0)

    @classmethod
    def may_apply(cls, spectral_bounds: SpectralBounds | None) -> bool:
        """Whether a product may need a scaled copy of its vectors."""
        return spectral_bounds is None or cls.of(spectral_bounds).exponent != 0

    @property
    def before(self) -> float:
        return math.ldexp(1.0, -(self.exponent // 2))

    @property
    def after(self) -> float:
        return math.ldexp(1.0, self.exponent // 2 - self.exponent)

    def applied(self, spectral_bounds: SpectralBounds) -> SpectralBounds:
        numbers = (spectral_bounds.largest_entry, spectral_bounds.lowest, spectral_bounds.highest)
        return SpectralBounds(spectral_bounds.nonnegative, *(number * self.before * self.after for number in numbers))

    def undone(self, values: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.ldexp(values, self.exponent)
