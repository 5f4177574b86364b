"""Thick-restart block Lanczos: few vectors in a step and little work on the basis, for passes that are cheap."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...core.arrays import Floats
from ...core.sizes import ceil_div
from ...engine.runs import Pairs, Snapshot, nested, prefixed
from ...linalg.algebra import Algebra, row_norms
from ...linalg.sets import VectorSet
from ...operators.protocols import Multiplier
from ..criterion import Criterion, RitzEstimates
from ..ritz import Ritz
from ..search import Search
from .krylov import Krylov

# The recurrence's residuals must reach this share of the criterion, which allows for rounding and dropped residuals.
_MARGIN = 0.5
# The shares of the basis beside the wanted pairs that restarts keep in turn for their neighbours. With one share, each
# cycle would build much the same polynomial as the last, and crawl.
_KEPT = (0.3, 0.5, 0.35, 0.65)
# A pair at the unwanted end is kept too while its residual is below this share of ‖A‖: finding it again costs steps.
_FAR_CONVERGED = 1e-4
# A projected matrix of more rows than this is not worth diagonalising at every step.
_LARGE, _STEPS_UNSEEN = 64, 4


@dataclass
class LanczosState:
    steps: int = 0
    norm: float = 0.0
    is_begun: bool = False
    restarts: int = 0
    # While the basis starts with the wanted Ritz vectors: the true residuals of those that have been multiplied.
    verified: list[float] | None = None
    # Times that pairs were taken up again, since their true residuals missed what the recurrence promised.
    repeats: int = 0
    # Random vectors drawn after the start.
    refills: int = 0
    # Bounds on the residuals of the pairs after the wanted ones, as of the last restart.
    further: list[float] = field(default_factory=list)


class BlockLanczos(Search):
    """Its basis has `capacity` vectors. `seed` fills the first block."""

    name = "lanczos"
    follows_each_pair = False
    estimates: RitzEstimates | None = None

    def __init__(
        self,
        operator: Multiplier,
        criterion: Criterion,
        krylov: Krylov,
        capacity: int,
        algebra: Algebra,
        seed: Callable[[Floats], None],
        norm: float,
    ) -> None:
        self._operator, self._criterion, self._krylov, self._capacity = operator, criterion, krylov, capacity
        self._algebra, self._seed = algebra, seed
        self.state = LanczosState(norm=norm)

    @property
    def is_assessed(self) -> bool:
        return self.state.verified is not None

    @property
    def is_exact(self) -> bool:
        return len(self.state.verified or ()) == self._criterion.count

    @property
    def is_done(self) -> bool:
        return self.is_exact and not self._unfinished().any()

    @property
    def is_stalled(self) -> bool:
        return self.is_exact and self.state.repeats > 10 * (self._criterion.count + 1) and not self.is_done

    @property
    def found(self) -> VectorSet:
        return self._krylov.vectors

    def _unfinished(self) -> Floats:
        """For each wanted pair, how many times too large its residual is; 0 if it is small enough."""
        assert self.estimates
        thresholds = self._criterion.thresholds(self.estimates.values, self.estimates.norm)
        return np.where(self.estimates.residuals > thresholds, self.estimates.residuals / (thresholds + 1e-300), 0.0)

    def closing_passes(self) -> int:
        return ceil_div(self._criterion.count - len(self.state.verified or ()), self._krylov.width)

    def aim(self, criterion: Criterion) -> None:
        self._criterion, self.state.repeats = criterion, 0

    def advance(self) -> None:
        krylov, state = self._krylov, self.state
        if not state.is_begun:
            self._seed(block := krylov.work_space()[0])
            krylov.continue_from(np.empty(0), np.empty(0), block)
            state.is_begun = True
        if self.is_exact:
            self._take_up_again()
        if state.verified is not None:
            self._verify()
        else:
            krylov.step(self._operator, state.norm)
            self._assess()
        state.steps += 1

    def _ritz(self) -> Ritz:
        return Ritz.of(self._krylov.relation[:, : self._krylov.size], self._criterion, self.state.norm)

    def _assess(self) -> None:
        krylov, count = self._krylov, self._criterion.count
        is_full = krylov.size + 2 * krylov.width > self._capacity
        if krylov.size < count or not (is_full or krylov.size <= _LARGE or self.state.steps % _STEPS_UNSEEN == 0):
            return
        ritz = self._ritz()
        self.state.norm = ritz.norm
        reducible = self._estimate(ritz)
        is_converged = (reducible <= _MARGIN * self._criterion.thresholds(ritz.values[:count], ritz.norm)).all()
        if (is_converged or is_full) and self._restart() and is_converged:
            self.state.verified = []

    def _estimate(self, ritz: Ritz) -> Floats:
        """Update the estimates. Returns the part of their residuals that further steps can reduce."""
        count = self._criterion.count
        reducible, dropped = self._krylov.residuals(ritz.weights[:count])
        self.estimates = RitzEstimates(
            ritz.values[:count], np.hypot(reducible, dropped), ritz.values[count:], ritz.norm
        )
        return reducible

    def _restart(self) -> bool:
        """False if the basis had to give up vectors instead."""
        krylov, count, size = self._krylov, self._criterion.count, self._krylov.size
        krylov.clean(before_restart=True)
        if krylov.size < size:
            return False
        ritz = self._ritz()
        self._estimate(ritz)
        reducible, dropped = krylov.residuals(ritz.weights)
        spare = self._capacity - 2 * krylov.width - count
        self.state.restarts += 1
        near = min(count + math.ceil(_KEPT[self.state.restarts % len(_KEPT)] * spare), len(ritz.values))
        far = np.flatnonzero(reducible[near:] < _FAR_CONVERGED * ritz.norm)[::-1][: spare // 5] + near
        kept = np.append(np.arange(near), far)
        # Rounding in the relation is of the order of one floor, and true residuals are not taken of these.
        self.state.further = (reducible + dropped + self._criterion.resolution(ritz.norm) / 10)[count:near].tolist()
        krylov.restart(ritz.values[kept], ritz.weights[kept])
        return True

    def _verify(self) -> None:
        """Take the true residuals of the next few Ritz vectors."""
        krylov, estimates, verified = self._krylov, self.estimates, self.state.verified
        assert estimates
        assert verified is not None
        places = slice(len(verified), min(len(verified) + krylov.width, self._criterion.count))
        vectors, products, _ = krylov.work_space()[:, : places.stop - places.start]
        krylov.vectors.read(places.start, vectors)
        self._operator.product(vectors, products)
        self._algebra.subtract(np.diag(estimates.values[places]), vectors, products)
        verified += (row_norms(products) / row_norms(vectors)).tolist()
        residuals = np.append(verified, estimates.residuals[len(verified) :])
        self.estimates = dataclasses.replace(estimates, residuals=residuals)

    def _take_up_again(self) -> None:
        """Go on with pairs whose true residuals are too large."""
        krylov, estimates, count = self._krylov, self.estimates, self._criterion.count
        assert estimates
        reducible = np.linalg.norm(krylov.relation[:count, krylov.size :], axis=1)
        unfinished = self._unfinished()
        self.state.verified = None
        self.state.repeats += 1
        if (reducible[unfinished > 0] > 0.7 * estimates.residuals[unfinished > 0]).any():
            # The criterion has been tightened, and the recurrence knows what is left.
            return
        # It does not, so the worst pairs become the new block and the others are kept with what they have.
        worst = np.argsort(-unfinished, kind="stable")[: min(krylov.width, np.count_nonzero(unfinished))]
        kept = np.setdiff1d(np.arange(count), worst)
        block = krylov.work_space()[0]
        block[:] = 0
        krylov.vectors.combine(np.eye(count)[worst], block[: len(worst)])
        krylov.vectors.replace(0, np.eye(count)[kept])
        krylov.continue_from(estimates.values[kept], estimates.residuals[kept], block)

    def ritz_vectors(self, count: int) -> Floats:
        vectors = np.empty((count, self._krylov.rows))
        if self._krylov.size < count:
            self._seed(vectors)
        else:
            self.found.combine(self._ritz().weights[:count] if self.state.verified is None else np.eye(count), vectors)
        return vectors

    def settle(self) -> None:
        if self.state.verified is None:
            self._krylov.clean()

    def further_residuals(self, most: int) -> Floats:
        return np.array(self.state.further[:most])

    def suspend(self, count: int) -> None:
        """The restart before the true residuals has put the Ritz vectors first already."""
        self.release()

    def release(self) -> None:
        self._krylov.release()

    def resume(self, missed_vectors: Floats | None) -> None:
        if missed_vectors is None:
            return
        assert self.estimates
        block = self._krylov.work_space()[0]
        block[:] = 0
        block[: len(missed_vectors)] = missed_vectors
        self._krylov.continue_from(self.estimates.values, self.estimates.residuals, block)
        self.state.verified = None

    def conclude(self, passes_left: float) -> Pairs:
        krylov, count = self._krylov, self._criterion.count
        while self.state.verified is None and krylov.size >= count:
            self.state.verified = [] if self._restart() else None
        if self.state.verified is None:
            # Too few steps for as many pairs: what there is, and random vectors after it.
            for number in range(krylov.size + krylov.width * self.state.is_begun, count):
                self._seed(vector := krylov.work_space()[0, :1])
                krylov.vectors.write(number, vector)
            return Pairs(np.full(count, np.nan), krylov.vectors.take(count), np.full(count, np.nan))
        while not self.is_exact and passes_left >= 1:
            self._verify()
            passes_left -= 1
        assert self.estimates
        krylov.release()
        is_verified = np.arange(count) < len(self.state.verified)
        pairs = self.estimates.pairs(krylov.vectors.take(count))
        return dataclasses.replace(pairs, residuals=np.where(is_verified, pairs.residuals, np.nan))

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {"state": dataclasses.asdict(self.state)}
        snapshot |= prefixed("krylov", self._krylov.snapshot()) if self.state.is_begun else {}
        return snapshot | ({"estimates": self.estimates.saved()} if self.estimates else {})

    def restore(self, snapshot: Snapshot) -> None:
        self.state = LanczosState(**snapshot["state"])
        self.estimates = RitzEstimates.restored(snapshot["estimates"]) if "estimates" in snapshot else None
        if self.state.is_begun:
            self._krylov.restore(nested("krylov", snapshot))
