"""A run towards the scores that a walk leaves as they are.

START    the first scores, and their residual
SWEEP    visit every block, from the best mix of the last sweeps
PRODUCT  the true residual, of scores that are not negative and sum to 1
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ...engine.runs import CONVERGED, STALLED, Estimate, Pairs, Snapshot, Status, nested, prefixed
from ...linalg.algebra import Algebra
from ...operators.walks import WalkOperator
from .anderson import Anderson
from .memory import WalkConfiguration

START, SWEEP, PRODUCT = "start", "sweep", "product"
# Passes that are allowed unless the caller sets a limit.
PASS_LIMIT = 20_000
# The residual that rounding can leave in a vector that sums to 1.
ROUNDING = 2e-15
# A visit ends when an update moves this share of what its first did: what is left is less than other blocks will send.
_SHARE = 0.03
# Plain Gauss–Seidel may cycle for ever on a periodic chain. Any relaxation below 1 ends that.
_CHAIN_RELAXATION = 0.95
# Sweeps without a better residual after which the mix is forgotten, and true residuals in a row that may be no better.
_PATIENCE, _MOST_FAILURES = 30, 4
_RUN = 2**16


@dataclass
class WalkState:
    phase: str = START
    steps: int = 0
    # Those within visits, in whole sweeps' worth.
    updates: float = 0.0
    residual: float = math.nan
    is_exact: bool = False
    least: float = math.inf
    least_step: int = 0
    least_exact: float = math.inf
    failures: int = 0


class WalkRun:
    """`tolerance` bounds the ℓ₁ norm of the residual. A chain begins at `start`, or else at even scores."""

    why_stagnant = "as happens when parts of the chain hardly communicate"

    def __init__(self, walk: WalkOperator, configuration: WalkConfiguration, tolerance: float) -> None:
        self.walk, self.tolerance = walk, max(tolerance, ROUNDING)
        self._mix = Anderson(configuration.depth, walk.nodes, Algebra(configuration.threads))
        self.start: Floats | None = None
        self.state = WalkState()
        self.status: Status | None = None
        # A block's own slow modes fade in about this many updates.
        self._most_updates = min(max(round(0.75 / max(1 - walk.damping, 1e-9)), 4), 16)

    @property
    def steps(self) -> int:
        return self.state.steps

    @property
    def estimate(self) -> Estimate:
        return Estimate(1.0, self.state.residual, self.state.is_exact)

    def cost(self) -> float:
        is_product = self.state.phase == PRODUCT or (self.state.phase == START and self.walk.damping == 1)
        return 1.0 if is_product else 2.0

    def advance(self) -> None:
        try:
            {START: self._start, SWEEP: self._sweep, PRODUCT: self._product}[self.state.phase]()
        except BaseException:
            self._mix.clear_spare()
            raise
        self.state.steps += 1

    def restart(self, scores: Floats, tolerance: float) -> None:
        """From other scores, which are exchanged for the latest."""
        latest = self._mix.latest
        for first in range(0, len(scores), _RUN):
            run = slice(first, first + _RUN)
            scores[run], latest[run] = latest[run].copy(), scores[run].copy()
        self._mix.spare()[0][:] = latest
        self._mix.accept(is_alone=True)
        self.state = WalkState(PRODUCT, self.state.steps, self.state.updates)
        self.tolerance, self.status = max(tolerance, ROUNDING), None

    def _start(self) -> None:
        scores, residuals = self._mix.spare()
        if self.walk.damping == 1:
            scores[:] = 1 if self.start is None else self.start
            return self._verify(scores, residuals)
        # With no scores yet, all that there is to pass on is one jump's worth.
        scores[:] = residuals[:] = 0
        self.walk.add_teleport(1.0, residuals)
        self._sweep_from(scores, residuals)

    def _sweep(self) -> None:
        scores, residuals = self._mix.mixed()
        # The mix alone may be good enough, which saves the last sweep.
        (self._verify if self._norm(residuals) <= self.tolerance else self._sweep_from)(scores, residuals)

    def _sweep_from(self, scores: Floats, residuals: Floats) -> None:
        state, relaxation = self.state, 1.0 if self.walk.damping < 1 else _CHAIN_RELAXATION
        state.updates += self.walk.sweep(scores, residuals, relaxation, self._most_updates, _SHARE)
        for vector in (residuals, scores):
            vector /= float(scores.sum())
        state.residual, state.is_exact = self._norm(residuals), False
        if state.residual < 0.99 * state.least:
            state.least, state.least_step = state.residual, state.steps
        is_idle = (state.steps - state.least_step) % _PATIENCE == _PATIENCE - 1
        self._mix.accept(is_alone=is_idle)
        is_at_rounding = is_idle and state.least < 100 * ROUNDING
        state.phase = PRODUCT if state.residual <= self.tolerance or is_at_rounding else SWEEP

    def _product(self) -> None:
        scores, residuals = self._mix.spare()
        scores[:] = self._mix.latest
        self._verify(scores, residuals)

    def _verify(self, scores: Floats, residuals: Floats) -> None:
        state = self.state
        _make_distribution(scores)
        self.walk.residual(scores, residuals)
        state.residual, state.is_exact, state.phase = self._norm(residuals), True, SWEEP
        state.failures = 0 if state.residual < 0.7 * state.least_exact else state.failures + 1
        state.least_exact = min(state.least_exact, state.residual)
        state.least, state.least_step = state.residual, state.steps
        self._mix.accept(is_alone=True)
        self._judge()

    def _judge(self) -> None:
        state = self.state
        if state.is_exact and state.residual <= self.tolerance:
            self.status = CONVERGED
        elif state.failures >= _MOST_FAILURES:
            # Long sums round more than short ones, and a tolerance of 0 asks only for what rounding allows.
            self.status = CONVERGED if self.tolerance == ROUNDING and state.residual < 1e-12 else STALLED

    def _norm(self, residuals: Floats) -> float:
        runs = (np.abs(residuals[first : first + _RUN]).sum() for first in range(0, len(residuals), _RUN))
        if not math.isfinite(norm := self.walk.unit * float(sum(runs))):
            raise InputError("some node's weights sum to more than 1e308 or less than 1e-308; scale them nearer to 1")
        return norm

    @property
    def scores(self) -> Floats:
        """The latest, not copied."""
        return self._mix.latest

    def current(self) -> Floats:
        return _make_distribution(self._mix.latest.copy())

    def conclude(self, passes_left: float) -> Pairs:
        state = self.state
        if state.phase == START:
            return Pairs(np.ones(1), np.full((1, self.walk.nodes), 1 / self.walk.nodes), np.full(1, np.nan))
        if not state.is_exact and passes_left >= 1:
            self._product()
        scores = self._mix.latest.copy() if state.is_exact else self.current()
        return Pairs(np.ones(1), scores[None], np.full(1, state.residual if state.is_exact else np.nan))

    def snapshot(self) -> Snapshot:
        return {"state": dataclasses.asdict(self.state)} | prefixed("mix", self._mix.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self.state = WalkState(**snapshot["state"])
        self._mix.restore(nested("mix", snapshot))
        self._judge()


def _make_distribution(scores: Floats) -> Floats:
    """A mix of sweeps may leave a score that is nearly zero below zero."""
    np.maximum(scores, 0, out=scores)
    scores /= scores.sum()
    return scores
