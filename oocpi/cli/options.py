"""The flags, each defined once. Nothing heavy is imported here, which keeps --help fast."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from enum import Enum, StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ..core.errors import InputError
from ..core.sizes import parse_size
from ..solvers.table import SOLVERS

Layout = StrEnum("Layout", "rows columns")
Symmetrize = StrEnum("Symmetrize", "mean max lower upper")
Which = StrEnum("Which", {name: name for name in ("LM", "LA", "SA", "LR", "SR")})  # type: ignore[misc]
Method = StrEnum("Method", list(SOLVERS))  # type: ignore[misc]
_METHODS = f"{', '.join([*SOLVERS][:-1])} or {[*SOLVERS][-1]}."
Transform = StrEnum("Transform", "normalize laplacian normalized-laplacian center pcoa")
Drawing = StrEnum("Drawing", "convergence coordinates")
JobName = StrEnum("JobName", "solve svd pca pagerank stationary")
Decimal = StrEnum("Decimal", "point comma")
Kind = StrEnum("Kind", "planted graph")
Precision = StrEnum("Precision", "float64 float32")


def _flag(panel: str | None, text: str, *names: str, **details: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **details)


def _size(text: str | None) -> str | None:
    try:
        return text if text is None or parse_size(text) else None
    except InputError as error:
        raise typer.BadParameter(str(error)) from None


def numbers(text: str, separator: str, flag: str) -> tuple[float, ...]:
    try:
        return tuple(map(float, text.split(separator)))
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a number", param_hint=flag) from None


def fractions(text: str | None) -> float | tuple[float, ...] | None:
    ends = () if text is None else numbers(text, ":", "--fraction")
    return ends[0] if len(ends) == 1 else ends or None


def is_given(context: typer.Context, name: str) -> bool:
    """Whether a flag was on the command line, and does not just have its default."""
    return getattr(context.get_parameter_source(name), "name", "DEFAULT") != "DEFAULT"


def as_keywords(given: dict[str, Any], *own: str) -> dict[str, Any]:
    """A command's flags, but for its `own`, as the keyword arguments of the same names."""
    keywords: dict[str, Any] = {"whole_process": True}
    for name, value in given.items():
        if dataclasses.is_dataclass(value):
            keywords |= as_keywords(vars(value), *own)
        elif name == "drop":
            keywords[name] = ",".join(value) if value else None
        elif name not in own:
            keywords[name] = value.value if isinstance(value, Enum) else value
    return keywords


def with_groups(command: Callable[..., None], without: tuple[str, ...] = ()) -> Callable[..., None]:
    """The command as Typer must see it: a parameter whose type is a dataclass becomes a flag for each field.

    The parameters named in `without` are no flags, and keep their defaults.
    """
    signature = inspect.signature(command)
    groups: dict[str, Any] = {}
    flags = []
    for name, parameter in signature.parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flags += [
                parameter.replace(name=field.name, annotation=field.type, default=field.default)
                for field in dataclasses.fields(parameter.annotation)
            ]
        elif name not in without:
            flags.append(parameter)

    @functools.wraps(command)
    def gathering(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in dataclasses.fields(group)})
        command(**given)

    gathering.__signature__ = signature.replace(parameters=flags)  # type: ignore[attr-defined]
    return gathering


_INPUT, _PARTIAL, _OUTPUT = "Reading the source", "Partial methods", "Output"

Source = Annotated[str, typer.Argument(help="A matrix file, or - for standard input.", show_default=False)]
Solvable = Annotated[str, typer.Argument(help="A store, any file that convert reads, or -.", show_default=False)]
StoreName = Annotated[str, typer.Argument(help="A store: a name that ends in .zarr or .h5.", show_default=False)]
Memory = Annotated[
    str | None,
    _flag(
        None,
        "Peak memory of the whole command, such as 512M or 2G.",
        metavar="SIZE",
        callback=_size,
        show_default="half of what is free",
    ),
]
Threads = Annotated[int | None, _flag(None, "Threads to work on.", min=1, show_default="all cores, up to 8")]
Force = Annotated[bool, _flag(None, "Replace what is there.", "--force")]
Seed = Annotated[int, _flag(None, "Seed of all random choices.", min=0)]
Json = Annotated[bool, _flag(_OUTPUT, "Print one JSON object.", "--json")]
Quiet = Annotated[bool, _flag(_OUTPUT, "Show notes and warnings only.", "--quiet", "-q")]

