"""What the default solver asks of a way of finding Ritz pairs. Whether they are the wanted ones is checked apart."""

from typing import Protocol

from ..core.arrays import Floats
from ..engine.runs import Pairs, Snapshot
from ..linalg.sets import VectorSet
from .criterion import Criterion, RitzEstimates


class Search(Protocol):
    """If the operator raises during `advance`, the search must be left as it was."""

    @property
    def estimates(self) -> RitzEstimates | None:
        """None before the first step."""

    @property
    def is_exact(self) -> bool:
        """Whether the residuals of `estimates` are true ones, and not those of a recurrence."""

    @property
    def is_done(self) -> bool:
        """Whether every true residual meets the criterion."""

    @property
    def is_stalled(self) -> bool:
        """Whether rounding keeps the criterion out of reach."""

    @property
    def found(self) -> VectorSet:
        """After `suspend`, it starts with the Ritz vectors."""

    def closing_passes(self) -> int:
        """Passes that `conclude` would need for true residuals."""

    def advance(self) -> None:
        """Take one pass."""

    def aim(self, criterion: Criterion) -> None: ...

    def ritz_vectors(self, count: int) -> Floats:
        """A copy of the best ones. They are orthonormal to rounding only after `settle`."""

    def settle(self) -> None:
        """Finish any work on the basis that was put off."""

    def further_residuals(self, most: int) -> Floats:
        """Bounds on the residual norms of the pairs after the wanted ones."""

    def suspend(self, count: int) -> None:
        """Keep only the best `count` Ritz pairs, and free memory for a probe. `resume` undoes the latter."""

    def release(self) -> None:
        """Free that memory again, after a parked search has been restored."""

    def resume(self, missed_vectors: Floats | None) -> None:
        """Go on after `suspend`, with these directions added."""

    def conclude(self, passes_left: float) -> Pairs: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...
