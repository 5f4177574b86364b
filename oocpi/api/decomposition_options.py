"""The options of `svd`, `pca` and `project`."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

from ..solvers.partial.rules import Rule
from .options import Default, JobOptions, SolveOptions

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
    transpose: bool = False
