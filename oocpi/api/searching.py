"""The stages of a decomposition: a search on a Gram matrix, the triplets, and more searches for small values."""

import dataclasses
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..core.errors import BudgetError
from ..core.events import Note
from ..core.sizes import ceil_div
from ..engine.checkpoint import Checkpoint
from ..engine.loop import Engine
from ..engine.runs import CONVERGED, STALLED, Pairs, Run, Status, Unwanted
from ..linalg.disk_array import DiskArray
from ..operators.gram.moments import REMOTE
from ..operators.gram.sides import LongSide, ShortSide, nominal_bounds
from ..operators.gram.standardisation import StandardisedPanel
from ..operators.protocols import EPSILON, Scale
from ..planning.protocols import Configuration
from ..planning.resources import release_memory
from ..solvers.accuracy.bounds import FOUR_DIGITS, are_imprecise
from ..solvers.criterion import Criterion
from ..solvers.default.solver import DavidsonSolver
from ..solvers.partial.solver import PartialSolver
from ..solvers.problem import Problem
from ..solvers.protocol import Solver
from ..solvers.spectrum import random_stream
from ..solvers.start import Start
from ..solvers.svd.errors import SIGN_SAMPLES, Errors, Searched, error_bounds, measured_norms, small_scales
from ..solvers.svd.formed import FormedRun, RefiningSolver
from ..solvers.svd.refinement import RoundingLevel, refine
from ..solvers.svd.triplets import Triplets, find_triplets
from ..sources.data import DataMatrix
from ..sources.gram import GRAM_BOUNDS
from ..sources.gram_plan import DataAllocation, data_layout
from ..sources.gram_protocol import OpenData
from .options import SvdOptions

# The search aims a little below the tolerance, since the last pass rounds otherwise than it does.
_AIM = 0.97
_FILL_STREAM = 11
_MEAN_ROUNDINGS = 32


class _OutOfPasses(Exception):
    """The limit has come, in work that follows the first search and is not verification of it."""


@dataclass(frozen=True)
class Found:
    """`values` are in the units of Z. A search that was interrupted in its first pass has no `triplets`.

    `statistics` are the means and deviations of lines that are features.
    """

    values: Floats
    triplets: Triplets | None
    accuracy: RoundingLevel | None
    errors: Errors | None
    statistics: tuple[DiskArray, DiskArray] | None
    status: Status


def solver_for(options: SvdOptions, start: Start | None = None) -> Solver:
    problem = Problem(k=options.k, which=options.which, tol=_AIM * options.tol, seed=options.seed, start=start)
    if options.rule is None:
        return DavidsonSolver(problem, options.chosen_limit, options.scratch)
    return PartialSolver(problem, options, options.rule, fixed_steps=options.steps is not None)


def plan_search(subject: DataMatrix, options: SvdOptions, saved: Configuration | None) -> DataAllocation:
    dimensions, start = subject.source.dimensions, options.start
    if start is not None:
        start.require_shape(start.shape[0] if start.shape[0] in subject.shape else subject.shape[1], options.k)
    solver = solver_for(options, start)
    memory_model = solver.memory_model(dimensions.lines if solver.is_sampled else dimensions.width, GRAM_BOUNDS)
    refining = None if options.rule else _refiner(options, options.k, None).memory_model(dimensions.width, GRAM_BOUNDS)
    return data_layout(subject.source, memory_model, refining, options.k, options.may_form, subject.request, saved)


def _refiner(options: SvdOptions, count: int, start: Start | None) -> RefiningSolver:
    problem = Problem(k=count, which="LA", tol=0, seed=options.seed, start=start)
    return RefiningSolver(DavidsonSolver(problem, None, options.scratch), options.k if options.may_form else 0)


def _as_start(vectors: DiskArray, numbers: Sequence[int]) -> Start:
    return Start((vectors.rows, len(numbers)), lambda n: vectors.vectors(slice(numbers[n], numbers[n] + 1)))


