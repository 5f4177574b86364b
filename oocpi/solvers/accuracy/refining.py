"""More digits for the pairs of a graded matrix, whose search stopped at the rounding of the largest entries."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import Pairs, Run, Unwanted
from ...linalg.algebra import Algebra
from ...linalg.sets import ResidentVectors
from ...operators.protocols import Operator, rounding_floor
from ..criterion import Criterion
from ..davidson.basis import Basis
from ..davidson.search import Davidson
from ..verification.bounds import Bound
from ..verification.lanczos import BoundTest, VerifyingLanczos
from ..verification.prover import scaled_basis
from .bounds import FOUR_DIGITS, safe_norm
from .grading import CappedOperator, Grading, solve_stiff
from .measuring import measure
from .products import Products, Work
from .state import Assessment

# A further search must promise, and a round of one deliver, this factor.
GAIN = 8
# The stiff rows' own eigenvalues come to lie near the cap, which must be this far above the wanted ones.
_HEADROOM = 100
# If the scaled stiff rows have an inverse of more than this, they hide a soft mode, which a cap would distort.
_MOST_INVERSE = 1e3
_MOST_RELAXATIONS = 24
# Overlaps up to this are left alone, since removing them costs passes.
_ORTHOGONAL = 1e-10
# A vector with less than this beside the others is one of them.
_DUPLICATE = 1e-4


@dataclass(frozen=True)
class _Preconditioned:
    """Davidson's directions. Divided by the scales, they stay as small on the stiff rows as the eigenvectors are."""

    factors: Floats

    def extend(self, search: Davidson) -> None:
        directions = search.basis.spare(search.pending)[0]
        directions *= self.factors
        for direction in directions:
            direction /= safe_norm(direction) or 1.0
        search.take(search.pending)


