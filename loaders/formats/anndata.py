"""AnnData's sparse groups and row names, in HDF5 or Zarr."""

from typing import Any

from oocpi.storage.labels import Labels

from ..arrays import compressed_batches, sparse_source
from ..candidates import Candidate
from ..sources import Request, SparseSource

_BATCH = 2**14


def candidate(name: str, node: Any, request: Request) -> Candidate | None:
    encoding = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", ""))
    encoding = encoding.decode() if isinstance(encoding, bytes) else str(encoding)
    if encoding.removesuffix("_matrix") not in ("csr", "csc"):
        return None
    shape = tuple(map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape"))))

    def load() -> SparseSource:
        rows, arrays = request.declare(shape), (node["indptr"], node["indices"], node["data"])
        batches = compressed_batches(request, rows, *arrays, by_columns=encoding.startswith("csc"))
        return sparse_source(request, rows, node["data"].dtype, batches)

    return Candidate(name, shape, load)


def labels(root: Any, name: str, rows: int, request: Request) -> Labels | None:
    """The index of the data frame that describes the rows of the matrix `name`, if there is one."""
    frame = root.get("var" if name.startswith("varp/") else "obs") if hasattr(root, "keys") else None
    if frame is None or not name.startswith(("obsp/", "varp/", "layers/", "X")) or "_index" not in frame.attrs:
        return None
    index = frame[frame.attrs["_index"]]
    index = index if hasattr(index, "dtype") else index.get("values")
    if index is None or index.shape != (rows,):
        return None
    names = Labels.of(name for first in range(0, rows, _BATCH) for name in index[first : first + _BATCH].tolist())
    request.hold(names.data.nbytes, f"for the names of {rows:,} rows")
    return names