LayoutFlag = Annotated[Layout, _flag(_INPUT, "Cut the store into blocks of rows or of columns.")]
BlockRows = Annotated[int | None, _flag(_INPUT, "Rows in a block.", min=1, show_default="about 16 MiB")]
SymmetrizeFlag = Annotated[Symmetrize | None, _flag(_INPUT, "Make an unsymmetric matrix symmetric.")]
Dataset = Annotated[str | None, _flag(_INPUT, "The matrix to read, in a file with several.", metavar="NAME")]
Format = Annotated[str | None, _flag(_INPUT, "The format, where the content does not settle it.", metavar="NAME")]
Nodes = Annotated[
    str | None,
    _flag(
        _INPUT,
        "An edge list's two node columns, by name or number from 1. Join the columns of one node with +, "
        "as in chrom1+start1,chrom2+start2. For a data table: the column that names the rows, or none.",
        metavar="A,B",
    ),
]
Skip = Annotated[int | None, _flag(_INPUT, "Leading lines of a text file to pass over.", metavar="LINES", min=0)]
Weight = Annotated[
    str | None, _flag(_INPUT, "An edge list's weight column: a name, a number from 1, or none.", metavar="COLUMN")
]
Header = Annotated[
    bool | None,
    _flag(_INPUT, "Whether a text file starts with column names.", "--header/--no-header", show_default=False),
]
DecimalFlag = Annotated[Decimal | None, _flag(_INPUT, "The decimal mark of a table or an edge list.")]
Drop = Annotated[
    list[str] | None, _flag(_INPUT, "Columns of a data table to leave out, by name or number from 1.", metavar="A,B")
]
ChromosomeSet = Annotated[
    int | None, _flag(_INPUT, "For genotypes: the species' number of autosomes, as in PLINK.", metavar="N", min=1)
]
Nonfounders = Annotated[
    bool, _flag(_INPUT, "For genotypes: take allele frequencies from all samples, as in PLINK.", "--nonfounders")
]
Scratch = Annotated[
    Path | None,
    _flag(_INPUT, "The folder for temporary files, and for vectors that do not fit the budget.", metavar="FOLDER"),
]

Count = Annotated[int, _flag(None, "The number of eigenpairs.", "-k", min=1)]
WhichFlag = Annotated[
    Which,
    _flag(
        None,
        "Largest modulus, largest value or smallest value; with --general, LR and SR go by the real part.",
        case_sensitive=False,
        show_default="LM, or the end that a transform is used for",
    ),
]
GeneralSolve = Annotated[bool, _flag(None, "The matrix need not be symmetric, and values may be complex.", "--general")]
Left = Annotated[bool, _flag(None, "With --general: left vectors, such as a directed graph's centrality.", "--left")]
TransformFlag = Annotated[
    Transform | None,
    _flag(
        None,
        "Solve a matrix made from this one: normalize, laplacian, normalized-laplacian, center or pcoa.",
        metavar="NAME",
        show_choices=False,
    ),
]
LargestComponent = Annotated[
    bool, _flag(None, "Leave out all of the graph but its largest component.", "--largest-component")
]
Tolerance = Annotated[float, _flag(None, "Stop when ‖Ax − λx‖ ≤ tol × |λ|.")]
MaxPasses = Annotated[int | None, _flag(None, "Give up after this many passes.", min=1)]
MethodFlag = Annotated[Method, _flag(None, _METHODS, metavar="NAME", show_choices=False)]
Start = Annotated[Path | None, _flag(None, "An earlier result, or a vector as .npy or text.", metavar="FILE")]
CheckpointFlag = Annotated[Path | None, _flag(None, "Save the run here, and resume it if it is there.", metavar="FILE")]

JobFlag = Annotated[JobName, _flag(None, "The command to plan for.")]
Components = Annotated[
    int, _flag(None, "The number of components. The default gives way to a smaller matrix.", "-k", min=1)
]
ScaleFlag = Annotated[bool, _flag(None, "For pca: divide each feature by its standard deviation.", "--scale")]
Transpose = Annotated[bool, _flag(None, "The samples are the source's columns.", "--transpose")]
Features = Annotated[
    str | None,
    _flag(
        None,
        "Use only these features: a file with a name, or a number from 1, in each line; or a column of AnnData's var.",
        metavar="FILE|NAME",
    ),
]
SingularTolerance = Annotated[float, _flag(None, "Stop when ‖Xv − σu‖ and ‖Xᵀu − σv‖ ≤ tol × σ.")]
GramMethod = Annotated[
    Method | None,
    _flag(
        None,
        _METHODS,
        metavar="NAME",
        show_choices=False,
        show_default="davidson, or the formed Gram matrix where that is faster",
    ),
]

