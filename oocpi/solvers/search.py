"""What the default solver asks of a way of finding Ritz pairs. Whether they are the wanted ones is checked apart."""

from typing import Protocol

from ..core.arrays import Floats
from ..engine.runs import Pairs, Snapshot
from ..linalg.sets import VectorSet
from .goal import Goal, Standing


class Search(Protocol):
    """If the operator raises during `advance`, the search must be left as it was."""

    @property
    def standing(self) -> Standing | None:
        """None before the first step."""

    @property
    def is_exact(self) -> bool:
        """Whether the residuals of `standing` are true ones, and not those of a recurrence."""

    @property
    def is_done(self) -> bool:
        """Whether every true residual meets the goal."""

    @property
    def is_stalled(self) -> bool:
        """Whether rounding keeps the goal out of reach."""

    @property
    def found(self) -> VectorSet:
        """After `park`, it starts with the Ritz vectors."""

    def closing_passes(self) -> int:
        """Passes that `conclude` would need for true residuals."""

    def advance(self) -> None:
        """Take one pass."""

    def aim(self, goal: Goal) -> None: ...

    def ritz_vectors(self, count: int) -> Floats:
        """A copy of the best ones. They are orthonormal to rounding only after `settle`."""

    def settle(self) -> None:
        """Finish any work on the basis that was put off."""

    def further_residuals(self, most: int) -> Floats:
        """Bounds on the residual norms of the pairs after the wanted ones."""

    def park(self, count: int) -> None:
        """Keep only the best `count` Ritz pairs, and free memory for a probe. `resume` undoes the latter."""

    def release(self) -> None:
        """Free that memory again, after a parked search has been restored."""

    def resume(self, witnesses: Floats | None) -> None:
        """Go on after `park`, with these directions added."""

    def conclude(self, passes_left: float) -> Pairs: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...
