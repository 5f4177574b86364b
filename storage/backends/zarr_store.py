"""Stores as Zarr version 3 groups."""

import functools
import json
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from oocpi.core.sizes import round_up

from ..checksums import Damage
from ..files import Extent, read_spans, sync_file, write_uncached
from ..remote import file_system, is_url
from . import GROUP_KEY, MANIFEST_KEY, Locator, ShardWriter
from .zarr_metadata import RawArray, local_metadata

NAME = "zarr"


class ZarrContainer:
    """A local store that is as oocpi wrote it is read without the library."""

    def __init__(self, path: str) -> None:
        self._root_path = path
        self._root: Any = None
        metadata = local_metadata(path)
        self._attributes = metadata.get("attributes", {}) if metadata else self._library().attrs
        self._group = self._attributes.get(GROUP_KEY)
        self.path = f"{path}/{self._group}" if self._group else path

    def _library(self) -> Any:
        from .zarr_library import open_to_read

        if self._root is None:
            self._root = open_to_read(self._root_path)
        return self._root

    def _library_array(self, name: str) -> Any:
        try:
            return self._library()[f"{self._group}/{name}" if self._group else name]
        except KeyError as error:
            raise Damage(f"the array '{name}' is missing") from error

    def _raw(self, name: str) -> RawArray | None:
        metadata = local_metadata(f"{self.path}/{name}")
        if metadata is None:
            # Through JSON, which turns the library's own types into those of the file.
            described = self._library_array(name).metadata.to_dict()
            metadata = json.loads(json.dumps(described, default=lambda member: getattr(member, "value", None)))
        return RawArray.of(metadata)

    def manifest(self) -> str | None:
        return self._attributes.get(MANIFEST_KEY)

    def array(self, name: str) -> Any:
        if is_url(self.path) or (raw := self._raw(name)) is None:
            return self._library_array(name)
        return _LocalArray(f"{self.path}/{name}", raw, lambda: self._library_array(name))

    def locator(self, name: str) -> Locator | None:
        if (raw := self._raw(name)) is None:
            return None
        size = raw.chunk_bytes
        if raw.shards is None:
            return lambda position: Extent(f"{self.path}/{name}/{raw.key(position)}", 0, size)
        grid = tuple(shard // chunk for shard, chunk in zip(raw.shards, raw.chunks, strict=True))
        indexes: dict[str, Any] = {}

        def locate(position: tuple[int, ...]) -> Extent:
            shard, inner = zip(*map(divmod, position, grid), strict=True)
            path = f"{self.path}/{name}/{raw.key(shard)}"
            if path not in indexes:
                indexes[path] = _shard_index(path, grid)
            offset, length = map(int, indexes[path][inner])
            if length != size or offset >= 2**62:
                raise Damage("its shard's index is wrong")
            return Extent(path, offset, size)

        return locate

    def close(self) -> None:
        if self._root is not None:
            self._root.store.close()


class _LocalArray:
    """Stands for the library's array, which it opens only to read anything but a table of one chunk."""

    def __init__(self, path: str, raw: RawArray, opened: Callable[[], Any]) -> None:
        self.shape, self.dtype, self.chunks = raw.shape, raw.dtype, raw.chunks
        self._opened = functools.cache(opened)
        is_one_file = raw.shards is None and raw.chunks == raw.shape
        self._only_file = f"{path}/{raw.key((0,) * len(raw.shape))}" if is_one_file else None

    def __getitem__(self, index: Any) -> Any:
        # Another tool may have left out a chunk of zeros.
        if index is ... and self._only_file and os.path.isfile(self._only_file):
            return np.fromfile(self._only_file, self.dtype).reshape(self.shape)
        return self._opened()[index]


def _shard_index(path: str, grid: tuple[int, ...]) -> Any:
    """(offset, length) of each chunk of a shard: the table before the file's last four bytes."""
    length = 16 * int(np.prod(grid))
    offset = (file_system(path).size(path) if is_url(path) else os.path.getsize(path)) - length - 4
    if offset < 0:
        raise Damage("its shard is cut short")
    table = np.empty(length, np.uint8)
    read_spans(path, [(offset, 0, length)], table, direct=False)
    return table.view("<u8").reshape(*grid, 2)


class ZarrBuilder:
    def __init__(self, path: str, exists: bool = False) -> None:
        from .zarr_library import open_to_write

        self.path, self._exists = path, exists
        self.root = open_to_write(path, exists)
        group = self.root.attrs.get(GROUP_KEY)
        self._arrays: Any = self.root[str(group)] if group else self.root
        self._settled: set[str] = set()
        # Arrays that have outgrown their metadata, which takes longer to rewrite than a chunk, with their lengths.
        self._unrecorded: dict[str, tuple[Any, int]] = {}

    def create(
        self, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...], along: int | None = None
    ) -> Any:
        shards = None
        if along is not None:
            shards = tuple(round_up(shape[axis], c) if axis == along else c for axis, c in enumerate(chunks))
        return self._arrays.create_array(
            name,
            shape=shape,
            dtype=dtype,
            chunks=chunks,
            shards=shards,
            compressors=None,
            fill_value=0,
            # An upgrade that was killed may have left the array half written.
            overwrite=self._exists,
            # One folder for all of an array's files, rather than a folder for each block.
            chunk_key_encoding={"name": "default", "separator": "."},
            # A chunk of zeros is written too, so that a missing one always means damage.
            config={"write_empty_chunks": True},
        )

    def shard_writer(self, name: str) -> ShardWriter | None:
        """The library copies a shard several times. All have the same index, so the first one's serves the rest."""
        if not ((raw := self._raw(name)) and raw.shards):
            return None
        first = f"{self.path}/{name}/{raw.key((0,) * len(raw.shape))}"
        count = math.prod(raw.shards) // math.prod(raw.chunks)
        if _shard_index(first, (count,))[:, 0].tolist() != [raw.chunk_bytes * number for number in range(count)]:
            return None
        index = np.fromfile(first, np.uint8, offset=count * raw.chunk_bytes)
        return lambda position, data: write_uncached(f"{self.path}/{name}/{raw.key(position)}", data, index)

    def _raw(self, name: str) -> RawArray | None:
        metadata = local_metadata(f"{self.path}/{name}")
        return RawArray.of(metadata) if metadata else None

    def append(self, array: Any, data: Any) -> None:
        """A whole chunk goes straight to its file. The library would copy it, and leave it in the page cache."""
        name, (chunk,) = array.path, array.chunks
        if len(data) < chunk or not (raw := self._raw(name)):
            self._record_lengths()
            array.append(data)
            return
        _, length = self._unrecorded.get(name, (array, array.shape[0]))
        write_uncached(f"{self.path}/{name}/{raw.key((length // chunk,))}", data, data[:0])
        self._unrecorded[name] = array, length + chunk

    def _record_lengths(self) -> None:
        while self._unrecorded:
            array, length = self._unrecorded.popitem()[1]
            array.resize((length,))

    def settle(self) -> None:
        self._record_lengths()
        for folder, _, names in os.walk(self.path):
            for path in {os.path.join(folder, name) for name in names} - self._settled:
                sync_file(path, evict=True)
                self._settled.add(path)

    def finish(self, manifest: str) -> None:
        self._record_lengths()
        self.root.attrs[MANIFEST_KEY] = manifest

    def close(self) -> None:
        self.root.store.close()


open_container = ZarrContainer
create_container = ZarrBuilder
extend_container = functools.partial(ZarrBuilder, exists=True)
