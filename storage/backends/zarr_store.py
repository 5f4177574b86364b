"""Stores as Zarr version 3 groups."""

import os
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec, ShardingCodec
from zarr.storage import FsspecStore, LocalStore

from ..checksums import Damage
from ..common.sizes import round_up
from ..files import Extent, read_spans, sync_file
from ..remote import file_system, is_url, storage_options
from . import GROUP_KEY, MANIFEST_KEY, Locator

NAME = "zarr"


class _RenewingStore(FsspecStore):
    """Takes its session anew for each request, so that a store which is open follows renewed credentials."""

    @property
    def fs(self) -> Any:
        return file_system(f"{self._protocol}://", asynchronous=True)

    @fs.setter
    def fs(self, system: Any) -> None:
        self._protocol = system.protocol if isinstance(system.protocol, str) else system.protocol[0]


def _zarr_store(path: str, read_only: bool) -> Any:
    if not is_url(path):
        return LocalStore(path, read_only=read_only)
    system = file_system(path)
    if "file" in system.protocol:
        return LocalStore(system._strip_protocol(path), read_only=read_only)
    if not system.async_impl:
        return FsspecStore.from_url(path, storage_options(path) | {"use_listings_cache": False}, read_only)
    return _RenewingStore(file_system(path, asynchronous=True), read_only, system._strip_protocol(path))


class ZarrContainer:
    def __init__(self, path: str) -> None:
        # Without the right to list, S3 refuses a missing key, and so the search for Zarr 2's files would fail.
        root: Any = zarr.open(_zarr_store(path, True), mode="r", zarr_format=3 if is_url(path) else None)
        self.root, group = root, root.attrs.get(GROUP_KEY)
        self.path = f"{path}/{group}" if group else path
        self.arrays: Any = self.root[str(group)] if group else self.root

    def manifest(self) -> str | None:
        return self.root.attrs.get(MANIFEST_KEY)

    def array(self, name: str) -> Any:
        return self.arrays[name]

    def locator(self, name: str) -> Locator | None:
        array = self.arrays[name]
        codecs = array.metadata.codecs if array.metadata.zarr_format == 3 else ()
        size = int(np.prod(array.chunks)) * array.dtype.itemsize

        def file_of(position: tuple[int, ...]) -> str:
            return f"{self.path}/{name}/{array.metadata.encode_chunk_key(position)}"

        if _is_raw(codecs):
            return lambda position: Extent(file_of(position), 0, size)
        if not _is_raw_shard(codecs):
            return None
        grid = tuple(shard // chunk for shard, chunk in zip(array.shards, array.chunks, strict=True))
        indexes: dict[str, Any] = {}

        def locate(position: tuple[int, ...]) -> Extent:
            shard, inner = zip(*map(divmod, position, grid), strict=True)
            path = file_of(shard)
            if path not in indexes:
                indexes[path] = _shard_index(path, grid)
            offset, length = map(int, indexes[path][inner])
            if length != size or offset >= 2**62:
                raise Damage("its shard's index is wrong")
            return Extent(path, offset, size)

        return locate

    def close(self) -> None:
        self.root.store.close()


def _is_raw(codecs: Any) -> bool:
    return (
        len(codecs) == 1
        and isinstance(codecs[0], BytesCodec)
        and codecs[0].to_dict().get("configuration") != {"endian": "big"}
    )


def _is_raw_shard(codecs: Any) -> bool:
    if len(codecs) != 1 or not isinstance(shard := codecs[0], ShardingCodec):
        return False
    return (
        _is_raw(shard.codecs)
        and _is_raw(shard.index_codecs[:1])
        and [type(codec) for codec in shard.index_codecs[1:]] == [Crc32cCodec]
        and getattr(shard.index_location, "value", shard.index_location) == "end"
    )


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
    def __init__(self, path: str) -> None:
        self.path = path
        self.root = zarr.open_group(_zarr_store(path, False), mode="w-", zarr_format=3)
        self._settled: set[str] = set()

    def create(
        self, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...], along: int | None = None
    ) -> Any:
        shards = None
        if along is not None:
            shards = tuple(round_up(shape[axis], c) if axis == along else c for axis, c in enumerate(chunks))
        return self.root.create_array(
            name,
            shape=shape,
            dtype=dtype,
            chunks=chunks,
            shards=shards,
            compressors=None,
            fill_value=0,
            # One folder for all of an array's files, rather than a folder for each block.
            chunk_key_encoding={"name": "default", "separator": "."},
            # A chunk of zeros is written too, so that a missing one always means damage.
            config={"write_empty_chunks": True},
        )

    def append(self, array: Any, data: Any) -> None:
        array.append(data)

    def settle(self) -> None:
        for folder, _, names in os.walk(self.path):
            for path in {os.path.join(folder, name) for name in names} - self._settled:
                sync_file(path, evict=True)
                self._settled.add(path)

    def finish(self, manifest: str) -> None:
        self.root.attrs[MANIFEST_KEY] = manifest

    def close(self) -> None:
        self.root.store.close()


open_container = ZarrContainer
create_container = ZarrBuilder
