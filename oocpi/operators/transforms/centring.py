"""weight × J A J, where J takes the mean out of a vector."""

import numpy as np

from ...core.arrays import Floats, Integers
from ...matrix.bounds import SpectralBounds
from ..protocols import Operator, Rounding
from .around import Around, VectorBuffer, row_runs


class CentredOperator(Around):
    """`means` are those of the rows of A. Whole products do without them."""

    def __init__(self, inner: Operator, weight: float, means: Floats | None, buffer: VectorBuffer) -> None:
        # J is a projection, so it keeps the spectrum within its bounds, but for the zero that it adds.
        plain = inner.spectral_bounds
        ends = weight * plain.lowest, weight * plain.highest, 0.0
        super().__init__(inner, SpectralBounds(False, abs(weight) * plain.largest_entry, min(ends), max(ends)))
        self._weight, self._means, self._buffer = weight, means, buffer

    def _centred(self, x: Floats) -> Floats:
        return np.subtract(x, x.mean(axis=1, keepdims=True), out=self._buffer.take(len(x)))

    def _complete(self, out: Floats) -> None:
        out -= out.mean(axis=1, keepdims=True)
        out *= self._weight

    def product(self, x: Floats, out: Floats) -> None:
        self.inner.product(self._centred(x), out)
        self._complete(out)

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        assert self._means is not None
        centred = self._centred(x)
        blocks = self.inner.row_product(blocks, centred, out)
        # The mean of A J x would need all its rows, but equals the row means times J x.
        mean = (centred @ self._means)[:, None]
        for rows in row_runs(self.bounds, blocks):
            out[:, rows] -= mean
        out *= self._weight
        return blocks

    def column_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        assert self._means is not None
        blocks = self.inner.column_product(blocks, x, out)
        for product, vector in zip(out, x, strict=True):
            product -= self._means * sum(vector[rows].sum() for rows in row_runs(self.bounds, blocks))
        self._complete(out)
        return blocks

    def diagonal(self) -> Floats | None:
        """Without the means it is that of A, which is near enough wherever the diagonal stands out."""
        diagonal = self._inner_diagonal()
        if diagonal is None:
            return None
        if self._means is not None:
            diagonal -= 2 * self._means - self._means.mean()
        diagonal *= self._weight
        return diagonal


class CentredQuantised(CentredOperator):
    """`stretch` is how much larger a rounding error is in the entries of `inner` than in the stored ones."""

    def __init__(
        self, inner: Operator, weight: float, means: Floats | None, buffer: VectorBuffer, stretch: Rounding
    ) -> None:
        super().__init__(inner, weight, means, buffer)
        self._stretch = stretch

    def rounding(self) -> Rounding:
        """J lengthens no vector, so a bound on vᵀ(S − A)v holds for the centred matrices too."""
        plain, weight = self._inner_rounding(), abs(self._weight)
        return Rounding(weight * self._stretch.step * plain.step, weight * self._stretch.noise * plain.noise)


def squaring_stretch(largest_entry: float, rows: int) -> Rounding:
    """The `stretch` of a quantised copy whose entries are squared.

    A step h is at most 1/127 of the largest entry a, and becomes at most 2ah + h². A square is also too large
    on average, by between 0 and h²/4. Centring removes the middle of that range, and the rest has a norm of at
    most N h²/8, which is counted as part of the step.
    """
    return Rounding(largest_entry * (2 + (1 + rows / 8) / 127), largest_entry)
