"""What the default solver asks of a way of finding Ritz pairs. The verifier shows that they are the wanted ones."""

import dataclasses
from typing import ClassVar, Protocol

import numpy as np

from ..core.arrays import Floats
from ..engine.runs import Pairs, Snapshot
from ..linalg.sets import VectorSet
from .criterion import Criterion, RitzEstimates


class Shortcuts(Protocol):
    """What a search may do with cheaper copies of the matrix, or offer for a cheaper proof. By default, nothing."""

    @property
    def trusts_quantised(self) -> bool:
        """Whether it would use a quantised copy, and has seen nothing against one."""
        return False

    @property
    def trusts_levels(self) -> bool:
        """Whether an exact pass has validated the quantised copy's finer levels."""
        return False

    @property
    def others_seen(self) -> list[float]:
        """Unwanted values that it knows from the quantised copy, and not from its basis."""
        return []

    @property
    def low_precision(self) -> "Search | None":
        """The low-precision solve under way, whose pairs are ahead of its own."""
        return None

    def advance_low_precision(self) -> float | None:
        """Take a round of such a solve, if one is due. Returns the likely error in that solve's residuals."""
        return None

    def judge_low_precision(self) -> bool:
        """After a step: whether the exact matrix has contradicted the last low-precision solve."""
        return False

    def drop_low_precision(self) -> None:
        return None

    def leading_residual(self) -> Floats | None:
        """The residual vector of the best pair, if it is at hand."""
        return None


class Search(Shortcuts, Protocol):
    """If the operator raises during `advance`, the search must be left as it was."""

    # By which a checkpoint knows it.
    name: ClassVar[str]
    # Whether each pair gets a direction of its own in every step. Only then can a step be preconditioned, and is
    # convergence from random vectors evidence that no copy of a value is missing.
    follows_each_pair: ClassVar[bool]

    @property
    def estimates(self) -> RitzEstimates | None:
        """None before the first step."""

    @property
    def is_assessed(self) -> bool:
        """Whether `estimates` are those of the present `ritz_vectors`."""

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
        """Keep only the best `count` Ritz pairs, and free memory for the verification. `resume` undoes the latter."""

    def release(self) -> None:
        """Free that memory again, after a suspended search has been restored."""

    def resume(self, missed_vectors: Floats | None) -> None:
        """Go on after `suspend`, with these directions added."""

    def conclude(self, passes_left: float) -> Pairs: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...


def informed_estimates(search: Search) -> RitzEstimates:
    """The search's estimates, with all that it has seen of the unwanted values."""
    assert search.estimates
    return dataclasses.replace(search.estimates, others=np.append(search.estimates.others, search.others_seen))
