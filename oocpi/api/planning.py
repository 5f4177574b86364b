"""The public job `plan`."""

import inspect
from collections.abc import Callable
from typing import Any

from ..planning.plan import Plan
from ..storage.common.arguments import require_choice
from . import solving
from .general.decomposing import plan_decomposition
from .general.options import PcaOptions, SvdOptions
from .options import taking

_PLANS: dict[str, Callable[..., Plan]] = {
    "solve": solving.plan,
    "svd": taking(SvdOptions)(plan_decomposition),
    "pca": taking(PcaOptions)(plan_decomposition),
}


def plan(source: Any, *, job: str = "solve", **options: Any) -> Plan:
    """Where `solve`, `svd` or `pca` would spend its budget, given the same arguments. A file may be converted."""
    require_choice("job", job, _PLANS)
    return _PLANS[job](source, **options)


_solving = inspect.signature(solving.plan)
plan.__signature__ = _solving.replace(  # type: ignore[attr-defined]
    parameters=[*_solving.parameters.values(), inspect.signature(plan).parameters["job"]]
)
