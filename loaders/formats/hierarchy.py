"""The matrices in a tree of HDF5 or Zarr groups: plain arrays, and the groups that stand for one."""

from collections.abc import Iterator
from typing import Any

from ..arrays import sliced_source
from ..candidates import Candidate
from ..sources import DenseSource, Request, SparseSource
from . import anndata, cooler, matlab

# Each has `candidate(name, node, request)`, which gives None for a node that is not its own.
_CONVENTIONS = (anndata, cooler, matlab)
_MAX_DEPTH = 16


def find_matrices(root: Any, request: Request) -> list[Candidate]:
    return [_with_labels(found, root, request) for found in _walk("", root, request)]


def _walk(name: str, node: Any, request: Request) -> Iterator[Candidate]:
    for convention in _CONVENTIONS:
        if found := convention.candidate(name or "/", node, request):
            yield found
            return
    if hasattr(node, "dtype"):
        # Vectors are left out, unless the file is one or the user names it.
        if node.dtype.kind in "biufc" and (len(node.shape or ()) == 2 or name == (request.options.dataset or "")):
            yield Candidate(name or "/", node.shape, lambda: sliced_source(node, request))
    elif hasattr(node, "keys") and name.count("/") < _MAX_DEPTH:
        for key in sorted(node.keys()):
            # MATLAB keeps the contents of cell arrays under names that start with #.
            if not key.startswith("#") and (child := node.get(key)) is not None:
                yield from _walk(f"{name}/{key}".lstrip("/"), child, request)


def _with_labels(found: Candidate, root: Any, request: Request) -> Candidate:
    def load() -> DenseSource | SparseSource:
        source = found.load()
        anndata.add_labels(source, root, found.name, request)
        return source

    return found._replace(
        load=load, is_main=found.is_main or (request.general and anndata.is_data_matrix(root, found.name))
    )
