"""Restarted block Davidson. Its products are always exact, so a poor direction costs only time."""

import dataclasses
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...core.arrays import Floats, Integers
from ...engine.runs import Pairs, Snapshot
from ...linalg.sets import ResidentVectors
from ...operators.protocols import Multiplier, rounding_floor
from ..criterion import Criterion, RitzEstimates
from ..ritz import Ritz
from ..search import Search
from .basis import Basis
from .state import FAILURES, QuantisedState, SearchState

# A residual is trusted only while it is this many times the drift in the products that it came from.
_TRUST = 100
# Steps without progress after which a residual within so many times rounding level is taken to be the best there is.
# A run that has been slow all along gets a third of its steps.
_PATIENCE, _AT_ROUNDING = 200, 30
_MOST_EMPTY_STEPS = 4
# Orthogonality decays by at most half again in a step, so over this many it stays far below any tolerance.
_REPAIR_STEPS = 24
# Within this many times the level of rounding, a residual may be mostly the basis's own errors.
NEAR_ROUNDING = 1e3


class Directions(Protocol):
    """A way of extending the basis. What it must remember goes in `search.state`, once its pass is over."""

    def extend(self, search: "Davidson") -> None:
        """Add directions, with their exact products, for the residuals in the first spare rows."""


class ResidualDirections:
    """d = r, which is about as good as Lanczos."""

    def extend(self, search: "Davidson") -> None:
        search.take(search.pending)


