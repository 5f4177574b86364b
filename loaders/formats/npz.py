"""NumPy's .npz archives: SciPy's sparse matrices, and dense arrays."""

import functools
import math
import shutil
import zipfile

import numpy as np

from oocpi.storage.common.arrays import Array
from oocpi.storage.staging import require_space

from ..arrays import compressed_batches, coordinate_batches, load_array, sparse_source
from ..candidates import Candidate, load_chosen, reading_as
from ..sources import DenseSource, Request, SparseSource
from .npy import load_file, read_header
from .probe import Probe

OPTIONS = ("dataset",)


def recognises(probe: Probe) -> bool:
    if not probe.magic.startswith(b"PK\x03\x04"):
        return False
    with reading_as("a zip archive", probe.request), zipfile.ZipFile(probe.path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


class _Member:
    """An array in the archive, or one row of it, as a flat run. Slices are cheap if they follow one another."""

    def __init__(self, archive: zipfile.ZipFile, name: str, request: Request, row: int | None = None) -> None:
        self._file = request.cleanup.enter_context(archive.open(f"{name}.npy"))
        self.declared, _, self.dtype = read_header(self._file, request)
        self.shape = (math.prod(self.declared if row is None else self.declared[1:]),)
        self._start = self._file.tell() + (row or 0) * self.shape[0] * self.dtype.itemsize

    def __getitem__(self, span: slice) -> Array:
        first, last, _ = span.indices(self.shape[0])
        self._file.seek(self._start + first * self.dtype.itemsize)
        return np.frombuffer(self._file.read((last - first) * self.dtype.itemsize), self.dtype, last - first)


def load(probe: Probe, request: Request) -> DenseSource | SparseSource:
    with reading_as("a .npz file", request):
        archive = request.cleanup.enter_context(zipfile.ZipFile(probe.path))
        members = {name[:-4]: _Member(archive, name[:-4], request) for name in archive.namelist()}
        if {"format", "shape", "data"} <= members.keys():
            shape = tuple(members["shape"][:8].tolist())
            candidates = [Candidate("matrix", shape, lambda: _sparse(archive, members, shape, request))]
        else:
            candidates = [
                Candidate(name, member.declared, functools.partial(_dense, archive, name, request))
                for name, member in members.items()
            ]
    return load_chosen(candidates, "a .npz file", request)


def _dense(archive: zipfile.ZipFile, name: str, request: Request) -> DenseSource:
    copy = request.folder / "member.spill"
    require_space(copy.parent, archive.getinfo(f"{name}.npy").file_size)
    with archive.open(f"{name}.npy") as member, open(copy, "wb") as file:
        shutil.copyfileobj(member, file)
    return load_file(str(copy), request)


def _sparse(
    archive: zipfile.ZipFile, members: dict[str, _Member], shape: tuple[int, ...], request: Request
) -> DenseSource | SparseSource:
    rows, values = request.declare(shape), members["data"]
    size = rows if rows == shape[1] else (rows, shape[1])
    layout = members["format"][:1].astype(str)[0]
    if layout in ("csr", "csc"):
        batches = compressed_batches(request, size, members["indptr"], members["indices"], values, layout == "csc")
    elif layout == "coo":
        ends = [
            members[end] if end in members else _Member(archive, "coords", request, row)
            for row, end in enumerate(("row", "col"))
        ]
        batches = coordinate_batches(request, size, ends[0], ends[1], values)
    else:
        from scipy.sparse import load_npz

        packed = sum(entry.file_size for entry in archive.infolist())
        request.hold(2 * packed, f"to load a {layout} matrix, which cannot be streamed (CSR, CSC and COO can)")
        return load_array(load_npz(archive.filename), request)
    return sparse_source(request, size, values.dtype, batches)
