"""The options of the jobs, checked once at the edge."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, cast

from ..cluster.options import ClusterOptions
from ..core.arguments import Options, PathLike, require_choice, require_count
from ..core.errors import InputError
from ..core.events import Listener, log_notes
from ..engine.options import RunOptions
from ..loaders.sources import InputOptions
from ..solvers.partial.options import PartialOptions
from ..solvers.partial.rules import Rule
from ..solvers.problem import Problem
from ..solvers.protocol import Solver
from ..solvers.table import build_solver
from ..sources.transforms import TRANSFORMS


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
class ComponentOptions(Options):
    """For the jobs that can leave out all of a graph but its largest component."""

    largest_component: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.largest_component and isinstance(self, ClusterOptions) and self.on_cluster:
            raise InputError(
                "workers read the whole store, so --largest-component cannot apply with --scheduler; "
                "drop one of the two, or convert the component to a store of its own"
            )

    def component_signature(self) -> dict[str, Any]:
        """A checkpoint from before this option has no entry for it, which reads as None."""
        return {"largest_component": True if self.largest_component else None}


class Default(str):
    """A default that reads as its text, and can be told from the same text given by a caller."""


_USUAL_METHOD = Default("davidson")


@dataclass(frozen=True, kw_only=True)
class SolveOptions(ComponentOptions, ClusterOptions, PartialOptions, RunOptions, Problem, JobOptions):
    """The keyword arguments of `solve` and `plan`, which docs/python.md describes."""

    which: str = Default("LM")
    method: str | Rule = _USUAL_METHOD
    transform: str | None = None
    general: bool = False
    left: bool = False

    def __post_init__(self) -> None:
        self._require_one_kind_of_matrix()
        require_choice("transform", self.transform, (None, *TRANSFORMS))
        if isinstance(self.which, Default):
            object.__setattr__(self, "which", TRANSFORMS[self.transform].which if self.transform else "LM")
        if self.transform == "pcoa" and self.which == "LM":
            raise InputError(
                "pcoa takes the largest values and not the largest moduli, since a negative value has no axis; "
                "drop --which, or give SA to see how far the distances are from Euclidean"
            )
        super().__post_init__()
        for option in ("deadline", "quorum"):
            self.require_sampled(option, getattr(self, option))
        if self.k > 1 and self.rule and not (self.rule.converges and self.steps is None and not self.literal):
            raise InputError(
                f"-k {self.k} needs each eigenvector to converge before the next is sought, which {self.method_name} "
                "as given does not do; use davidson, or power, async or switch without --steps and --literal"
            )

    def _require_one_kind_of_matrix(self) -> None:
        if not self.general:
            if self.left or self.which in ("LR", "SR"):
                raise InputError(
                    f"--{'left' if self.left else f'which {self.which}'} is for --general; add that, or drop it"
                )
        elif self.which in ("LA", "SA"):
            raise InputError(f"--general may give complex values, which have no order; use --which {self.which[0]}R")
        elif self.transform or self.layout != "rows" or not isinstance(self.method, Default):
            flag = "transform" if self.transform else "layout" if self.layout != "rows" else "method"
            raise InputError(f"--{flag} is for symmetric matrices; drop it, or drop --general")

    @property
    def ends(self) -> tuple[str, ...]:
        return ("LM", "LR", "SR") if self.general else super().ends

    @property
    def chosen_limit(self) -> float | None:
        """A limit on passes or steps that the caller chose, and that the solver should therefore spare."""
        return self.max_passes or self.steps

    @property
    def solver(self) -> Solver:
        return self.solver_for(self)

    def solver_for(self, problem: Problem) -> Solver:
        """The chosen method, for this or another problem."""
        return build_solver(problem, self)

    def signature(self) -> dict[str, Any]:
        """The options that a resumed run must share with the saved one."""
        own: dict[str, Any]
        if self.general:
            own = {"job": "solve --general", "left": bool(self.left)}
        else:
            own = {"job": None, "transform": self.transform} | self.method_signature()
        return own | self.component_signature() | self.problem_signature()


_PLANNED = Default("davidson")


class DefaultCount(int):
    """A number of components that nobody asked for, and that gives way to a matrix with fewer."""


@dataclass(frozen=True, kw_only=True)
class SvdOptions(SolveOptions):
    """Those of `solve`. Unless `method` is given, the planner may form the Gram matrix and solve it by LAPACK."""

    k: int = DefaultCount(6)
    method: str | Rule = _PLANNED
    transpose: bool = False
    features: Any = None
    which: str = field(default="LA", init=False)
    transform: str | None = field(default=None, init=False)
    largest_component: bool = field(default=False, init=False)
    general: bool = field(default=False, init=False)
    left: bool = field(default=False, init=False)

    @property
    def may_form(self) -> bool:
        return self.method is _PLANNED

    def fitted(self, shape: tuple[int, int]) -> Self:
        """These options for a matrix of this shape."""
        return replace(self, k=min(int(self.k), *shape)) if isinstance(self.k, DefaultCount) else self

    def pass_limit(self, default: float) -> float:
        """The last pass, which gives the other side's vectors and the residuals, is not the search's to spend."""
        return max(1, self.max_passes - 1) if self.max_passes else super().pass_limit(default)

    def signature(self) -> dict[str, Any]:
        return super().signature() | {"job": "svd", "transpose": bool(self.transpose)}


@dataclass(frozen=True, kw_only=True)
class PcaOptions(SvdOptions):
    k: int = DefaultCount(10)
    scale: bool = False

    def signature(self) -> dict[str, Any]:
        return super().signature() | {"job": "pca", "scale": bool(self.scale)}


@dataclass(frozen=True, kw_only=True)
class ProjectOptions(JobOptions):
    model: Any
    transpose: bool = False


Keywords = ParamSpec("Keywords")
Parsed = TypeVar("Parsed")
Outcome = TypeVar("Outcome")


def parse_options(job: str, options: Callable[..., Parsed], keywords: dict[str, Any]) -> Parsed:
    """An unknown keyword is refused in the name of the function that the caller called."""
    if unknown := set(keywords) - {option.name for option in fields(options) if option.init}:  # type: ignore[arg-type]
        raise TypeError(f"{job}() got an unexpected keyword argument {min(unknown)!r}")
    return options(**keywords)


def taking(
    options: Callable[Keywords, Parsed],
) -> Callable[[Callable[[Any, Parsed], Outcome]], Callable[Concatenate[Any, Keywords], Outcome]]:
    """Turn f(source, options) into f(source, **fields of options), for type checkers and help() alike."""

    def decorate(function: Callable[[Any, Parsed], Outcome]) -> Callable[Concatenate[Any, Keywords], Outcome]:
        @functools.wraps(function)
        def wrapper(source: Any, **keywords: Any) -> Outcome:
            return function(source, parse_options(function.__name__, options, keywords))

        signature = inspect.signature(function)
        parameters = [next(iter(signature.parameters.values())), *inspect.signature(options).parameters.values()]
        wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return cast(Any, wrapper)

    return decorate
