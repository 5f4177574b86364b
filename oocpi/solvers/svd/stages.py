"""The stages of a decomposition: a search on a Gram matrix, the triplets, and more searches for small values."""

import dataclasses
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.arguments import PathLike
from ...core.arrays import Floats
from ...core.errors import BudgetError
from ...core.sizes import ceil_div
from ...engine.checkpoint import Checkpoint
from ...engine.loop import Engine
from ...engine.runs import CONVERGED, STALLED, Pairs, Run, Status, Unwanted
from ...linalg.disk_array import DiskArray
from ...operators.gram.opened import OpenDataSource
from ...operators.gram.sides import LongSide, ShortSide, nominal_bounds
from ...operators.gram.standardisation import StandardisedPanel
from ...operators.protocols import Scale
from ...planning.protocols import Configuration
from ...planning.resources import release_memory
from ..criterion import Criterion
from ..default.solver import DefaultSolver
from ..problem import Problem
from ..protocol import Solver
from ..spectrum import random_stream
from ..start import Start
from .bounder import ErrorBounder
from .errors import Errors, Searched
from .formed import FormedRun, RefiningSolver
from .refinement import RoundingLevel, refine
from .triplets import Passes, Triplets, find_triplets

# The search aims a little below the tolerance, since the last pass rounds otherwise than it does.
_AIM = 0.97
_FILL_STREAM = 11


class _OutOfPasses(Exception):
    """The limit has come, in work that follows the first search and is not verification of it."""


@dataclass(frozen=True)
class Found:
    """`values` are in the units of Z. A search that was interrupted in its first pass has no `triplets`.

    `statistics` are the features' means and deviations, if they are the major axis, and `remainders` what those
    means lack of the exact ones, if that matters.
    """

    values: Floats
    triplets: Triplets | None
    accuracy: RoundingLevel | None
    errors: Errors | None
    statistics: tuple[DiskArray, DiskArray] | None
    remainders: DiskArray | None
    steps: int
    status: Status


@dataclass(frozen=True)
class SvdSolver:
    """The triplets of `problem`, from the eigenvectors of a Gram matrix that the solver from `make_solver` finds.

    Small values are refined by further searches if it `refines`, and those may form their matrix if it `may_form`.
    """

    problem: Problem
    make_solver: Callable[[Problem], Solver]
    refines: bool
    may_form: bool
    scratch: PathLike | None

    def first_search(self, start: Start | None = None) -> Solver:
        asked = self.problem
        return self.make_solver(
            Problem(k=asked.k, which=asked.which, tol=_AIM * asked.tol, seed=asked.seed, start=start)
        )

    def further_search(self, count: int, start: Start | None) -> RefiningSolver:
        problem = Problem(k=count, which="LA", tol=0, seed=self.problem.seed, start=start)
        return RefiningSolver(DefaultSolver(problem, None, self.scratch), self.problem.k if self.may_form else 0)


@dataclass(frozen=True)
class Workspace:
    """What the plan gives the stages.

    The first search has this `configuration`, and `is_formed` if it is LAPACK's on the formed Gram matrix.
    `configure` fits a further search into the memory that the first has left, or raises BudgetError.
    `new_statistic` makes an array with a number for each entry of the major axis. The budget `is_tight` if it
    cannot hold two stages' vectors at once.
    """

    configuration: Configuration
    is_formed: bool
    configure: Callable[[RefiningSolver], Configuration]
    passes: Passes
    new_statistic: Callable[[], DiskArray]
    is_tight: bool


def _as_start(vectors: DiskArray, numbers: Sequence[int]) -> Start:
    return Start((vectors.rows, len(numbers)), lambda n: vectors.vectors(slice(numbers[n], numbers[n] + 1)))


