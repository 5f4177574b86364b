"""Eigenvectors that are known beforehand, one on each component of a graph, and the matrix without them."""

import dataclasses

import numpy as np

from ...core.arrays import Array, Floats, Integers
from ...core.compiled import vectorised
from ..protocols import Rounding, WholeProducts
from .around import VectorBuffer
from .graphs import GraphOperator, GraphQuantised, SweptGraphOperator


@vectorised
def _overlaps(owners: Array, entries: Floats, x: Floats, sums: Floats) -> None:
    """Add the sum of entries × x over each owner's rows to `sums`."""
    total = 0.0
    if len(sums) == 2:
        # One vector, whose entries are zero on the rows of no owner.
        for row in range(len(x)):
            total += entries[row] * x[row]
        sums[0] += total
        return
    owner = np.int64(0)
    for row in range(len(x)):
        if owners[row] != owner:
            sums[owner] += total
            owner, total = np.int64(owners[row]), 0.0
        total += entries[row] * x[row]
    sums[owner] += total


@vectorised
def _subtract(owners: Array, entries: Floats, weights: Floats, x: Floats, out: Floats) -> None:
    if len(weights) == 2:
        weight = weights[0]
        for row in range(len(x)):
            out[row] = x[row] - weight * entries[row]
    else:
        for row in range(len(x)):
            out[row] = x[row] - weights[owners[row]] * entries[row]


class KnownVectors:
    """`count` unit vectors without negative entries, on rows that do not overlap.

    Row i belongs to vector `owners[i]` and has `entries[i]` in it; a row of no vector has the owner `count` and
    the entry 0. A Householder reflection turns each vector into one coordinate, its pivot. The other coordinates
    are then an orthonormal basis of the rest of the space, in which a solver can find nothing that is known.
    """

    def __init__(self, owners: Array, entries: Floats, count: int) -> None:
        self._owners, self._entries, self.count = owners, entries, count
        self.rows = len(owners)
        self._pivots = np.array([np.argmax(owners == number) for number in range(count)])
        self._heights = 1 + entries[self._pivots]
        ends = [-1, *sorted(self._pivots.tolist()), self.rows]
        # The runs of rows between pivots, each with its place among the coordinates that remain.
        self._runs = [
            (slice(ends[skipped] + 1, stop), slice(ends[skipped] + 1 - skipped, stop - skipped))
            for skipped, stop in enumerate(ends[1:])
        ]

    def vector(self, number: int) -> Floats:
        return self._entries * (self._owners == number)

    def expand(self, coordinates: Floats, out: Floats) -> None:
        """From vectors (m, N − count) to those (m, N) that they stand for."""
        for short, long in zip(coordinates, out, strict=True):
            weights = np.zeros(self.count + 1)
            for rows, places in self._runs:
                _overlaps(self._owners[rows], self._entries[rows], short[places], weights)
            long[self._pivots] = -weights[:-1]
            weights[:-1] /= self._heights
            for rows, places in self._runs:
                _subtract(self._owners[rows], self._entries[rows], weights, short[places], long[rows])

    def reduce(self, vectors: Floats, out: Floats, are_orthogonal: bool = False) -> None:
        """The transpose of `expand`. It takes less work if the vectors `are_orthogonal` to the known ones."""
        for long, short in zip(vectors, out, strict=True):
            weights = np.zeros(self.count + 1)
            if not are_orthogonal:
                _overlaps(self._owners, self._entries, long, weights)
            weights[:-1] = (weights[:-1] + long[self._pivots]) / self._heights
            for rows, places in self._runs:
                _subtract(self._owners[rows], self._entries[rows], weights, long[rows], short[places])

    def without_pivots(self, values: Floats) -> Floats:
        return np.delete(values, self._pivots)

    def with_pivots(self, values: Floats) -> Floats:
        """The inverse of `without_pivots`, with zeros."""
        return np.insert(values, np.sort(self._pivots) - np.arange(self.count), 0.0)


class ReducedOperator(WholeProducts):
    """A graph's matrix on the space that its known eigenvectors leave. It has only whole products."""

    _keeps_orthogonal = True

    def __init__(self, whole: GraphOperator, known: KnownVectors, buffer: VectorBuffer) -> None:
        self._whole, self._known, self._buffer = whole, known, buffer
        self.spectral_bounds = dataclasses.replace(whole.spectral_bounds, nonnegative=False)
        self.bounds: Integers = np.array([0, known.rows - known.count])

    def _expanded(self, x: Floats) -> tuple[Floats, Floats]:
        """The long vectors, and a buffer for their products."""
        both = self._buffer.take(2 * len(x))
        self._known.expand(x, both[: len(x)])
        return both[: len(x)], both[len(x) :]

    def product(self, x: Floats, out: Floats) -> None:
        vectors, products = self._expanded(x)
        self._whole.product(vectors, products, may_overwrite=True)
        self._known.reduce(products, out, self._keeps_orthogonal)

    def diagonal(self) -> Floats | None:
        """That of the whole matrix, which the reflections change little."""
        diagonal = self._whole.diagonal()
        return None if diagonal is None else self._known.without_pivots(diagonal)


class SweptReducedOperator(ReducedOperator):
    _whole: SweptGraphOperator

    @property
    def centre(self) -> float:
        return self._whole.centre

    def sweep(self, directions: Floats, weights: Floats, out: Floats, row_weights: Floats | None = None) -> None:
        """What a sweep adds of the known vectors, its product has too, and both lose it in being reduced."""
        vectors, products = self._expanded(directions)
        self._whole.sweep(
            vectors, weights, products, None if row_weights is None else self._known.with_pivots(row_weights)
        )
        with np.errstate(all="ignore"):
            self._known.reduce(vectors, directions)
            self._known.reduce(products, out)


class ReducedQuantised(ReducedOperator):
    # The known vectors are not quite eigenvectors of a quantised copy.
    _keeps_orthogonal = False

    def rounding(self) -> Rounding:
        assert isinstance(self._whole, GraphQuantised)
        return self._whole.rounding()

    def refined(self, levels: int) -> "ReducedQuantised":
        return ReducedQuantised(self._whole.refined(levels), self._known, self._buffer)
