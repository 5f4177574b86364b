"""Which blocks a partial step sees, and the products that it may take with them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.arrays import Array, Floats, Integers
from ...core.errors import InputError
from ...core.sizes import ceil_div
from ...operators.protocols import Operator
from ..spectrum import random_stream

_SHUFFLE_STREAM = 5


class Sampler(Protocol):
    """Chooses blocks. Keep no state between calls, so that a run can be repeated and resumed."""

    def fraction(self, blocks: int) -> float:
        """The chance p that a given one of `blocks` blocks is drawn in a step."""

    def draw(self, blocks: int, number: int, rng: np.random.Generator) -> Integers:
        """The distinct blocks of draw `number`, which counts from 1."""


@dataclass(frozen=True)
class UniformSampler:
    """T blocks without replacement, with T uniform from `fewest` to `most`."""

    fewest: int
    most: int

    def fraction(self, blocks: int) -> float:
        return (self.fewest + self.most) / (2 * blocks)

    def draw(self, blocks: int, number: int, rng: np.random.Generator) -> Integers:
        return rng.permutation(blocks)[: rng.integers(self.fewest, self.most + 1)]


@dataclass(frozen=True)
class ShuffledSampler:
    """Every block once in each pass, at most `most` in a step, in a new order each time."""

    most: int
    seed: int

    def fraction(self, blocks: int) -> float:
        return 1 / ceil_div(blocks, self.most)

    def draw(self, blocks: int, number: int, rng: np.random.Generator) -> Integers:
        steps = ceil_div(blocks, self.most)
        sweep, step = divmod(number - 1, steps)
        return random_stream(self.seed, _SHUFFLE_STREAM, sweep).permutation(blocks)[step::steps]


def checked_draw(sampler: Sampler, blocks: int, number: int, rng: np.random.Generator) -> Array:
    """A sampler's draw as a mask over the blocks."""
    drawn = np.asarray(sampler.draw(blocks, number, rng))
    mask = np.zeros(blocks, bool)
    if drawn.ndim == 1 and len(drawn) and drawn.dtype.kind in "iu" and 0 <= drawn.min() <= drawn.max() < blocks:
        mask[drawn] = True
    if not mask.any() or mask.sum() != len(drawn):
        raise InputError(f"the sampler must return one or more distinct block numbers below {blocks}, not {drawn}")
    return mask


class Draw:
    """One step's view of the matrix. D is the 0/1 diagonal matrix of the rows that were drawn.

    `number` counts steps from 1, `fraction` is p, and `rng` is seeded for this step. Vectors have the shape
    (N,); for a rule with several replicas they are (replicas, N), and each has a draw of its own.
    """

    def __init__(
        self,
        operator: Operator,
        drawn: Array,
        number: int,
        fraction: float,
        rng: np.random.Generator,
        rates: Floats | None = None,
    ) -> None:
        self._rates = rates
        self.number, self.fraction, self.rng = number, fraction, rng
        self._operator, self._drawn = operator, drawn
        # The Rayleigh quotient and the squared relative residual, on the drawn rows of the last product.
        self._glimpse: tuple[float, float] | None = None

    @property
    def blocks(self) -> Integers:
        """The blocks that are read. With a deadline, after a product, those that arrived."""
        return np.flatnonzero(self._drawn.reshape(-1, self._drawn.shape[-1]).any(axis=0))

    @property
    def mask(self) -> Array:
        """The diagonal of D."""
        return np.repeat(self._drawn, np.diff(self._operator.bounds), axis=-1)

    def evened(self, x: Floats) -> Floats:
        """x with each block over its rate of arrival, so that E[D evened(x)] ∝ x even if some are often late."""
        if self._rates is None:
            return x
        return x * np.repeat(self._rates.mean() / self._rates, np.diff(self._operator.bounds))

    def rows(self, x: Floats) -> Floats:
        """D A x"""
        out = self._product(self._operator.row_product, x)
        mask = self.mask
        if out.ndim > 1:
            out *= mask
        elif (seen := x * mask) @ seen > 0:
            value = float(seen @ out / (seen @ seen))
            seen *= -value
            seen += out
            spread = float(seen @ seen)
            self._glimpse = value, spread / max(float(out @ out), 1e-300) if spread else 0.0
        return out

    def columns(self, x: Floats) -> Floats:
        """A D x"""
        return self._product(self._operator.column_product, x * self.mask if self._drawn.ndim > 1 else x)

    def _product(self, multiply: Callable[[Integers, Floats, Floats], Integers], x: Floats) -> Floats:
        shape = (*self._drawn.shape[:-1], int(self._operator.bounds[-1]))
        if np.shape(x) != shape:
            raise InputError(f"a rule must multiply a vector of shape {shape}, not {np.shape(x)}")
        vectors = np.ascontiguousarray(x, np.float64).reshape(-1, shape[-1])
        out, asked = np.empty_like(vectors), self.blocks
        arrived = multiply(asked, vectors, out)
        if len(arrived) < len(asked):
            self._drawn = self._drawn & np.isin(np.arange(self._drawn.shape[-1]), arrived)
            self.fraction *= len(arrived) / len(asked)
        return out.reshape(shape)
