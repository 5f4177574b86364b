"""The commands."""

import json as json_module
import time
from collections.abc import Callable
from enum import Enum
from typing import Annotated, Any

import typer

import oocpi

from ..storage.common.errors import printable
from . import options as flag
from .options import Kind, Layout, Method, Precision, Which
from .progress import reporting
from .text import describe_result, describe_store


def _examples(*commands: str) -> str:
    return "\n\n".join(
        ["Examples:" if len(commands) > 1 else "Example:", *(f"oocpi {command}" for command in commands)]
    )


app = typer.Typer(
    help="Dominant eigenpairs of symmetric matrices larger than memory, under a memory budget.",
    epilog=_examples("demo", "convert graph.mtx graph.zarr --memory 2G", "solve graph.zarr --memory 2G -o pairs.npz"),
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"oocpi {oocpi.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _keywords(given: dict[str, Any], *own: str) -> dict[str, Any]:
    """A command's flags, but for its `own`, as the keyword arguments of the same names."""
    values = {name: value.value if isinstance(value, Enum) else value for name, value in given.items()}
    return {name: value for name, value in values.items() if name not in own} | {"whole_process": True}


@app.command()
def demo(quiet: flag.Quiet = False) -> None:
    """Make a matrix several times the budget, solve it, check it, and clean up."""
    from .demo import run_demo

    raise typer.Exit(0 if run_demo(quiet) else 3)


@app.command(epilog=_examples("convert graph.mtx.gz graph.zarr --memory 2G"))
def convert(
    source: flag.Source,
    store: flag.StoreName,
    memory: flag.Memory = None,
    threads: flag.Threads = None,
    force: flag.Force = False,
    layout: flag.LayoutFlag = Layout.rows,
    block_rows: flag.BlockRows = None,
    symmetrize: flag.SymmetrizeFlag = None,
    dataset: flag.Dataset = None,
    format: flag.Format = None,
    nodes: flag.Nodes = None,
    weight: flag.Weight = None,
    skip: flag.Skip = None,
    header: flag.Header = None,
    decimal: flag.DecimalFlag = None,
    scratch: flag.Scratch = None,
    json: flag.Json = False,
    quiet: flag.Quiet = False,
) -> None:
    """Convert a matrix file to a chunked store."""
    keywords = _keywords(locals(), "json", "quiet")
    from ..resources import peak_memory

    started = time.perf_counter()
    with reporting(quiet) as listener, oocpi.convert(listener=listener, **keywords) as matrix:
        details = matrix.info() | {"peak_memory": peak_memory(), "seconds": time.perf_counter() - started}
    print(json_module.dumps(details) if json else describe_store(details))


def _solver_command(action: Callable[[str, dict[str, Any], dict[str, Any]], None]) -> Callable[..., None]:
    """`solve` and `plan` take the same flags."""

    def command(
        source: flag.Solvable,
        memory: flag.Memory = None,
        k: flag.Count = 1,
        which: flag.WhichFlag = Which.LM,  # type: ignore[attr-defined]
        tol: flag.Tolerance = 1e-8,
        max_passes: flag.MaxPasses = None,
        method: flag.MethodFlag = Method.davidson,
        seed: flag.Seed = 0,
        threads: flag.Threads = None,
        start: flag.Start = None,
        checkpoint: flag.CheckpointFlag = None,
        fraction: flag.Fraction = None,
        steps: flag.Steps = None,
        schedule: flag.ScheduleFlag = None,
        shuffle: flag.Shuffle = False,
        replicas: flag.Replicas = None,
        literal: flag.Literal = False,
        layout: flag.LayoutFlag = Layout.rows,
        block_rows: flag.BlockRows = None,
        symmetrize: flag.SymmetrizeFlag = None,
        dataset: flag.Dataset = None,
        format: flag.Format = None,
        nodes: flag.Nodes = None,
        weight: flag.Weight = None,
        skip: flag.Skip = None,
        header: flag.Header = None,
        decimal: flag.DecimalFlag = None,
        scratch: flag.Scratch = None,
        scheduler: flag.Scheduler = None,
        worker_memory: flag.WorkerMemory = None,
        deadline: flag.Deadline = None,
        quorum: flag.Quorum = None,
        backups: flag.Backups = True,
        output: flag.Output = None,
        plot: flag.Plot = None,
        json: flag.Json = False,
        quiet: flag.Quiet = False,
    ) -> None:
        given, shown = dict(locals()), ("output", "plot", "json", "quiet")
        keywords = _keywords(given, "action", "source", *shown)
        if fraction is not None:
            ends = flag.numbers(fraction, ":", "--fraction")
            keywords["fraction"] = ends[0] if len(ends) == 1 else ends
        action(source, keywords, {name: given[name] for name in shown})

    command.__doc__ = action.__doc__
    return command


def _solve(source: str, keywords: dict[str, Any], shown: dict[str, Any]) -> None:
    """Find the dominant eigenpairs, with their true residuals."""
    from ..outputs import require_output
    from ..plotting import require_plot
    from ..storage.staging import refuse_overlap

    for name, require in (("output", require_output), ("plot", require_plot)):
        if shown[name] is not None:
            refuse_overlap(source, shown[name])
            require(shown[name])
    if shown["output"] and keywords["checkpoint"] and shown["output"].resolve() == keywords["checkpoint"].resolve():
        raise oocpi.InputError("the output and the checkpoint are the same file; give them different names")
    try:
        with reporting(shown["quiet"], keywords["tol"], keywords["steps"]) as listener:
            result = oocpi.solve(source, listener=listener, **keywords)
    except oocpi.Interrupted as interruption:
        result = interruption.result
    print(json_module.dumps(result.to_dict()) if shown["json"] else describe_result(result), flush=True)
    if shown["output"]:
        result.save(shown["output"])
    if shown["plot"]:
        result.plot(shown["plot"])
    if result.status not in ("converged", "steps"):
        typer.echo(f"not converged: {result.reason}", err=True)
        raise typer.Exit(130 if result.status == "interrupted" else 3)


def _plan(source: str, keywords: dict[str, Any], shown: dict[str, Any]) -> None:
    """Show where solve would spend the budget, and solve nothing."""
    with reporting(shown["quiet"]) as listener:
        plan = oocpi.plan(source, listener=listener, **keywords)
    print(json_module.dumps(plan.to_dict()) if shown["json"] else plan)


_SOLVE_EXAMPLES = _examples(
    "solve graph.mtx",
    "solve kinship.zarr --memory 2G -k 10 -o pairs.csv",
    "solve graph.zarr --method switch --fraction 0.2",
)
app.command("solve", epilog=_SOLVE_EXAMPLES)(_solver_command(_solve))
app.command("plan", epilog=_examples("plan graph.zarr --memory 512M -k 10"))(_solver_command(_plan))


@app.command(epilog=_examples("info graph.zarr"))
def info(store: flag.StoreName, json: flag.Json = False) -> None:
    """Describe a store."""
    with oocpi.open(store) as matrix:
        print(json_module.dumps(matrix.info()) if json else describe_store(matrix.info()))


@app.command(epilog=_examples("verify graph.zarr"))
def verify(store: flag.StoreName, quiet: flag.Quiet = False) -> None:
    """Read a whole store against its checksums, and list all damage."""
    from ..storage.store import REMEDY

    with reporting(quiet) as listener:
        problems = oocpi.verify(store, listener=listener)
    for problem in problems:
        typer.echo(f"damaged: {printable(problem)}", err=True)
    if problems:
        raise oocpi.StoreError(f"{store} is damaged in {len(problems)} place(s); {REMEDY}")
    print(f"{store} is sound")


@app.command(epilog=_examples("export graph.zarr graph.mtx"))
def export(
    store: flag.StoreName,
    file: Annotated[str, typer.Argument(help="A name that ends in .mtx, .mtx.gz or .npy.", show_default=False)],
    force: flag.Force = False,
    quiet: flag.Quiet = False,
) -> None:
    """Write a store's matrix as an ordinary file."""
    with reporting(quiet) as listener:
        oocpi.export(store, file, force=force, listener=listener)


@app.command(
    epilog=_examples(
        "generate dense.npy --rows 20000", "generate graph.mtx --kind graph --rows 1000000 --edges 30000000"
    )
)
def generate(
    file: Annotated[str, typer.Argument(help="Ends in .npy, .mtx, .mtx.gz, .zarr or .h5.", show_default=False)],
    kind: Annotated[
        Kind, typer.Option(help="A dense matrix with a planted spectrum, or a power-law graph.")
    ] = Kind.planted,
    rows: Annotated[int, typer.Option(help="Rows, and columns.", min=1)] = 4096,
    eigenvalues: Annotated[str, typer.Option(help="The planted values, with commas between.")] = "1",
    bulk: Annotated[float, typer.Option(help="The other eigenvalues are uniform within ± this.", min=0)] = 0.5,
    dtype: Annotated[Precision, typer.Option(help="The type of a planted matrix.")] = Precision.float64,
    edges: Annotated[int | None, typer.Option(help="A graph's edges.", min=0, show_default="10 a row")] = None,
    weighted: Annotated[bool, typer.Option("--weighted", help="Give the edges random weights.")] = False,
    seed: flag.Seed = 0,
    memory: flag.Memory = None,
    force: flag.Force = False,
    quiet: flag.Quiet = False,
) -> None:
    """Stream a test matrix of any size to a file or a store."""
    keywords = _keywords(locals(), "quiet")
    keywords["eigenvalues"] = flag.numbers(eigenvalues, ",", "--eigenvalues")
    with reporting(quiet) as listener:
        oocpi.generate(listener=listener, **keywords)
