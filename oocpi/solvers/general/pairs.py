"""Eigenpairs that may be complex, their true residuals, and the verdict on them."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Floats
from ...engine.runs import CONVERGED, STALLED, Pairs, Status
from ...linalg.algebra import Algebra, row_norms
from ...operators.protocols import EPSILON, rounding_floor
from ..accuracy.bounds import are_imprecise

# A value that is within its error of zero counts as zero if that error is at most this share of the norm.
_ZERO = 1e-11
# The residual that many restarts may leave, in rounding floors.
_GATHERED_ROUNDING = 20

IMPRECISE = Status(
    "imprecise",
    "a value is so sensitive that rounding leaves it fewer than about four digits. The matrix is defective or nearly "
    "so, or its entries differ widely in scale. In a graph, long paths without cycles do this: try --largest-component",
)


@dataclass(frozen=True, kw_only=True)
class GeneralPairs(Pairs):
    """`values` are the real parts, and `errors` are estimates. No conjugate pair is split.

    The first rows of `vectors` are one for each value: for a pair, the real and imaginary parts of the first's vector.
    The other rows are free, and bring the number to at least twice the values wanted, and two.
    """

    imaginary_parts: Floats
    conditions: Floats

    @classmethod
    def of(
        cls, values: Array, vectors: Floats, residuals: Floats, sensitivities: Floats, norm: float
    ) -> "GeneralPairs":
        """From absolute residuals, and a condition and an error for each value."""
        conditions, errors = sensitivities.reshape(-1, 2).T
        sizes = np.where(_are_zero(values, errors, norm), norm or 1.0, np.abs(values))
        relative = residuals / np.where(sizes > 0, sizes, norm or 1.0)
        return cls(
            values.real, vectors, relative, norm, errors=errors, imaginary_parts=values.imag, conditions=conditions
        )

    def verdict(self, tolerance: float) -> Status:
        assert self.errors is not None
        values = self.values + 1j * self.imaginary_parts
        moduli, are_zero = np.abs(values), _are_zero(values, self.errors, self.norm)
        if (are_imprecise(moduli, self.errors, tolerance) & ~are_zero).any() or not np.isfinite(self.errors).all():
            return IMPRECISE
        absolute = self.residuals * np.where(are_zero, self.norm, moduli)
        at_rounding = absolute <= _GATHERED_ROUNDING * rounding_floor(self.norm)
        is_rounding_enough = tolerance < _GATHERED_ROUNDING * rounding_floor(1.0)
        return CONVERGED if ((self.residuals <= tolerance) | at_rounding & is_rounding_enough).all() else STALLED


def _are_zero(values: Array, errors: Floats, norm: float) -> Array:
    return (np.abs(values) <= np.maximum(errors, EPSILON * norm)) & (errors <= _ZERO * (norm or 1.0))


def true_residuals(values: Array, weights: Floats, basis: Floats, products: Floats, algebra: Algebra) -> Floats:
    """‖Ax − λx‖ / ‖x‖ for the vectors `weights @ basis`, whose rows are as in `GeneralPairs`.

    `products` are those of the basis, and are overwritten.
    """
    # Λ as a real matrix, which mixes the two rows of a pair.
    parts = np.maximum(values.imag[:-1], 0)
    multiplier = np.diag(values.real) - np.diag(parts, 1) + np.diag(parts, -1)
    differences = products[: len(values)]
    algebra.combine(weights, products, differences)
    algebra.subtract(multiplier @ weights, basis, differences)
    squares = np.stack([row_norms(differences) ** 2, (weights @ algebra.inner(basis, basis) * weights).sum(axis=1)])
    for first in np.flatnonzero(parts):
        squares[:, first : first + 2] = squares[:, first : first + 2].sum(axis=1, keepdims=True)
    return np.sqrt(squares[0] / squares[1])
