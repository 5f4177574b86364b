"""The choice of method, and the update rules' options. A new rule is a line in `RULES`, and a name in `SOLVERS`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arguments import Options, is_within, require_choice, require_count
from ...core.errors import InputError
from ..table import SOLVERS
from .rules import Async, Average, MonteCarlo, Power, Rule, Switch, ZeroFill
from .sampling import Sampler
from .schedules import Schedule, as_schedule

RULES: dict[str, Callable[["PartialOptions"], Rule]] = {
    "power": lambda options: Power(),
    "async": lambda options: Async(options.literal),
    "zero-fill": lambda options: ZeroFill(options.literal),
    "switch": lambda options: Switch(as_schedule(options.schedule), options.literal),
    "average": lambda options: Average(options.literal),
    "monte-carlo": lambda options: MonteCarlo(options.replicas or 20),
}


@dataclass(frozen=True, kw_only=True)
class PartialOptions(Options):
    method: str | Rule = "davidson"
    fraction: float | tuple[float, float] | None = None
    shuffle: bool = False
    sampler: Sampler | None = None
    schedule: str | Schedule | Sequence[float] | None = None
    replicas: int | None = None
    literal: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.method, Rule):
            require_choice("method", self.method, tuple(SOLVERS))
        require_count("replicas", self.replicas, 1)
        if self.fraction is not None:
            ends = self.fractions
            if len(ends) != 2 or not all(is_within(end, 1e-300, 1) for end in ends) or ends[0] > ends[1]:
                raise InputError(f"fraction must be above 0 and at most 1, or a range of such, not {self.fraction!r}")
        as_schedule(self.schedule)
        name = self.method_name
        for option in ("fraction", "sampler", "literal"):
            self.require_sampled(option, getattr(self, option))
        shuffles = self.is_sampled and name != "monte-carlo"
        self._require("shuffle", self.shuffle, shuffles, "async, zero-fill, switch and average")
        self._require("schedule", self.schedule, name == "switch", "the method switch")
        self._require("replicas", self.replicas, name == "monte-carlo", "the method monte-carlo")
        if self.sampler is not None and (self.fraction is not None or self.shuffle):
            raise InputError("a sampler makes its own draws; drop fraction and shuffle")
        if self.shuffle and isinstance(self.fraction, Sequence):
            raise InputError("--shuffle takes one fraction, not a range")

    def require_sampled(self, option: str, value: object) -> None:
        """Refuse an option that was given to a method that sees every block."""
        owner = "the partial methods (async, zero-fill, switch, average, monte-carlo)"
        self._require(option, value, self.is_sampled, owner)

    def _require(self, option: str, value: object, applies: bool, owner: str) -> None:
        if not applies and value is not None and value is not False:
            raise InputError(f"--{option} is for {owner}, not for {self.method_name}; drop it, or change --method")

    @property
    def fractions(self) -> tuple[Any, ...]:
        return tuple(self.fraction) if isinstance(self.fraction, Sequence) else (self.fraction, self.fraction)

    @property
    def method_name(self) -> str:
        return self.method if isinstance(self.method, str) else type(self.method).__name__

    @property
    def is_sampled(self) -> bool:
        return isinstance(self.method, Rule) or (self.method in RULES and self.method != "power")

    @functools.cached_property
    def rule(self) -> Rule | None:
        """None for a method that is not an update rule."""
        if isinstance(self.method, Rule):
            return self.method
        return RULES[self.method](self) if self.method in RULES else None

    def method_signature(self) -> dict[str, Any]:
        """What a resumed run must share with the saved one."""
        schedule = as_schedule(self.schedule)
        return {
            "method": self.method_name,
            **{
                name: np.asarray(getattr(self, name)).tolist()
                for name in ("fraction", "shuffle", "replicas", "literal")
            },
            "schedule": [round(float(schedule(step, 0.25)), 6) for step in (1, 2, 3, 5, 10, 30)],
            "sampler": self.sampler and type(self.sampler).__name__,
        }
