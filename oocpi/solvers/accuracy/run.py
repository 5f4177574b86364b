"""The run that follows a search whose pairs stopped at the rounding of the matrix's norm, short of the tolerance."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, bytes_of
from ...core.mapped import fetch, is_mapped
from ...engine.runs import CONVERGED, Estimate, Pairs, Run, Status
from ...operators.protocols import Operator, rounding_floor
from ...planning.protocols import Configuration, total
from ..criterion import ENDS, Criterion
from ..default.configuration import DefaultConfiguration
from ..default.solver import DefaultSolver
from ..spectrum import best_first, random_stream
from .bounds import FOUR_DIGITS, in_words, known_digits
from .grading import Grading, find_grading, usual_scale
from .measuring import measure
from .products import Products, Work
from .refining import GAIN, Refiner
from .state import Assessment

_STREAM = 13
# Vectors that measuring and relaxing hold beside the pairs, and the most that they multiply at once.
_WORK_VECTORS, _MOST_WIDTH = 12, 4
# A cap gains about ten digits, so this many cross the whole range of a float.
_MOST_CAPS = 64
# The relative error below which a value is sure enough of its rank.
_FOR_POLISH = 1e-5
_LEAST_POLISH = 400
# Rows this much stiffer than a vector's own are named as the cause.
_GRADED = 1e4


@dataclass(frozen=True)
class Resources:
    """`solver` and its `configuration` are those of the search, whose `memory` in bytes is free again.

    The paper's methods have no solver here, and their pairs are only measured.
    """

    solver: DefaultSolver | None
    configuration: Configuration
    memory: int


class AccuracyRun:
    """It measures the pairs, refines those that can gain, and judges them. A checkpoint does not cover it."""

    why_stagnant = ""

    def __init__(
        self,
        operator: Operator,
        criterion: Criterion,
        assessment: Assessment,
        resources: Resources,
        steps: int,
        known: int = 0,
    ) -> None:
        """`known` pairs come before these in the answer."""
        self._known = known
        self._operator, self._criterion, self._assessment, self._resources = operator, criterion, assessment, resources
        count, self._rows = assessment.vectors.shape
        # The vectors that fit beside the pairs themselves and the work on one of them.
        self._spare = resources.memory // bytes_of(self._rows) - count - _WORK_VECTORS
        width = min(resources.configuration.width, _MOST_WIDTH) if self._spare >= 3 * _MOST_WIDTH else 1
        self._products = Products(operator, width, random_stream(0, _STREAM), assessment.norm)
        self._grading: Grading | None = None
        self._usual = math.inf
        self._work, self._is_searching, self._lacks_memory = self._steps(), False, False
        self.steps = steps
        self.status: Status | None = None

    @property
    def estimate(self) -> Estimate:
        pairs, count = self._assessment.pairs(), self._criterion.count
        done = count - int(self._assessment.is_short.sum())
        return Estimate(float(pairs.values[0]), float(pairs.residuals.max()), True, done, count)

    def cost(self) -> float:
        """Like verification, measuring goes on past a limit."""
        return float(self._is_searching)

    def advance(self) -> None:
        try:
            next(self._work)
            self.steps += self._is_searching
        except StopIteration:
            self.status = self._judged() or CONVERGED

    def current(self) -> Floats:
        return fetch(self._assessment.vectors[0]).copy()

    def conclude(self, passes_left: float) -> Pairs:
        self._work.close()
        assessment = self._assessment
        if self.status is None and self._grading and not assessment.is_imprecise.any():
            self.status = CONVERGED
        if not is_mapped(assessment.vectors):
            assessment.sort(best_first(assessment.values, self._criterion.which, 2 * assessment.errors))
        return assessment.pairs()

    def _steps(self) -> Work[None]:
        assessment = self._assessment
        self._grading = grading = yield from find_grading(self._operator, self._products, assessment.norm)
        self._usual = usual_scale(self._operator, grading)
        self._find_zeros(grading)
        errors = assessment.errors
        for index in np.flatnonzero(assessment.needs_measuring).tolist():
            found = yield from measure(self._products, fetch(assessment.vectors[index]))
            assessment.note(index, found, errors[index] + abs(found.value - assessment.values[index]))
        self._find_zeros(grading)
        self._is_searching = True
        if assessment.is_short.any() and self._resources.solver:
            self._lacks_memory = is_mapped(assessment.vectors) or self._spare < 0
            if not self._lacks_memory:
                yield from self._refine(Refiner(self._operator, self._products, self._criterion, grading, assessment))

    def _find_zeros(self, grading: Grading) -> None:
        """Zero is judged by the rows on which a vector lies, so that stiffer ones elsewhere cannot excuse a value.

        Its error must also be small beside most rows, or it could be any of their eigenvalues.
        """
        assessment = self._assessment
        for index in np.flatnonzero(assessment.is_short).tolist():
            scale = grading.seen_by(fetch(assessment.vectors[index]))
            level = rounding_floor(min(assessment.norm, GAIN * grading.terms * scale))
            is_measured = assessment.roundings[index] != assessment.floors[index]
            assessment.zero_levels[index] = max(level, GAIN * assessment.roundings[index] * is_measured)
            assessment.zero_errors[index] = FOUR_DIGITS * min(scale, self._usual)

    def _refine(self, refiner: Refiner) -> Work[None]:
        assessment, count = self._assessment, self._criterion.count
        # A polish is cheaper than a cap, and distorts nothing, so it is left the pairs that have some digits.
        is_done = refiner.seeks_soft_end & (assessment.errors < _FOR_POLISH * np.abs(assessment.values))
        for _ in range(_MOST_CAPS):
            if not (is_open := assessment.is_short & ~is_done).any():
                break
            # The largest first, since its cap serves the smaller ones too.
            index = int(np.argmax(np.where(is_open, np.abs(assessment.values) + assessment.errors, -1)))
            before = assessment.enclosures[index]
            is_unsure = before > assessment.tolerance * abs(assessment.values[index])
            cap = refiner.best_cap(index) if is_unsure or not refiner.seeks_soft_end else None
            if cap and (configuration := self._configuration()):
                yield from refiner.solve_capped(cap, lambda capped: self._begin(capped, configuration))
                self._find_zeros(refiner.grading)
            is_done[index] = GAIN * assessment.enclosures[index] > before
        # A polish needs independent vectors to start from.
        yield from refiner.orthogonalise()
        self._find_zeros(refiner.grading)
        # A basis and its products, with space for the step before.
        capacity = min(6 * count + 20, (self._spare - count) // 2)
        # A polish that takes longer than all the work before it is not worth its digits.
        last_step = self.steps + max(self.steps, _LEAST_POLISH)
        while refiner.may_polish and capacity >= 3 * count and self.steps < last_step:
            before = assessment.residuals[assessment.is_short].max()
            yield from refiner.polish(capacity, last_step - self.steps)
            self._find_zeros(refiner.grading)
            if GAIN * assessment.residuals[assessment.is_short].max(initial=0.0) > before:
                break
        self._lacks_memory |= refiner.may_polish and capacity < 3 * count
        ends = ENDS[self._criterion.which]
        if assessment.is_imprecise.any() and len(ends) == 1 and count < self._rows and self._spare >= count:
            is_within_reach = assessment.roundings < FOUR_DIGITS * np.abs(assessment.values)
            if is_within_reach[assessment.is_imprecise].all():
                yield from refiner.show_gap(ends[0])

    def _configuration(self) -> Configuration | None:
        """The search's own, or the least, if they fit beside the pairs in hand."""
        solver, first = self._solver(), self._resources.configuration
        memory_model = solver.memory_model(self._rows, None)
        own = DefaultConfiguration.of(first).for_derived_matrix()
        for configuration in (own, dataclasses.replace(memory_model.least_resident(), threads=first.threads)):
            # Beside the pairs stand the scales, the factors, and a scaled copy of each product's vectors.
            held = bytes_of(self._rows * (self._criterion.count + 2 + configuration.width))
            if total(memory_model.buffers(configuration)) + held <= self._resources.memory:
                return configuration
        self._lacks_memory = True
        return None

    def _solver(self) -> DefaultSolver:
        solver = self._resources.solver
        assert solver
        return dataclasses.replace(solver, problem=solver.problem.cold())

    def _begin(self, capped: Operator, configuration: Configuration) -> Run:
        return self._solver().begin(configuration, capped, None)

    def _judged(self) -> Status | None:
        """The failure, if rounding has left a value with too few digits."""
        assessment, grading = self._assessment, self._grading
        assert grading
        if not assessment.is_imprecise.any():
            return None
        index = int(np.argmax(assessment.is_imprecise))
        digits = in_words(int(known_digits(assessment.values, assessment.errors)[index]))
        ratio = float(grading.scales.max()) / min(grading.seen_by(fetch(assessment.vectors[index])), self._usual)
        if ratio > _GRADED:
            cause = (
                f"some rows are {ratio:.0e} times as large as those that its vector lies on, as with penalty terms or "
                "mixed units, and their rounding swamps it. Remove or rescale those rows"
            )
            if self._lacks_memory or not self._resources.solver:
                cause += ", or " + ("raise --memory" if self._lacks_memory else "use --method davidson")
                cause += " so that the run can work around them"
        else:
            share = (abs(assessment.values[index]) + assessment.errors[index]) / (assessment.norm or math.inf)
            cause = (
                f"it is at most {share:.0e} of the matrix's norm, which is near the rounding of a 64-bit float. "
                "Ask only for larger values, or pose the problem so that it is better conditioned"
            )
        return Status("imprecise", f"eigenvalue {self._known + index + 1} has {digits}: {cause}")
