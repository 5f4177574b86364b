"""The commands `solve` and `plan`."""

import json as json_module
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

import oocpi

from . import options as flag
from .delivering import Delivery, end_with
from .options import Job, Layout, Method, Which
from .progress import reporting
from .text import describe_result

_FOR_DATA = ("job", "scale", "transpose", "features")


def _solver_command(action: Callable[[str, dict[str, Any], dict[str, Any]], None]) -> Callable[..., None]:
    """`plan` takes the flags of `solve`, and those that only `svd` and `pca` have."""

    def command(
        context: typer.Context,
        source: flag.Solvable,
        *,
        memory: flag.Memory = None,
        k: flag.Count = 1,
        which: flag.WhichFlag = Which.LM,  # type: ignore[attr-defined]
        transform: flag.TransformFlag = None,
        tol: flag.Tolerance = 1e-8,
        max_passes: flag.MaxPasses = None,
        method: flag.MethodFlag = Method.davidson,
        seed: flag.Seed = 0,
        threads: flag.Threads = None,
        start: flag.Start = None,
        checkpoint: flag.CheckpointFlag = None,
        partial: flag.PartialFlags,
        layout: flag.LayoutFlag = Layout.rows,
        reading: flag.ReadingFlags,
        cluster: flag.ClusterFlags,
        output: flag.Output = None,
        plot: flag.Plot = None,
        draw: flag.DrawFlag = None,
        json: flag.Json = False,
        quiet: flag.Quiet = False,
        job: flag.JobFlag = Job.solve,
        scale: flag.ScaleFlag = False,
        transpose: flag.Transpose = False,
        features: flag.Features = None,
    ) -> None:
        given, shown = dict(locals()), ("output", "plot", "draw", "json", "quiet")
        keywords = flag.as_keywords(given, "action", "context", "source", *shown)
        keywords["fraction"] = flag.fractions(partial.fraction)
        # These are left to the job's own defaults.
        for name in ("which", *_FOR_DATA, *(() if job == Job.solve else ("k", "method", "transform"))):
            if not flag.is_given(context, name):
                del keywords[name]
        action(source, keywords, {name: given[name] for name in shown})

    command.__doc__ = action.__doc__
    return flag.with_groups(command, without=() if action is _plan else _FOR_DATA)


def _solve(source: str, keywords: dict[str, Any], shown: dict[str, Any]) -> None:
    """Find the dominant eigenpairs, with their true residuals."""
    from ..api.outputs import require_output
    from ..api.plotting import drawing_of

    def files_of(output: Path) -> list[Path]:
        require_output(output)
        return [output]

    delivery = Delivery(shown["output"] or (), shown["plot"] or ())
    delivery.require(files_of, [source], keywords["checkpoint"])
    if shown["draw"] and not shown["plot"]:
        raise oocpi.InputError("--draw says what --plot shows; add --plot FILE")
    drawing_of(shown["draw"], keywords["transform"], keywords["k"])
    try:
        with reporting(shown["quiet"], keywords["tol"], keywords["steps"]) as listener:
            result = oocpi.solve(source, listener=listener, **keywords)
    except oocpi.Interrupted as interruption:
        result = interruption.result
    print(json_module.dumps(result.to_dict()) if shown["json"] else describe_result(result), flush=True)
    delivery.write(result, draw=shown["draw"])
    end_with(result)


def _plan(source: str, keywords: dict[str, Any], shown: dict[str, Any]) -> None:
    """Show where solve, svd or pca would spend the budget, and compute nothing."""
    job = keywords.get("job", "solve")
    foreign = {"solve": _FOR_DATA[1:], "svd": ("scale", "which", "transform"), "pca": ("which", "transform")}[job]
    if name := next((name for name in foreign if name in keywords), None):
        raise oocpi.InputError(f"--{name} is not a flag of {job}; drop it, or name another --job")
    with reporting(shown["quiet"]) as listener:
        plan = oocpi.plan(source, listener=listener, **keywords)
    print(json_module.dumps(plan.to_dict()) if shown["json"] else plan)


solve, plan = _solver_command(_solve), _solver_command(_plan)
