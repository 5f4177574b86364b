"""The stationary distribution of a Markov chain, of which a small residual alone says little.

Parts of a chain that hardly communicate keep the mass that the start gave them. So the chain is solved from two very
different starts in turn, to ever smaller residuals, until the two agree.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import CONVERGED, Estimate, Pairs, Snapshot, Status, nested, prefixed
from ..spectrum import random_stream
from .run import ROUNDING, WalkRun

# The other start's scores, the marks of a search for closed classes with their indices, and the result.
HELD_VECTORS = 3
_START_STREAM = 17
# The two must agree to this many tolerances in all. A state that is not negligible must also agree to this share, or
# a small part of the chain could hide within the first bound.
_AGREEMENT, _SHARE = 10, 0.05
# If rounding keeps the residuals from falling further, this much disagreement still leaves about four digits.
_FOUR_DIGITS = 3e-5
# States that are tried in turn as one that all others reach.
_ATTEMPTS = 4
_RUN = 2**16


@dataclass
class ChainState:
    # Solves that are complete, the residual that they were held to, and the ℓ₁ distance between the last two.
    solves: int = 0
    target: float = 0.0
    distance: float = float("nan")


class ChainRun:
    """`refuse` is told two states from different closed classes, and raises."""

    why_stagnant = WalkRun.why_stagnant

    def __init__(self, run: WalkRun, seed: int, refuse: Callable[[int, int], None]) -> None:
        self.run, self._seed, self._refuse, self._tolerance = run, seed, refuse, run.tolerance
        self._other = np.zeros(run.walk.nodes)
        self.state = ChainState(target=run.tolerance)
        self.status: Status | None = None

    @property
    def steps(self) -> int:
        return self.run.steps

    @property
    def estimate(self) -> Estimate:
        return self.run.estimate

    def cost(self) -> float:
        return 0.0 if self.run.status else self.run.cost()

    def advance(self) -> None:
        run, state = self.run, self.state
        if run.status is None:
            return run.advance()
        if not state.solves:
            self._require_one_class()
            self._draw_start()
        elif state.solves % 2:
            self._compare(is_last=run.status != CONVERGED or run.tolerance <= ROUNDING)
        if self.status is None:
            state.solves += 1
            run.restart(self._other, state.target)

    def _draw_start(self) -> None:
        """Heavy tails set each state apart, and a slope sets apart large parts, in which those would average out."""
        other = self._other
        random_stream(self._seed, _START_STREAM).standard_normal(out=other)
        other *= 2
        for first in range(0, len(other), _RUN):
            run = other[first : first + _RUN]
            np.exp(run + np.arange(first, first + len(run)) / len(other), out=run)

    def _compare(self, is_last: bool) -> None:
        state, ours, theirs = self.state, self.run.scores, self._other
        state.distance = share = 0.0
        for first in range(0, len(ours), _RUN):
            a, b = ours[first : first + _RUN], theirs[first : first + _RUN]
            state.distance += float((gaps := np.abs(a - b)).sum())
            share = max(share, float((gaps / (a + b + 0.01 / len(ours))).max()))
        allowed = _AGREEMENT * self._tolerance
        is_met = self.run.state.residual <= max(self._tolerance, 1e-12)
        if is_met and state.distance <= max(allowed, _FOUR_DIGITS * is_last) and share <= max(_SHARE, allowed):
            self.status = CONVERGED
        elif is_last:
            self.status = Status(
                "imprecise",
                f"the chain is nearly reducible: two starts reach residuals at the level of rounding, yet differ by "
                f"{state.distance:.1e} of the mass. Parts of it hardly communicate; solve each part alone",
            )
        else:
            state.target = self.run.tolerance * min(0.1, 0.3 * allowed / (state.distance or 1.0))

    def _require_one_class(self) -> None:
        """There is one closed class if every state reaches one same state. The scores show where to look."""
        scores, state = self.run.scores, int(self.run.scores.argmax())
        for _ in range(_ATTEMPTS):
            if (reaching := self.run.walk.reaching(state)).all():
                return
            first, state = state, int(np.where(reaching, -1.0, scores).argmax())
        self._refuse(*sorted((first, state)))

    def current(self) -> Floats:
        return self.run.current()

    def conclude(self, passes_left: float) -> Pairs:
        run = self.run
        if self.status is None and self.state.solves and not run.status:
            # The other start's solve is complete, and this one is not.
            run.restart(self._other, self.state.target)
        pairs = run.conclude(passes_left)
        return dataclasses.replace(pairs, errors=np.full(1, self.state.distance))

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {"state": dataclasses.asdict(self.state), "other": self._other}
        return snapshot | prefixed("run", self.run.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self.state = ChainState(**snapshot["state"])
        snapshot["other"].load(self._other)
        self.run.tolerance = max(min(self.state.target, self._tolerance), ROUNDING)
        self.run.restore(nested("run", snapshot))