Damping = Annotated[float, _flag(None, "For pagerank: the chance of following a link rather than jumping.")]
Personalize = Annotated[
    Path | None,
    _flag(None, "For pagerank: where jumps land. A label and an optional weight on each line.", metavar="FILE"),
]
Undirected = Annotated[bool, _flag(None, "For pagerank: follow each link both ways.", "--undirected")]
WalkTolerance = Annotated[float, _flag(None, "Stop when ‖x − step(x)‖₁ ≤ tol.")]

Fraction = Annotated[
    str | None,
    _flag(
        _PARTIAL,
        "The share of blocks in a step, or a range such as 0.1:0.3.",
        metavar="P",
        show_default="what the budget holds",
    ),
]
Steps = Annotated[int | None, _flag(_PARTIAL, "Run this many steps, and then check the residual.", min=1)]
ScheduleFlag = Annotated[
    str | None,
    _flag(
        _PARTIAL,
        "For switch: exponential:RATE, logistic:STEEPNESS,MIDPOINT or step:LENGTH (the numbers may be left out), "
        "or chances such as 1,1,0.5.",
        metavar="NAME",
    ),
]
Shuffle = Annotated[bool, _flag(_PARTIAL, "Draw every block once in each pass.", "--shuffle")]
Replicas = Annotated[int | None, _flag(_PARTIAL, "For monte-carlo: the runs to average.", min=1, show_default="20")]
Literal = Annotated[bool, _flag(_PARTIAL, "Follow the paper to the letter, which assumes λ₁ = 1.", "--literal")]

_CLUSTER = "Dask cluster"
Scheduler = Annotated[str | None, _flag(_CLUSTER, "The scheduler whose workers take the products.", metavar="ADDRESS")]
WorkerMemory = Annotated[
    str | None,
    _flag(
        _CLUSTER,
        "What the job may add to each worker.",
        metavar="SIZE",
        callback=_size,
        show_default="half of its limit",
    ),
]
Deadline = Annotated[float | None, _flag(_CLUSTER, "A partial step uses what has arrived by then.", metavar="SECONDS")]
Quorum = Annotated[
    float | None, _flag(_CLUSTER, "A partial step ends once this share of its tasks is in.", metavar="SHARE")
]
Backups = Annotated[bool, _flag(_CLUSTER, "Start a late task again on another worker.", "--backups/--no-backups")]

Output = Annotated[
    list[Path] | None,
    _flag(
        _OUTPUT,
        "Write the eigenpairs: .npz, .npy, .mtx, .h5 or .csv. May be repeated.",
        "--output",
        "-o",
        metavar="FILE",
    ),
]
ComponentOutput = Annotated[
    list[Path] | None,
    _flag(
        _OUTPUT,
        "Write everything as .npz or .h5, or the samples' side as .csv, .npy or PLINK's .eigenvec and .eigenval. "
        "May be repeated.",
        "--output",
        "-o",
        metavar="FILE",
    ),
]
ScoreOutput = Annotated[
    list[Path] | None,
    _flag(_OUTPUT, "Write the scores: .csv, .npy, .npz or .h5. May be repeated.", "--output", "-o", metavar="FILE"),
]
Plot = Annotated[list[Path] | None, _flag(_OUTPUT, "Draw a picture: .png, .svg or .pdf.", metavar="FILE")]
DrawFlag = Annotated[
    Drawing | None, _flag(_OUTPUT, "What --plot shows.", show_default="a transform's coordinates, or the convergence")
]


@dataclasses.dataclass(frozen=True)
class ReadingFlags:
    block_rows: BlockRows = None
    symmetrize: SymmetrizeFlag = None
    dataset: Dataset = None
    format: Format = None
    nodes: Nodes = None
    weight: Weight = None
    skip: Skip = None
    header: Header = None
    decimal: DecimalFlag = None
    drop: Drop = None
    chr_set: ChromosomeSet = None
    nonfounders: Nonfounders = False
    scratch: Scratch = None


@dataclasses.dataclass(frozen=True)
class PartialFlags:
    fraction: Fraction = None
    steps: Steps = None
    schedule: ScheduleFlag = None
    shuffle: Shuffle = False
    replicas: Replicas = None
    literal: Literal = False


@dataclasses.dataclass(frozen=True)
class ClusterFlags:
    scheduler: Scheduler = None
    worker_memory: WorkerMemory = None
    deadline: Deadline = None
    quorum: Quorum = None
    backups: Backups = True
