"""What a solver family gives the rest of the program."""

from typing import Protocol

from ..core.arguments import PathLike
from ..engine.runs import Run
from ..matrix.bounds import SpectralBounds
from ..operators.protocols import Multiplier, Operator
from ..planning.protocols import Configuration, MemoryModel


class SolverOptions(Protocol):
    """What every solver may read of a job's options. Its own options are fields of the same object."""

    @property
    def method(self) -> object:
        """A name in the table of solvers, or a caller's own update rule."""

    @property
    def chosen_limit(self) -> float | None:
        """A limit on passes or steps that the caller chose, and that the solver should therefore spare."""

    @property
    def scratch(self) -> PathLike | None: ...


class Solver(Protocol):
    """A method with its options: a small value, apart from the state of any run."""

    @property
    def is_sampled(self) -> bool:
        """Whether its steps take only some of the blocks."""

    @property
    def default_pass_limit(self) -> float: ...

    def memory_model(self, rows: int, spectral_bounds: SpectralBounds | None) -> MemoryModel:
        """`spectral_bounds` is None until the matrix has been seen.

        Raises InputError if the problem cannot be posed.
        """

    def begin(self, configuration: Configuration, operator: Operator, quantised: Multiplier | None) -> Run: ...
