"""The options of a job, checked once at the edge."""

import functools
import inspect
import math
import numbers
import os
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from .loaders.sources import InputOptions
from .result import Step
from .rules import RULES, Rule
from .sampling import Sampler
from .schedules import Schedule, as_schedule
from .spectrum import WHICH
from .storage.common.arguments import require_choice, require_count
from .storage.common.errors import InputError
from .storage.common.events import Listener, log_notes

METHODS = ("davidson", *RULES)
PathLike = str | os.PathLike[str]


@dataclass(frozen=True, kw_only=True)
class JobOptions(InputOptions):
    memory: int | str | None = None
    whole_process: bool = False
    threads: int | None = None
    scratch: PathLike | None = None
    listener: Listener = log_notes

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("threads", self.threads, 1)


@dataclass(frozen=True, kw_only=True)
class Settings(JobOptions):
    """The keyword arguments of `solve` and `plan`, which docs/python.md describes."""

    k: int = 1
    which: str = "LM"
    tol: float = 1e-8
    max_passes: float | None = None
    seed: int = 0
    start: Any = None
    method: str | Rule = "davidson"
    steps: int | None = None
    fraction: float | tuple[float, float] | None = None
    shuffle: bool = False
    sampler: Sampler | None = None
    schedule: str | Schedule | Sequence[float] | None = None
    replicas: int | None = None
    literal: bool = False
    callback: Callable[[Step], object] | None = None
    checkpoint: PathLike | None = None
    scheduler: str | None = None
    client: Any = None
    worker_memory: int | str | None = None
    deadline: float | None = None
    quorum: float | None = None
    backups: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.method, Rule):
            require_choice("method", self.method, METHODS)
        require_choice("which", self.which, WHICH)
        for name, least in (("k", 1), ("seed", 0), ("steps", 1), ("replicas", 1)):
            require_count(name, getattr(self, name), least)
        if not _within(self.tol, 0, 1) or self.tol == 1:
            raise InputError(f"tol must be at least 0 and below 1, such as 1e-8, not {self.tol!r}")
        if self.max_passes is not None and not _within(self.max_passes, 1, math.inf):
            raise InputError(f"max_passes must be at least 1, not {self.max_passes!r}")
        if self.fraction is not None:
            ends = self.fractions
            if len(ends) != 2 or not all(_within(end, 1e-300, 1) for end in ends) or ends[0] > ends[1]:
                raise InputError(f"fraction must be above 0 and at most 1, or a range of such, not {self.fraction!r}")
        if self.deadline is not None and not _within(self.deadline, 1e-300, 1e9):
            raise InputError(f"deadline must be a positive number of seconds, not {self.deadline!r}")
        if self.quorum is not None and not _within(self.quorum, 1e-300, 1):
            raise InputError(f"quorum must be a share above 0 and at most 1, not {self.quorum!r}")
        if not self.on_cluster and (self.deadline or self.quorum or self.worker_memory or not self.backups):
            raise InputError(
                "--deadline, --quorum, --worker-memory and --no-backups are for a cluster; add --scheduler"
            )
        as_schedule(self.schedule)
        if isinstance(self.start, str | os.PathLike):
            object.__setattr__(self, "start", _read_start(self.start))
        if self.start is not None and not (np.ndim(self.start) and np.size(self.start)):
            raise InputError("the start must be a vector with an entry for each row")
        self._refuse_what_does_not_apply()

    def _refuse_what_does_not_apply(self) -> None:
        name = self.method_name
        sampled = "the partial methods (async, zero-fill, switch, average, monte-carlo)"
        for option, applies, owner in (
            ("fraction", self.is_sampled, sampled),
            ("shuffle", self.is_sampled and name != "monte-carlo", "async, zero-fill, switch and average"),
            ("sampler", self.is_sampled, sampled),
            ("deadline", self.is_sampled, sampled),
            ("quorum", self.is_sampled, sampled),
            ("literal", self.is_sampled, sampled),
            ("schedule", name == "switch", "the method switch"),
            ("replicas", name == "monte-carlo", "the method monte-carlo"),
        ):
            if not applies and getattr(self, option) is not None and getattr(self, option) is not False:
                raise InputError(f"--{option} is for {owner}, not for {name}; drop it, or change --method")
        if self.sampler is not None and (self.fraction is not None or self.shuffle):
            raise InputError("a sampler makes its own draws; drop fraction and shuffle")
        if self.shuffle and isinstance(self.fraction, Sequence):
            raise InputError("--shuffle takes one fraction, not a range")
        if self.k > 1 and self.rule and not (self.rule.converges and self.steps is None and not self.literal):
            raise InputError(
                f"-k {self.k} needs each eigenvector to converge before the next is sought, which {name} as given "
                "does not do; use davidson, or power, async or switch without --steps and --literal"
            )

    @property
    def fractions(self) -> tuple[Any, ...]:
        return tuple(self.fraction) if isinstance(self.fraction, Sequence) else (self.fraction, self.fraction)

    @property
    def method_name(self) -> str:
        return self.method if isinstance(self.method, str) else type(self.method).__name__

    @property
    def on_cluster(self) -> bool:
        return self.scheduler is not None or self.client is not None

    @property
    def is_sampled(self) -> bool:
        return self.method not in ("davidson", "power")

    @functools.cached_property
    def rule(self) -> Rule | None:
        if isinstance(self.method, Rule):
            return self.method
        return RULES[self.method](self) if self.method in RULES else None

    @property
    def pass_limit(self) -> float:
        if self.max_passes is not None or self.steps is not None:
            return self.max_passes or math.inf
        return 20_000 if self.rule is None else (2000 * self.k if self.rule.converges else 200)


def _read_start(path: PathLike) -> Any:
    try:
        if Path(path).suffix not in (".npy", ".npz"):
            return np.loadtxt(path)
        loaded = np.load(path)
        return loaded if isinstance(loaded, np.ndarray) else loaded["eigenvectors"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"the start {path} cannot be read ({error}); give a .npy vector, a .npz result, or one number a line"
        ) from error


def _within(value: Any, low: float, high: float) -> bool:
    return isinstance(value, numbers.Real) and low <= float(value) <= high


Options = ParamSpec("Options")
Parsed = TypeVar("Parsed")
Outcome = TypeVar("Outcome")


def taking(
    options: Callable[Options, Parsed],
) -> Callable[[Callable[[Any, Parsed], Outcome]], Callable[Concatenate[Any, Options], Outcome]]:
    """Turn f(source, options) into f(source, **fields of options), for type checkers and help() alike."""

    def decorate(function: Callable[[Any, Parsed], Outcome]) -> Callable[Concatenate[Any, Options], Outcome]:
        @functools.wraps(function)
        def wrapper(source: Any, *arguments: Options.args, **keywords: Options.kwargs) -> Outcome:
            if unknown := set(keywords) - {field.name for field in fields(options)}:  # type: ignore[arg-type]
                raise TypeError(f"{function.__name__}() got an unexpected keyword argument {min(unknown)!r}")
            return function(source, options(*arguments, **keywords))

        signature = inspect.signature(function)
        parameters = [
            next(iter(signature.parameters.values())),
            *inspect.signature(options).parameters.values(),
        ]
        wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return cast(Any, wrapper)

    return decorate
