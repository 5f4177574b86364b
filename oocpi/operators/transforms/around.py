"""What the transforms share: the operator that they wrap, and a buffer for the vectors on their way to it."""

import copy
from collections.abc import Callable
from typing import Self, cast

import numpy as np

from ...core.arrays import Floats, Integers
from ...matrix.bounds import SpectralBounds
from ..protocols import HasDiagonal, Multiplier, Operator, QuantisedCopy, Refinable, Rounding, Straggling


class VectorBuffer:
    """Vectors that are kept from one product to the next, since fresh pages cost as much as the work on them."""

    def __init__(self, rows: int) -> None:
        self._vectors = np.empty((0, rows))

    def take(self, count: int) -> Floats:
        if count > len(self._vectors):
            self._vectors = np.empty((count, self._vectors.shape[1]))
        return self._vectors[:count]


class Around:
    """Base of an operator whose products are taken through `inner`, which is a matrix or its quantised copy."""

    def __init__(self, inner: Operator, spectral_bounds: SpectralBounds) -> None:
        self.inner, self.spectral_bounds, self.bounds = inner, spectral_bounds, inner.bounds
        if isinstance(inner, Straggling):
            self.arrival_rates = inner.arrival_rates

    def refined(self, levels: int) -> Self:
        """Of a quantised copy: see `Refinable`."""
        assert isinstance(self.inner, Refinable)
        other = copy.copy(self)
        other.inner = cast(Operator, self.inner.refined(levels))
        return other

    def _inner_diagonal(self) -> Floats | None:
        return self.inner.diagonal() if isinstance(self.inner, HasDiagonal) else None

    def _inner_rounding(self) -> Rounding:
        assert isinstance(self.inner, QuantisedCopy)
        return self.inner.rounding()


class SummingOnTheWay(Around):
    """The same matrix. Its first whole product is taken by `first`, and carries a vector of ones for `report`."""

    def __init__(self, inner: Operator, first: Multiplier, report: Callable[[Floats], None]) -> None:
        super().__init__(inner, inner.spectral_bounds)
        self._first: Multiplier | None = first
        self._report = report

    def diagonal(self) -> Floats | None:
        return self._inner_diagonal()

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        return self.inner.row_product(blocks, x, out)

    def column_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        return self.inner.column_product(blocks, x, out)

    def product(self, x: Floats, out: Floats) -> None:
        if self._first is None:
            return self.inner.product(x, out)
        vectors = np.vstack([x, np.ones(x.shape[1])])
        self._first.product(vectors, products := np.empty_like(vectors))
        out[:], self._first = products[:-1], None
        self._report(products[-1])


def row_runs(bounds: Integers, blocks: Integers) -> list[slice]:
    """The rows of `blocks`, with neighbours joined."""
    chosen = np.zeros(len(bounds) + 1, bool)
    chosen[blocks + 1] = True
    edges = bounds[np.flatnonzero(chosen[1:] != chosen[:-1])].tolist()
    return list(map(slice, edges[::2], edges[1::2]))
