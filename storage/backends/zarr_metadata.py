"""The metadata of the uncompressed Zarr arrays that oocpi writes. It is enough to read them by file offset."""

import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..remote import is_url

_KEYS = {"shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs", "zarr_format", "node_type"}
_TYPES = ("uint8", "int64", "uint64", "float32", "float64")
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}


@dataclass(frozen=True)
class RawArray:
    """With `shards`, a file holds a shard of chunks and then their index. Otherwise it holds one chunk."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: tuple[int, ...]
    shards: tuple[int, ...] | None
    separator: str

    @classmethod
    def of(cls, metadata: dict[str, Any]) -> "RawArray | None":
        """None for an array that only the library can decode."""
        used = {key for key, value in metadata.items() if value or key in _KEYS} - {"attributes", "dimension_names"}
        if used != _KEYS or metadata["zarr_format"] != 3 or metadata["data_type"] not in _TYPES:
            return None
        grid, encoding, codecs = metadata["chunk_grid"], metadata["chunk_key_encoding"], list(metadata["codecs"])
        if (grid["name"], encoding["name"]) != ("regular", "default"):
            return None
        chunks, shards = tuple(grid["configuration"]["chunk_shape"]), None
        if [codec["name"] for codec in codecs] == ["sharding_indexed"]:
            shard = codecs[0]["configuration"]
            index = list(shard["index_codecs"]), shard.get("index_location", "end")
            if index != ([_LITTLE_ENDIAN, {"name": "crc32c"}], "end"):
                return None
            chunks, shards, codecs = tuple(shard["chunk_shape"]), chunks, list(shard["codecs"])
        if codecs not in ([_LITTLE_ENDIAN], [{"name": "bytes"}]):
            return None
        separator = encoding.get("configuration", {}).get("separator", "/")
        return cls(tuple(metadata["shape"]), np.dtype(metadata["data_type"]), chunks, shards, separator)

    @property
    def chunk_bytes(self) -> int:
        return int(np.prod(self.chunks)) * self.dtype.itemsize

    def key(self, position: tuple[int, ...]) -> str:
        """The name of the file at this position in the grid of files."""
        return self.separator.join(["c", *map(str, position)])


def local_metadata(path: str) -> dict[str, Any] | None:
    """Of the Zarr 3 group or array in a local folder, if it is one."""
    name = os.path.join(path, "zarr.json")
    if is_url(path) or not os.path.isfile(name):
        return None
    with open(name, "rb") as file:
        return json.load(file)
