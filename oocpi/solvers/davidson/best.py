"""The best pairs that a search has had. Its residuals do not fall at every step, and a run may end at any."""

import numpy as np

from ...engine.runs import Pairs, Snapshot
from ..goal import Standing
from .search import Davidson


class BestPairs:
    def __init__(self) -> None:
        self.standing: Standing | None = None
        self._vectors = np.empty((0, 0))

    def offer(self, search: Davidson) -> None:
        """Smaller residuals are better, unless the search has since moved on to other eigenvalues."""
        standing, best = search.standing, self.standing
        if standing is None or not search.is_assessed:
            return
        has_moved = best is None or (np.abs(standing.values - best.values) > best.residuals + standing.residuals).any()
        if has_moved or (best and standing.relative.max() <= best.relative.max()):
            # The old copy goes first, so that there are never two.
            self._vectors = np.empty((0, 0))
            self.standing, self._vectors = standing, search.ritz_vectors(len(standing.values))

    def pairs(self) -> Pairs | None:
        return Pairs(self.standing.values, self._vectors, self.standing.relative) if self.standing else None

    def snapshot(self) -> Snapshot:
        return {"standing": self.standing.saved(), "vectors": self._vectors} if self.standing else {}

    def restore(self, snapshot: Snapshot) -> None:
        if snapshot:
            self.standing, self._vectors = Standing.restored(snapshot["standing"]), snapshot["vectors"].load()
