"""The stationary distribution of a Markov chain, of which a small residual alone says little.

Parts of a chain that hardly communicate keep the mass that the start gave them. So the chain is solved from two very
different starts in turn, to ever smaller residuals, until the two agree.

They must also agree on the flows, which are the scores times the rates of leaving. Where rates differ by many powers of
ten, one slow state can take nearly all the mass from either start, and hide how the rest is shared.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import CONVERGED, Estimate, Pairs, Snapshot, Status, nested, prefixed
from ...operators.walks import WalkOperator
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
# How far the flows may differ in all. Parts that keep what they were given differ by far more.
_FLOW_AGREEMENT = 1e-5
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

    def __init__(self, run: WalkRun, leaving: Floats, seed: int, refuse: Callable[[int, int], None]) -> None:
        self.run, self._seed, self._refuse, self._tolerance = run, seed, refuse, run.tolerance
        self._leaving, self._other = leaving, np.zeros(run.walk.nodes)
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
        """Heavy tails set each state apart, and a slope sets apart large parts, in which those would average out.

        It is the flows that are drawn, as it is the scores that are even in the first start.
        """
        other = self._other
        random_stream(self._seed, _START_STREAM).standard_normal(out=other)
        other *= 2
        for first in range(0, len(other), _RUN):
            run = other[first : first + _RUN]
            np.exp(run + np.arange(first, first + len(run)) / len(other), out=run)
        other *= self._leaving.min()
        other /= self._leaving

    def _compare(self, is_last: bool) -> None:
        state, ours, theirs = self.state, self.run.scores, self._other
        state.distance, share = _difference(ours, theirs, np.broadcast_to(1.0, len(ours)))
        flow_distance, flow_share = _difference(ours, theirs, self._leaving)
        allowed = _AGREEMENT * self._tolerance
        is_met = self.run.state.residual <= max(self._tolerance, 1e-12)
        # A residual that is small beside the fastest rate may be all that enters the slowest state.
        is_met &= self.run.state.residual / self.run.walk.unit <= max(allowed, _FOUR_DIGITS) * self._leaving.min()
        is_met &= flow_distance <= max(allowed, _FLOW_AGREEMENT) and max(share, flow_share) <= max(_SHARE, allowed)
        if is_met and state.distance <= max(allowed, _FOUR_DIGITS * is_last):
            self.status = CONVERGED
        elif is_last:
            self.status = Status(
                "imprecise",
                f"the chain is nearly reducible: two starts reach residuals at the level of rounding, yet differ by "
                f"{state.distance:.1e} of the mass and {flow_distance:.1e} of the flow. Parts of it hardly "
                "communicate; solve each part alone",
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


def absorbed(walk: WalkOperator, leaving: Floats, refuse: Callable[[int, int], None]) -> Floats:
    """The distribution of a chain with a state that is never left. All other states must reach that one."""
    state = int(leaving.argmin())
    if not (reaching := walk.reaching(state)).all():
        refuse(*sorted((state, int(reaching.argmin()))))
    scores = np.zeros(walk.nodes)
    scores[state] = 1
    return scores


def _difference(ours: Floats, theirs: Floats, weights: Floats) -> tuple[float, float]:
    """Of two weighted vectors, each scaled to sum to 1: the ℓ₁ distance, and the largest relative gap.

    An entry counts as at least a hundredth of the mean.
    """
    runs = [slice(first, first + _RUN) for first in range(0, len(ours), _RUN)]
    our_sum, their_sum = (sum(vector[run] @ weights[run] for run in runs) for vector in (ours, theirs))
    distance = share = 0.0
    for run in runs:
        a, b = ours[run] * weights[run] / our_sum, theirs[run] * weights[run] / their_sum
        distance += float((gaps := np.abs(a - b)).sum())
        share = max(share, float((gaps / (a + b + 0.01 / len(ours))).max()))
    return distance, share
