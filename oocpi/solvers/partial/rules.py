"""The update rules of the partial power methods. docs/methods.md sets each beside the paper's form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from ...core.arrays import Floats
from .sampling import Draw
from .schedules import Schedule

# Relative size of the noise that keeps zero-filling from erasing a component of a graph for good.
_NOISE = 1e-3


@dataclass(frozen=True)
class State:
    """What a rule carries from step to step. The answer is `mean` if there is one, and else `vector`."""

    vector: Floats
    mean: Floats | None = None


class Rule(ABC):
    """Subclass this and pass an instance as `method`."""

    @abstractmethod
    def update(self, state: State, draw: Draw) -> State | None:
        """The next state, or None to draw again. Leave the arrays of `state` as they are."""

    @property
    def converges(self) -> bool:
        """False if the residual levels off, so that a run should stop soon after it does."""
        return True

    @property
    def needs_sign(self) -> bool:
        """True if the rule seeks the largest value, not modulus: it then runs on −A where λ₁ < 0."""
        return False

    @property
    def replicas(self) -> int | None:
        """A number, if the state's vector is (replicas, N) and each row has its own draw."""
        return None


@dataclass(frozen=True)
class Power(Rule):
    """x ← A x"""

    def update(self, state: State, draw: Draw) -> State | None:
        return _unit_state(draw.rows(state.vector))


@dataclass(frozen=True)
class Async(Rule):
    """y_S ← (A y / ‖y‖)_S, whose fixed point is λ₁v₁. Literally: x_S ← (A x)_S, which needs λ₁ = 1."""

    literal: bool = False

    def update(self, state: State, draw: Draw) -> State | None:
        y = state.vector
        if self.literal:
            product = draw.rows(y)
            return _unit_state(np.where(draw.mask, product, y))
        product = draw.rows(y / norm(y))
        if draw.number == 1:
            y = y * (norm(product) / np.sqrt(draw.fraction))
        np.copyto(product, y, where=~draw.mask)
        return State(product) if product.any() else None

    @property
    def needs_sign(self) -> bool:
        return not self.literal


@dataclass(frozen=True)
class ZeroFill(Rule):
    """y ← D A y / (‖y‖ √p) plus a little noise. Literally: x ← D A x / p, normalised."""

    literal: bool = False

    def update(self, state: State, draw: Draw) -> State | None:
        y = draw.evened(draw.rows(state.vector / norm(state.vector)))
        if self.literal or not y.any():
            return _unit_state(y)
        y /= np.sqrt(draw.fraction)
        if draw.fraction < 1:
            y += draw.rng.normal(0, _NOISE * norm(y) / np.sqrt(len(y)), len(y))
        return State(y)

    @property
    def converges(self) -> bool:
        return False


@dataclass(frozen=True)
class Switch(Rule):
    """The paper's Algorithm 1: zero-fill with the schedule's chance, and otherwise async."""

    schedule: Schedule
    literal: bool = False

    def update(self, state: State, draw: Draw) -> State | None:
        zero_fill = draw.rng.random() < self.schedule(draw.number, draw.fraction)
        return (ZeroFill if zero_fill else Async)(self.literal).update(state, draw)

    @property
    def needs_sign(self) -> bool:
        return not self.literal


@dataclass(frozen=True)
class Average(Rule):
    """The paper's Algorithm 2: the running mean of v ← A D v, normalised and aligned with that mean."""

    literal: bool = False

    def update(self, state: State, draw: Draw) -> State | None:
        v = draw.columns(draw.evened(state.vector))
        if not v.any():
            # v may lie wholly on rows that lead nowhere; the mean has more.
            return None if self.literal or state.mean is None else State(state.mean, state.mean)
        v /= norm(v)
        if state.mean is None:
            return State(v, v)
        if not self.literal and v @ state.mean < 0:
            v *= -1
        return State(v, state.mean + (v - state.mean) / draw.number)

    @property
    def converges(self) -> bool:
        return False


@dataclass(frozen=True)
class MonteCarlo(Rule):
    """The mean of `count` runs of x ← D A x / p from one start. All share one normalising factor."""

    count: int

    def update(self, state: State, draw: Draw) -> State | None:
        runs = draw.evened(draw.rows(state.vector))
        mean = runs.mean(axis=0)
        if not mean.any():
            return None
        runs /= norm(mean)
        return State(runs, mean / norm(mean))

    @property
    def converges(self) -> bool:
        return False

    @property
    def replicas(self) -> int:
        return self.count


def _unit_state(vector: Floats) -> State | None:
    length = norm(vector)
    return State(vector / length) if length else None
