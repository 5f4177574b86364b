"""Bounds on the errors of singular values, and which of them are zero."""

import itertools
import math
import threading
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Floats
from ...engine.runs import Unwanted
from ...matrix.panels import DensePanel, SparsePanel
from ...operators.gram.standardisation import Standardisation, StandardisedPanel, inverse
from ...operators.protocols import EPSILON
from ..accuracy.bounds import FINE_ENOUGH, FOUR_DIGITS, are_imprecise, ranked_after, tightened
from ..accuracy.products import random_factors
from .triplets import Passes, Triplets

# Roundings of the norm by which a value from a QR factorisation and a small SVD may err.
_ROUNDINGS = 16
# Fewer are allowed of a sum of the terms' sizes, which already takes all errors to have one sign.
_MEASURED_ROUNDINGS = 2
# A search that could tell a value from one this share away has found it in its right rank, or one as good.
_RANKED = 0.05
# Rows and columns of Z that are sampled for their sizes.
_SAMPLE = 2**12
# Two large terms may cancel under one choice of signs, but hardly under this many.
SIGN_SAMPLES = 3
# The ratio within which values are of like size.
_ALIKE = 8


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
    is_complete = len(values) == triplets.long.rows
    if is_complete:
        # With a value for each line, ZZᵀ lacks only the squares of the residuals.
        resolutions = np.minimum(resolutions, float(triplets.outside @ triplets.outside))
    ranked = resolutions / np.maximum(np.maximum(values, np.sqrt(resolutions)), 1e-300)
    norms = np.maximum(searched.norms, values) if triplets.keeps_grading else np.full(len(values), norm)
    # Sums along the major axis err by a share of the value itself.
    rounding = _ROUNDINGS * EPSILON * norms + floor * (values / (norm or 1.0))
    enclosures = np.maximum(ranked, triplets.outside * (ranked > 0) * (not is_complete)) + rounding
    is_at_floor = (floor > FINE_ENOUGH * values) & (ranked <= _RANKED * values) & (triplets.errors <= floor)
    is_at_floor &= (resolutions <= floor * norm) & (not is_complete)
    enclosures = np.where(is_at_floor & (ranked > FOUR_DIGITS**2 * values), triplets.outside + rounding, enclosures)
    low, high = (math.sqrt(max(end, 0.0)) for end in (searched.unwanted.low, searched.unwanted.high))
    if not searched.is_verified:
        return enclosures
    unwanted = ranked_after(Unwanted(low, high), "LA", values, enclosures)
    return tightened(values, triplets.outside, enclosures, rounding, unwanted)


def measured_norms(passes: Passes, triplets: Triplets, rng: np.random.Generator) -> Floats:
    """`Searched.norms` from |u|ᵀ |Z| |v|, which is what rounding acts on. Products with random signs show it.

    Values of like size share theirs, since their vectors were mixed.
    """
    values, lock = triplets.values, threading.Lock()
    sums = np.zeros((SIGN_SAMPLES, len(values)))
    for sample, group in itertools.product(sums, list(triplets.short.groups(passes.batch))):

        def add(part: StandardisedPanel, image: Floats, sample: Floats = sample, group: slice = group) -> Floats:
            terms = image * triplets.long.read(part.start, part.stop, group)
            with lock:
                sample[group] += np.abs(terms, out=terms).sum(axis=0)
            return image

        vectors = triplets.short.vectors(group).copy()
        for vector in vectors:
            vector *= random_factors(rng, len(vector))
        passes.products.sweep(vectors, add, None)
        del vectors, vector
    return np.array([sums[:, values <= _ALIKE * value].max() for value in values]) * _MEASURED_ROUNDINGS / _ROUNDINGS


class _Sizes:
    """The `count` largest of many numbers, and a sample of them all."""

    def __init__(self, count: int) -> None:
        self._largest, self._samples = np.zeros(count), list[Floats]()

    def add(self, numbers: Floats, sample: int) -> None:
        self._samples.append(np.abs(numbers[:: 1 + len(numbers) // sample]))
        for start in range(0, len(numbers), _SAMPLE):
            both = np.append(self._largest, np.abs(numbers[start : start + _SAMPLE]))
            self._largest = np.sort(both)[-len(self._largest) :]

    def scales(self) -> Floats:
        """For each rank, the number of that rank or the lower quartile, whichever is less. Zeros do not count."""
        samples = np.concatenate([np.zeros(0), *self._samples])
        quartile = np.quantile(samples[samples > 0], 0.25) if samples.any() else math.inf
        return np.minimum(np.where(self._largest > 0, self._largest, math.inf)[::-1], quartile)


def small_scales(
    passes: Passes, standardisation: Standardisation, width: int, count: int, rng: np.random.Generator
) -> Floats:
    """For each of `count` values, about the norm of the smaller rows and columns that it may belong to. One pass.

    A value counts as zero only if its error is small beside this. Otherwise it may just be swamped by a huge column.
    Samples are taken before they are centred, since one huge sample gives all the others its own size.
    """
    seed, lock = int(rng.integers(2**32)), threading.Lock()
    long, short, random_vector = _Sizes(count), _Sizes(count), rng.standard_normal((1, width))
    by_features = standardisation.centre and standardisation.founders is None
    uncentred = np.zeros(width) if by_features and standardisation.features_are_major else random_vector[0]
    if standardisation.scale and not standardisation.features_are_major and standardisation.deviation is not None:
        uncentred = random_vector[0] * inverse(standardisation.deviation)

    def between(part: StandardisedPanel, image: Floats) -> Floats:
        weights, sizes = np.random.default_rng([seed, part.start]).standard_normal(image.shape), image[:, 0]
        with lock:
            if by_features and standardisation.features_are_major:
                factors = inverse(part.statistics.deviation) if standardisation.scale and part.statistics else 1.0
                uncentred[:] += _stored_product(part, weights[:, 0] * factors, "ij,i->j")
            elif by_features:
                sizes = _stored_product(part, uncentred, "ij,j->i")
            long.add(sizes, 64)
        return weights

    passes.products.sweep(random_vector, between, minor_sums := np.empty((1, width)))
    short.add(uncentred if by_features and standardisation.features_are_major else minor_sums[0], _SAMPLE)
    return np.minimum(long.scales(), short.scales())


def _stored_product(part: StandardisedPanel, vector: Floats, subscripts: str) -> Floats:
    """It makes no copy of entries that are stored in fewer bits."""
    if isinstance(part.stored, DensePanel):
        return np.einsum(subscripts, part.stored.values, vector)
    assert isinstance(part.stored, SparsePanel)
    return part.stored.to_scipy() @ vector if subscripts.endswith("i") else vector @ part.stored.to_scipy()
