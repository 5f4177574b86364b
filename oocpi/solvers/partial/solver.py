"""An update rule as a `Solver`."""

from dataclasses import dataclass
from typing import Any

from ...core.errors import InputError
from ...matrix.bounds import SpectralBounds
from ...operators.protocols import Multiplier, Operator
from ...planning.protocols import Configuration
from ..problem import Problem
from ..spectrum import one_ended
from .dominance import lifting_shift
from .memory import PartialConfiguration, PartialMemory
from .options import PartialOptions
from .rules import Rule
from .run import PartialRun
from .sampling import Sampler, ShuffledSampler, UniformSampler


@dataclass(frozen=True)
class PartialSolver:
    """With `fixed_steps`, nothing is checked until the run is concluded, and its last state is the answer."""

    problem: Problem
    options: PartialOptions
    rule: Rule
    fixed_steps: bool

    @property
    def is_sampled(self) -> bool:
        return self.options.is_sampled

    @property
    def default_pass_limit(self) -> float:
        return 2000 * self.problem.k if self.rule.converges else 200

    def memory_model(self, rows: int, spectral_bounds: SpectralBounds | None) -> PartialMemory:
        self.problem.require_rows(rows)
        return PartialMemory(self.problem, self.options, self.rule.replicas or 1, rows, spectral_bounds)

    def begin(self, configuration: Configuration, operator: Operator, quantised: Multiplier | None) -> PartialRun:
        problem, spectral_bounds = self.problem, operator.spectral_bounds
        # To the rules that fill with zeros, a shift is noise that drowns the matrix.
        shift = (
            lifting_shift(problem.which, spectral_bounds) if self.rule.converges and not self.options.literal else 0.0
        )
        is_free = self.rule.needs_sign or shift
        if not is_free and one_ended(problem.which, spectral_bounds, problem.k) != one_ended(
            "LM", spectral_bounds, problem.k
        ):
            raise InputError(
                f"{self.options.method_name} finds the largest modulus, which for this matrix need not be what "
                f"--which {problem.which} asks for; use davidson, async or switch"
            )
        sampler = self._sampler(PartialConfiguration.of(configuration), len(operator.bounds) - 1)
        return PartialRun(operator, problem, self.rule, sampler, self.fixed_steps, self.options.literal, shift)

    def _sampler(self, configuration: PartialConfiguration, blocks: int) -> Sampler:
        options = self.options
        if options.sampler is not None:
            return options.sampler
        if options.shuffle:
            return ShuffledSampler(configuration.blocks_per_step, self.problem.seed)
        if options.fraction is None:
            return UniformSampler(configuration.blocks_per_step, configuration.blocks_per_step)
        return UniformSampler(*(max(1, round(end * blocks)) for end in options.fractions))


def build(problem: Problem, options: Any) -> PartialSolver:
    """`options` are a job's, and so both `PartialOptions` and `RunOptions`."""
    return PartialSolver(problem, options, options.rule, fixed_steps=options.steps is not None)
