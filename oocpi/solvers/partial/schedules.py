"""The chance π that step k of `switch` fills with zeros. A schedule is called with k (from 1) and p.

Defaults use min(p, 0.5), since the paper's own would go on zero-filling for hundreds of steps as p nears 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError

Schedule = Callable[[int, float], float]


def _require(name: str, value: float | None, least: float) -> None:
    if value is not None and not (least <= value < math.inf):
        raise InputError(f"the schedule's {name} must be a number of at least {least}, not {value!r}")


@dataclass(frozen=True)
class ExponentialSchedule:
    """π = exp(−rate × (k − 1)). The default rate is (1 − p) / 2."""

    rate: float | None = None

    def __post_init__(self) -> None:
        _require("rate", self.rate, 0)

    def __call__(self, step: int, fraction: float) -> float:
        rate = (1 - min(fraction, 0.5)) / 2 if self.rate is None else self.rate
        return math.exp(-rate * (step - 1))


@dataclass(frozen=True)
class LogisticSchedule:
    """π = 1 / (1 + exp(steepness × (k − midpoint))). The default midpoint is ⌈2 / (1 − p)⌉."""

    steepness: float = 0.65
    midpoint: float | None = None

    def __post_init__(self) -> None:
        _require("steepness", self.steepness, 0)
        _require("midpoint", self.midpoint, 0)

    def __call__(self, step: int, fraction: float) -> float:
        midpoint = math.ceil(2 / (1 - min(fraction, 0.5))) if self.midpoint is None else self.midpoint
        return 1 / (1 + math.exp(min(700.0, self.steepness * (step - midpoint))))


@dataclass(frozen=True)
class StepSchedule:
    """π = 1 for the first `length` steps, and 0 after them."""

    length: int = 1

    def __post_init__(self) -> None:
        _require("length", self.length, 0)

    def __call__(self, step: int, fraction: float) -> float:
        return float(step <= self.length)


@dataclass(frozen=True)
class _Listed:
    chances: tuple[float, ...]

    def __call__(self, step: int, fraction: float) -> float:
        return self.chances[step - 1] if step <= len(self.chances) else 0.0


SCHEDULES: dict[str, Callable[..., Schedule]] = {
    "exponential": ExponentialSchedule,
    "logistic": LogisticSchedule,
    "step": StepSchedule,
}


def as_schedule(given: str | Schedule | Sequence[float] | None) -> Schedule:
    """From a schedule, the chances themselves (0 after the last), or text.

    Text is a name with optional parameters, as in "logistic:0.3,5", or chances, as in "1,1,0.5".
    """
    if given is None:
        return ExponentialSchedule()
    if callable(given):
        return given
    try:
        if isinstance(given, str):
            name, _, parameters = given.partition(":")
            if name in SCHEDULES:
                return SCHEDULES[name](*map(float, filter(None, parameters.split(","))))
        chances = np.asarray(given.split(",") if isinstance(given, str) else given, float)
        if chances.ndim == 1 and np.all((chances >= 0) & (chances <= 1)):
            return _Listed(tuple(chances.tolist()))
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{given!r} is not a schedule; give exponential[:RATE], logistic[:STEEPNESS,MIDPOINT], step[:LENGTH], "
        "or chances from 0 to 1 such as 1,1,0.5"
    )
