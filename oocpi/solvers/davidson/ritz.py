"""The Ritz pairs of a basis that matter, and whether they are good enough."""

import math
from dataclasses import dataclass

import numpy as np

from ...operators.protocols import rounding_floor
from ...storage.common.arrays import Array, Floats, Integers
from ...storage.manifest import Facts
from ..spectrum import best_first, may_reach

# A rival is settled when its residual is a small share of its gap to the wanted values, for its vector then
# has at most that share of any eigenvector that would beat them. The first share is about the chance of a
# start so unlucky. The second, which a dense end of the spectrum can reach, is enough only after the steps
# in which Chebyshev's polynomial would have raised such an eigenvector from the start by _AMPLIFICATION.
_SETTLED, _SETTLED_IN_TIME, _AMPLIFICATION = 1e-5, 0.02, 1e5


@dataclass(frozen=True)
class Goal:
    """`count` pairs to relative `tolerance`, or to the absolute residuals `enough` if those are larger.

    With `guarded`, the start may favour a lesser eigenvector, so the next pair at the same end is examined.
    """

    count: int
    which: str
    tolerance: float
    facts: Facts
    guarded: bool = False
    enough: Floats | float = 0.0
    # Multiplies the residual at which a rival counts as settled.
    rival_slack: float = 1.0
    # Steps that have gone into the start already.
    prior_steps: float = 0.0

    @property
    def most_rivals(self) -> int:
        return (self.which == "LM") + self.guarded


@dataclass(frozen=True)
class Ritz:
    """All Ritz values, rising, with their weights as rows. `targets` are the wanted ones, then the rivals.

    A rival is the next value at an end of the spectrum, which might yet turn out to beat a wanted one.
    """

    values: Floats
    weights: Floats
    targets: Integers
    rival_ends: tuple[int, ...]
    norm: float

    @classmethod
    def of(cls, projected: Floats, goal: Goal, norm: float) -> "Ritz":
        values, columns = np.linalg.eigh(projected)
        norm = max(norm, float(np.abs(values).max()))
        wanted = best_first(values, goal.which, rounding_floor(norm))[: goal.count]
        rest = np.setdiff1d(np.arange(len(values)), wanted)
        weakest = values[wanted[-1]]
        own_end = {"LA": 1, "SA": -1}.get(goal.which, 1 if weakest >= 0 else -1)
        ends = [own_end] if goal.guarded else []
        if goal.which == "LM" and may_reach(goal.facts, -own_end, abs(weakest) * (1 - 1e-6)):
            ends.append(-own_end)
        ends = ends[: len(rest)]
        rivals = [rest[-1] if end > 0 else rest[0] for end in ends]
        return cls(values, columns.T, np.array([*wanted, *rivals]), tuple(ends), norm)

    @property
    def floor(self) -> float:
        return rounding_floor(self.norm)

    def thresholds(self, goal: Goal, steps: int) -> Floats:
        """The residual norm at which each target is done."""
        values = self.values[self.targets]
        thresholds = np.maximum(goal.tolerance * np.abs(values), self.floor)
        thresholds[: goal.count] = np.maximum(thresholds[: goal.count], goal.enough)
        weakest, width = values[goal.count - 1], max(float(np.ptp(self.values)), 1e-300)
        for place, end in enumerate(self.rival_ends, goal.count):
            gap = max(0.0, (abs(weakest) if goal.which == "LM" else end * weakest) - end * values[place])
            growth = 2 * math.asinh(math.sqrt(max(gap, thresholds[place]) / width))
            if (goal.prior_steps + steps) * growth >= math.log(_AMPLIFICATION):
                least = max(thresholds[place], thresholds[goal.count - 1], goal.rival_slack * _SETTLED_IN_TIME * gap)
            else:
                least = max(min(goal.tolerance, 1e-8) * abs(weakest), goal.rival_slack * _SETTLED * gap)
            thresholds[place] = max(least, self.floor, np.min(goal.enough))
        return thresholds

    def answer(self, goal: Goal, residuals: Floats) -> Integers:
        """The places in `targets` of the pairs to report, best first, now that their residuals are known."""
        values = self.values[self.targets]
        # A Ritz value errs by about residual² / gap; the other Ritz values overstate the gap, hence the 10.
        distances = np.abs(values[:, None] - self.values)
        gaps = np.where(distances > residuals[:, None] + self.floor, distances, self.norm or 1.0).min(axis=1)
        errors = np.minimum(residuals, 10 * residuals**2 / gaps) + self.floor
        candidates = np.flatnonzero(residuals <= np.maximum(residuals[: goal.count].max(), self.floor) * 1e3)
        return candidates[best_first(values[candidates], goal.which, errors[candidates])][: goal.count]

    def restart_weights(self, goal: Goal, previous: Floats, capacity: int) -> Floats:
        """Orthonormal weights of a smaller basis: the targets, their neighbours, and the step before.

        Keeping the previous Ritz vectors gives the recurrence of conjugate gradients across the restart.
        """
        room = capacity - len(self.targets)
        previous = previous[: max(0, room - len(self.targets))]
        others = np.setdiff1d(np.arange(len(self.values)), self.targets)
        others = others[best_first(self.values[others], goal.which, 0.0)]
        extra = max(0, min(capacity * 3 // 5, room - len(self.targets)) - len(self.targets) - len(previous))
        kept = np.concatenate([self.targets, others[:extra]])
        dropped = self.weights[others[extra:]]
        # In the coordinates of the dropped vectors, so that orthogonality to the kept ones is exact.
        steps: Array = previous @ dropped[:, : previous.shape[1]].T
        steps = steps[np.linalg.norm(steps, axis=1) > 1e-14]
        axes = np.linalg.qr(steps.T)[0].T if steps.size else np.empty((0, len(dropped)))
        return np.vstack([self.weights[kept], axes @ dropped])
