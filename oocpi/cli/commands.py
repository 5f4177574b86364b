"""The commands."""

import json as json_module
import time
from typing import Annotated

import typer

import oocpi

from ..core.errors import printable
from . import jobs
from . import options as flag
from .options import Kind, Layout, Precision
from .progress import reporting
from .text import describe_store


def _examples(*commands: str) -> str:
    return "\n\n".join(
        ["Examples:" if len(commands) > 1 else "Example:", *(f"oocpi {command}" for command in commands)]
    )


app = typer.Typer(
    help="Eigenpairs, PageRank, SVD and PCA of matrices larger than memory, under a memory budget.",
    epilog=_examples("demo", "solve graph.mtx --memory 2G -o pairs.npz", "pca cohort.bed -k 10 -o cohort.eigenvec"),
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


@app.command()
def demo(quiet: flag.Quiet = False) -> None:
    """Make a matrix several times the budget, solve it, rank a web graph, and check both."""
    from .demo import run_demo

    raise typer.Exit(0 if run_demo(quiet) else 3)


@app.command(epilog=_examples("convert graph.mtx.gz graph.zarr --memory 2G"))
@flag.with_groups
def convert(
    source: flag.Source,
    store: flag.StoreName,
    *,
    memory: flag.Memory = None,
    threads: flag.Threads = None,
    force: flag.Force = False,
    general: Annotated[
        bool, typer.Option("--general", help="Store any real matrix as it is, without asking for symmetry.")
    ] = False,
    layout: flag.LayoutFlag = Layout.rows,
    reading: flag.ReadingFlags,
    json: flag.Json = False,
    quiet: flag.Quiet = False,
) -> None:
    """Convert a matrix file to a chunked store."""
    keywords = flag.as_keywords(locals(), "json", "quiet")
    from ..planning.resources import peak_memory

    started = time.perf_counter()
    with reporting(quiet) as listener, oocpi.convert(listener=listener, **keywords) as matrix:
        details = matrix.info() | {"peak_memory": peak_memory(), "seconds": time.perf_counter() - started}
    print(json_module.dumps(details) if json else describe_store(details))


_SOLVE_EXAMPLES = _examples(
    "solve graph.mtx",
    "solve kinship.zarr --memory 2G -k 10 -o pairs.csv",
    "solve graph.zarr --method switch --fraction 0.2",
)
app.command("solve", epilog=_SOLVE_EXAMPLES)(jobs.solve)
app.command("svd", epilog=_examples("svd terms.mtx -k 100 --memory 2G -o topics.npz"))(jobs.svd)
_PCA_EXAMPLES = _examples(
    "pca cohort.bed -k 10 -o cohort.eigenvec --plot cohort.png",
    "pca cells.h5ad -k 50 --features highly_variable --scale -o model.h5",
)
app.command("pca", epilog=_PCA_EXAMPLES)(jobs.pca)
app.command("project", epilog=_examples("project model.h5 more_cells.h5ad -o scores.csv"))(jobs.project)
app.command("pagerank", epilog=_examples("pagerank links.tsv.gz --memory 2G -o ranks.csv"))(jobs.pagerank)
app.command("stationary", epilog=_examples("stationary rates.mtx -o distribution.npy"))(jobs.stationary)
_PLAN_EXAMPLES = _examples("plan graph.zarr --memory 512M -k 10", "plan cells.h5ad --job pca -k 50")
app.command("plan", epilog=_PLAN_EXAMPLES)(jobs.plan)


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


@app.command(epilog=_examples("upgrade kinship.zarr"))
def upgrade(store: flag.StoreName, memory: flag.Memory = None, quiet: flag.Quiet = False) -> None:
    """Add to an older dense store the levels that make solving it faster."""
    with reporting(quiet) as listener:
        is_changed = oocpi.upgrade(store, memory=memory, whole_process=True, listener=listener)
    print(f"{store} now has finer levels" if is_changed else f"{store} is up to date")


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
    keywords = flag.as_keywords(locals(), "quiet")
    keywords["eigenvalues"] = flag.numbers(eigenvalues, ",", "--eigenvalues")
    with reporting(quiet) as listener:
        oocpi.generate(listener=listener, **keywords)
