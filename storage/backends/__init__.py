"""The containers a store can live in. A back end is one module and one line in `_MODULES`."""

import importlib
import json
import os
from collections.abc import Callable
from typing import Any, Protocol

from oocpi.core.arrays import Bytes
from oocpi.core.errors import InputError

from ..files import Extent
from ..remote import is_url, read_object

# The attribute of the container's root that holds the manifest.
MANIFEST_KEY = "oocpi"
# The attribute that names the group of the arrays, where that is not the root itself.
GROUP_KEY = "oocpi_group"

# From a chunk's position in its array's grid to its raw bytes.
Locator = Callable[[tuple[int, ...]], Extent]
# Takes a shard's position in the grid of shards, and the bytes of all its chunks in order, which start on a page.
ShardWriter = Callable[[tuple[int, ...], Bytes], None]


class Container(Protocol):
    """An open container of named arrays, which are the library's own objects."""

    def manifest(self) -> str | None: ...

    def array(self, name: str) -> Any: ...

    def locator(self, name: str) -> Locator | None:
        """Where the chunks are, or None if only the library can decode them."""

    def close(self) -> None: ...


class Builder(Protocol):
    """A container being written."""

    def create(
        self, name: str, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...], along: int | None = None
    ) -> Any:
        """A new array. The chunks that follow one another on axis `along` are written together."""

    def shard_writer(self, name: str) -> ShardWriter | None:
        """A faster way to write an array's later shards, once its first has been written through the library."""

    def append(self, array: Any, data: Any) -> None:
        """Extend a one-dimensional array by one chunk, which only the last time may be short."""

    def settle(self) -> None:
        """Move what has been written from the page cache to the disk."""

    def finish(self, manifest: str) -> None:
        """Write the manifest, after everything else."""

    def close(self) -> None: ...


class Backend(Protocol):
    NAME: str

    def open_container(self, path: str) -> Container: ...

    def create_container(self, path: str) -> Builder: ...

    def extend_container(self, path: str) -> Builder:
        """An existing one, for more arrays and a new manifest."""


_MODULES = {".zarr": "zarr_store", ".h5": "hdf5_store", ".hdf5": "hdf5_store"}


def backend_for_name(path: str) -> Backend:
    """The back end that a new store's suffix asks for."""
    suffix = os.path.splitext(path.rstrip("/\\"))[1].lower()
    if suffix not in _MODULES:
        raise InputError(f"{path}: a store's name must end in .zarr or .h5")
    return importlib.import_module(f"{__name__}.{_MODULES[suffix]}")


def has_zarr_metadata(path: str) -> bool:
    return any(os.path.isfile(os.path.join(path, marker)) for marker in ("zarr.json", ".zgroup", ".zarray"))


def has_hdf5_signature(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        # The signature follows a user block, whose size is 0 or a power of two from 512 up.
        for offset in (0, *(512 << shift for shift in range(16))):
            file.seek(offset)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return True
    return False


def _is_zarr_array(path: str) -> bool:
    """A store is a group. A lone array is a source, perhaps of a kind that zarr cannot open."""
    try:
        with open(os.path.join(path, "zarr.json"), "rb") as file:
            return json.load(file)["node_type"] == "array"
    except (OSError, ValueError, KeyError, TypeError):
        return False


def backend_for_content(path: str) -> Backend | None:
    """The back end that can open an existing path, whatever its name."""
    if is_url(path):
        return backend_for_name("any.zarr") if read_object(f"{path}/zarr.json") is not None else None
    if has_zarr_metadata(path):
        return None if _is_zarr_array(path) else backend_for_name("any.zarr")
    return backend_for_name("any.h5") if has_hdf5_signature(path) else None
