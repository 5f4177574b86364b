"""The matrices of a graph: S A S and S (D − A) S, where D holds the degrees and S is D^-½ or the identity."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Integers
from ...core.compiled import vectorised
from ...matrix.bounds import SpectralBounds
from ..protocols import Operator, Rounding, Sweeper
from .around import Around, VectorBuffer, row_runs


@dataclass(frozen=True)
class GraphForm:
    """It holds one vector: the `factors` on the diagonal of S, or the `degrees` where S is the identity."""

    degrees: Floats | None
    factors: Floats | None
    is_laplacian: bool

    @classmethod
    def of(cls, degrees: Floats, is_normalized: bool, is_laplacian: bool) -> "GraphForm":
        if not is_normalized:
            return cls(degrees, None, is_laplacian)
        return cls(None, np.power(degrees, -0.5, where=degrees > 0, out=np.zeros_like(degrees)), is_laplacian)

    def spectral_bounds(self, plain: SpectralBounds) -> SpectralBounds:
        """From those of A. The largest entry is given as the size of the terms that a product adds up."""
        if self.factors is None:
            assert self.degrees is not None
            least, most = float(self.degrees.min()), float(self.degrees.max())
            bounds = (0.0, 2 * most) if plain.nonnegative else (least - plain.highest, most - plain.lowest)
            return SpectralBounds(False, max(plain.largest_entry, most, -least), *bounds)
        if plain.nonnegative:
            # D⁻¹A has the same eigenvalues, and its rows sum to 1 or 0.
            low, high = -1.0, 1.0
        else:
            stretch = float(self.factors.max()) ** 2 or 1.0
            low, high = min(plain.lowest, 0.0) * stretch, max(plain.highest, 0.0) * stretch
        if self.is_laplacian:
            return SpectralBounds(False, 1.0, min(1 - high, 0.0), 1 - low)
        return SpectralBounds(plain.nonnegative, 1.0, low, high)


@vectorised
def _finish_plain(degrees: Floats, x: Floats, out: Floats) -> None:
    """From out = A x to (D − A) x."""
    for row in range(len(out)):
        out[row] = degrees[row] * x[row] - out[row]


@vectorised
def _finish_normalized(factors: Floats, scaled: Floats, out: Floats) -> None:
    """From out = A e to S (D − A) e. S D is the inverse of S, but for lone nodes, where e is zero."""
    for row in range(len(out)):
        out[row] = scaled[row] / max(factors[row], 1e-300) - factors[row] * out[row]


class GraphOperator(Around):
    def __init__(self, inner: Operator, form: GraphForm, buffer: VectorBuffer) -> None:
        super().__init__(inner, form.spectral_bounds(inner.spectral_bounds))
        self._form, self._buffer = form, buffer

    def _scaled(self, x: Floats, may_overwrite: bool = False) -> Floats:
        factors = self._form.factors
        if factors is None:
            return x
        return np.multiply(x, factors, out=x if may_overwrite else self._buffer.take(len(x)))

    def _complete(self, scaled: Floats, out: Floats, rows: slice = slice(None)) -> None:
        form = self._form
        for vector, product in zip(scaled[:, rows], out[:, rows], strict=True):
            if form.factors is None:
                assert form.degrees is not None
                _finish_plain(form.degrees[rows], vector, product)
            elif form.is_laplacian:
                _finish_normalized(form.factors[rows], vector, product)
            else:
                product *= form.factors[rows]

    def product(self, x: Floats, out: Floats, may_overwrite: bool = False) -> None:
        scaled = self._scaled(x, may_overwrite)
        self.inner.product(scaled, out)
        self._complete(scaled, out)

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        scaled = self._scaled(x)
        blocks = self.inner.row_product(blocks, scaled, out)
        for rows in row_runs(self.bounds, blocks):
            self._complete(scaled, out, rows)
        return blocks

    def column_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        scaled = self._scaled(x)
        blocks = self.inner.column_product(blocks, scaled, out)
        used = np.zeros_like(x)
        for rows in row_runs(self.bounds, blocks):
            used[:, rows] = scaled[:, rows]
        self._complete(used, out)
        return blocks

    def diagonal(self) -> Floats | None:
        form, diagonal = self._form, self._inner_diagonal()
        if form.factors is None:
            assert form.degrees is not None
            # Loops are rare, and a preconditioner need not be exact.
            return form.degrees - (0.0 if diagonal is None else diagonal)
        if diagonal is not None:
            diagonal *= form.factors
            diagonal *= form.factors
            if form.is_laplacian:
                np.subtract(form.factors > 0, diagonal, out=diagonal)
        return diagonal


class SweptGraphOperator(GraphOperator):
    """The same over a matrix that can sweep. A Laplacian's sweeps serve its small values."""

    @property
    def centre(self) -> float:
        """See `OffCentre`."""
        form = self._form
        return float(form.is_laplacian) if form.degrees is None else float(form.degrees.mean())

    def sweep(self, directions: Floats, weights: Floats, out: Floats, row_weights: Floats | None = None) -> None:
        """With e = S d and the lower triangle T, the sweep d = r ± w S T S d is that of A: e = S r ± w S² T e."""
        form, scaled = self._form, self._scaled(directions)
        assert isinstance(self.inner, Sweeper)
        with np.errstate(all="ignore"):
            if form.factors is None:
                assert form.degrees is not None
                # The weights stand for a diagonal of `centre` throughout. Gauss–Seidel divides by the true one.
                own = np.divide(self.centre, form.degrees, where=form.degrees > 0, out=np.ones_like(form.degrees))
                np.multiply(scaled, own, out=scaled, where=weights[:, None] != 0)
            else:
                own = np.square(form.factors)
            own *= 1.0 if row_weights is None else row_weights
            self.inner.sweep(scaled, -weights if form.is_laplacian else weights, out, own)
            if form.factors is not None:
                np.divide(scaled, form.factors, out=directions, where=form.factors > 0)
            self._complete(scaled, out)


class GraphQuantised(GraphOperator):
    """The same form over a quantised copy of A, with the exact degrees."""

    def rounding(self) -> Rounding:
        plain, factors = self._inner_rounding(), self._form.factors
        if factors is None:
            return plain
        largest = float(factors.max())
        typical = math.sqrt(float(factors @ factors) / len(factors))
        return Rounding(plain.step * largest * largest, plain.noise * typical * typical)