class Decomposer:
    def __init__(
        self, subject: DataMatrix, options: SvdOptions, planned: DataAllocation, opened: OpenData, engine: Engine
    ) -> None:
        self._subject, self._options, self._planned = subject, options, planned
        self._opened, self._engine, self._dimensions = opened, engine, subject.source.dimensions
        self._passes = planned.final_pass.passes(opened.passing, options.scratch)
        bounds = nominal_bounds(self._dimensions.width, len(opened.factor.bounds) - 1)
        self._gram = ShortSide(opened.factor.gram, bounds, opened.spectral_bounds)
        self._rng = random_stream(options.seed, _FILL_STREAM)
        self._statistics: tuple[DiskArray, DiskArray] | None = None
        self._small_scales: Floats | None = None
        self.steps = 0
        # What the means of lines lack of the exact ones, if that matters.
        self.remainders: DiskArray | None = None

    def run(self, checkpoint: Checkpoint | None) -> Found:
        options, run = self._options, self._begin()
        if checkpoint and checkpoint.resume(run, self._engine.counters):
            options.listener(Note(f"resuming from step {run.steps} of {checkpoint.path}"))
        with self._engine.deferring_signals():
            pairs, status = self._drive(run, checkpoint)
            del run
            if status.name == "interrupted" and np.isnan(pairs.values).all():
                return Found(pairs.values, None, None, None, None, status)
            self._release()
            vectors = self._passes.new_long() if options.is_sampled else self._passes.new_short()
            vectors.take(pairs.vectors)
            unwanted = pairs.unwanted
            del pairs
            if options.is_sampled:
                vectors = self._passes.backward(vectors, self._passes.new_short())
            return self._finish(vectors, unwanted, status)

    def _finish(self, vectors: DiskArray, unwanted: Unwanted, status: Status) -> Found:
        """From the search's vectors to triplets, with more searches if their values are too small for one."""
        options, triplets = self._options, self._triplets(vectors)
        accuracy = RoundingLevel(max(float(triplets.values[0]), self._opened.hidden), self._dimensions.lines)
        searched = self._searched(triplets, accuracy, unwanted, status)
        errors = self._errors(triplets, searched, accuracy)
        may_refine = options.rule is None and options.which == "LA" and status.name in ("converged", "stalled")
        is_settled = status.name == "converged" and accuracy.meets(triplets, options.tol)
        is_settled &= accuracy.is_clear(triplets) and not errors.are_imprecise(triplets.values, options.tol).any()
        if may_refine and accuracy.norm and not is_settled:
            if self._engine.passes_left < self._reserve + 1:
                status = Status("limit", "--max-passes leaves no room to refine the small values; raise it")
            else:
                done = accuracy.exact_count(triplets) if status.name == "converged" else 0
                level = max(float(triplets.values[done]), accuracy.blur(accuracy.norm))
                del triplets
                gram = dataclasses.replace(self._gram, multiply=self._multiply_within_limit)
                try:
                    status = refine(gram, vectors, done, level, accuracy, self._search, self._rng, searched)
                except _OutOfPasses:
                    status = Status("limit", "it reached --max-passes while refining the small values; raise it")
                self._release()
                triplets = self._triplets(vectors)
                errors = self._measured_errors(triplets, searched, accuracy)
                if status.name == "stalled" and accuracy.meets(triplets, options.tol):
                    # The bounds are then the judge, if they say why it stalled or leave no value to miss.
                    is_swamped = errors.are_imprecise(triplets.values, options.tol).any()
                    status = CONVERGED if is_swamped or options.k == min(self._subject.shape) else status
        if status.name == "converged" and not accuracy.meets(triplets, options.tol):
            status = STALLED
        if status.name == "converged" and errors.are_imprecise(triplets.values, options.tol).any():
            status = Status("imprecise")
        return Found(triplets.values, triplets, accuracy, errors, self._statistics, status)

    def _searched(self, triplets: Triplets, accuracy: RoundingLevel, unwanted: Unwanted, status: Status) -> Searched:
        """An unfinished search vouches for no rank, and its residuals alone bound the errors."""
        values, criterion = triplets.values, Criterion(self._options.k, "LA", self._options.tol)
        resolutions = np.full(len(values), accuracy.norm * accuracy.floor)
        if not self._planned.is_formed:
            resolutions = np.maximum(criterion.tolerance * values**2, criterion.resolution(1.0) * accuracy.norm**2)
        if status.name != "converged":
            resolutions, unwanted = triplets.errors * np.maximum(values, triplets.errors), Unwanted()
        is_verified = status.name == "converged" and self._options.which == "LA"
        return Searched(resolutions, np.full(len(values), accuracy.norm), unwanted, is_verified)

    def _measured_errors(self, triplets: Triplets, searched: Searched, accuracy: RoundingLevel) -> Errors:
        """Before a value is given up as imprecise, its own rounding is measured, which is often far less."""
        errors = self._errors(triplets, searched, accuracy)
        is_imprecise = errors.are_imprecise(triplets.values, self._options.tol)
        cost = SIGN_SAMPLES * ceil_div(self._options.k, self._passes.batch)
        if not (is_imprecise.any() and triplets.keeps_grading and self._engine.passes_left >= cost):
            return errors
        norms = measured_norms(self._passes, triplets, self._rng)
        if self._opened.hidden:
            # Means that are taken off after the product are rounded there, unseen by the signs.
            norms += self._means_along(triplets)
        np.minimum(searched.norms, norms, out=searched.norms, where=is_imprecise)
        return self._errors(triplets, searched, accuracy)

    def _errors(self, triplets: Triplets, searched: Searched, accuracy: RoundingLevel) -> Errors:
        """Data with large means was rounded at the size of those, and its zeros with it."""
        values, bounds = triplets.values, error_bounds(triplets, searched, accuracy.norm, accuracy.floor)
        standardisation = self._opened.standardisation
        # Means that are rounded add a column of constants to Z, which adds to the squares of the values.
        offsets = EPSILON * self._means_along(triplets, REMOTE)
        bounds += offsets * np.minimum(offsets / np.maximum(values, 1e-300), 1)
        is_zero = values <= np.maximum(accuracy.floor * (searched.norms / (accuracy.norm or 1.0)), bounds)
        if (is_imprecise := are_imprecise(values, bounds, 0.0)).any():
            is_zero |= is_imprecise & (values <= _MEAN_ROUNDINGS * EPSILON * self._means_along(triplets))
        if (is_zero & (bounds > 0)).any():
            if self._small_scales is None and self._engine.passes_left >= 0:
                self._small_scales = small_scales(
                    self._passes, standardisation, self._dimensions.width, len(values), self._rng
                )
            scales = accuracy.norm if self._small_scales is None else self._small_scales
            is_zero &= np.maximum(bounds, values) <= FOUR_DIGITS * scales
        if (
            standardisation.centre
            and standardisation.founders is None
            and len(values) == self._subject.shape[0]
            and not is_zero[-1]
        ):
            # Centred samples sum to zero, so the last value is known exactly, however much rounding there is.
            values[-1], bounds[-1], is_zero[-1] = 0, 0, True
        return Errors(np.where(is_zero, np.maximum(bounds, values), bounds), is_zero)

    def _means_along(self, triplets: Triplets, most: float = math.inf) -> Floats:
        """For each component, at least the norm that the features' means would add to its scores.

        A mean of more than `most` deviations counts as one of that many.
        """
        standardisation, sums = self._opened.standardisation, np.zeros(len(triplets.values))
        if not standardisation.centre or standardisation.founders is not None:
            return sums
        components = triplets.long if standardisation.along else triplets.short
        for start, stop in components.runs():
            if self._statistics:
                mean, spread = (disk_array.read(start, stop)[:, 0] for disk_array in self._statistics)
            else:
                assert standardisation.mean is not None
                assert standardisation.deviation is not None
                mean, spread = standardisation.mean[start:stop], standardisation.deviation[start:stop]
            # A constant feature is centred exactly, and has no rounding to give.
            sizes = np.divide(
                np.abs(mean), spread if standardisation.scale else 1, out=np.zeros(len(mean)), where=spread > 0
            )
            if most < math.inf:
                np.minimum(sizes, most if standardisation.scale else most * spread, out=sizes)
            sums += sizes @ np.abs(components.read(start, stop))
        return math.sqrt(self._subject.shape[0]) * sums

    @property
    def _reserve(self) -> int:
        """Passes that the triplets may take after a further search, beyond the one that the limit has set aside."""
        return 2 * ceil_div(self._options.k, self._passes.batch)

    def _multiply_within_limit(self, x: Floats, out: Floats) -> None:
        if self._engine.passes_left < self._reserve + 1:
            raise _OutOfPasses
        self._gram.multiply(x, out)

    def _begin(self) -> Run:
        options, opened, configuration = self._options, self._opened, self._planned.layout.configuration
        if self._planned.is_formed:
            return FormedRun(
                opened.factor.formed, self._dimensions.width, options.k, options.which == "LA", configuration.threads
            )
        solver = solver_for(options, self._start())
        return solver.begin(
            configuration, LongSide(opened.factor, opened.spectral_bounds) if solver.is_sampled else self._gram, None
        )

    def _start(self) -> Start | None:
        """The start on the side that is searched. One for the other side is taken across in a pass."""
        start, dimensions, passes = self._options.start, self._dimensions, self._passes
        if start is None:
            return None
        is_long = (
            self._subject.features_are_major
            if dimensions.lines == dimensions.width
            else start.shape[0] == dimensions.lines
        )
        if is_long == self._options.is_sampled:
            return start
        given = passes.new_long() if is_long else passes.new_short()
        for number in range(start.count):
            given.take(start.read(number, np.empty(given.rows))[None], number)
        across = passes.backward(given, passes.new_short()) if is_long else passes.forward(given)
        kept = np.flatnonzero(across.overlaps().diagonal())
        return _as_start(across, kept.tolist()) if len(kept) else None

    def _drive(self, run: Run, checkpoint: Checkpoint | None = None, unit: int = 0) -> tuple[Pairs, Status]:
        # Steps report the Gram matrix's eigenvalue, in the data's own units.
        exponent = 0 if self._opened.standardisation.scale else -2 * round(math.log2(self._opened.standardisation.unit))
        outcome = self._engine.drive(run, Scale(exponent + unit), checkpoint)
        self.steps += run.steps
        return outcome

    def _search(self, gram: ShortSide, vectors: DiskArray, done: int, unit: Scale) -> tuple[Pairs, Status]:
        """Starts from the vectors in hand, if the plan has room for them."""
        self._release()
        count, source = vectors.count - done, self._subject.source
        solver = _refiner(self._options, count, _as_start(vectors, range(done, vectors.count)))
        try:
            configuration = self._planned.refining(source, solver.memory_model(vectors.rows, GRAM_BOUNDS))
        except BudgetError:
            solver = _refiner(self._options, count, None)
            configuration = self._planned.refining(source, solver.memory_model(vectors.rows, GRAM_BOUNDS))
        return self._drive(solver.begin(configuration, gram, None), unit=unit.exponent)

    def _triplets(self, vectors: DiskArray) -> Triplets:
        standardisation, final_pass, scratch = (
            self._opened.standardisation,
            self._planned.final_pass,
            self._options.scratch,
        )
        if standardisation.centre and standardisation.along:
            self._statistics = final_pass.disk_array(True, 1, scratch), final_pass.disk_array(True, 1, scratch)

        lock = threading.Lock()

        def notice(part: StandardisedPanel) -> None:
            if self._statistics and part.statistics:
                for disk_array, numbers in zip(self._statistics, part.statistics[:2], strict=True):
                    disk_array.write(part.start, numbers[:, None])
                if part.statistics.remainder is not None:
                    with lock:
                        self.remainders = self.remainders or final_pass.disk_array(True, 1, scratch)
                    self.remainders.write(part.start, part.statistics.remainder[:, None])

        return find_triplets(self._passes, vectors, self._rng, notice)

    def _release(self) -> None:
        """One stage's memory is the next one's. Collecting takes a while, so it is done only where it matters."""
        plan = self._planned.layout.plan
        if plan.memory["vectors"] > plan.budget - plan.total:
            release_memory()
