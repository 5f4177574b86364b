"""The stages of a decomposition: a search on a Gram matrix, the triplets, and more searches for small values."""

import math
from dataclasses import dataclass

import numpy as np

from ...engine.checkpoint import Checkpoint
from ...engine.loop import Engine
from ...engine.runs import STALLED, Pairs, Run, Verdict
from ...operators.gram.sides import LongSide, ShortSide, nominal_bounds
from ...operators.gram.standard import Part
from ...operators.protocols import Scale
from ...planning.needs import Choices
from ...planning.resources import release_memory
from ...solvers.davidson.solver import DavidsonSolver
from ...solvers.partial.solver import PartialSolver
from ...solvers.problem import Problem
from ...solvers.protocol import Solver
from ...solvers.singular.formed import FormedRun, RefiningSolver
from ...solvers.singular.refinement import Accuracy, refine
from ...solvers.singular.spool import Spool
from ...solvers.singular.triplets import Triplets, find_triplets
from ...solvers.spectrum import random_stream
from ...solvers.start import Start
from ...sources.general.layout import DataLayout, data_layout
from ...sources.general.panels import GRAM_FACTS
from ...sources.general.protocol import OpenData
from ...storage.common.arrays import Floats
from ...storage.common.errors import BudgetError
from ...storage.common.events import Note
from .options import SvdOptions
from .sides import Subject

# The search aims a little below the tolerance, since the last pass rounds otherwise than it does.
_AIM = 0.97
_FILL_STREAM = 11


@dataclass(frozen=True)
class Found:
    """`values` are in the units of Z. An interrupted search has no `triplets`.

    `statistics` are the means and deviations of lines that are features.
    """

    values: Floats
    triplets: Triplets | None
    accuracy: Accuracy | None
    statistics: tuple[Spool, Spool] | None
    verdict: Verdict


def solver_for(options: SvdOptions, start: Start | None = None) -> Solver:
    problem = Problem(k=options.k, which=options.which, tol=_AIM * options.tol, seed=options.seed, start=start)
    if options.rule is None:
        return DavidsonSolver(problem, options.chosen_limit, options.scratch)
    return PartialSolver(problem, options, options.rule, fixed_steps=options.steps is not None)


def plan_search(subject: Subject, options: SvdOptions, saved: Choices | None) -> DataLayout:
    extent, start = subject.source.extent, options.start
    if start is not None:
        start.require_shape(start.shape[0] if start.shape[0] in subject.shape else subject.shape[1], options.k)
    solver = solver_for(options, start)
    needs = solver.needs(extent.lines if solver.is_sampled else extent.width, GRAM_FACTS)
    refining = None if options.rule else _refiner(options, options.k, None).needs(extent.width, GRAM_FACTS)
    return data_layout(subject.source, needs, refining, options.k, options.may_form, subject.request, saved)


def _refiner(options: SvdOptions, count: int, start: Start | None) -> RefiningSolver:
    problem = Problem(k=count, which="LA", tol=0, seed=options.seed, start=start)
    return RefiningSolver(DavidsonSolver(problem, None, options.scratch), options.k if options.may_form else 0)


