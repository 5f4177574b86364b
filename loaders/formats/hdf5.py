"""HDF5 files: any array in one, and AnnData, cooler and MATLAB v7.3 files."""

import dataclasses

from oocpi.storage.backends import has_hdf5_signature

from ..candidates import load_chosen, reading_as
from ..sources import DenseSource, Request, SparseSource
from .probe import Probe

OPTIONS = ("dataset", "weight")


def recognises(probe: Probe) -> bool:
    return has_hdf5_signature(probe.path)


def split_uri(uri: str, request: Request) -> str:
    """The file in cooler's FILE::GROUP. The group becomes the request's dataset."""
    path, _, group = uri.rpartition("::")
    if request.options.dataset is not None:
        raise request.error("names a group after '::', so --dataset does not apply; drop one of them")
    request.options = dataclasses.replace(request.options, dataset=group or "/")
    return path


def load(probe: Probe, request: Request) -> DenseSource | SparseSource:
    from oocpi.storage.backends.hdf5_store import open_file

    from .hierarchy import find_matrices

    with reading_as("HDF5", request):
        candidates = find_matrices(request.cleanup.enter_context(open_file(probe.path)), request)
    return load_chosen(candidates, "HDF5", request)
