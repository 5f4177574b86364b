"""The best pairs that a search has had. Its residuals do not fall at every step, and a run may end at any."""

import dataclasses

import numpy as np

from ...engine.runs import Pairs, Snapshot
from ..criterion import RitzEstimates
from ..search import Search


def _is_better(later: RitzEstimates, earlier: RitzEstimates) -> bool:
    """Smaller residuals are better, unless the search has since moved on to other eigenvalues."""
    has_moved = (np.abs(later.values - earlier.values) > earlier.residuals + later.residuals).any()
    # Both are taken relative to the later values. A value that falls towards zero would make any progress look a loss.
    return bool(
        has_moved or later.relative.max() <= dataclasses.replace(later, residuals=earlier.residuals).relative.max()
    )


def best_vectors(pairs: int) -> int:
    """One copy; see `offer`."""
    return pairs


class BestPairs:
    def __init__(self) -> None:
        self.estimates: RitzEstimates | None = None
        self._vectors = np.empty((0, 0))

    def offer(self, search: Search) -> None:
        estimates, best = search.estimates, self.estimates
        if estimates is None or not search.is_assessed:
            return
        if best is None or _is_better(estimates, best):
            # The old copy goes first, so that there are never two.
            self._vectors = np.empty((0, 0))
            self.estimates, self._vectors = estimates, search.ritz_vectors(len(estimates.values))

    def pairs(self) -> Pairs | None:
        return self.estimates.pairs(self._vectors) if self.estimates else None

    def snapshot(self) -> Snapshot:
        return {"estimates": self.estimates.saved(), "vectors": self._vectors} if self.estimates else {}

    def restore(self, snapshot: Snapshot) -> None:
        if snapshot:
            self.estimates, self._vectors = RitzEstimates.restored(snapshot["estimates"]), snapshot["vectors"].load()
