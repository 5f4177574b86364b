"""An orthonormal basis V, its exact product W = A V, and the projected matrix H = V Wᵀ."""

import numpy as np

from ...core.arrays import Array, Floats
from ...linalg.algebra import Algebra, row_norms
from ...operators.protocols import EPSILON

# A direction is dropped when less than this share of its squared length is new. One that came with its
# product must keep more, because the errors of W grow as the new part shrinks.
_NEW_ENOUGH, _NEW_ENOUGH_WITH_PRODUCT = 1e-13, 1e-8


def basis_vectors(capacity: int, has_products: bool = True) -> int:
    """V, and W unless a suspended search has given it up."""
    return capacity * (1 + has_products)


class Basis:
    """Rows from `size` on are spare: residuals and new directions are made there.

    `errors` is the covariance of the rounding errors in the rows of W, in units of (eps ‖A‖)².
    """

    def __init__(self, capacity: int, rows: int, algebra: Algebra) -> None:
        self.algebra = algebra
        self.vectors, self.products = np.empty((capacity, rows)), np.empty((capacity, rows))
        self.projected, self.errors = np.empty((0, 0)), np.empty((0, 0))

    @property
    def size(self) -> int:
        return len(self.projected)

    @property
    def capacity(self) -> int:
        return len(self.vectors)

    def spare(self, count: int) -> tuple[Floats, Floats]:
        rows = slice(self.size, self.size + count)
        return self.vectors[rows], self.products[rows]

    def _combine(self, array: Floats, weights: Floats, first: int) -> None:
        """Set rows of `array` from `first` on to the combinations `weights` of its first rows."""
        count, used = weights.shape
        self.algebra.combine(weights, array[:used], array[first : first + count])

    def residuals(self, values: Floats, weights: Floats) -> Floats:
        """Put the residuals of the Ritz pairs (values, weights V) in the spare rows. Returns their norms."""
        residuals = self.spare(len(values))[0]
        self.algebra.combine(weights, self.products[: self.size], residuals)
        self.algebra.subtract(values[:, None] * weights, self.vectors[: self.size], residuals)
        return row_norms(residuals)

    def select(self, chosen: Array) -> None:
        """Move the spare rows with these rising numbers to the front of the spare rows."""
        for place, number in enumerate(chosen):
            if place != number:
                self.vectors[self.size + place] = self.vectors[self.size + number]

    def orthonormalise(self, count: int, errors: Floats | None = None) -> tuple[int, Floats]:
        """Make the first `count` spare rows orthonormal, to the basis too, and drop those with nothing new.

        With `errors` (see `fresh_errors`) they already have their products, which are kept in step.
        Returns how many are left, and the errors to commit them with.
        """
        size = self.size
        threshold = _NEW_ENOUGH if errors is None else _NEW_ENOUGH_WITH_PRODUCT
        for _ in range(4):
            overlaps = self.algebra.inner(self.vectors[size : size + count], self.vectors[: size + count])
            lengths = np.sqrt(np.maximum(overlaps[:, size:].diagonal(), 1e-300))
            known = overlaps[:, :size] / lengths[:, None]
            shares, axes = np.linalg.eigh(overlaps[:, size:] / np.outer(lengths, lengths) - known @ known.T)
            kept = shares > threshold
            mixing = axes[:, kept].T / np.sqrt(shares[kept])[:, None]
            weights = np.hstack([-mixing @ known, mixing / lengths])
            self._combine(self.vectors, weights, size)
            if errors is not None:
                self._combine(self.products, weights, size)
                change = np.vstack([np.eye(size, size + count), weights])
                errors = change @ errors @ change.T
            count = len(weights)
            # Rounding in one round is magnified by the reciprocal of the share that was new.
            if not count or shares[kept].min() > 0.3:
                break
        return count, self.fresh_errors(np.ones(count)) if errors is None else errors

    def fresh_errors(self, lengths: Floats) -> Floats:
        """The errors of the basis and of new products, of vectors with these lengths."""
        errors = np.diag(np.append(np.zeros(self.size), lengths**2))
        errors[: self.size, : self.size] = self.errors
        return errors

    def commit(self, count: int, errors: Floats) -> None:
        """Take `count` orthonormal spare rows and their products into the basis."""
        size = self.size
        projected = np.zeros((size + count, size + count))
        projected[:size, :size] = self.projected
        projected[size:] = self.algebra.inner(self.products[size : size + count], self.vectors[: size + count])
        projected[:size, size:] = projected[size:, :size].T
        self.projected, self.errors = (projected + projected.T) / 2, errors

    def rotate(self, weights: Floats) -> None:
        """Replace the basis by the orthonormal combinations `weights` of it."""
        self._combine(self.vectors, weights, 0)
        self._combine(self.products, weights, 0)
        self.projected = weights @ self.projected @ weights.T
        self.errors = weights @ self.errors @ weights.T + np.eye(len(weights))

    def repair(self) -> None:
        """Make the basis orthonormal again. Each new row inherits some of the others' rounding, which compounds."""
        vectors = self.vectors[: self.size]
        # One step of Newton's iteration for the inverse root, which rounds far less than an eigensolver would.
        self.rotate(1.5 * np.eye(self.size) - 0.5 * self.algebra.inner(vectors, vectors))
        projected = self.algebra.inner(self.products[: self.size], vectors)
        self.projected = (projected + projected.T) / 2

    def clear(self) -> None:
        """Make every row spare."""
        self.projected, self.errors = np.empty((0, 0)), np.empty((0, 0))

    @property
    def worst_drift(self) -> float:
        """The drift of the least exact row."""
        return EPSILON * float(np.sqrt(np.abs(self.errors.diagonal()).max(initial=0.0)))

    def drift(self, weights: Floats) -> Floats:
        """How far the products of the combinations `weights` may be from exact, over ‖A‖."""
        return EPSILON * np.sqrt(np.abs(np.einsum("ij,jk,ik->i", weights, self.errors, weights)))
