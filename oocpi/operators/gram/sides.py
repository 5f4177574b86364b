"""The two symmetric matrices of Z, as operators: ZᵀZ on its short side, and ZZᵀ on its long one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Integers
from ...matrix.bounds import SpectralBounds
from ..protocols import EPSILON, WholeProducts
from .products import Factor


@dataclass(frozen=True)
class ShortSide(WholeProducts):
    """ZᵀZ. Every row of it needs every block of Z, so its `bounds` are only nominal."""

    multiply: Callable[[Floats, Floats], None]
    bounds: Integers
    spectral_bounds: SpectralBounds

    def product(self, x: Floats, out: Floats) -> None:
        self.multiply(x, out)


class LongSide:
    """ZZᵀ, whose blocks of rows are Z's own, as the paper's methods need.

    D Z (Zᵀx) needs all of Zᵀx. A partial step changes x only by a factor, outside the blocks that it drew, so Zᵀx
    is kept and is brought up to date from the blocks in which x is new.
    """

    def __init__(self, factor: Factor, spectral_bounds: SpectralBounds) -> None:
        self._factor, self.bounds, self.spectral_bounds = factor, factor.bounds, spectral_bounds
        self._all = np.arange(len(self.bounds) - 1)
        self._owners = np.repeat(self._all, np.diff(self.bounds))
        self._drawn = self._all
        self._known, self._image = np.empty((0, 0)), np.empty((0, 0))
        self.arrival_rates = factor.arrival_rates

    def product(self, x: Floats, out: Floats) -> None:
        self.column_product(self._all, x, out, may_drop=False)

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        self._update(x)
        self._drawn = self._factor.forward(blocks, self._image, out, may_drop=True)
        return self._drawn

    def column_product(self, blocks: Integers, x: Floats, out: Floats, may_drop: bool = True) -> Integers:
        image = np.empty((len(x), self._factor.minor_size))
        blocks = self._factor.backward(blocks, x, image, may_drop)
        self._factor.forward(self._all, image, out)
        if not may_drop:
            # The rounding that updates have gathered goes with them.
            self._known = np.empty((0, 0))
        return blocks

    def _update(self, x: Floats) -> None:
        change, blocks = x, self._holding(x != 0)
        base: Floats | float = 0.0
        if self._known.shape == x.shape:
            outside = self._known * ~np.isin(self._owners, self._drawn)
            sizes = np.einsum("ij,ij->i", outside, outside)
            ratios = (np.einsum("ij,ij->i", outside, x) / np.where(sizes > 0, sizes, 1))[:, None]
            difference = x - ratios * self._known
            changed = self._holding(np.abs(difference) > 64 * EPSILON * np.abs(x))
            if len(changed) < len(blocks):
                change, blocks, base = difference, changed, ratios * self._image
        image = np.zeros((len(x), self._factor.minor_size))
        if len(blocks):
            self._factor.backward(blocks, change, image)
        self._known, self._image = x.copy(), image + base

    def _holding(self, marks: Floats) -> Integers:
        """The blocks in which any entry is marked."""
        return np.flatnonzero(np.bincount(self._owners[marks.any(axis=0)]))


def nominal_bounds(size: int, blocks: int) -> Integers:
    return np.arange(blocks + 1) * size // blocks
