"""Davidson's method as a `Solver`."""

from dataclasses import dataclass

import numpy as np

from ...operators.protocols import Multiplier, Operator, Sweeper
from ...planning.needs import Choices
from ...storage.common.arrays import Floats
from ...storage.manifest import Facts
from ..problem import Problem
from ..spectrum import fill_start, one_ended
from .basis import Basis
from .needs import DavidsonNeeds
from .ritz import Goal
from .run import Davidson, Directions, ResidualDirections
from .sketching import SketchDirections
from .sweeps import SweepDirections


@dataclass(frozen=True)
class DavidsonSolver:
    """`limit` is the caller's own limit on passes or steps, if there is one."""

    problem: Problem
    limit: float | None = None

    is_sampled = False
    default_pass_limit = 20_000

    def needs(self, rows: int, facts: Facts | None) -> DavidsonNeeds:
        self.problem.require_rows(rows)
        return DavidsonNeeds(self.problem, rows, facts)

    def begin(self, choices: Choices, operator: Operator, sketch: Multiplier | None) -> Davidson:
        problem, facts, rows = self.problem, operator.facts, int(operator.bounds[-1])
        start, which = problem.start_vectors(rows), one_ended(problem.which, facts, problem.k)

        def seed(vectors: Floats) -> None:
            positive = facts.nonnegative and which == "LA" and problem.k == 1
            fill_start(vectors[-problem.k :], np.random.default_rng(problem.seed), positive)
            if start is not None:
                vectors[: len(start)] = start

        directions: Directions = SweepDirections(operator) if isinstance(operator, Sweeper) else ResidualDirections()
        if sketch is not None:
            directions = SketchDirections(sketch, choices.sketch_basis, directions)
        goal = Goal(problem.k, which, problem.tol, facts, guarded=start is not None)
        return Davidson(operator, goal, Basis(choices.basis, rows), directions, seed, problem.k + problem.start_count)
