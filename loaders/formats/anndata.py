"""AnnData's sparse groups and the names of its rows and columns, in HDF5 or Zarr."""

from collections.abc import Iterable
from typing import Any

from oocpi.matrix.labels import Labels

from ..arrays import compressed_source
from ..candidates import Candidate
from ..datasets import stored_values
from ..description import Axis
from ..sources import Request, Source, SparseSource
from ..variables import text_attribute

# The data frames that describe the rows and the columns of a matrix, by the group that holds it.
_FRAMES: dict[str, tuple[str, str | None]] = {
    "X": ("obs", "var"),
    "layers": ("obs", "var"),
    "raw/X": ("obs", "raw/var"),
    "raw.X": ("obs", "raw.var"),
    "obsp": ("obs", "obs"),
    "varp": ("var", "var"),
    "obsm": ("obs", None),
    "varm": ("var", None),
    "raw/varm": ("raw/var", None),
}


def candidate(name: str, node: Any, request: Request) -> Candidate | None:
    encoding = text_attribute(node, "encoding-type") or text_attribute(node, "h5sparse_format")
    if encoding.removesuffix("_matrix") not in ("csr", "csc"):
        return None
    shape = tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape"))))

    def load() -> SparseSource:
        return compressed_source(request, shape, node, by_columns=encoding.startswith("csc"))

    return Candidate(name, shape, load)


def is_data_matrix(root: Any, name: str) -> bool:
    """Whether `name` is the X of an AnnData file, and not just any array of that name."""
    return name == "X" and (
        "obs" in root or "var" in root or any("encoding-type" in node.attrs for node in (root, root["X"]))
    )


def describe(source: Source, root: Any, name: str, request: Request) -> None:
    """Give the matrix `name` the names of its axes, rows and columns, if it is part of an AnnData."""
    parts = name.split("/")
    # MuData and SpatialData keep whole AnnData objects in groups, as in mod/rna/X.
    for depth in range(len(parts)):
        if frames := _FRAMES.get("/".join(parts[depth:])) or _FRAMES.get("/".join(parts[depth:-1])):
            break
    else:
        return
    rows, columns = (frame and root.get("/".join([*parts[:depth], frame])) for frame in frames)
    if rows is not None:
        request.description.rows = Axis(frames[0])
        source.labels = source.labels or _index(rows, source.rows, request)
    if columns is not None and not request.expected.is_hermitian:
        request.description.columns = Axis(str(frames[1]))
        source.column_labels = source.column_labels or _index(columns, source.columns, request)


def _index(frame: Any, count: int, request: Request) -> Labels | None:
    if hasattr(frame, "dtype"):
        # Before anndata 0.7 a frame was one array of records, each of which began with its name.
        if not frame.dtype.names or frame.shape != (count,):
            return None
        return request.labels(record[0] for record in stored_values(frame, request))
    key = text_attribute(frame, "_index")
    if not key or (index := frame.get(key)) is None:
        return None
    # In anndata 0.7 a categorical column was its codes alone, and the frame kept the categories.
    categories = frame.get(f"__categories/{key}") if "categories" in index.attrs else None
    names = request.labels(_column(index, request) if categories is None else _decoded(index, categories, request))
    return names if len(names) == count else None


def _column(column: Any, request: Request) -> Iterable[object]:
    """The values of an array, or of a categorical or nullable one. A missing value is empty."""
    if hasattr(column, "dtype"):
        return stored_values(column, request)
    if "codes" in column:
        return _decoded(column["codes"], column["categories"], request)
    if "values" not in column:
        raise request.error(
            f"has names in the encoding {text_attribute(column, 'encoding-type')!r}, which oocpi does not read; "
            "make obs_names and var_names plain strings, and write it again"
        )
    values = stored_values(column["values"], request)
    if "mask" not in column:
        return values
    return (
        "" if masked else value for value, masked in zip(values, stored_values(column["mask"], request), strict=True)
    )


def _decoded(codes: Any, categories: Any, request: Request) -> Iterable[object]:
    names = request.labels(_column(categories, request))
    request.hold(names.data.nbytes + 16 * len(names), f"to look up {len(names):,} categories")
    # Codes come in any order, and Labels is quick only for neighbours.
    text, ends = names.data.tobytes(), (names.data == 0).nonzero()[0]
    for code in stored_values(codes, request):
        yield b"" if code < 0 else text[ends[code - 1] + 1 if code else 0 : ends[code]]
