"""HDF5 files: any array in one, and AnnData, cooler and MATLAB v7.3 files."""

from oocpi.storage.backends import has_hdf5_signature

from ..candidates import load_chosen, reading_as
from ..sources import DenseSource, Request, SparseSource
from .probe import Probe

OPTIONS = ("dataset",)


def recognises(probe: Probe) -> bool:
    return has_hdf5_signature(probe.path)


def load(probe: Probe, request: Request) -> DenseSource | SparseSource:
    from oocpi.storage.backends.hdf5_store import open_file

    from .hierarchy import find_matrices

    with reading_as("HDF5", request):
        candidates = find_matrices(request.cleanup.enter_context(open_file(probe.path)), request)
    return load_chosen(candidates, "HDF5", request)
