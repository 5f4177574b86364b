"""The commands `svd`, `pca` and `project`."""

import json as json_module
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import oocpi

from . import options as flag
from .delivering import Delivery, end_with
from .progress import reporting
from .text import describe_components


def _delivery(
    output: list[Path] | None, plot: list[Path] | None, inputs: list[Any], checkpoint: Path | None, has_scores: bool
) -> Delivery:
    from ..api.decomposition_outputs import output_files

    delivery = Delivery(output or (), plot or ())
    delivery.require(lambda path: output_files(path, has_scores), inputs, checkpoint)
    return delivery


def _show(result: Any, json: bool) -> None:
    print(json_module.dumps(result.to_dict()) if json else describe_components(result.to_dict()), flush=True)


def _decomposing_command(job: str, count: int, summary: str) -> Callable[..., None]:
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
        keywords = flag.as_keywords(locals(), "job", "context", "source", "output", "plot", "json", "quiet")
        keywords["fraction"] = flag.fractions(partial.fraction)
        # These are left to the job's own defaults.
        for name in ("k", "method"):
            if not flag.is_given(context, name):
                del keywords[name]
        if job == "svd":
            del keywords["scale"]
        delivery = _delivery(output, plot, [source, features], checkpoint, job == "pca")
        try:
            with reporting(quiet, tol, partial.steps) as listener:
                result = getattr(oocpi, job)(source, listener=listener, **keywords)
        except oocpi.Interrupted as interruption:
            result = interruption.result
        _show(result, json)
        # A run that was stopped within its first pass has nothing to write.
        if not math.isnan(result.singular_values[0]):
            delivery.write(result)
        end_with(result)

    command.__doc__ = summary
    return flag.with_groups(command, without=("scale",) if job == "svd" else ())


svd = _decomposing_command("svd", 6, "Find the leading singular triplets of any real matrix.")
pca = _decomposing_command("pca", 10, "Find the principal components of samples in rows, genotypes or single cells.")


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
    keywords = flag.as_keywords(locals(), "output", "plot", "json", "quiet")
    delivery = _delivery(output, plot, [model, source], None, has_scores=True)
    with reporting(quiet) as listener:
        result = oocpi.project(listener=listener, **keywords)
    _show(result, json)
    delivery.write(result)
    if not (output or plot):
        typer.echo("note: the scores were not kept; add -o FILE to write them", err=True)
