"""Restarted block Davidson. Its products are always exact, so a poor direction costs only time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from ...engine.runs import CONVERGED, Estimate, Pairs, Snapshot, Verdict, relative_residuals
from ...operators.protocols import Multiplier
from ...storage.common.arrays import Floats, Integers
from .basis import Basis
from .ritz import Goal, Ritz
from .state import DirectionState

# A residual is trusted only while it is this many times the drift in the products that it came from.
_TRUST = 100
# Steps without progress after which a residual near rounding level is taken to be the best there is.
# A run that has been slow all along gets an eighth of its steps.
_PATIENCE = 30
# Orthogonality decays by at most half again in a step, so over this many it stays far below any tolerance.
_REPAIR_STEPS = 24


class Directions(Protocol):
    """A way of extending the basis. What it must remember goes in `run.state`."""

    def extend(self, run: "Davidson") -> None:
        """Add directions, with their exact products, for the residuals in the first spare rows."""


class ResidualDirections:
    """d = r, which is about as good as Lanczos."""

    def extend(self, run: "Davidson") -> None:
        run.take(run.pending)


class Davidson:
    """`seed` fills the first directions; `width` is how many it fills."""

    why_stagnant = ""

    def __init__(
        self,
        operator: Multiplier,
        goal: Goal,
        basis: Basis,
        directions: Directions,
        seed: Callable[[Floats], None],
        width: int,
    ) -> None:
        self.operator, self._goal, self.basis, self.directions = operator, goal, basis, directions
        self._seed, self._width = seed, width
        self.steps = 0
        self.state = DirectionState()
        self.verdict: Verdict | None = None
        self.ritz: Ritz | None = None
        self.residuals = np.empty(0)
        # The largest ratio of a residual to what it must reach.
        self.excess = np.inf
        # The places among the targets of the pairs that are not done.
        self.active: Integers = np.arange(0)
        self._previous = np.empty((0, 0))
        self._norm = goal.facts.largest_entry
        self._fresh, self._doubtful = False, False
        self._best, self._best_step = np.inf, 0

    @property
    def goal(self) -> Goal:
        """The goal, with what has been learnt on the sketch."""
        if not self.state.sketch_steps:
            return self._goal
        facts = self._goal.facts
        if (bound := self.state.far_end) is not None:
            facts = replace(facts, highest=bound) if bound > 0 else replace(facts, lowest=bound)
        return replace(self._goal, facts=facts, prior_steps=self.state.sketch_steps)

    @property
    def pending(self) -> int:
        return len(self.active) if self.ritz else self._width

    def cost(self) -> float:
        return 1.0

    def advance(self) -> None:
        basis, ritz = self.basis, self.ritz
        if self._doubtful:
            self._refresh()
        else:
            if ritz is None:
                self._seed(basis.spare(self._width)[0])
            basis.select(self.active)
            size = basis.size
            self.directions.extend(self)
            self._fresh = not size
            self._previous = ritz.weights[ritz.targets[self.active]] if ritz else np.empty((0, 0))
            self.state.empty_steps = 0 if basis.size > size else self.state.empty_steps + 1
            self._make_room()
            if (self.steps + 1) % _REPAIR_STEPS == 0:
                basis.repair()
        self.steps += 1
        self.assess()

    def take(self, count: int) -> None:
        """Extend the basis by what is new in the first `count` spare rows."""
        count, errors = self.basis.orthonormalise(count)
        if count:
            self.operator.product(*self.basis.spare(count))
            self.basis.commit(count, errors)

    def _make_room(self) -> None:
        basis = self.basis
        if basis.size + self.goal.count + self.goal.most_rivals > basis.capacity:
            ritz = Ritz.of(basis.projected, self.goal, self._norm)
            capacity = basis.capacity - (self.goal.count + self.goal.most_rivals - len(ritz.targets))
            basis.rotate(ritz.restart_weights(self.goal, self._previous, capacity))

    def _refresh(self) -> None:
        """Start again from the targets, with products straight from the matrix."""
        assert self.ritz
        basis, weights = self.basis, self.ritz.weights[self.ritz.targets]
        vectors, products = basis.spare(len(weights))
        np.matmul(weights, basis.vectors[: basis.size], out=vectors)
        self.operator.product(vectors, products)
        for place in range(len(weights)):
            basis.vectors[place], basis.products[place] = vectors[place], products[place]
        basis.projected, basis.errors = np.empty((0, 0)), np.empty((0, 0))
        basis.commit(*basis.orthonormalise(len(weights), np.eye(len(weights))))
        self._fresh = True

    def assess(self) -> None:
        """Find the Ritz pairs, leave their residuals in the spare rows, and decide what is next."""
        goal, basis = self.goal, self.basis
        self.ritz = ritz = Ritz.of(basis.projected, goal, self._norm)
        self._norm = ritz.norm
        weights = ritz.weights[ritz.targets]
        self.residuals = basis.residuals(ritz.values[ritz.targets], weights)
        thresholds = ritz.thresholds(goal, self.steps)
        self.active = np.flatnonzero(self.residuals > thresholds)
        self.excess = float((self.residuals / np.maximum(thresholds, 1e-300)).max())
        if self.excess < 0.7 * self._best:
            self._best, self._best_step = self.excess, self.steps
        drift = basis.drift(weights) * ritz.norm
        # Either the verdict is about to rest on these residuals, or drift is all that is left of one.
        blurred = self.residuals < _TRUST * drift if not len(self.active) else np.zeros(1, bool)
        spent = (self.residuals < 3 * drift)[self.active]
        self._doubtful = not self._fresh and bool(blurred[: goal.count].any() or spent.any())
        at_rounding = len(self.active) and self.residuals[self.active].max() < 1e3 * ritz.floor
        idle = self.steps - self._best_step > max(_PATIENCE, self.steps // 8)
        self.verdict = None
        if not len(self.active):
            self.verdict = None if self._doubtful else CONVERGED
        elif self.state.empty_steps >= 3 or (at_rounding and idle):
            self.verdict = Verdict("stalled", "rounding errors stop the residual from falling; loosen --tol")

    def _answer(self) -> tuple[Floats, Floats, Floats]:
        """Values, weights and relative residuals of the pairs to report."""
        assert self.ritz
        ritz = self.ritz
        places = ritz.answer(self.goal, self.residuals) if not len(self.active) else np.arange(self.goal.count)
        values = ritz.values[ritz.targets[places]]
        residuals = relative_residuals(self.residuals[places], values, ritz.norm, ritz.floor)
        return values, ritz.weights[ritz.targets[places]], residuals

    @property
    def estimate(self) -> Estimate:
        if self.ritz is None:
            return Estimate(np.nan, np.nan, False)
        values, _, residuals = self._answer()
        return Estimate(float(values[0]), float(residuals.max()), True)

    def current(self) -> Floats:
        return self._answer()[1][0] @ self.basis.vectors[: self.basis.size]

    def conclude(self, passes_left: float) -> Pairs:
        basis, count = self.basis, self.goal.count
        if self.ritz is None:
            vectors = basis.spare(self._width)[0]
            self._seed(vectors)
            return Pairs(np.full(count, np.nan), vectors[:count].copy(), np.full(count, np.nan))
        values, weights, residuals = self._answer()
        # The answer takes the memory that the products leave.
        basis.products = np.empty((0, 0))
        return Pairs(values, weights @ basis.vectors[: basis.size], residuals)

    def snapshot(self) -> Snapshot:
        basis = self.basis
        return {
            "vectors": basis.vectors[: basis.size],
            "products": basis.products[: basis.size],
            "projected": basis.projected,
            "errors": basis.errors,
            "numbers": [self.steps, self._norm, self._fresh, self._best, self._best_step],
            "memory": self.state.saved(),
        }

    def restore(self, snapshot: Snapshot) -> None:
        basis = self.basis
        basis.projected, basis.errors = snapshot["projected"].load(), snapshot["errors"].load()
        snapshot["vectors"].load(basis.vectors[: basis.size])
        snapshot["products"].load(basis.products[: basis.size])
        self.steps, self._norm, self._fresh, self._best, self._best_step = snapshot["numbers"]
        self.state = DirectionState.restored(snapshot["memory"])
        if basis.size:
            self.assess()