class Decomposer:
    def __init__(
        self, subject: Subject, options: SvdOptions, planned: DataLayout, opened: OpenData, engine: Engine
    ) -> None:
        self._subject, self._options, self._planned = subject, options, planned
        self._opened, self._engine, self._extent = opened, engine, subject.source.extent
        self._passes = planned.closing.passes(opened.passing, options.scratch)
        bounds = nominal_bounds(self._extent.width, len(opened.factor.bounds) - 1)
        self._gram = ShortSide(opened.factor.gram, bounds, opened.facts)
        self._rng = random_stream(options.seed, _FILL_STREAM)
        self._statistics: tuple[Spool, Spool] | None = None
        self.steps = 0

    def run(self, checkpoint: Checkpoint | None) -> Found:
        options, run = self._options, self._begin()
        if checkpoint and checkpoint.resume(run, self._engine.counters):
            options.listener(Note(f"resuming from step {run.steps} of {checkpoint.path}"))
        pairs, verdict = self._drive(run, checkpoint)
        del run
        if verdict.status == "interrupted":
            return Found(np.sqrt(np.maximum(pairs.values, 0)), None, None, None, verdict)
        self._release()
        vectors = self._passes.new_long() if options.is_sampled else self._passes.new_short()
        vectors.take(pairs.vectors)
        del pairs
        if options.is_sampled:
            vectors = self._passes.backward(vectors, self._passes.new_short())
        triplets = self._triplets(vectors)
        accuracy = Accuracy(max(float(triplets.values[0]), self._opened.hidden), self._extent.lines)
        may_refine = options.rule is None and options.which == "LA" and verdict.status in ("converged", "stalled")
        is_settled = verdict.status == "converged" and accuracy.meets(triplets, options.tol)
        if may_refine and accuracy.norm and not (is_settled and accuracy.is_clear(triplets)):
            done = accuracy.exact_count(triplets) if verdict.status == "converged" else 0
            values, level = triplets.values, max(float(triplets.values[done]), accuracy.blur(accuracy.norm))
            del triplets
            verdict = refine(self._gram, vectors, done, level, accuracy, self._search, self._rng)
            if verdict.status == "interrupted":
                return Found(values, None, None, None, verdict)
            self._release()
            triplets = self._triplets(vectors)
        if verdict.status == "converged" and not accuracy.meets(triplets, options.tol):
            verdict = STALLED
        return Found(triplets.values, triplets, accuracy, self._statistics, verdict)

    def _begin(self) -> Run:
        options, opened, choices = self._options, self._opened, self._planned.layout.choices
        if self._planned.is_formed:
            return FormedRun(opened.factor.formed, self._extent.width, options.k, options.which == "LA", choices.lanes)
        solver = solver_for(options, self._start())
        return solver.begin(choices, LongSide(opened.factor, opened.facts) if solver.is_sampled else self._gram, None)

    def _start(self) -> Start | None:
        """The start on the side that is searched. One for the other side is taken across in a pass."""
        start, extent, passes = self._options.start, self._extent, self._passes
        if start is None:
            return None
        is_long = self._subject.sides.along if extent.lines == extent.width else start.shape[0] == extent.lines
        if is_long == self._options.is_sampled:
            return start
        given = passes.new_long() if is_long else passes.new_short()
        for number in range(start.count):
            given.take(start.read(number, np.empty(given.rows))[None], number)
        across = passes.backward(given, passes.new_short()) if is_long else passes.forward(given)
        kept = np.flatnonzero(across.overlaps().diagonal())
        return across.as_start(kept.tolist()) if len(kept) else None

    def _drive(self, run: Run, checkpoint: Checkpoint | None = None) -> tuple[Pairs, Verdict]:
        # Steps report the Gram matrix's eigenvalue, in the data's own units.
        exponent = 0 if self._opened.standard.scale else -2 * round(math.log2(self._opened.standard.unit))
        outcome = self._engine.drive(run, Scale(exponent), checkpoint)
        self.steps += run.steps
        return outcome

    def _search(self, gram: ShortSide, vectors: Spool, done: int) -> tuple[Pairs, Verdict]:
        """Starts from the vectors in hand, if the plan has room for them."""
        self._release()
        count, source = vectors.count - done, self._subject.source
        solver = _refiner(self._options, count, vectors.as_start(range(done, vectors.count)))
        try:
            choices = self._planned.refining(source, solver.needs(vectors.rows, GRAM_FACTS))
        except BudgetError:
            solver = _refiner(self._options, count, None)
            choices = self._planned.refining(source, solver.needs(vectors.rows, GRAM_FACTS))
        return self._drive(solver.begin(choices, gram, None))

    def _triplets(self, vectors: Spool) -> Triplets:
        standard, closing, scratch = self._opened.standard, self._planned.closing, self._options.scratch
        if standard.centre and standard.along:
            self._statistics = closing.spool(True, 1, scratch), closing.spool(True, 1, scratch)

        def notice(part: Part) -> None:
            if self._statistics and part.statistics:
                for spool, numbers in zip(self._statistics, part.statistics, strict=False):
                    spool.write(part.start, numbers[:, None])

        return find_triplets(self._passes, vectors, self._rng, notice)

    def _release(self) -> None:
        """One stage's memory is the next one's. Collecting takes a while, so it is done only where it matters."""
        plan = self._planned.layout.plan
        if plan.memory["vectors"] > plan.budget - plan.total:
            release_memory()
