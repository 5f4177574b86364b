"""Arrays in HDF5 and Zarr: that all their data is there, and what decoding it takes."""

import contextlib
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from oocpi.core.arrays import Array
from oocpi.core.sizes import MIB, format_size
from oocpi.matrix.labels import Labels

from .sources import Request

_MAX_NESTING = 16
_BATCH = 2**14
# What hdf5plugin's libraries add to the process when they are loaded.
_PLUGIN_BYTES = 16 * MIB


def is_hdf5(array: Any) -> bool:
    return type(array).__module__.startswith("h5py")


def is_group_of(node: Any, *names: str) -> bool:
    return hasattr(node, "keys") and not hasattr(node, "dtype") and all(name in node for name in names)


def readable_chunks(array: Any, request: Request, depth: int = 0) -> tuple[int, ...] | None:
    """Refuse an array whose data cannot be had. Returns the shape of the largest chunk that is read, if any."""
    if not is_hdf5(array):
        chunks = getattr(array, "chunks", None)
        return chunks if chunks and isinstance(chunks[0], int) else None
    _require_filters(array, request)
    _require_external_files(array, request)
    if not array.is_virtual:
        return array.chunks
    if depth > _MAX_NESTING:
        raise request.error(f"has the virtual dataset {array.name}, which is its own source; write it again")
    found = [_source_chunks(array, mapping, request, depth) for mapping in array.virtual_sources()]
    largest = max(filter(None, found), key=math.prod, default=None)
    if largest is None or len(largest) == array.ndim:
        return largest
    return (1,) * (array.ndim - 1) + (math.prod(largest),)


def _require_filters(dataset: Any, request: Request) -> None:
    from oocpi.storage.backends.hdf5_store import load_plugins, missing_filters

    if not missing_filters(dataset):
        return
    request.hold(_PLUGIN_BYTES, "to load hdf5plugin")
    load_plugins()
    if missing := missing_filters(dataset):
        # A writer may declare a filter as optional, and then not apply it.
        try:
            dataset[(slice(1),) * dataset.ndim]
        except OSError as error:
            raise request.error(
                f"has {dataset.name} compressed with the HDF5 filter {missing[0]}, which is not installed; "
                "`pip install hdf5plugin` provides the common ones, and HDF5_PLUGIN_PATH can name others"
            ) from error


def _require_external_files(dataset: Any, request: Request) -> None:
    """HDF5 reads zeros past the end of an external file."""
    remaining = dataset.nbytes
    for name, offset, size in dataset.external or ():
        path = os.path.join(os.fsdecode(dataset.id.get_access_plist().get_efile_prefix()), name)
        needed = min(size, remaining)
        remaining -= needed
        if needed and (not os.path.isfile(path) or os.path.getsize(path) < offset + needed):
            raise request.error(f"keeps {dataset.name} in the file {path}, which is missing or cut short; restore it")


def _source_chunks(dataset: Any, mapping: Any, request: Request, depth: int) -> tuple[int, ...] | None:
    """HDF5 gives fill values, and no error, for a source of a virtual dataset that it cannot find."""
    from oocpi.storage.backends.hdf5_store import open_file

    # %b numbers a series of sources, which begins at 0 and ends, with the dataset, at the first that is missing.
    file_name, name = (
        "%".join(part.replace("%b", "0") for part in text.split("%%"))
        for text in (mapping.file_name, mapping.dset_name)
    )
    with contextlib.ExitStack() as cleanup:
        file = dataset.file if file_name == "." else None
        for path in _search_paths(dataset, file_name):
            with contextlib.suppress(OSError):
                file = cleanup.enter_context(open_file(path)) if file is None else file
        source = None if file is None else file.get(name)
        if source is None or not hasattr(source, "shape") or not _fills(source, mapping):
            raise request.error(
                f"has the virtual dataset {dataset.name}, whose source {name} in {file_name} is missing or too small; "
                "put that file beside this one, or name its folder in HDF5_VDS_PREFIX"
            )
        return readable_chunks(source, request, depth + 1)


def _search_paths(dataset: Any, name: str) -> list[str]:
    """Where HDF5 looks for a source file, in its order."""
    own = dataset.file.filename
    prefix = os.fsdecode(dataset.id.get_access_plist().get_virtual_prefix())
    prefixes = filter(None, (*os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep), prefix))
    folders = [*prefixes, os.path.dirname(os.path.abspath(own)), "", os.path.dirname(os.path.realpath(own))]
    if os.path.isabs(name):
        return [name, *(os.path.join(folder, os.path.basename(name)) for folder in folders)]
    return [os.path.join(folder, name) for folder in folders]


def _fills(source: Any, mapping: Any) -> bool:
    """Whether the source has all the entries that are taken from it."""
    from h5py import h5s

    for space in (mapping.vspace, mapping.src_space):
        regular = space.get_select_type() == h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
        if regular and any(h5s.UNLIMITED in part for part in space.get_regular_hyperslab()):
            return True
    if mapping.src_space.get_select_type() == h5s.SEL_ALL:
        return source.size >= mapping.vspace.get_select_npoints()
    bounds = mapping.src_space.get_select_bounds()
    return bounds is None or all(last < size for last, size in zip(bounds[1], source.shape, strict=False))


def streamed(request: Request, *vectors: Any) -> list[Any]:
    """Vectors that will be sliced side by side and in order, with their chunks counted against the budget."""
    ready, sizes = [], []
    for vector in vectors:
        chunks = readable_chunks(vector, request)
        size = math.prod(chunks) * vector.dtype.itemsize if chunks else 0
        # HDF5 reads part of a chunk without the rest, unless a filter has to be undone.
        direct = is_hdf5(vector) and not vector.is_virtual and not vector.id.get_create_plist().get_nfilters()
        if chunks and size > MIB and not direct:
            vector = _ChunkByChunk(vector, chunks[0])
            sizes.append(size)
        ready.append(vector)
    if sizes:
        # Each keeps one chunk, and the one being decoded is also held as stored and as decoded.
        request.hold(
            sum(sizes) + 2 * max(sizes),
            f"to decode the source's chunks of {format_size(max(sizes))} (smaller chunks would need less)",
        )
    return ready


def stored_values(vector: Any, request: Request) -> Iterator[Any]:
    """The entries of a vector as Python's objects, of which only a batch is held at a time."""
    (vector,) = streamed(request, vector)
    for first in range(0, vector.shape[0], _BATCH):
        yield from vector[first : first + _BATCH].tolist()


def stored_names(vector: Any, count: int, request: Request) -> Labels | None:
    """None unless there is a vector with a name for each of `count` rows or columns."""
    return None if vector is None or vector.shape != (count,) else request.labels(stored_values(vector, request))


class _ChunkByChunk:
    """A vector that keeps its latest chunk, which the library would decode again for every slice."""

    def __init__(self, vector: Any, length: int) -> None:
        self.shape, self.dtype = vector.shape, vector.dtype
        self._vector, self._length = vector, length
        self._start, self._chunk = -1, np.empty(0, self.dtype)

    def __getitem__(self, span: slice) -> Array:
        first, last, _ = span.indices(self.shape[0])
        values = np.empty(max(0, last - first), self.dtype)
        for start in range(first // self._length * self._length, last, self._length):
            if start != self._start:
                # The old chunk goes before the new one comes.
                self._start, self._chunk = -1, values[:0]
                self._start, self._chunk = start, self._vector[start : start + self._length]
            low, high = max(first, start), min(last, start + self._length)
            values[low - first : high - first] = self._chunk[low - start : high - start]
        return values
