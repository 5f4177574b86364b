"""The commands that run or plan a job. Each names its flags, and all take one path from there to the files."""

import inspect
import json as json_module
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

import oocpi

from . import options as flag
from .delivering import Delivery
from .options import JobName, Layout, Method, Which
from .progress import reporting
from .text import describe_result

_FOR_PAGERANK = ("damping", "personalize", "undirected")
_FOR_OTHER_JOBS = ("job", "scale", "transpose", "features", *_FOR_PAGERANK)
# A command's variables that are not options of its job.
_OWN = ("context", "name", "is_plan", "unset", "without", "model", "source", "output", "plot", "draw", "json", "quiet")


def _keywords(variables: dict[str, Any], unset: Sequence[str] = ()) -> dict[str, Any]:
    """A command's flags as its job's keywords. Those in `unset` are left out unless they were given."""
    omitted = [name for name in unset if not flag.is_given(variables["context"], name)]
    keywords = flag.as_keywords(variables, *_OWN, *omitted)
    if "fraction" in keywords:
        keywords["fraction"] = flag.fractions(keywords["fraction"])
    return keywords


def _run(name: str, inputs: list[str], keywords: dict[str, Any], delivery: Delivery, json: bool, quiet: bool) -> None:
    """Check the files' names, run the job, print its summary, write the files, and exit as its status says."""
    from ..api.jobs import job_named

    delivery.require(job_named(name).result_type, inputs, keywords)
    try:
        with reporting(quiet, keywords.get("tol", 0.0), keywords.get("steps")) as listener:
            result = getattr(oocpi, name)(*inputs, listener=listener, **keywords)
    except oocpi.Interrupted as interruption:
        result = interruption.result
    print(json_module.dumps(result.to_dict()) if json else describe_result(result), flush=True)
    delivery.write(result)
    if (status := getattr(result, "status", None)) not in (None, "converged", "steps"):
        typer.echo(f"not converged: {result.reason}", err=True)
        raise typer.Exit(130 if status == "interrupted" else 3)


def _plan(source: str, keywords: dict[str, Any], json: bool, quiet: bool) -> None:
    from ..api.jobs import job_named

    name = keywords.pop("job", "solve")
    if foreign := keywords.keys() - inspect.signature(job_named(name).options_type).parameters.keys():
        raise oocpi.InputError(
            f"--{min(foreign).replace('_', '-')} is not a flag of {name}; drop it, or name another --job"
        )
    with reporting(quiet) as listener:
        planned = oocpi.plan(source, job=name, listener=listener, **keywords)
    print(json_module.dumps(planned.to_dict()) if json else planned)


def _solver_command(is_plan: bool, summary: str) -> Callable[..., None]:
    """`plan` takes the flags of `solve`, and those that only other jobs have."""

    def command(
        context: typer.Context,
        source: flag.Solvable,
        *,
        memory: flag.Memory = None,
        k: flag.Count = 1,
        which: flag.WhichFlag = Which.LM,  # type: ignore[attr-defined]
        general: flag.GeneralSolve = False,
        left: flag.Left = False,
        transform: flag.TransformFlag = None,
        largest_component: flag.LargestComponent = False,
        tol: flag.Tolerance = 1e-8,
        max_passes: flag.MaxPasses = None,
        method: flag.MethodFlag = Method["davidson"],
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
        job: flag.JobFlag = JobName.solve,
        scale: flag.ScaleFlag = False,
        transpose: flag.Transpose = False,
        features: flag.Features = None,
        damping: flag.Damping = 0.85,
        personalize: flag.Personalize = None,
        undirected: flag.Undirected = False,
    ) -> None:
        # A flag that is not given is left to the job's own default.
        unset = list(context.params) if is_plan else ("which", "method", *_FOR_OTHER_JOBS)
        keywords = _keywords(locals(), unset)
        if is_plan:
            _plan(source, keywords, json, quiet)
        else:
            _run("solve", [source], keywords, Delivery(output or (), plot or (), draw and draw.value), json, quiet)

    command.__doc__ = summary
    return flag.with_groups(command, without=() if is_plan else _FOR_OTHER_JOBS)


