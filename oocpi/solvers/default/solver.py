"""The default solver as a value: its problem and options, apart from any run."""

from dataclasses import dataclass, field

from ...core.arguments import PathLike
from ...matrix.bounds import SpectralBounds
from ...operators.protocols import Multiplier, Operator
from ...planning.protocols import Configuration
from ..problem import Problem
from ..protocol import SolverOptions
from .choice import DefaultMemory
from .configuration import DefaultConfiguration, Tuning, current_tuning
from .parts import Parts
from .run import PASS_LIMIT, DefaultRun


@dataclass(frozen=True)
class DefaultSolver:
    """`limit` is the caller's own limit on passes or steps, if there is one.

    A caller who allows fewer than the default for one pair cares for passes, and gets Davidson.
    """

    problem: Problem
    limit: float | None = None
    # The folder that the caller has named for a basis that does not fit the budget.
    scratch: PathLike | None = None
    tuning: Tuning = field(default_factory=current_tuning)

    is_sampled = False

    @property
    def default_pass_limit(self) -> float:
        return PASS_LIMIT * self.problem.k

    def memory_model(self, rows: int, spectral_bounds: SpectralBounds | None) -> DefaultMemory:
        self.problem.require_rows(rows)
        spares_passes = (self.limit or PASS_LIMIT) < PASS_LIMIT
        return DefaultMemory(self.problem, rows, spectral_bounds, self.tuning, spares_passes=spares_passes)

    def begin(self, configuration: Configuration, operator: Operator, quantised: Multiplier | None) -> DefaultRun:
        own = DefaultConfiguration.of(configuration)
        return DefaultRun(Parts(self.problem, own, operator, quantised, self.scratch, self.tuning), self.limit)


def build(problem: Problem, options: SolverOptions) -> DefaultSolver:
    return DefaultSolver(problem, options.chosen_limit, options.scratch)
