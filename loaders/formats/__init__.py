"""The input formats. Each is one module and one line in `FORMATS`.

A module has `recognises(preview)` and `load(preview, request)`. They are asked in the table's order.
Its `OPTIONS` name those of `_FORMAT_OPTIONS` that it takes. An archive loads as the preview of its member.
"""

import importlib
import os
import stat
import sys
from types import ModuleType
from typing import Any, NamedTuple

from oocpi.core.arguments import require_choice

from ..arrays import load_array
from ..frames import is_frame
from ..raw import spill_stream
from ..sources import DenseSource, InputOptions, Request, SparseSource
from . import data_frame
from .foreign import refuse_adjacency_list, refuse_foreign_binary, refuse_foreign_text
from .preview import Preview

_FORMAT_OPTIONS = ("dataset", "nodes", "weight", "skip", "header", "decimal", "drop", "chr_set", "nonfounders")
_EDGE_ENDS = ({"source", "target"}, {"from", "to"}, {"src", "dst"}, {"source", "destination"}, {"node1", "node2"})


class _Reader(NamedTuple):
    """`kind` is what the line that says what was read calls the format, unless the module knows more."""

    module: str
    kind: str = "an array"
    is_graph: bool = False


FORMATS = {
    "npy": _Reader("npy"),
    "npz": _Reader("npz"),
    "hdf5": _Reader("hdf5"),
    "zarr": _Reader("zarr_arrays"),
    "10x": _Reader("tenx", "a Cell Ranger folder"),
    "mat": _Reader("matlab"),
    "parquet": _Reader("parquet"),
    "bed": _Reader("bed", "PLINK genotypes"),
    "plink": _Reader("plink", "a PLINK relationship matrix"),
    "grm": _Reader("grm", "a GCTA relationship matrix"),
    "tar": _Reader("tar"),
    "mtx": _Reader("matrix_market", "a MatrixMarket matrix"),
    "hb": _Reader("harwell_boeing", "a Harwell-Boeing matrix"),
    "pajek": _Reader("pajek", "a Pajek network", is_graph=True),
    "dimacs": _Reader("dimacs", "a DIMACS graph", is_graph=True),
    "metis": _Reader("metis", "a METIS graph", is_graph=True),
    "table": _Reader("table", "a table"),
    "edges": _Reader("edge_list", "an edge list", is_graph=True),
}
# From here on, a file is unpacked to be recognised, as a spreadsheet must not be.
_FIRST_UNPACKED = "tar"
# From here on, formats are told by what their text looks like, as markup and the like must not be.
_FIRST_OF_TEXT = "mtx"


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{FORMATS[name].module}")


def open_source(source: Any, request: Request) -> DenseSource | SparseSource:
    """Begin reading a path or an array."""
    if isinstance(source, DenseSource | SparseSource):
        request.declare((source.rows, source.columns), source.dtype.itemsize if isinstance(source, DenseSource) else 0)
        return source
    if request.options.drop is not None and request.expected.is_hermitian:
        raise request.error("is read as a symmetric matrix, to which --drop does not apply; it is for svd and pca")
    if request.expected.is_graph and not isinstance(source, str | os.PathLike):
        _refuse_edges_in_memory(source, request)
    if is_frame(source):
        request.description.kind = "a data frame"
        return load_array(source, request) if request.expected.is_hermitian else data_frame.load(source, request)
    if not isinstance(source, str | os.PathLike):
        if request.options.drop is not None:
            raise request.error("is not a table or a data frame, so --drop does not apply; choose with --features")
        return load_array(source, request)
    require_choice("format", request.options.format, (None, *FORMATS))
    path = os.fspath(source)
    if "::" in path and not os.path.exists(path):
        path = _module("hdf5").split_uri(path, request)
    try:
        path = _rereadable(path, request)
        preview = Preview(path, request)
        if not preview.magic and not os.path.isdir(path):
            raise request.error("is empty; check how it was written")
    except FileNotFoundError as error:
        raise request.error("does not exist; check the name") from error
    except (PermissionError, NotADirectoryError) as error:
        raise request.error(f"cannot be read ({error.strerror}); check its name and permissions") from error
    return open_file(preview, request.options.format)


def _refuse_edges_in_memory(source: Any, request: Request) -> None:
    """An array or a frame is always the matrix itself."""
    options = request.options
    remedy = "save the edges with `frame.to_csv(path, index=False)` and pass the path, or pass a SciPy sparse matrix"
    asked = {"format": options.format not in (None, "table"), "weight": options.weight != InputOptions.weight}
    asked["nodes"] = options.nodes is not None
    for option, is_given in asked.items():
        if is_given:
            raise request.error(f"is in memory and is read as a matrix, so {option}= cannot apply; {remedy}")
    if is_frame(source):
        names = {str(name).lower() for name in source.columns}
        is_labelled_square = hasattr(source, "index") and list(source.index) == list(source.columns)
        if not is_labelled_square and any(ends <= names for ends in _EDGE_ENDS):
            raise request.error(f"has the columns of an edge list, but a data frame is read as a matrix; {remedy}")


def open_file(preview: Preview, chosen: str | None) -> DenseSource | SparseSource:
    request = preview.request
    if chosen in ("table", "edges") and _module("parquet").recognises(preview):
        preview = _module("parquet").load(preview, request)
    if chosen == "edges":
        refuse_adjacency_list(preview)
    chosen = chosen or _recognised(preview)
    if chosen is None or (not preview.magic and chosen not in ("zarr", "10x")):
        raise request.error(
            f"is not a store, nor in a format that oocpi recognises; if it is one of {', '.join(FORMATS)}, "
            "name it with --format"
        )
    module = _module(chosen)
    in_archive = ("dataset",) if preview.magic.startswith(b"PK") or preview.is_member else ()
    for option in set(_FORMAT_OPTIONS) - {*module.OPTIONS, *in_archive}:
        if getattr(request.options, option) != getattr(InputOptions, option):
            flag = option.replace("_", "-")
            raise request.error(f"is in the format '{chosen}', to which --{flag} does not apply; drop it")
    request.description.kind = FORMATS[chosen].kind + " in Parquet" * bool(preview.schema.rows)
    loaded = module.load(preview, request)
    if FORMATS[chosen].is_graph:
        arcs = not request.expected.is_hermitian and not loaded.mirrored
        request.description.rows.name = "source nodes" if arcs else "nodes"
        request.description.columns.name = "target nodes" if arcs else "nodes"
    return open_file(loaded, None) if isinstance(loaded, Preview) else loaded


def _recognised(preview: Preview) -> str | None:
    for name in FORMATS:
        if name == _FIRST_UNPACKED:
            refuse_foreign_binary(preview)
        if name == _FIRST_OF_TEXT:
            refuse_foreign_text(preview)
        if _module(name).recognises(preview):
            return name
    return None


def _rereadable(path: str, request: Request) -> str:
    """Standard input and pipes are copied to a scratch file, since formats look ahead and read again."""
    if path != "-" and stat.S_IFMT(os.stat(path).st_mode) in (stat.S_IFREG, stat.S_IFDIR):
        return path
    with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as stream:
        return spill_stream(request, "input", stream)
