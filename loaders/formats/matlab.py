"""MATLAB files. Version 7.3 is HDF5 and is streamed; versions 5 to 7 can only be loaded whole."""

import functools
import io
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from oocpi.core.sizes import format_size

from ..arrays import compressed_batches, load_array, sliced_source, sparse_source
from ..candidates import Candidate, load_chosen, reading_as
from ..datasets import streamed
from ..sources import DenseSource, Request, SparseSource
from .preview import Preview

OPTIONS = ("dataset",)
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMERIC = {"double", "single", "logical", "sparse", *_INTEGERS}
_COMPRESSED = 15
# The class of strings, tables, dates and other objects, whose headers have no shape.
_OPAQUE = 17
_HEADER_BYTES = 128
# SciPy holds a variable as read and as converted, and indices may widen on the way.
_COPIES = 3


def recognises(preview: Preview) -> bool:
    return preview.magic.startswith(b"MATLAB 5.0") or preview.magic[124:128] in (b"\0\1IM", b"\1\0MI")


def load(preview: Preview, request: Request) -> DenseSource | SparseSource:
    from scipy.io import loadmat

    @functools.cache
    def variable(name: str, size: int) -> Any:
        request.hold(
            _COPIES * size,
            f"for the {format_size(size)} of '{name}': this version of MATLAB file cannot be streamed "
            "(one saved with -v7.3 can)",
        )
        return loadmat(preview.path, variable_names=[name])[name]

    def load_matrix(name: str, size: int, field: str | None) -> DenseSource | SparseSource:
        source = load_array(variable(name, size)[0, 0][field] if field else variable(name, size), request, origin=1)
        source.origin = 1
        if isinstance(source, DenseSource):
            # It is converted, which frees its memory for the solve.
            source.lasting = False
        return source

    candidates, sizes, unopened = [], {}, []
    with reading_as("a MATLAB file", request):
        for name, shape, kind, size in _variables(preview):
            wanted = (request.options.dataset or "Problem").replace(".", "/").split("/")[0]
            sizes[name] = size
            if kind in _NUMERIC:
                candidates.append(Candidate(name, shape, functools.partial(load_matrix, name, size, None)))
            elif kind == "struct" and name in (wanted, (request.expected.dataset or "").split("/")[0]):
                record = variable(name, size)[0, 0]
                candidates += [
                    Candidate(f"{name}/{field}", record[field].shape, functools.partial(load_matrix, name, size, field))
                    for field in record.dtype.names
                    if record[field].dtype.kind in "biufc"
                ]
            elif kind in ("struct", "cell"):
                unopened.append(name)
    source = load_chosen(candidates, "a MATLAB file", request)
    own = sizes[str(request.description.variable).split("/")[0]]
    if request.options.dataset is None and (larger := [name for name in unopened if sizes[name] > own]):
        request.warn(
            f"the struct or cell array {larger[0]} is larger than the matrix that is read; "
            f"for a field of a struct, pass --dataset {larger[0]}/FIELD"
        )
    return source


def _variables(preview: Preview) -> Iterator[tuple[str, tuple[int, ...], str, int]]:
    """The name, shape, class and uncompressed size of each variable but objects, from its first bytes alone."""
    from scipy.io import whosmat

    order = "<" if preview.magic[126:128] == b"IM" else ">"
    with open(preview.path, "rb") as file:
        position = _HEADER_BYTES
        while position < os.path.getsize(preview.path):
            file.seek(position)
            start = file.read(4096)
            kind, stored = struct.unpack_from(f"{order}II", start)
            position += 8 + stored
            start = zlib.decompressobj().decompress(start[8:], 4096) if kind == _COMPRESSED else start[: 8 + stored]
            _, size, _, _, flags = struct.unpack_from(f"{order}5I", start)
            # SciPy fails on an object, so it is shown one variable at a time.
            if flags & 0xFF != _OPAQUE:
                name, shape, class_name = whosmat(io.BytesIO(preview.magic[:_HEADER_BYTES] + start))[0]
                # That is SciPy's name for the bytes in which MATLAB keeps the objects' contents.
                if name != "__function_workspace__":
                    yield name, shape, class_name, size


def candidate(name: str, node: Any, request: Request) -> Candidate | None:
    """A variable of a version 7.3 file."""
    kind = node.attrs.get("MATLAB_class")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind is None or kind == "struct":
        return None
    is_sparse = "MATLAB_sparse" in node.attrs
    if kind not in _NUMERIC or node.attrs.get("MATLAB_empty"):
        return Candidate(name, (0,), lambda: load_array(np.empty((0, 0)), request))
    shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].shape[0] - 1) if is_sparse else node.shape[::-1]

    def load_variable() -> DenseSource | SparseSource:
        source: DenseSource | SparseSource
        if is_sparse:
            request.declare(shape)
            indices, values = node.get("ir", np.empty(0, int)), node.get("data", np.empty(0))
            pointers, indices, values = streamed(request, node["jc"], indices, values)
            batches = compressed_batches(request, shape, pointers, indices, values, by_columns=True, origin=1)
            source = sparse_source(request, shape, values.dtype, batches)
        else:
            source = sliced_source(node, request, transposed=True)
        source.origin = 1
        return source

    return Candidate(name, shape, load_variable)