def _decomposing_command(name: str, count: int, summary: str) -> Callable[..., None]:
    """`svd` and `pca` take the same flags, but for --scale."""

    def command(
        context: typer.Context,
        source: flag.Solvable,
        *,
        memory: flag.Memory = None,
        k: flag.Components = count,
        scale: flag.ScaleFlag = False,
        transpose: flag.Transpose = False,
        features: flag.Features = None,
        tol: flag.SingularTolerance = 1e-8,
        max_passes: flag.MaxPasses = None,
        method: flag.GramMethod = None,
        seed: flag.Seed = 0,
        threads: flag.Threads = None,
        start: flag.Start = None,
        checkpoint: flag.CheckpointFlag = None,
        partial: flag.PartialFlags,
        reading: flag.ReadingFlags,
        cluster: flag.ClusterFlags,
        output: flag.ComponentOutput = None,
        plot: flag.Plot = None,
        json: flag.Json = False,
        quiet: flag.Quiet = False,
    ) -> None:
        keywords = _keywords(locals(), ("k", "method", "scale"))
        _run(name, [source], keywords, Delivery(output or (), plot or ()), json, quiet)

    command.__doc__ = summary
    return flag.with_groups(command, without=("scale",) if name == "svd" else ())


def _walking_command(name: str, without: tuple[str, ...], summary: str) -> Callable[..., None]:
    def command(
        context: typer.Context,
        source: flag.Solvable,
        *,
        memory: flag.Memory = None,
        damping: flag.Damping = 0.85,
        personalize: flag.Personalize = None,
        undirected: flag.Undirected = False,
        largest_component: flag.LargestComponent = False,
        tol: flag.WalkTolerance = 1e-8,
        max_passes: flag.MaxPasses = None,
        seed: flag.Seed = 0,
        threads: flag.Threads = None,
        checkpoint: flag.CheckpointFlag = None,
        reading: flag.ReadingFlags,
        cluster: flag.ClusterFlags,
        output: flag.ScoreOutput = None,
        plot: flag.Plot = None,
        json: flag.Json = False,
        quiet: flag.Quiet = False,
    ) -> None:
        _run(name, [source], _keywords(locals(), without), Delivery(output or (), plot or ()), json, quiet)

    command.__doc__ = summary
    return flag.with_groups(command, without)


solve = _solver_command(False, "Find the dominant eigenpairs, with their true residuals.")
plan = _solver_command(True, "Show where a job would spend the budget, and compute nothing.")
svd = _decomposing_command("svd", 6, "Find the leading singular triplets of any real matrix.")
pca = _decomposing_command("pca", 10, "Find the principal components of samples in rows, genotypes or single cells.")
pagerank = _walking_command("pagerank", ("seed",), "Rank the nodes of a graph by PageRank.")
stationary = _walking_command("stationary", _FOR_PAGERANK, "Find the stationary distribution of a Markov chain.")


@flag.with_groups
def project(
    model: Annotated[str, typer.Argument(help="The .npz or .h5 that pca wrote.", show_default=False)],
    source: flag.Solvable,
    *,
    memory: flag.Memory = None,
    transpose: flag.Transpose = False,
    threads: flag.Threads = None,
    reading: flag.ReadingFlags,
    output: flag.ComponentOutput = None,
    plot: flag.Plot = None,
    json: flag.Json = False,
    quiet: flag.Quiet = False,
) -> None:
    """Score new samples on the components of an earlier pca."""
    keywords = _keywords(locals())
    _run("project", [model, source], keywords, Delivery(output or (), plot or ()), json, quiet)
    if not (output or plot):
        typer.echo("note: the scores were not kept; add -o FILE to write them", err=True)
