"""The table of jobs. A new one is a module with a class that follows `driver.Job`, and a line in `JOBS`."""

import importlib
import inspect
from typing import Any

from ..core.arguments import require_choice
from ..planning.plan import Plan
from .driver import Job, plan_job
from .options import SolveOptions, parse_options

# A module is imported only when its job is asked for, since what Python has loaded counts against the budget.
JOBS = {
    "solve": "solving.SolveJob",
    "svd": "decomposing.SvdJob",
    "pca": "decomposing.PcaJob",
    "project": "projecting.ProjectJob",
    "pagerank": "ranking.PagerankJob",
    "stationary": "ranking.StationaryJob",
}


def job_named(name: str, is_general: bool = False) -> type[Job[Any]]:
    """`solve` has a job of its own for a matrix that need not be symmetric."""
    module, job = ("general.GeneralJob" if is_general and name == "solve" else JOBS[name]).split(".")
    return getattr(importlib.import_module(f".{module}", __package__), job)


def plan(source: Any, *, job: str = "solve", **options: Any) -> Plan:
    """Where a job would spend its budget, given the same arguments. A file may be converted."""
    # `project` takes a model as well as a source.
    require_choice("job", job, tuple(name for name in JOBS if name != "project"))
    job_type = job_named(job, bool(options.get("general")))
    return plan_job(job_type, source, parse_options("plan", job_type.options_type, options))


_source, _job, _ = inspect.signature(plan).parameters.values()
plan.__signature__ = inspect.signature(plan).replace(  # type: ignore[attr-defined]
    parameters=[_source, *inspect.signature(SolveOptions).parameters.values(), _job]
)
