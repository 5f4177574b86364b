"""What the engine knows of a method at work."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

from ..core.arrays import Floats
from ..operators.protocols import rounding_floor

# Arrays, functions that give an array when it is its turn to be written, and whatever JSON can hold.
Snapshot = dict[str, Any]


def prefixed(part: str, snapshot: Snapshot) -> Snapshot:
    """The snapshot of a part, with names that keep it apart within that of the whole."""
    return {f"{part}/{name}": value for name, value in snapshot.items()}


def nested(part: str, snapshot: Snapshot) -> Snapshot:
    return {name.removeprefix(f"{part}/"): value for name, value in snapshot.items() if name.startswith(f"{part}/")}


@dataclass(frozen=True)
class Estimate:
    """Where a run stands: its first eigenvalue and its worst relative residual, NaN where unknown."""

    eigenvalue: float
    residual: float
    exact: bool
    pairs_done: int = 0
    pairs: int = 0


@dataclass(frozen=True)
class Status:
    """`name` is a `Result`'s status."""

    name: str
    reason: str = ""


CONVERGED = Status("converged")
STALLED = Status("stalled", "rounding errors stop the residual from falling; loosen --tol")


@dataclass(frozen=True)
class Unwanted:
    """What a run has shown of the eigenvalues that it was not asked for.

    They lie between `low` and `high`. `has_tie` is whether one of them equals the last wanted value, if that is known.
    """

    low: float = -math.inf
    high: float = math.inf
    has_tie: bool | None = None

    def distance(self, low: float, high: float) -> float:
        """From this interval; not positive if the two meet."""
        return max(self.low - high, low - self.high)


@dataclass(frozen=True)
class Pairs:
    """Eigenvalues, unit vectors (k, N) and relative residuals, best first.

    `norm` is about ‖A‖, and `errors` are absolute bounds on the values, once those have been worked out.
    """

    values: Floats
    vectors: Floats
    residuals: Floats
    norm: float = 0.0
    unwanted: Unwanted = Unwanted()
    errors: Floats | None = None

    def absolute_residuals(self) -> Floats:
        """Of pairs as a search gives them."""
        return self.residuals * _sizes(self.values, self.norm, rounding_floor(self.norm))


class UnsavedRun(Protocol):
    """If the operator raises during `advance`, the run must be left as it was."""

    @property
    def steps(self) -> int: ...

    @property
    def status(self) -> Status | None:
        """Set once the run has nothing more to do."""

    @property
    def estimate(self) -> Estimate: ...

    @property
    def why_stagnant(self) -> str:
        """The likely cause and the remedy if the residual stops falling, or nothing if more passes would do."""

    def cost(self) -> float:
        """Passes that the next advance takes, with those needed to vouch for an answer after it.

        Work that costs nothing is done whatever the limit.
        """

    def advance(self) -> None:
        """Do at most one pass of work."""

    def current(self) -> Floats:
        """The present guess at the first eigenvector."""

    def conclude(self, passes_left: float) -> Pairs:
        """End the run. With no passes left, residuals that are not known are NaN."""


class Run(UnsavedRun, Protocol):
    """One that a checkpoint can cover."""

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...


def relative_residuals(residuals: Floats, values: Floats, norm: float, floor: float) -> Floats:
    """‖r‖ / |λ|. Where λ is zero to rounding, ‖A‖ takes its place; a zero residual is 0."""
    return residuals / _sizes(values, norm, floor)


def _sizes(values: Floats, norm: float, floor: float) -> Floats:
    sizes = abs(values)
    sizes[sizes <= floor] = norm or 1.0
    return sizes
