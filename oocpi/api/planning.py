"""The public job `plan`."""

import inspect
from typing import Any

from ..core.arguments import require_choice
from ..planning.plan import Plan
from . import solving
from .options import taking


def plan(source: Any, *, job: str = "solve", **options: Any) -> Plan:
    """Where `solve`, `svd` or `pca` would spend its budget, given the same arguments. A file may be converted."""
    require_choice("job", job, ("solve", "svd", "pca"))
    if job == "solve":
        return solving.plan(source, **options)
    # Only now, or these modules would give Python a larger share of the budget than it has in a solve.
    from .decomposing import plan_decomposition
    from .decomposition_options import PcaOptions, SvdOptions

    return taking(SvdOptions if job == "svd" else PcaOptions)(plan_decomposition)(source, **options)


_solving = inspect.signature(solving.plan)
plan.__signature__ = _solving.replace(  # type: ignore[attr-defined]
    parameters=[*_solving.parameters.values(), inspect.signature(plan).parameters["job"]]
)
