"""Bounds on the errors of singular values, and which of them are zero."""

import math
from dataclasses import dataclass

import numpy as np

from ...engine.runs import Unwanted
from ...operators.gram.standard import Part
from ...operators.protocols import EPSILON
from ...storage.common.arrays import Array, Floats
from ..accuracy.bounds import FINE_ENOUGH, FOUR_DIGITS, are_imprecise, ranked_after, tightened
from .triplets import Passes, Triplets

# Roundings of the norm by which a value from a QR factorisation and a small SVD may err.
_ROUNDINGS = 16
# A search that could tell a value from one this share away has found it in its right rank, or one as good.
_RANKED = 0.05
# Lines and columns that are sampled for their sizes.
_SAMPLE = 2**12


@dataclass
class Searched:
    """What the searches on Gram matrices have shown, with a number for each vector.

    The square of each value is within its `resolutions` of the wanted one. `norms` are those of the part of Z whose
    rounding reaches it, which is less than all of Z where a few rows or columns are far larger than the rest.
    `unwanted` is about the squares too. With `is_verified`, the values are known to be the largest.
    """

    resolutions: Floats
    norms: Floats
    unwanted: Unwanted
    is_verified: bool


@dataclass(frozen=True)
class Errors:
    """Absolute `bounds`, and the values that are zero to rounding."""

    bounds: Floats
    is_zero: Array

    def are_imprecise(self, values: Floats, tolerance: float) -> Array:
        return are_imprecise(values, self.bounds, max(tolerance, FINE_ENOUGH)) & ~self.is_zero


def error_bounds(triplets: Triplets, searched: Searched, norm: float, floor: float) -> Floats:
    """`floor` is the residual that rounding can leave in a matrix of this `norm`."""
    values, width = triplets.values, triplets.short.rows
    # In the whole space there is nothing to miss.
    resolutions = searched.resolutions * (len(values) < width)
    ranked = resolutions / np.maximum(np.maximum(values, np.sqrt(resolutions)), 1e-300)
    norms = np.maximum(searched.norms, values) if triplets.keeps_grading else np.full(len(values), norm)
    # Sums over the lines err by a share of the value itself.
    rounding = _ROUNDINGS * EPSILON * norms + floor * (values / (norm or 1.0))
    enclosures = np.maximum(ranked, triplets.outside * (ranked > 0)) + rounding
    is_at_floor = (floor > FINE_ENOUGH * values) & (ranked <= _RANKED * values) & (triplets.errors <= floor)
    is_at_floor &= resolutions <= floor * norm
    enclosures = np.where(is_at_floor & (ranked > FOUR_DIGITS**2 * values), triplets.outside + rounding, enclosures)
    low, high = (math.sqrt(max(end, 0.0)) for end in (searched.unwanted.low, searched.unwanted.high))
    if not searched.is_verified:
        return enclosures
    unwanted = ranked_after(Unwanted(low, high), "LA", values, enclosures)
    return tightened(values, triplets.outside, enclosures, rounding, unwanted)


def small_scale(passes: Passes, width: int, rng: np.random.Generator) -> float:
    """About the norm of Z's smaller rows and columns: the lower quartile of those that are not zero. One pass.

    A value counts as zero only if its error is small beside this. Otherwise it may just be swamped by a huge column.
    """
    seed, samples = int(rng.integers(2**32)), list[Floats]()

    def between(part: Part, lines: Floats) -> Floats:
        samples.append(np.abs(lines[:: 1 + len(lines) // 64, 0]))
        return np.random.default_rng([seed, part.start]).standard_normal(lines.shape)

    passes.products.sweep(rng.standard_normal((1, width)), between, columns := np.empty((1, width)))
    sides = np.concatenate(samples), np.abs(columns[0, :: 1 + width // _SAMPLE])
    return min(float(np.quantile(side[side > 0], 0.25)) if side.any() else math.inf for side in sides)
