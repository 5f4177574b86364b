"""A matrix with its sign chosen and with some eigenvectors projected out."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Integers
from ...matrix.bounds import SpectralBounds
from ...operators.protocols import Operator
from ..spectrum import best_first


@dataclass(frozen=True)
class Deflated:
    """P (sign × A + shift) P, where P projects away from the orthonormal `vectors`, whose `products` are A V."""

    operator: Operator
    sign: int
    vectors: Floats
    products: Floats
    shift: float = 0.0

    @property
    def bounds(self) -> Integers:
        return self.operator.bounds

    @property
    def spectral_bounds(self) -> SpectralBounds:
        return self.operator.spectral_bounds

    def project(self, x: Floats) -> Floats:
        return x - (x @ self.vectors.T) @ self.vectors if len(self.vectors) else x

    def product(self, x: Floats, out: Floats) -> None:
        x = self.project(x)
        self.operator.product(x, out)
        self._finish(out)
        if self.shift:
            out += self.shift * x

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        x = self.project(x)
        blocks = self.operator.row_product(blocks, x, out)
        if len(self.vectors):
            # V A x needs all rows of A x, but equals (A V) x.
            overlaps = x @ self.products.T
            for block in blocks:
                rows = slice(self.bounds[block], self.bounds[block + 1])
                out[:, rows] -= overlaps @ self.vectors[:, rows]
        if self.sign < 0:
            out *= -1
        if self.shift:
            out += self.shift * self._mask(blocks) * x
        return blocks

    def column_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        blocks = self.operator.column_product(blocks, x, out)
        if len(self.vectors):
            spans = (slice(self.bounds[block], self.bounds[block + 1]) for block in blocks)
            out -= sum(x[:, rows] @ self.vectors[:, rows].T for rows in spans) @ self.products
        self._finish(out)
        if self.shift:
            out += self.shift * self.project(self._mask(blocks) * x)
        return blocks

    def _mask(self, blocks: Integers) -> Floats:
        drawn = np.zeros(len(self.bounds) - 1)
        drawn[blocks] = 1
        return np.repeat(drawn, np.diff(self.bounds))

    def _finish(self, out: Floats) -> None:
        if len(self.vectors):
            out -= (out @ self.vectors.T) @ self.vectors
        if self.sign < 0:
            out *= -1


def rayleigh_ritz(vectors: Floats, products: Floats, which: str, floor: float) -> tuple[Floats, Floats, Floats]:
    """Values, vectors and residual norms, best first, from orthonormal vectors and their products."""
    projected = vectors @ products.T
    values, columns = np.linalg.eigh((projected + projected.T) / 2)
    order = best_first(values, which, 10 * floor)
    values, weights = values[order], columns.T[order]
    vectors = weights @ vectors
    residuals = [np.linalg.norm(w @ products - value * x) for value, w, x in zip(values, weights, vectors, strict=True)]
    return values, vectors, np.array(residuals)
