"""Matrices whose rows differ in scale by many powers of ten: penalty terms, or variables in other units."""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...matrix.bounds import SpectralBounds
from ...operators.protocols import HasDiagonal, Operator, WholeProducts
from .bounds import safe_norm
from .products import Products, Work

# Random vectors for an estimate of the rows' norms. With four, an estimate is rarely off by more than _EVEN.
_SAMPLES, _EVEN = 4, 30.0
# Each round of equilibration halves the exponent of what is left, so these even out any range of floats.
_ROUNDS = 8
# Steps allowed for a solve with the stiff rows, and the share of its residual that it must remove.
_STIFF_STEPS, _STIFF_TOLERANCE = 200, 1e-7
# A step this long for a unit load shows that the stiff rows are singular, and the next might overflow.
_SINGULAR = 1e30


@dataclass(frozen=True)
class Grading:
    """`scales` are positive, and entry (i, j) of the matrix is at most about √(scale i × scale j).

    `terms` is about how many entries of that size a row has. `diagonal` is given if it has one sign, and then the
    scales are its sizes. A row of zeros gets the least scale of the others.
    """

    scales: Floats
    terms: float
    diagonal_sign: int = 0

    def seen_by(self, vector: Floats) -> float:
        """The usual scale of the rows on which a unit vector lies. A geometric mean is not ruled by a few of them."""
        return math.exp(float(np.einsum("i,i,i", vector, vector, np.log(self.scales))))

    def energy_beyond(self, vector: Floats, caps: Floats) -> Floats:
        """For each of the rising `caps`, Σ scale × entry² over the rows of a larger scale."""
        sums = np.bincount(np.searchsorted(caps, self.scales), self.scales * vector * vector, len(caps) + 1)
        return np.cumsum(sums[::-1], dtype=np.float64)[::-1][1:]

    def factors(self, cap: float) -> Floats:
        """Those on both sides of the matrix that bring scales above `cap` to 1, and divide the others by it."""
        return np.maximum(self.scales, cap) ** -0.5


def find_grading(operator: Operator, products: Products, norm: float) -> Work[Grading]:
    """One pass if the rows are alike. Otherwise the diagonal, or Ruiz's equilibration from products alone."""
    rows = int(operator.bounds[-1])
    norms = _without_zeros((yield from _row_norms(products, np.ones(rows))), norm)
    if norm <= _EVEN * math.sqrt(rows) * norms.min() and norms.max() <= _EVEN**2 * norms.min():
        return Grading(norms, min(rows, norm / float(norms.min())))
    usual = float(np.median(norms))
    diagonal = operator.diagonal() if isinstance(operator, HasDiagonal) else None
    if diagonal is not None and (sign := int(diagonal.max() > 0) - int(diagonal.min() < 0)):
        scales = _without_zeros(np.abs(diagonal, out=diagonal), norm)
        # No entry of a definite matrix exceeds the root of the product of its two diagonal entries.
        if (norms <= _EVEN * math.sqrt(scales.sum()) * np.sqrt(scales)).all():
            return Grading(scales, max(min(usual / float(np.median(scales)), math.sqrt(rows)), 1.0) ** 2, sign)
    for _ in range(_ROUNDS):
        left = yield from _row_norms(products, norms**-0.5)
        left[left == 0] = 1
        norms *= left
        if left.max() < _EVEN and left.min() > 1 / _EVEN:
            break
    return Grading(norms, 1.0)


def usual_scale(operator: Operator, grading: Grading) -> float:
    """That of most rows. Taking out a Laplacian's known vectors spreads a heavy edge over all but the diagonal."""
    usual = float(np.median(grading.scales))
    if grading.diagonal_sign or operator.spectral_bounds.lowest < 0 or not isinstance(operator, HasDiagonal):
        return usual
    diagonal = operator.diagonal()
    return usual if diagonal is None or not diagonal.any() else min(usual, float(np.median(diagonal[diagonal != 0])))


def _without_zeros(scales: Floats, norm: float) -> Floats:
    return np.maximum(scales, scales.min(where=scales > 0, initial=norm or 1.0), out=scales)


def _row_norms(products: Products, factors: Floats) -> Work[Floats]:
    """About those of F A F. They are exact for a row that its diagonal entry rules."""
    norms = np.zeros(len(factors))
    for first in range(0, _SAMPLES, products.width):
        vectors = products.random_factors(min(products.width, _SAMPLES - first), len(factors))
        vectors *= factors
        images = yield from products.of(vectors)
        for vector, image in zip(vectors, images, strict=True):
            image *= factors
            image *= np.divide(factors, vector, out=vector)
            np.hypot(norms, image, out=norms)
    norms /= math.sqrt(_SAMPLES)
    return norms


class CappedOperator(WholeProducts):
    """F A F for `Grading.factors`: the matrix over its cap, with the rows that are stiffer than that given more mass.

    Its norm is about 1, so an ordinary solve resolves what the stiff rows swamped. An eigenvector y stands for F y,
    and a value far below the cap changes by only the share `energy_beyond` / cap of itself.
    """

    def __init__(self, operator: Operator, factors: Floats) -> None:
        self._operator, self._factors, self.bounds = operator, factors, operator.bounds
        spectral_bounds = operator.spectral_bounds
        # Scaling keeps the signs of the entries and of the eigenvalues.
        lowest = 0.0 if spectral_bounds.lowest >= 0 else -math.inf
        highest = 0.0 if spectral_bounds.highest <= 0 else math.inf
        self.spectral_bounds = SpectralBounds(spectral_bounds.nonnegative, 1.0, lowest, highest)

    def product(self, x: Floats, out: Floats) -> None:
        self._operator.product(x * self._factors, out)
        out *= self._factors

    def diagonal(self) -> Floats | None:
        diagonal = self._operator.diagonal() if isinstance(self._operator, HasDiagonal) else None
        return None if diagonal is None else diagonal * self._factors * self._factors


def solve_stiff(products: Products, factors: Floats, shift: float, load: Floats) -> Work[Floats | None]:
    """The y for which F (A − shift) F y = `load`, by conjugate residuals; None if it does not settle.

    The `factors` F and the load are zero but on the stiff rows, whose scaled matrix is usually close to the identity.
    """
    size = safe_norm(load)
    solution, residual = np.zeros(len(load)), load / (size or 1.0)
    direction, image, form = np.zeros(len(load)), np.zeros(len(load)), math.inf
    for _ in range(_STIFF_STEPS):
        if np.linalg.norm(residual) <= _STIFF_TOLERANCE:
            return solution * size
        scaled = residual * factors
        product = ((yield from products.of_one(scaled)) - shift * scaled) * factors
        if not (following := float(residual @ product)):
            break
        direction, image = residual + following / form * direction, product + following / form * image
        step, form = following / (float(image @ image) or math.inf), following
        if max(abs(step), 1.0) * safe_norm(direction) > _SINGULAR:
            break
        solution += step * direction
        residual -= step * image
    return None
