"""The stage that follows any solver's search: a bound on the error of each value."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from ...core.sizes import MIB
from ...engine.runs import CONVERGED, Pairs, Status, UnsavedRun
from ...operators.protocols import Operator, rounding_floor
from ...planning.plan import Allocation
from ...planning.resources import release_memory
from ..criterion import Criterion
from ..default.solver import DefaultSolver
from ..problem import Problem
from ..protocol import Solver
from ..spectrum import one_ended
from .run import AccuracyRun, Resources
from .state import Assessment

# What a small matrix's further work may take of the plan's allowance for small things.
_SLACK = MIB


@dataclass(frozen=True)
class FinishedSearch:
    """It took `steps`, and its memory is free again. `known` pairs come before its own in the answer."""

    problem: Problem
    solver: Solver
    operator: Operator
    allocation: Allocation
    steps: int
    known: int


def with_errors(
    pairs: Pairs, status: Status, search: FinishedSearch, drive: Callable[[UnsavedRun], tuple[Pairs, Status]]
) -> tuple[Pairs, Status]:
    """Bound the errors. Pairs that the search left short of the tolerance are first measured, and refined."""
    problem, operator, solver = search.problem, search.operator, search.solver
    plan, configuration = search.allocation.plan, search.allocation.configuration
    criterion = Criterion(problem.k, one_ended(problem.which, operator.spectral_bounds, problem.k), problem.tol)
    if status.name != "converged":
        # Some eigenvalue lies this near, though perhaps not the wanted one.
        return dataclasses.replace(pairs, errors=pairs.absolute_residuals() + rounding_floor(pairs.norm)), status
    assessment = Assessment.of(pairs, criterion)
    if not assessment.needs_measuring.any():
        return dataclasses.replace(pairs, errors=assessment.errors), status
    release_memory()
    memory_model = solver.memory_model(pairs.vectors.shape[1], operator.spectral_bounds)
    memory = sum(memory_model.buffers(configuration).values()) + plan.budget - plan.total + _SLACK
    resources = Resources(solver if isinstance(solver, DefaultSolver) else None, configuration, memory)
    run = AccuracyRun(operator, criterion, assessment, resources, search.steps, search.known)
    pairs, later = drive(run)
    return pairs, status if later == CONVERGED else later
