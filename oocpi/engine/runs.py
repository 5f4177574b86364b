"""What the engine knows of a method at work."""

from dataclasses import dataclass
from typing import Any, Protocol

from ..storage.common.arrays import Floats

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
class Verdict:
    """`status` is one of those of `Result`."""

    status: str
    reason: str = ""


CONVERGED = Verdict("converged")
STALLED = Verdict("stalled", "rounding errors stop the residual from falling; loosen --tol")


@dataclass(frozen=True)
class Pairs:
    """Eigenvalues, unit vectors (k, N) and relative residuals, best first."""

    values: Floats
    vectors: Floats
    residuals: Floats


class Run(Protocol):
    """If the operator raises during `advance`, the run must be left as it was."""

    @property
    def steps(self) -> int: ...

    @property
    def verdict(self) -> Verdict | None:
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

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...


def relative_residuals(residuals: Floats, values: Floats, norm: float, floor: float) -> Floats:
    """‖r‖ / |λ|. Where λ is zero to rounding, ‖A‖ takes its place; a zero residual is 0."""
    scales = abs(values)
    scales[scales <= floor] = norm or 1.0
    return residuals / scales