@dataclass(frozen=True)
class Refiner:
    """Each method improves `assessment` in index, a whole pair at a time, so that it may be stopped at any pass."""

    operator: Operator
    products: Products
    criterion: Criterion
    grading: Grading
    assessment: Assessment

    def best_cap(self, index: int) -> float | None:
        """The cap that balances its distortion of this pair against the rounding that is left, if that is a gain."""
        assessment, scales = self.assessment, self.grading.scales
        value, error = abs(float(assessment.values[index])), float(assessment.errors[index])
        # No eigenvalue lies in a wide gap between the scales, unless the stiff rows hide a soft mode.
        soft = float(scales.max(where=scales <= _HEADROOM * (value + error), initial=scales.min()))
        level = min(value + error, len(scales) * soft)
        if self.seeks_soft_end:
            # The softest rows have as many eigenvalues, none above the sum of their diagonal (Cauchy).
            level = min(level, float(np.partition(scales, index)[: index + 1].sum()))
        least = max(_HEADROOM * level, soft)
        if GAIN * least > scales.max():
            return None
        if error > value:
            # Such a vector says nothing of the true one's energy.
            return least if GAIN * self.criterion.resolution(least) < error else None
        caps = np.geomspace(least, scales.max(), 2 + int(math.log2(scales.max()) - math.log2(least)))
        costs = level * (self.grading.energy_beyond(assessment.vectors[index], caps) / caps)
        costs += self.criterion.resolution(1.0) * caps
        return float(caps[costs.argmin()]) if GAIN * costs.min() < assessment.enclosures[index] else None

    def solve_capped(self, cap: float, begin: Callable[[Operator], Run]) -> Work[None]:
        """Solve the capped matrix afresh, and take those of its pairs that are better."""
        factors = self.grading.factors(cap)
        stiff = factors * (self.grading.scales > cap)
        load = self.products.random_factors(len(stiff)) * (stiff > 0)
        solution = yield from solve_stiff(self.products, stiff, 0.0, load)
        if solution is None or np.linalg.norm(solution) > _MOST_INVERSE * np.linalg.norm(load):
            return
        del load, solution, stiff
        run = begin(CappedOperator(self.operator, factors))
        while run.status is None:
            run.advance()
            yield
        pairs, is_verified = run.conclude(0), run.status.name == "converged"
        del run
        if is_verified:
            yield from self._take_capped(pairs, cap, factors)

    def _take_capped(self, pairs: Pairs, cap: float, factors: Floats) -> Work[None]:
        """Added mass moves every eigenvalue towards zero, and a Rayleigh quotient errs the other way or far less."""
        assessment, capped = self.assessment, Assessment.of(pairs, self.criterion)
        errors, stiff = capped.errors, factors * (self.grading.scales > cap)
        for index in np.flatnonzero(assessment.is_short & (_HEADROOM / GAIN * np.abs(capped.values) < 1)).tolist():
            vector, value = capped.vectors[index] * factors, cap * float(capped.values[index])
            vector /= safe_norm(vector)
            yield from self._relax(vector, value, stiff)
            found = yield from measure(self.products, vector)
            enclosure = cap * float(errors[index]) + 2 * abs(found.value - value) + found.rounding
            if enclosure < assessment.errors[index] or (
                enclosure < assessment.enclosures[index] and found.residual < assessment.residuals[index]
            ):
                assessment.vectors[index] = vector
                assessment.note(index, found, enclosure)
                if index == self.criterion.count - 1:
                    assessment.unwanted = dataclasses.replace(assessment.unwanted, has_tie=capped.unwanted.has_tie)

    def _relax(self, vector: Floats, value: float, stiff: Floats) -> Work[None]:
        """Solve for the vector's entries on the stiff rows, which magnify the least error into a huge residual."""
        before = math.inf
        for _ in range(_MOST_RELAXATIONS):
            residual = (yield from self.products.of_one(vector)) - value * vector
            size = safe_norm(residual * (stiff > 0))
            if GAIN * size > min(before, safe_norm(residual * (stiff == 0))) and GAIN * size > before:
                break
            correction = yield from solve_stiff(self.products, stiff, value, residual * stiff)
            if correction is None or not size:
                break
            vector -= stiff * correction
            before = size
        vector /= safe_norm(vector)

    def orthogonalise(self) -> Work[None]:
        """Pairs from different searches overlap by their residuals over their gap. The worse of two gives way."""
        assessment = self.assessment
        vectors, order, errors = assessment.vectors, np.argsort(assessment.residuals), assessment.errors
        for rank, index in enumerate(order.tolist()):
            overlaps = np.zeros(len(order))
            overlaps[order[:rank]] = (vectors @ vectors[index])[order[:rank]]
            overlaps[np.abs(overlaps) <= _ORTHOGONAL] = 0
            if overlaps.any():
                vector = vectors[index] - overlaps @ vectors
                if safe_norm(vector) < _DUPLICATE:
                    # Two searches found one vector. Any other stands in, and its enclosure grows to suit.
                    vector = self.products.random_factors(len(vector))
                    for other in order[:rank]:
                        vector -= (vectors[other] @ vector) * vectors[other]
                vector /= safe_norm(vector)
                found = yield from measure(self.products, vector)
                vectors[index] = vector
                assessment.note(index, found, errors[index] + abs(found.value - assessment.values[index]))

    @property
    def seeks_soft_end(self) -> bool:
        """Whether the stiff rows lie at the other end of the spectrum from the wanted values."""
        return {"SA": 1, "LA": -1}.get(self.criterion.which) == self.grading.diagonal_sign

    @property
    def may_polish(self) -> bool:
        assessment = self.assessment
        reachable = np.maximum(GAIN * assessment.floors, 2 * assessment.tolerance * np.abs(assessment.values))
        return self.seeks_soft_end and bool((assessment.is_short & (assessment.residuals > reachable)).any())

    def polish(self, capacity: int, most_steps: int) -> Work[None]:
        """Davidson's method from the pairs in hand. Its basis stays soft, so its rounding is that of the pairs."""
        assessment, (count, rows) = self.assessment, self.assessment.vectors.shape
        # The search squares its norms, so it works in the unit of the softest scale that matters.
        cap = max(float(np.abs(assessment.values).max()), float(self.grading.scales.min()))
        factors = np.full(rows, cap**-0.5)
        absolute_tolerance = np.where(assessment.is_short, assessment.floors, 2 * assessment.residuals) / cap
        search = Davidson(
            _Batched(CappedOperator(self.operator, factors), self.products.width),
            dataclasses.replace(self.criterion, absolute_tolerance=absolute_tolerance),
            Basis(capacity, rows, Algebra()),
            _Preconditioned(cap / np.maximum(self.grading.scales, cap)),
            seed=lambda vectors: None,
            width=count,
            norm=0.0,
        )
        search.basis.spare(count)[0][:] = assessment.vectors
        search.state.unmultiplied = count
        while not (search.is_done or search.is_stalled) and search.state.steps < most_steps:
            search.advance()
            yield
        vectors = search.conclude(0).vectors
        del search
        found = []
        for vector in vectors:
            found.append((yield from measure(self.products, vector)))
        limits = np.maximum(assessment.tolerance * np.abs(assessment.values), cap * absolute_tolerance)
        if (np.array([each.residual for each in found]) / limits).max() < (assessment.residuals / limits).max():
            errors, assessment.vectors = assessment.errors, vectors
            for index, each in enumerate(found):
                assessment.note(index, each, errors[index] + abs(each.value - assessment.values[index]))

    def show_gap(self, end: int) -> Work[None]:
        """Show that no other eigenvalue lies just past the last, so that errors go as the squares of residuals."""
        assessment, (count, rows) = self.assessment, self.assessment.vectors.shape
        last, size = float((end * assessment.values).min()), math.hypot(*assessment.residuals[assessment.is_imprecise])
        noise = rounding_floor(assessment.norm) if not self.seeks_soft_end else float(assessment.floors[-1])
        cut = last - max(GAIN * max(noise, size), GAIN * size * (size / (FOUR_DIGITS * abs(last) or math.inf)))
        unit = max(abs(cut), float(self.grading.scales.min())) if self.seeks_soft_end else assessment.norm
        found, scaling, algebra = ResidentVectors(assessment.vectors, Algebra()), None, Algebra()
        if self.seeks_soft_end:
            scaling = self.grading.factors(unit) * math.sqrt(unit)
            found = scaled_basis(found, count, scaling, algebra)
        test = BoundTest.of(Bound(end, count, cut), cut / unit, 1)
        lanczos_run = VerifyingLanczos(found, count, [test], rows, algebra, scaling, keeps_missed=False)
        lanczos_run.begin(self.products.rng)
        while not lanczos_run.is_over:
            lanczos_run.absorb((yield from self.products.of(lanczos_run.directions())) / unit)
        if not lanczos_run.failed:
            assessment.unwanted = Unwanted(high=cut, has_tie=False) if end > 0 else Unwanted(low=-cut, has_tie=False)
            # With nothing else beyond the cut, the residuals alone enclose the values (Kahan).
            by_residuals = math.hypot(*assessment.residuals) + assessment.roundings
            assessment.enclosures = np.minimum(assessment.enclosures, by_residuals)


@dataclass(frozen=True)
class _Batched:
    """An operator that is never given more vectors at once than the plan has memory for."""

    operator: Operator
    width: int

    def product(self, x: Floats, out: Floats) -> None:
        for first in range(0, len(x), self.width):
            self.operator.product(x[first : first + self.width], out[first : first + self.width])
