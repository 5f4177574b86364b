"""Checks of a caller's arguments, with messages that say what is allowed."""

import numbers
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from .errors import InputError

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class Options:
    """Base of each level's options. A job's keywords inherit from several, and each checks its own fields."""

    def __post_init__(self) -> None:
        pass


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if value not in choices:
        listed = ", ".join(str(choice) for choice in choices if choice is not None)
        raise InputError(f"{name} cannot be {value!r}; choose one of {listed}")


def require_count(name: str, value: object, least: int) -> None:
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")


def is_within(value: Any, low: float, high: float) -> bool:
    return isinstance(value, numbers.Real) and low <= float(value) <= high