class Decomposer:
    """The stages, on data of `shape` (samples, features). Long vectors span its major axis, short ones its minor."""

    def __init__(
        self,
        solver: SvdSolver,
        opened: OpenDataSource,
        shape: tuple[int, int],
        features_are_major: bool,
        workspace: Workspace,
        engine: Engine,
    ) -> None:
        self._solver, self._problem, self._opened, self._engine = solver, solver.problem, opened, engine
        self._workspace, self._passes, self._features_are_major = workspace, workspace.passes, features_are_major
        self._major, self._minor = shape[::-1] if features_are_major else shape
        # A partial method draws blocks of the major axis, and so searches for the long vectors.
        self._searches_long = solver.first_search().is_sampled
        bounds = nominal_bounds(self._minor, len(opened.factor.bounds) - 1)
        self._gram = ShortSide(opened.factor.gram, bounds, opened.spectral_bounds)
        self._rng = random_stream(self._problem.seed, _FILL_STREAM)
        self._bounder = ErrorBounder(opened, shape[0], self._passes, engine, self._rng)
        self._remainders: DiskArray | None = None
        self._steps = 0

    def run(self, checkpoint: Checkpoint | None, resume: Callable[[Run], Run]) -> Found:
        """The checkpoint covers the first search, which `resume` takes to where that left off."""
        run = resume(self._begin())
        with self._engine.deferring_signals():
            pairs, status = self._drive(run, checkpoint)
            del run
            if status.name == "interrupted" and np.isnan(pairs.values).all():
                return Found(pairs.values, None, None, None, None, None, self._steps, status)
            self._release()
            vectors = self._passes.new_long() if self._searches_long else self._passes.new_short()
            vectors.take(pairs.vectors)
            unwanted = pairs.unwanted
            del pairs
            if self._searches_long:
                vectors = self._passes.backward(vectors, self._passes.new_short())
            return self._finish(vectors, unwanted, status)

    def _finish(self, vectors: DiskArray, unwanted: Unwanted, status: Status) -> Found:
        """From the search's vectors to triplets, with more searches if their values are too small for one."""
        problem, triplets = self._problem, self._triplets(vectors)
        accuracy = RoundingLevel(max(float(triplets.values[0]), self._opened.mean_norm), self._major)
        searched = self._searched(triplets, accuracy, unwanted, status)
        errors = self._bounder.errors(triplets, searched, accuracy)
        may_refine = self._solver.refines and problem.which == "LA" and status.name in ("converged", "stalled")
        is_settled = status.name == "converged" and accuracy.meets(triplets, problem.tol)
        is_settled &= accuracy.is_clear(triplets) and not errors.are_imprecise(triplets.values, problem.tol).any()
        if may_refine and accuracy.norm and not is_settled:
            if self._engine.passes_left < self._reserve + 1:
                status = Status("limit", "--max-passes leaves no passes to refine the small values; raise it")
            else:
                done = accuracy.exact_count(triplets) if status.name == "converged" else 0
                level = max(float(triplets.values[done]), accuracy.gram_resolution(accuracy.norm))
                del triplets
                gram = dataclasses.replace(self._gram, multiply=self._multiply_within_limit)
                try:
                    status = refine(gram, vectors, done, level, accuracy, self._search, self._rng, searched)
                except _OutOfPasses:
                    status = Status("limit", "it reached --max-passes while refining the small values; raise it")
                self._release()
                triplets = self._triplets(vectors)
                errors = self._bounder.measured_errors(triplets, searched, accuracy, problem.tol)
                if status.name == "stalled" and accuracy.meets(triplets, problem.tol):
                    # The bounds are then the judge, if they say why it stalled or leave no value to miss.
                    is_swamped = errors.are_imprecise(triplets.values, problem.tol).any()
                    status = CONVERGED if is_swamped or problem.k == min(self._major, self._minor) else status
        if status.name == "converged" and not accuracy.meets(triplets, problem.tol):
            status = STALLED
        if status.name == "converged" and errors.are_imprecise(triplets.values, problem.tol).any():
            status = Status("imprecise")
        return Found(
            triplets.values, triplets, accuracy, errors, self._bounder.statistics, self._remainders, self._steps, status
        )

    def _searched(self, triplets: Triplets, accuracy: RoundingLevel, unwanted: Unwanted, status: Status) -> Searched:
        """An unfinished search vouches for no rank, and its residuals alone bound the errors."""
        values, criterion = triplets.values, Criterion(self._problem.k, "LA", self._problem.tol)
        resolutions = np.full(len(values), accuracy.norm * accuracy.floor)
        if not self._workspace.is_formed:
            resolutions = np.maximum(criterion.tolerance * values**2, criterion.resolution(1.0) * accuracy.norm**2)
        if status.name != "converged":
            resolutions, unwanted = triplets.errors * np.maximum(values, triplets.errors), Unwanted()
        is_verified = status.name == "converged" and self._problem.which == "LA"
        return Searched(resolutions, np.full(len(values), accuracy.norm), unwanted, is_verified)

    @property
    def _reserve(self) -> int:
        """Passes that the triplets may take after a further search, beyond the one that the limit has set aside."""
        return 2 * ceil_div(self._problem.k, self._passes.batch)

    def _multiply_within_limit(self, x: Floats, out: Floats) -> None:
        if self._engine.passes_left < self._reserve + 1:
            raise _OutOfPasses
        self._gram.multiply(x, out)

    def _begin(self) -> Run:
        problem, opened, configuration = self._problem, self._opened, self._workspace.configuration
        if self._workspace.is_formed:
            return FormedRun(opened.factor.formed, self._minor, problem.k, problem.which == "LA", configuration.threads)
        solver = self._solver.first_search(self._start())
        gram = LongSide(opened.factor, opened.spectral_bounds) if self._searches_long else self._gram
        return solver.begin(configuration, gram, None)

    def _start(self) -> Start | None:
        """The start on the side that is searched. One for the other side is taken across in a pass."""
        start, passes = self._problem.start, self._passes
        if start is None:
            return None
        is_long = self._features_are_major if self._major == self._minor else start.shape[0] == self._major
        if is_long == self._searches_long:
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
        self._steps += run.steps
        return outcome

    def _search(self, gram: ShortSide, vectors: DiskArray, done: int, unit: Scale) -> tuple[Pairs, Status]:
        """Starts from the vectors in hand, if the plan has memory for them."""
        self._release()
        count = vectors.count - done
        solver = self._solver.further_search(count, _as_start(vectors, range(done, vectors.count)))
        try:
            configuration = self._workspace.configure(solver)
        except BudgetError:
            solver = self._solver.further_search(count, None)
            configuration = self._workspace.configure(solver)
        return self._drive(solver.begin(configuration, gram, None), unit=unit.exponent)

    def _triplets(self, vectors: DiskArray) -> Triplets:
        standardisation, new_statistic = self._opened.standardisation, self._workspace.new_statistic
        if standardisation.centre and standardisation.features_are_major:
            self._bounder.statistics = new_statistic(), new_statistic()
        lock = threading.Lock()

        def notice(part: StandardisedPanel) -> None:
            if self._bounder.statistics and part.statistics:
                for disk_array, numbers in zip(self._bounder.statistics, part.statistics[:2], strict=True):
                    disk_array.write(part.start, numbers[:, None])
                if part.statistics.remainder is not None:
                    with lock:
                        self._remainders = self._remainders or new_statistic()
                    self._remainders.write(part.start, part.statistics.remainder[:, None])

        return find_triplets(self._passes, vectors, self._rng, notice)

    def _release(self) -> None:
        """One stage's memory is the next one's. Collecting takes a while, so it is done only where it matters."""
        if self._workspace.is_tight:
            release_memory()
