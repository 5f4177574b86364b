"""NumPy's .npz archives: dense arrays, and sparse matrices as SciPy saves them or as their plain parts."""

import functools
import math
import re
import zipfile
from typing import Any

import numpy as np

from oocpi.core.arrays import Array
from oocpi.storage.staging import require_space

from ..arrays import batch_size, compressed_batches, coordinate_batches, load_array, sparse_source
from ..candidates import Candidate, load_chosen, reading_as
from ..raw import spill_stream
from ..sources import DenseSource, Request, SparseSource
from .npy import load_file, read_header
from .preview import Preview

OPTIONS = ("dataset",)
# The parts of one sparse matrix share a prefix, as in adj_data and adj_indptr, or have none.
_PARTS = {
    "indptr": "indptr|row_?ptr|col_?ptr",
    "indices": "indices|col_?(ind|idx)|row_?(ind|idx)",
    "row": "rows?|i",
    "col": "col(umn)?s?|j",
    "coords": "coords",
    "data": "data|val(ue)?s?|v|weights?",
    "shape": "shape",
    "format": "format",
}


def recognises(preview: Preview) -> bool:
    if not preview.magic.startswith(b"PK\x03\x04"):
        return False
    with reading_as("a zip archive", preview.request), zipfile.ZipFile(preview.path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


class _Member:
    """An array in the archive, or one row of it, as a flat run. Slices are cheap if they follow one another."""

    def __init__(self, archive: zipfile.ZipFile, name: str, request: Request, row: int | None = None) -> None:
        self.name = name
        self._file = request.cleanup.enter_context(archive.open(f"{name}.npy"))
        self.declared, _, self.dtype = read_header(self._file, request)
        self.shape = (math.prod(self.declared if row is None else self.declared[1:]),)
        self._start = self._file.tell() + (row or 0) * self.shape[0] * self.dtype.itemsize

    def __getitem__(self, span: slice) -> Array:
        first, last, _ = span.indices(self.shape[0])
        self._file.seek(self._start + first * self.dtype.itemsize)
        return np.frombuffer(self._file.read((last - first) * self.dtype.itemsize), self.dtype, last - first)


def load(preview: Preview, request: Request) -> DenseSource | SparseSource:
    with reading_as("a .npz file", request):
        archive = request.cleanup.enter_context(zipfile.ZipFile(preview.path))
        members = {name[:-4]: _Member(archive, name[:-4], request) for name in archive.namelist()}
        candidates = []
        for prefix, parts in _sparse_parts(members).items():
            shape = _shape(parts, request)
            load_parts = functools.partial(_sparse, archive, parts, shape, request)
            candidates.append(Candidate(prefix.rstrip("_./") or "matrix", shape, load_parts))
            members = {name: member for name, member in members.items() if member not in parts.values()}
        if not {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()) or not candidates:
            candidates += [
                Candidate(name, member.declared, functools.partial(_dense, archive, name, request))
                for name, member in members.items()
            ]
    source = load_chosen(candidates, "a .npz file", request)
    if len(candidates) == 1 and isinstance(source, SparseSource) and request.description.variable == "matrix":
        # The file has no name for it.
        request.description.kind, request.description.variable = "a sparse matrix", None
    return source


def _dense(archive: zipfile.ZipFile, name: str, request: Request) -> DenseSource:
    require_space(request.folder, archive.getinfo(f"{name}.npy").file_size)
    with archive.open(f"{name}.npy") as member:
        return load_file(spill_stream(request, "member", member), request)


def _sparse_parts(members: dict[str, _Member]) -> dict[str, dict[str, _Member]]:
    """The parts of each sparse matrix, by their prefix."""
    groups: dict[str, dict[str, _Member]] = {}
    for name, member in members.items():
        for part, spellings in _PARTS.items():
            if match := re.fullmatch(rf"(|.*?[_./])({spellings})", name, re.IGNORECASE):
                groups.setdefault(match[1], {})[part] = member
                break

    def is_whole(parts: dict[str, _Member]) -> bool:
        if {"format", "shape", "data"} <= parts.keys():
            return True
        ends = ("indptr", "indices") if "indptr" in parts else ("row", "col")
        if not all(end in parts and parts[end].dtype.kind in "iu" and len(parts[end].declared) == 1 for end in ends):
            return False
        if "data" in parts:
            return len(parts["data"].declared) == 1
        # Any other array of that length may be the values, under a name that does not say so.
        others = (member for member in members.values() if member not in parts.values())
        return all(member.shape != parts[ends[1]].shape and len(member.declared) < 2 for member in others)

    return {prefix: parts for prefix, parts in groups.items() if is_whole(parts)}


def _shape(parts: dict[str, _Member], request: Request) -> tuple[int, ...]:
    if "shape" in parts:
        return tuple(map(int, parts["shape"][:8]))
    if not request.expected.is_hermitian:
        raise request.error("holds the parts of a sparse matrix but not its shape; save it with scipy.sparse.save_npz")
    if "indptr" in parts:
        return (parts["indptr"].shape[0] - 1,) * 2
    step, ends = batch_size(request), (parts["row"], parts["col"])
    rows = 1 + max((int(end[at : at + step].max()) for end in ends for at in range(0, end.shape[0], step)), default=-1)
    request.note(f"it has no shape, so its largest index, counted from 0, gives it {rows:,} rows")
    return rows, rows


def _layout(parts: dict[str, _Member], shape: tuple[int, ...], request: Request) -> str:
    if "format" in parts:
        return str(parts["format"][:1].astype(str)[0]).lower()
    if "indptr" not in parts:
        return "coo"
    pointers = parts["indptr"]
    if side := re.search(r"(row|col)_?ptr$", pointers.name, re.IGNORECASE):
        return "csr" if side[1].lower() == "row" else "csc"
    if shape[0] != shape[1]:
        return "csr" if pointers.shape[0] == shape[0] + 1 else "csc"
    # The two readings are each other's transpose, which is all the same to a symmetric matrix.
    if not request.expected.is_hermitian or request.options.symmetrize in ("lower", "upper"):
        raise request.error(
            "does not say whether its parts are CSR or CSC, and one is the transpose of the other; "
            "add format='csr' or format='csc' to numpy.savez, or use scipy.sparse.save_npz"
        )
    return "csr"


def _sparse(
    archive: zipfile.ZipFile, parts: dict[str, _Member], shape: tuple[int, ...], request: Request
) -> DenseSource | SparseSource:
    request.declare(shape)
    layout, values = _layout(parts, shape, request), parts.get("data")
    if layout in ("csr", "csc"):
        batches = compressed_batches(request, shape, parts["indptr"], parts["indices"], values, layout == "csc")
    elif layout == "coo":
        rows, columns = (
            parts.get(end) or _Member(archive, parts["coords"].name, request, row)
            for row, end in enumerate(("row", "col"))
        )
        listed: Any = values or np.broadcast_to(1.0, rows.shape)
        batches = coordinate_batches(request, shape, rows, columns, listed)
    else:
        from scipy.sparse import load_npz

        packed = sum(entry.file_size for entry in archive.infolist())
        request.hold(2 * packed, f"to load a {layout} matrix, which cannot be streamed (CSR, CSC and COO can)")
        return load_array(load_npz(archive.filename), request)
    return sparse_source(request, shape, values.dtype if values else np.dtype(float), batches)
