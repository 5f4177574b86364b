"""The matrices in a tree of HDF5 or Zarr groups: plain arrays, and the groups that stand for one."""

from collections.abc import Iterator
from typing import Any

from ..arrays import sliced_source
from ..candidates import Candidate
from ..sources import DenseSource, Request, SparseSource
from ..variables import dimension_names
from . import anndata, cf, cooler, loom, matlab, tenx

# Each has `candidate(name, node, request)`, which gives None for a node that is not its own.
_CONVENTIONS = (anndata, cooler, loom, matlab, tenx)
_MAX_DEPTH = 16


def find_matrices(root: Any, request: Request) -> list[Candidate]:
    roles: dict[str, str] = {}
    candidates = list(_walk("", root, roles, request))
    return [_in_context(found, root, roles, request) for found in candidates]


def _walk(name: str, node: Any, roles: dict[str, str], request: Request) -> Iterator[Candidate]:
    """`roles` gathers what the nodes say of each other."""
    for convention in _CONVENTIONS:
        if found := convention.candidate(name or "/", node, request):
            yield found
            return
    roles |= cf.referenced(node)
    if hasattr(node, "shape"):
        # Vectors are left out, unless the file is one or the user names it.
        wanted = len(node.shape or ()) >= 2 or name == (request.options.dataset or "").strip("/")
        if wanted and node.dtype.kind in "biufc":
            yield Candidate(
                name or "/",
                node.shape or (),
                lambda: sliced_source(node, request),
                dimensions=dimension_names(node),
                role=cf.role(name.rpartition("/")[2], node) if name else None,
            )
    elif hasattr(node, "keys") and name.count("/") < _MAX_DEPTH:
        # MATLAB keeps the contents of cell arrays under names that start with #.
        for key in sorted(key for key in node.keys() if not key.startswith("#")):  # noqa: SIM118
            path = f"{name}/{key}".lstrip("/")
            if (child := node.get(key)) is not None:
                yield from _walk(path, child, roles, request)
            else:
                request.note(f"{path} is a link to something that is missing, and is passed over")


def _in_context(found: Candidate, root: Any, roles: dict[str, str], request: Request) -> Candidate:
    """The candidate with what the rest of the file says of it."""

    def load() -> DenseSource | SparseSource:
        source = found.load()
        if found.dimensions:
            cf.describe(source, root, found.name, found.dimensions, request)
        anndata.describe(source, root, found.name, request)
        return source

    return found._replace(
        load=load,
        is_main=found.is_main or (not request.expected.is_hermitian and anndata.is_data_matrix(root, found.name)),
        role=roles.get(found.name.rpartition("/")[2], found.role),
    )
