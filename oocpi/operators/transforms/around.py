"""What the transforms share: the operator that they wrap, and room for the vectors on their way to it."""

import numpy as np

from ...storage.common.arrays import Floats, Integers
from ...storage.manifest import Facts
from ..protocols import HasDiagonal, Operator, Rounding, Sketch, Straggling


class Workspace:
    """Vectors that are kept from one product to the next, since fresh pages cost as much as the work on them."""

    def __init__(self, rows: int) -> None:
        self._vectors = np.empty((0, rows))

    def take(self, count: int) -> Floats:
        if count > len(self._vectors):
            self._vectors = np.empty((count, self._vectors.shape[1]))
        return self._vectors[:count]


class Around:
    """Base of an operator whose products are taken through `inner`, which is a matrix or its sketch."""

    def __init__(self, inner: Operator, facts: Facts) -> None:
        self.inner, self.facts, self.bounds = inner, facts, inner.bounds
        if isinstance(inner, Straggling):
            self.arrival_rates = inner.arrival_rates

    def _inner_diagonal(self) -> Floats | None:
        return self.inner.diagonal() if isinstance(self.inner, HasDiagonal) else None

    def _inner_rounding(self) -> Rounding:
        assert isinstance(self.inner, Sketch)
        return self.inner.rounding()


def row_runs(bounds: Integers, blocks: Integers) -> list[slice]:
    """The rows of `blocks`, with neighbours joined."""
    chosen = np.zeros(len(bounds) + 1, bool)
    chosen[blocks + 1] = True
    edges = bounds[np.flatnonzero(chosen[1:] != chosen[:-1])].tolist()
    return list(map(slice, edges[::2], edges[1::2]))
