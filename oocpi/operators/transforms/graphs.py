"""The matrices of a graph: S A S and S (D − A) S, where D holds the degrees and S is D^-½ or the identity."""

import math
from dataclasses import dataclass

import numpy as np

from ...storage.common.arrays import Floats, Integers
from ...storage.common.compiled import vectorised
from ...storage.manifest import Facts
from ..protocols import Operator, Rounding, Sweeper
from .around import Around, Workspace, row_runs


@dataclass(frozen=True)
class GraphForm:
    """`factors` are the diagonal of S, or None for the identity."""

    degrees: Floats
    factors: Floats | None
    is_laplacian: bool

    @classmethod
    def of(cls, degrees: Floats, is_normalized: bool, is_laplacian: bool) -> "GraphForm":
        if not is_normalized:
            return cls(degrees, None, is_laplacian)
        return cls(degrees, np.power(degrees, -0.5, where=degrees > 0, out=np.zeros_like(degrees)), is_laplacian)

    def facts(self, plain: Facts) -> Facts:
        """From those of A. The largest entry is given as the size of the terms that a product adds up."""
        if self.factors is None:
            least, most = float(self.degrees.min()), float(self.degrees.max())
            bounds = (0.0, 2 * most) if plain.nonnegative else (least - plain.highest, most - plain.lowest)
            return Facts(False, max(plain.largest_entry, most, -least), *bounds)
        if plain.nonnegative:
            # D⁻¹A has the same eigenvalues, and its rows sum to 1 or 0.
            low, high = -1.0, 1.0
        else:
            stretch = float(self.factors.max()) ** 2 or 1.0
            low, high = min(plain.lowest, 0.0) * stretch, max(plain.highest, 0.0) * stretch
        if self.is_laplacian:
            return Facts(False, 1.0, min(1 - high, 0.0), 1 - low)
        return Facts(plain.nonnegative, 1.0, low, high)


@vectorised
def _finish(degrees: Floats, factors: Floats | None, scaled: Floats, out: Floats) -> None:
    """From out = A e to S (D − A) e."""
    for row in range(len(out)):
        difference = degrees[row] * scaled[row] - out[row]
        out[row] = difference if factors is None else factors[row] * difference


class GraphOperator(Around):
    def __init__(self, inner: Operator, form: GraphForm, workspace: Workspace) -> None:
        super().__init__(inner, form.facts(inner.facts))
        self._form, self._workspace = form, workspace

    def _scaled(self, x: Floats) -> Floats:
        factors = self._form.factors
        return x if factors is None else np.multiply(x, factors, out=self._workspace.take(len(x)))

    def _complete(self, scaled: Floats, out: Floats, rows: slice = slice(None)) -> None:
        form = self._form
        factors = None if form.factors is None else form.factors[rows]
        if form.is_laplacian:
            for vector, product in zip(scaled, out, strict=True):
                _finish(form.degrees[rows], factors, vector[rows], product[rows])
        elif factors is not None:
            out[:, rows] *= factors

    def product(self, x: Floats, out: Floats) -> None:
        scaled = self._scaled(x)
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
        if diagonal is None:
            # Loops are rare, and a preconditioner need not be exact.
            return form.degrees.copy() if form.factors is None else None
        if form.is_laplacian:
            np.subtract(form.degrees, diagonal, out=diagonal)
        if form.factors is not None:
            diagonal *= form.factors
            diagonal *= form.factors
        return diagonal


class SweptGraphOperator(GraphOperator):
    """S A S, over a matrix that can sweep."""

    def sweep(self, directions: Floats, weights: Floats, out: Floats, row_weights: Floats | None = None) -> None:
        """With e = S d, the sweep d = r + w S L S d is that of A itself: e = S r + w S² L e."""
        factors = self._form.factors
        assert factors is not None
        assert isinstance(self.inner, Sweeper)
        scaled = self._scaled(directions)
        with np.errstate(all="ignore"):
            squares = np.square(factors)
            squares *= 1.0 if row_weights is None else row_weights
            self.inner.sweep(scaled, weights, out, squares)
            np.divide(scaled, factors, out=directions, where=factors > 0)
            out *= factors


class GraphSketch(GraphOperator):
    """The same form over a sketch of A, with the exact degrees."""

    def rounding(self) -> Rounding:
        plain, factors = self._inner_rounding(), self._form.factors
        if factors is None:
            return plain
        largest = float(factors.max())
        typical = math.sqrt(float(factors @ factors) / len(factors))
        return Rounding(plain.step * largest * largest, plain.noise * typical * typical)
