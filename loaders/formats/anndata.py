"""AnnData's sparse groups and the names of its rows and columns, in HDF5 or Zarr."""

from typing import Any

from oocpi.storage.labels import Labels

from ..arrays import compressed_batches, sparse_source
from ..candidates import Candidate
from ..datasets import streamed
from ..panel_sources import compressed
from ..sources import Request, Source, SparseSource

_BATCH = 2**14
# The data frames that describe the rows and the columns of a matrix, by the group that holds it.
_FRAMES: dict[str, tuple[str | None, str | None]] = {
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
    encoding = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", ""))
    encoding = encoding.decode() if isinstance(encoding, bytes) else str(encoding)
    if encoding.removesuffix("_matrix") not in ("csr", "csc"):
        return None
    shape = tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape"))))

    def load() -> SparseSource:
        request.declare(shape)
        pointers, indices, values = streamed(request, node["indptr"], node["indices"], node["data"])
        by_columns = encoding.startswith("csc")
        batches = compressed_batches(request, shape, pointers, indices, values, by_columns)
        source = sparse_source(request, shape, node["data"].dtype, batches)
        return compressed(source, pointers, indices, values, by_columns)

    return Candidate(name, shape, load)


def is_data_matrix(root: Any, name: str) -> bool:
    """Whether `name` is the X of an AnnData file, and not just any array of that name."""
    return name == "X" and (
        "obs" in root or "var" in root or any("encoding-type" in node.attrs for node in (root, root["X"]))
    )


def add_labels(source: Source, root: Any, name: str, request: Request) -> None:
    """Give the matrix `name` the names of its rows and columns, if the file has them."""
    rows, columns = _FRAMES.get(name) or _FRAMES.get(name.rpartition("/")[0], (None, None))
    if rows and source.labels is None:
        source.labels = _index(root.get(rows), source.rows, request)
    if columns and request.general and source.column_labels is None:
        source.column_labels = _index(root.get(columns), source.columns, request)


def _index(frame: Any, count: int, request: Request) -> Labels | None:
    if frame is None:
        return None
    if hasattr(frame, "dtype"):
        # Before anndata 0.7 a frame was one array of records, each of which began with its name.
        index, field = frame, frame.dtype.names and frame.dtype.names[0]
    else:
        index, field = frame.get(frame.attrs["_index"]) if "_index" in frame.attrs else None, None
        index = index if index is None or hasattr(index, "dtype") else index.get("values")
    if index is None or index.shape != (count,) or (index is frame and not field):
        return None
    (index,) = streamed(request, index)
    batches = (index[first : first + _BATCH] for first in range(0, count, _BATCH))
    names = Labels.of(name for batch in batches for name in (batch[field] if field else batch).tolist())
    request.hold(names.data.nbytes, f"for {count:,} names of rows or columns")
    return names
