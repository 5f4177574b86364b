"""Zarr arrays and groups of version 2 or 3, AnnData's among them."""

from pathlib import Path

from oocpi.storage.backends import has_zarr_metadata

from ..candidates import load_chosen, reading_as
from ..sources import DenseSource, Request, SparseSource
from .preview import Preview

OPTIONS = ("dataset",)


def recognises(preview: Preview) -> bool:
    return has_zarr_metadata(preview.path)


def load(preview: Preview, request: Request) -> DenseSource | SparseSource:
    from .hierarchy import find_matrices
    from .zarr_nodes import open_node

    with reading_as("Zarr", request):
        candidates = find_matrices(open_node(Path(preview.path)), request)
    return load_chosen(candidates, "Zarr", request)
