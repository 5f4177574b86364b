"""HDF5 files: any array in one, and netCDF-4, AnnData, loom, cooler and MATLAB v7.3 files."""

import dataclasses

from oocpi.storage.backends import has_hdf5_signature

from ..candidates import load_chosen, reading_as
from ..sources import DenseSource, Request, SparseSource
from .preview import Preview

OPTIONS = ("dataset", "weight")
# These share the suffixes of netCDF-4 and HDF5, and so are refused by name.
_PREDECESSORS = {
    (b"CDF\1", b"CDF\2", b"CDF\5"): ("a netCDF 3", "nccopy -k nc4 FILE new.nc, or xarray's to_netcdf"),
    (b"\x0e\3\x13\1",): ("an HDF4", "h4toh5 FILE new.h5"),
}


def recognises(preview: Preview) -> bool:
    return any(map(preview.magic.startswith, _PREDECESSORS)) or has_hdf5_signature(preview.path)


def split_uri(uri: str, request: Request) -> str:
    """The file in cooler's FILE::GROUP. The group becomes the request's dataset."""
    path, _, group = uri.rpartition("::")
    if request.options.dataset is not None:
        raise request.error("names a group after '::', so --dataset does not apply; drop one of them")
    request.options = dataclasses.replace(request.options, dataset=group or "/")
    return path


def load(preview: Preview, request: Request) -> DenseSource | SparseSource:
    from oocpi.storage.backends.hdf5_store import open_file

    from .hierarchy import find_matrices

    for signatures, (name, remedy) in _PREDECESSORS.items():
        if preview.magic.startswith(signatures):
            raise request.error(
                f"is {name} file, which oocpi does not read. To convert it: {remedy}. "
                "A variable of more than two dimensions must also be reshaped to samples × features"
            )
    with reading_as("HDF5", request):
        candidates = find_matrices(request.cleanup.enter_context(open_file(preview.path)), request)
    return load_chosen(candidates, "HDF5", request)
