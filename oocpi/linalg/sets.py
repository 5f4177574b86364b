"""Numbered vectors that a search keeps: what it may do with them, and their form in memory."""

from typing import Protocol

import numpy as np

from ..core.arrays import Floats
from .algebra import Algebra


class VectorSet(Protocol):
    """V is its vectors. `weights` has a column for each of those from `since` on that take part."""

    def read(self, first: int, out: Floats) -> None: ...

    def write(self, first: int, vectors: Floats) -> None: ...

    def inner(self, x: Floats, count: int) -> Floats:
        """x @ V[:count].T"""

    def overlaps(self, first: int, stop: int) -> Floats:
        """V[first:stop] @ V[:stop].T"""

    def combine(self, weights: Floats, out: Floats) -> None:
        """out = weights @ V"""

    def subtract(self, weights: Floats, x: Floats) -> None:
        """x −= weights @ V"""

    def replace(self, first: int, weights: Floats, since: int = 0) -> None:
        """V[first:] = weights @ V[since:]"""

    def take(self, count: int) -> Floats:
        """The first vectors as an array. The set is not used again."""


class ResidentVectors:
    def __init__(self, array: Floats, algebra: Algebra) -> None:
        self.array, self._algebra = array, algebra

    @classmethod
    def empty(cls, count: int, rows: int, algebra: Algebra) -> "ResidentVectors":
        # Vectors that lie a power of two apart would all compete for the same few places in the cache.
        padding = 0 if rows % 512 else 72
        return cls(np.empty((count, rows + padding))[:, :rows], algebra)

    def read(self, first: int, out: Floats) -> None:
        out[:] = self.array[first : first + len(out)]

    def write(self, first: int, vectors: Floats) -> None:
        self.array[first : first + len(vectors)] = vectors

    def inner(self, x: Floats, count: int) -> Floats:
        return self._algebra.inner(x, self.array[:count])

    def overlaps(self, first: int, stop: int) -> Floats:
        return self._algebra.inner(self.array[first:stop], self.array[:stop])

    def combine(self, weights: Floats, out: Floats) -> None:
        self._algebra.combine(weights, self.array[: weights.shape[1]], out)

    def subtract(self, weights: Floats, x: Floats) -> None:
        self._algebra.subtract(weights, self.array[: weights.shape[1]], x)

    def replace(self, first: int, weights: Floats, since: int = 0) -> None:
        count, used = weights.shape
        self._algebra.combine(weights, self.array[since : since + used], self.array[first : first + count])

    def take(self, count: int) -> Floats:
        """Only for a set that `empty` has made."""
        array, self.array = self.array, np.empty((0, 0))
        owner, rows = array.base, array.shape[1]
        assert isinstance(owner, np.ndarray)
        # Closing up the padding and shrinking in place frees the rest without ever holding a second copy.
        for number in range(1, count if owner.shape[1] > rows else 0):
            owner.reshape(-1)[number * rows : (number + 1) * rows] = array[number]
        del array
        owner.resize((count, rows), refcheck=False)
        return owner
