"""The default solver as a `Solver`."""

from dataclasses import dataclass

from ...core.arguments import PathLike
from ...matrix.bounds import SpectralBounds
from ...operators.protocols import Multiplier, Operator
from ...planning.protocols import Configuration
from ..problem import Problem
from .memory import DavidsonMemory
from .parts import Parts
from .run import PASS_LIMIT, CheckedRun


@dataclass(frozen=True)
class DavidsonSolver:
    """`limit` is the caller's own limit on passes or steps, if there is one.

    A caller who allows fewer than the default for one pair cares for passes, and gets wide steps.
    """

    problem: Problem
    limit: float | None = None
    # The folder that the caller has named for a basis that does not fit the budget.
    scratch: PathLike | None = None

    is_sampled = False

    @property
    def default_pass_limit(self) -> float:
        return PASS_LIMIT * self.problem.k

    def memory_model(self, rows: int, spectral_bounds: SpectralBounds | None) -> DavidsonMemory:
        self.problem.require_rows(rows)
        return DavidsonMemory(
            self.problem, rows, spectral_bounds, spares_passes=(self.limit or PASS_LIMIT) < PASS_LIMIT
        )

    def begin(self, configuration: Configuration, operator: Operator, quantised: Multiplier | None) -> CheckedRun:
        return CheckedRun(Parts(self.problem, configuration, operator, quantised, self.scratch), self.limit)
