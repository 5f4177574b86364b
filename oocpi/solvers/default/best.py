"""The best pairs that a search has had. Its residuals do not fall at every step, and a run may end at any."""

import dataclasses

import numpy as np

from ...engine.runs import Pairs, Snapshot
from ..davidson.search import Davidson
from ..goal import Standing


def _is_better(later: Standing, earlier: Standing) -> bool:
    """Smaller residuals are better, unless the search has since moved on to other eigenvalues."""
    has_moved = (np.abs(later.values - earlier.values) > earlier.residuals + later.residuals).any()
    # Both are taken relative to the later values. A value that falls towards zero would make any progress look a loss.
    return bool(
        has_moved or later.relative.max() <= dataclasses.replace(later, residuals=earlier.residuals).relative.max()
    )


class BestPairs:
    def __init__(self) -> None:
        self.standing: Standing | None = None
        self._vectors = np.empty((0, 0))

    def offer(self, search: Davidson) -> None:
        standing, best = search.standing, self.standing
        if standing is None or not search.is_assessed:
            return
        if best is None or _is_better(standing, best):
            # The old copy goes first, so that there are never two.
            self._vectors = np.empty((0, 0))
            self.standing, self._vectors = standing, search.ritz_vectors(len(standing.values))

    def pairs(self) -> Pairs | None:
        return self.standing.pairs(self._vectors) if self.standing else None

    def snapshot(self) -> Snapshot:
        return {"standing": self.standing.saved(), "vectors": self._vectors} if self.standing else {}

    def restore(self, snapshot: Snapshot) -> None:
        if snapshot:
            self.standing, self._vectors = Standing.restored(snapshot["standing"]), snapshot["vectors"].load()
