"""Preconditioning with the diagonal, for matrices in which it outweighs the rest: Hamiltonians, stiffness matrices."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...operators.protocols import HasDiagonal, rounding_floor
from ..criterion import Criterion, RitzEstimates
from .search import NEAR_ROUNDING, Davidson, Directions

# The diagonal may cost a read of the matrix, so it is looked at only after this many steps, if as many again as
# the second number seem to lie ahead.
_FIRST_STEPS, _STEPS_AHEAD = 8, 24
# It is used if the farthest entry is this many times as far from the wanted value as the nearest hundredth of them.
# Steps go as the root of that ratio, and a preconditioned step costs about four plain ones.
_CONTRAST = 16
# Near rounding, after three times this many steps without progress, as many again take plain residuals.
_TURN = 10
# The diagonal, its distances and a temporary, while it is being judged.
DECIDING_VECTORS = 3


def jacobi_vectors(pairs: int, starts: int) -> int:
    """Those and the scaling, and a verification's scaled copies of its starts and of the vectors that it leaves out."""
    return DECIDING_VECTORS + 1 + starts + 2 * pairs + 2


@dataclass
class JacobiState:
    is_decided: bool = False
    # The end of the spectrum that the diagonal helps with, or 0.
    end: int = 0
    first_ratio: float = 0.0


class Jacobi:
    """The preconditioner is the distance of each diagonal entry from a point just beyond the wanted end.

    Davidson's own shift, the Ritz value, gives back the Ritz vector when the matrix is nearly diagonal, and draws
    the search to whatever lies near it. A point outside keeps the preconditioner definite.
    """

    def __init__(self, source: object) -> None:
        self._source = source if isinstance(source, HasDiagonal) else None
        self.state = JacobiState(is_decided=self._source is None)
        self._diagonal: Floats | None = None

    @contextlib.contextmanager
    def undone_on_error(self) -> Iterator[None]:
        before = dataclasses.replace(self.state)
        try:
            yield
        except BaseException:
            self.state = before
            raise

    def consider(self, criterion: Criterion, estimates: RitzEstimates, steps: int) -> None:
        """Decide, once, whether the diagonal is worth using."""
        state = self.state
        if state.is_decided:
            return
        thresholds = criterion.thresholds(estimates.values, estimates.norm)
        ratio = max(float((estimates.residuals / (thresholds + 1e-300)).max()), 1)
        state.first_ratio = state.first_ratio or ratio
        if steps < _FIRST_STEPS or math.log(ratio) * steps <= _STEPS_AHEAD * math.log(state.first_ratio / ratio):
            return
        self.decide(criterion, estimates)

    def decide(self, criterion: Criterion, estimates: RitzEstimates) -> None:
        if self.state.is_decided:
            return
        end = {"LA": 1, "SA": -1}.get(criterion.which, 1 if estimates.values[0] > 0 else -1)
        is_one_ended = criterion.which != "LM" or (end * estimates.values > 0).all()
        if is_one_ended and (distances := self._distances(end, estimates)) is not None:
            self.state.end = end if distances.max() > _CONTRAST * np.quantile(distances, 0.01) else 0
        self.state.is_decided = True
        if not self.state.end:
            self._diagonal = None

    def _distances(self, end: int, estimates: RitzEstimates) -> Floats | None:
        if self._diagonal is None and self._source:
            self._diagonal = self._source.diagonal()
        if self._diagonal is None:
            return None
        distances = -end * self._diagonal
        distances += max(float((end * estimates.values).max()), -float(distances.min()))
        # As many entries as there are pairs are treated alike, so that no one of them swamps every direction.
        place = min(len(estimates.values), len(distances) - 1)
        nearest = float(np.partition(distances, place)[place])
        distances += max(nearest, 1e-12 * float(distances.max()), 1e-300)
        return distances

    def distances(self, estimates: RitzEstimates) -> Floats | None:
        """None unless the diagonal is in use."""
        distances = self._distances(self.state.end, estimates) if self.state.end else None
        if distances is not None and len(estimates.others):
            # It cannot help to tell apart entries that are closer than the wanted values are to the others.
            end = self.state.end
            distances += max(0.0, float((end * estimates.values).max()) - estimates.next_reach(end))
        return distances

    def scaling(self, end: int, estimates: RitzEstimates) -> Floats | None:
        """The factor on either side of the shifted matrix that evens out its diagonal."""
        distances = self.distances(estimates) if end == self.state.end else None
        return None if distances is None else np.sqrt(distances.min() / distances)


def _needs_smoothing(search: Davidson) -> bool:
    """Near rounding, a residual is largely noise in the stiffest rows, which the preconditioner scales out of sight."""
    state = search.state
    is_near_rounding = search.ritz and search.residuals[search.active].min() < NEAR_ROUNDING * rounding_floor(
        state.norm
    )
    return bool(is_near_rounding and (state.steps - state.least_ratio_step) // _TURN % 4 == 3)


class JacobiDirections:
    def __init__(self, jacobi: Jacobi, fallback: Directions) -> None:
        self._jacobi, self._fallback = jacobi, fallback

    def extend(self, search: Davidson) -> None:
        # After a step that gave nothing new, the plain residual is sure to.
        estimates = None if search.state.empty_steps or _needs_smoothing(search) else search.estimates
        if estimates is None or (distances := self._jacobi.distances(estimates)) is None:
            return self._fallback.extend(search)
        directions = search.basis.spare(search.pending)[0]
        directions *= distances.min()
        directions /= distances
        search.take(search.pending)
