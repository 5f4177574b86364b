"""Stores as HDF5 files."""

import contextlib
import functools
import importlib
import io
import math
import os
from typing import Any

import h5py
import numpy as np

from oocpi.core.arrays import Bytes
from oocpi.core.sizes import KIB, MIB, ceil_div

from ..checksums import Damage
from ..files import PAGE, Extent, begin_sync, sync_file, write_pages
from . import MANIFEST_KEY, Locator, ShardWriter

NAME = "hdf5"


def open_file(path: Any) -> Any:
    """Open for reading without a lock, which read-only and network file systems may not grant."""
    try:
        # HDF5 2 would cache eight times as much of each dataset, outside the budget.
        return h5py.File(path, "r", locking=False, rdcc_nbytes=MIB)
    except OSError as error:
        # HDF5 insists that all handles of one process agree on locking.
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")


def missing_filters(dataset: Any) -> list[str]:
    """The number and name of each of a dataset's filters that HDF5 has not loaded."""
    settings = dataset.id.get_create_plist()
    filters = map(settings.get_filter, range(settings.get_nfilters()))
    return [
        f"{code} ({name.decode(errors='replace').partition(';')[0] or 'unnamed'})"
        for code, _, _, name in filters
        if not h5py.h5z.filter_avail(code)
    ]


def load_plugins() -> None:
    """hdf5plugin, if it is installed, registers its filters when it is imported."""
    with contextlib.suppress(ImportError):
        importlib.import_module("hdf5plugin")


class Hdf5Container:
    def __init__(self, path: str) -> None:
        self.path = path
        self.file = open_file(path)

    def manifest(self) -> str | None:
        text = self.file.attrs.get(MANIFEST_KEY)
        return text.decode() if isinstance(text, bytes) else text

    def array(self, name: str) -> Any:
        if name not in self.file:
            raise Damage(f"the array '{name}' is missing")
        # Another tool may have compressed the store.
        if missing_filters(dataset := self.file[name]):
            load_plugins()
        return dataset

    def locator(self, name: str) -> Locator | None:
        dataset = self.file[name]
        raw = dataset.chunks and dataset.id.get_create_plist().get_nfilters() == 0 and dataset.dtype.isnative
        # HDF5 releases disagree on whether chunk offsets count a user block.
        if not raw or self.file.userblock_size or not hasattr(dataset.id, "chunk_iter"):
            return None
        chunks = dataset.chunks
        size = int(np.prod(chunks)) * dataset.dtype.itemsize
        offsets = np.full(list(map(ceil_div, dataset.shape, chunks)), -1, np.int64)

        def record(chunk: Any) -> None:
            position = tuple(at // side for at, side in zip(chunk.chunk_offset, chunks, strict=True))
            offsets[position] = chunk.byte_offset

        if dataset.size:
            dataset.id.chunk_iter(record)

        def locate(position: tuple[int, ...]) -> Extent:
            if offsets[position] < 0:
                raise Damage("one of its chunks is missing")
            return Extent(self.path, int(offsets[position]), size)

        return locate

    def close(self) -> None:
        self.file.close()


class _Sink(io.FileIO):
    """A file that keeps its first failed write from HDF5, and drops all later ones."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            if not self.error:
                rest = rest[write_pages(self, rest) :]
            while len(rest) and not self.error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0


class NewFile:
    """An HDF5 `file` being written. A full disk is raised by `check` and `close`.

    HDF5 cannot close a file after one of its own writes has failed, and then crashes when Python exits.
    """

    def __init__(self, path: str | os.PathLike[str], exists: bool = False, **options: Any) -> None:
        self._sink = _Sink(path, "r+" if exists else "x+")
        self.file = h5py.File(self._sink, "r+" if exists else "w", **options)

    def check(self) -> None:
        if self._sink.error:
            raise self._sink.error

    def close(self) -> None:
        try:
            self.file.close()
        finally:
            self._sink.close()
            self.check()


class Hdf5Builder(NewFile):
    def __init__(self, path: str, exists: bool = False) -> None:
        self.path = path
        self._shard_axes: dict[str, int | None] = {}
        # The 1.10 file format checksums HDF5's own metadata.
        versions = ("v110", "v110")
        super().__init__(
            path, exists, libver=versions, alignment_threshold=64 * KIB, alignment_interval=PAGE, rdcc_nbytes=2 * MIB
        )

    def create(
        self, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...], along: int | None = None
    ) -> Any:
        self._shard_axes[name] = along
        largest = (None,) if len(shape) == 1 else tuple(map(max, shape, chunks))
        return self.file.create_dataset(
            name, shape, dtype, chunks=chunks, maxshape=largest, fillvalue=0, track_times=False
        )

    def shard_writer(self, name: str) -> ShardWriter:
        """The chunks that are given reach from the first to the last along one axis. They go straight to the file."""
        dataset = self.file[name]
        size = math.prod(dataset.chunks) * dataset.dtype.itemsize

        def write(position: tuple[int, ...], data: Bytes) -> None:
            corner = np.multiply(position, dataset.chunks)
            for chunk in data.reshape(-1, size):
                dataset.id.write_direct_chunk(tuple(corner.tolist()), chunk)
                corner[self._shard_axes[name]] += dataset.chunks[self._shard_axes[name]]
            begin_sync(self._sink.fileno())

        return write

    def append(self, array: Any, data: Any) -> None:
        start = len(array)
        array.resize((start + len(data),))
        # Straight to the file: the library would copy the chunk, and leave a last one's tail unwritten.
        padding = array.chunks[0] - len(data)
        array.id.write_direct_chunk((start,), np.pad(data, (0, padding)) if padding else data)

    def settle(self) -> None:
        self.file.flush()
        self.check()
        sync_file(self.path, evict=True)

    def finish(self, manifest: str) -> None:
        # A fixed-length string lives in the checksummed object header; a variable one does not.
        self.file.attrs[MANIFEST_KEY] = np.bytes_(manifest.encode())


open_container = Hdf5Container
create_container = Hdf5Builder
extend_container = functools.partial(Hdf5Builder, exists=True)