class Davidson(Search):
    """It multiplies all its unfinished pairs in every pass, at most `width` vectors.

    What the wanted pairs leave of that width goes to the next ones, which speeds up the weakest. `seed` fills the
    first directions. `norm` is a lower bound on ‖A‖.
    """

    name = "davidson"
    follows_each_pair = True
    is_exact = True
    estimates: RitzEstimates | None = None

    def __init__(
        self,
        operator: Multiplier,
        criterion: Criterion,
        basis: Basis,
        directions: Directions,
        seed: Callable[[Floats], None],
        width: int,
        norm: float,
    ) -> None:
        self.operator, self.criterion, self.basis, self.directions = operator, criterion, basis, directions
        self.seed, self.width = seed, width
        self.state = SearchState(norm=norm)
        self.ritz: Ritz | None = None
        # Of the pairs that are followed: their residual norms, and the numbers of those that get a direction.
        self.residuals = np.empty(0)
        self.active: Integers = np.arange(0)
        # The largest ratio of a residual to what it must reach.
        self.residual_ratio = math.inf
        self._needs_recomputing = False

    @property
    def pending(self) -> int:
        return len(self.active) if self.ritz else self.width

    @property
    def is_done(self) -> bool:
        return self.residual_ratio <= 1 and not (self._needs_recomputing or self.state.waiting)

    @property
    def is_assessed(self) -> bool:
        """False between `suspend` and the pass after which the basis is whole again."""
        return not (self.state.unmultiplied or self.state.waiting)

    @property
    def is_extending(self) -> bool:
        """Whether the next step asks for directions."""
        return self.is_assessed and not self._needs_recomputing

    @property
    def is_stalled(self) -> bool:
        if self.estimates is None or self.residual_ratio <= 1 or self._needs_recomputing or not self.is_assessed:
            return False
        state, residuals = self.state, self.residuals[self.active[self.active < self.criterion.count]]
        at_rounding = residuals.max() < _AT_ROUNDING * rounding_floor(state.norm)
        is_idle = state.steps - state.least_ratio_step > max(_PATIENCE, state.steps // 3)
        return state.empty_steps >= _MOST_EMPTY_STEPS or bool(at_rounding and is_idle)

    @property
    def found(self) -> ResidentVectors:
        return ResidentVectors(self.basis.vectors, self.basis.algebra)

    @property
    def trusts_quantised(self) -> bool:
        return self.state.quantised.failures < FAILURES

    @property
    def others_seen(self) -> list[float]:
        return self.state.quantised.others

    def leading_residual(self) -> Floats:
        return self.basis.spare(1)[0][0]

    def closing_passes(self) -> int:
        return 0

    def aim(self, criterion: Criterion) -> None:
        self.criterion, self.state.least_ratio = criterion, math.inf
        if self.basis.size and self.is_assessed:
            self.assess()

    def start_from(self, other: "Davidson") -> None:
        """Begin an empty basis with the pairs that `other` follows, and their products."""
        assert other.ritz
        weights, basis = other.ritz.weights[: self.width], other.basis
        for source, target in zip((basis.vectors, basis.products), self.basis.spare(len(weights)), strict=True):
            basis.algebra.combine(weights, source[: basis.size], target)
        self.basis.commit(len(weights), np.zeros((len(weights), len(weights))))
        self.assess()

    def advance(self) -> None:
        basis, state, ritz = self.basis, self.state, self.ritz
        if state.unmultiplied:
            self._multiply_afresh()
        elif state.waiting:
            self.take(state.waiting)
            state.waiting, state.is_fresh = 0, False
            self._restart_if_full(np.empty((0, 0)))
        elif self._needs_recomputing:
            self._refresh()
        else:
            if ritz is None:
                self.seed(basis.spare(self.width)[0])
            basis.select(self.active)
            size = basis.size
            self._extend()
            state.is_fresh = not size
            state.empty_steps = 0 if basis.size > size else state.empty_steps + 1
            self._restart_if_full(ritz.weights[self.active] if ritz else np.empty((0, 0)))
            is_near_rounding = ritz and self.residuals[self.active].min() < NEAR_ROUNDING * rounding_floor(state.norm)
            if (state.steps + 1) % _REPAIR_STEPS == 0 or (
                is_near_rounding and state.steps > state.least_ratio_step + 1
            ):
                basis.repair()
        state.steps += 1
        if not state.waiting:
            self.assess()

    def _extend(self) -> None:
        self.directions.extend(self)

    def take(self, count: int) -> None:
        """Extend the basis by what is new in the first `count` spare rows."""
        count, errors = self.basis.orthonormalise(count)
        if count:
            self.operator.product(*self.basis.spare(count))
            self.basis.commit(count, errors)

    def _restart_if_full(self, previous: Floats) -> None:
        basis = self.basis
        if basis.size + self.width > basis.capacity:
            ritz = Ritz.of(basis.projected, self.criterion, self.state.norm)
            basis.rotate(ritz.restart_weights(self.width, previous, basis.capacity))

    def _refresh(self) -> None:
        """Start again from the pairs that are followed, with products straight from the matrix."""
        assert self.ritz
        basis, weights = self.basis, self.ritz.weights[: self.width]
        vectors, products = basis.spare(len(weights))
        basis.algebra.combine(weights, basis.vectors[: basis.size], vectors)
        self.operator.product(vectors, products)
        for place in range(len(weights)):
            basis.vectors[place], basis.products[place] = vectors[place], products[place]
        self._adopt(len(weights))

    def _multiply_afresh(self) -> None:
        count = self.state.unmultiplied
        self.operator.product(self.basis.vectors[:count], self.basis.products[:count])
        self.state.unmultiplied = 0
        self._adopt(count)

    def _adopt(self, count: int) -> None:
        self.basis.clear()
        self.basis.commit(*self.basis.orthonormalise(count, np.eye(count)))
        self.state.is_fresh = True

    def assess(self) -> None:
        """Find the Ritz pairs, leave their residuals in the spare rows, and decide what is next."""
        criterion, basis, state = self.criterion, self.basis, self.state
        self.ritz = ritz = Ritz.of(basis.projected, criterion, state.norm)
        state.norm, count = ritz.norm, criterion.count
        values, weights = ritz.values[: self.width], ritz.weights[: self.width]
        self.residuals = basis.residuals(values, weights)
        self.estimates = RitzEstimates(values[:count], self.residuals[:count], ritz.values[count:], ritz.norm)
        thresholds = criterion.thresholds(values[:count], ritz.norm)
        self.residual_ratio = float((self.residuals[:count] / np.maximum(thresholds, 1e-300)).max())
        self.active = np.flatnonzero(self.residuals > np.pad(thresholds, (0, len(values) - count), "edge"))
        if self.residual_ratio < 0.7 * state.least_ratio:
            state.least_ratio, state.least_ratio_step = self.residual_ratio, state.steps
        residuals, drift = self.residuals[:count], basis.drift(weights[:count]) * ritz.norm
        # Either the status is about to rest on these residuals, or drift is all that is left of one.
        is_limited_by_drift = self.residual_ratio <= 1 and (residuals < _TRUST * drift).any()
        is_spent = ((residuals < 3 * drift) & (residuals > thresholds)).any()
        self._needs_recomputing = not state.is_fresh and bool(is_limited_by_drift or is_spent or self._is_stuck())

    def _is_stuck(self) -> bool:
        """Whether a residual lies largely within the basis. Only rounding puts it there, and no step can remove it."""
        state, basis = self.state, self.basis
        if self.residual_ratio <= 1 or (state.steps - state.least_ratio_step) % 4 != 3:
            return False
        places = self.active[self.active < self.criterion.count]
        if self.residuals[places].min() > NEAR_ROUNDING * rounding_floor(state.norm):
            return False
        inside = basis.algebra.inner(basis.spare(self.criterion.count)[0], basis.vectors[: basis.size])
        return bool((np.linalg.norm(inside, axis=1) > 0.7 * self.residuals[: self.criterion.count])[places].any())

    def ritz_vectors(self, count: int) -> Floats:
        if not self.is_assessed:
            return self.basis.vectors[:count].copy()
        assert self.ritz
        vectors = np.empty((count, self.basis.vectors.shape[1]))
        self.found.combine(self.ritz.weights[:count], vectors)
        return vectors

    def settle(self) -> None:
        pass

    def further_residuals(self, most: int) -> Floats:
        assert self.ritz
        places = slice(self.criterion.count, self.criterion.count + min(most, self.basis.capacity - self.basis.size))
        values, weights = self.ritz.values[places], self.ritz.weights[places]
        return self.basis.residuals(values, weights) + 3 * self.basis.drift(weights) * self.ritz.norm

    def suspend(self, count: int) -> None:
        """The verification takes the memory of the products. Should it fail, a pass brings them back."""
        assert self.ritz
        self.found.replace(0, self.ritz.weights[:count])
        self.basis.clear()
        self.state.unmultiplied = min(count, self.width)
        self.state.suspended = count
        self.release()

    def release(self) -> None:
        self.basis.products = np.empty((0, 0))

    def resume(self, missed_vectors: Floats | None) -> None:
        basis, state = self.basis, self.state
        basis.products = np.empty_like(basis.vectors)
        self.residual_ratio = state.least_ratio = math.inf
        state.suspended = 0
        if missed_vectors is not None:
            # Where the width allows, they share the pass.
            together = self.criterion.count + len(missed_vectors) <= self.width
            first = self.criterion.count if together else state.unmultiplied
            basis.vectors[first : first + len(missed_vectors)] = missed_vectors
            state.unmultiplied, state.waiting = (
                (first + len(missed_vectors), 0) if together else (first, len(missed_vectors))
            )

    def conclude(self, passes_left: float) -> Pairs:
        basis, count = self.basis, self.criterion.count
        # The answer takes the memory that the products leave.
        basis.products = np.empty((0, 0))
        if self.estimates is None:
            vectors = basis.vectors[: self.width]
            self.seed(vectors)
            return Pairs(np.full(count, np.nan), vectors[:count].copy(), np.full(count, np.nan))
        return self.estimates.pairs(self.ritz_vectors(count))

    def snapshot(self) -> Snapshot:
        basis, state = self.basis, self.state
        snapshot = {
            "vectors": basis.vectors[: max(state.suspended, basis.size + state.unmultiplied + state.waiting)],
            "products": basis.products[: basis.size],
            "projected": basis.projected,
            "errors": basis.errors,
            "state": dataclasses.asdict(state),
        }
        return snapshot | ({"estimates": self.estimates.saved()} if self.estimates else {})

    def restore(self, snapshot: Snapshot) -> None:
        basis, saved = self.basis, snapshot["state"]
        self.state = state = SearchState(**saved | {"quantised": QuantisedState(**saved["quantised"])})
        basis.projected, basis.errors = snapshot["projected"].load(), snapshot["errors"].load()
        snapshot["vectors"].load(basis.vectors[: max(state.suspended, basis.size + state.unmultiplied + state.waiting)])
        if basis.size:
            snapshot["products"].load(basis.products[: basis.size])
        self.estimates = RitzEstimates.restored(snapshot["estimates"]) if "estimates" in snapshot else None
        if basis.size and not state.waiting:
            self.assess()
