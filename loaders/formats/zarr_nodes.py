"""The groups and arrays of a Zarr folder, among them arrays with rectilinear chunks.

zarr before 3.2 cannot open such an array, nor list a group that holds one. Here only the grid is worked
out, and zarr decodes each chunk as an array of its own.
"""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.core.buffer.cpu import Buffer

from oocpi.core.arrays import Array, Integers


def open_node(path: Path) -> Any:
    if (path / "zarr.json").is_file():
        metadata = json.loads((path / "zarr.json").read_bytes())
        if metadata["node_type"] == "group":
            return _ZarrGroup(path, metadata.get("attributes", {}))
        if metadata["chunk_grid"]["name"] == "rectilinear":
            return _RectilinearArray(path, metadata)
    return zarr.open(path, mode="r")


class _ZarrGroup:
    def __init__(self, path: Path, attributes: dict[str, Any]) -> None:
        self._path, self.attrs = path, attributes

    def keys(self) -> list[str]:
        return [child.name for child in self._path.iterdir() if child.name in self]

    def __contains__(self, name: str) -> bool:
        return (self._path / name / "zarr.json").is_file()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return open_node(self._path / name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def _chunk_edges(lengths: int | list[int | list[int]], size: int) -> Integers:
    """An axis has one length for all its chunks, or a list of lengths and of [length, count] runs."""
    if isinstance(lengths, int):
        return np.arange(0, size + lengths, lengths)
    runs = np.array([(run, 1) if isinstance(run, int) else run for run in lengths], np.int64).reshape(-1, 2)
    edges = np.append(0, np.cumsum(np.repeat(runs[:, 0], runs[:, 1])))
    if edges[-1] < size or (runs < 1).any():
        raise ValueError("its chunks do not cover the array")
    return edges


class _RectilinearArray:
    """`chunks` gives the longest chunk on each axis. Slices may not have steps."""

    def __init__(self, path: Path, metadata: dict[str, Any]) -> None:
        self._path, self._metadata = path, metadata
        self.shape, self.attrs = tuple(metadata["shape"]), metadata.get("attributes", {})
        self.dimension_names = metadata.get("dimension_names")
        lengths = metadata["chunk_grid"]["configuration"]["chunk_shapes"]
        self._edges = [_chunk_edges(*axis) for axis in zip(lengths, self.shape, strict=True)]
        self.chunks = tuple(int(np.diff(edges).max(initial=1)) for edges in self._edges)
        self._like = self._one_chunk(self.chunks, {})
        self.dtype = self._like.dtype

    def _one_chunk(self, shape: tuple[int, ...], files: dict[str, Any]) -> Any:
        grid = {"name": "regular", "configuration": {"chunk_shape": shape}}
        metadata = self._metadata | {"shape": shape, "chunk_grid": grid}
        files["zarr.json"] = Buffer.from_bytes(json.dumps(metadata).encode())
        return zarr.open_array(files, mode="r", zarr_format=3)

    def _chunk(self, position: tuple[int, ...]) -> Any:
        key = self._like.metadata.encode_chunk_key
        file = self._path / key(position)
        # A chunk that was never written holds the fill value.
        files = {key((0,) * len(position)): Buffer.from_bytes(file.read_bytes())} if file.exists() else {}
        shape = tuple(int(edges[at + 1] - edges[at]) for edges, at in zip(self._edges, position, strict=True))
        return self._one_chunk(shape, files)

    def __getitem__(self, spans: slice | tuple[slice, ...]) -> Array:
        spans = spans if isinstance(spans, tuple) else (spans,)
        wanted = [range(size)[span] for size, span in zip(self.shape, spans, strict=True)]
        values = np.empty([len(axis) for axis in wanted], self.dtype)
        for pieces in itertools.product(*map(_pieces, self._edges, wanted)):
            position, inside, place = zip(*pieces, strict=True)
            values[place] = self._chunk(position)[inside]
        return values


def _pieces(edges: Integers, wanted: range) -> list[tuple[int, slice, slice]]:
    """For each chunk that a range meets: its number, the part of it that is wanted, and that part's place."""
    pieces = []
    for at in range(np.searchsorted(edges, wanted.start, "right") - 1, np.searchsorted(edges, wanted.stop)):
        start = int(edges[at])
        low, high = max(wanted.start, start), min(wanted.stop, int(edges[at + 1]))
        pieces.append((at, slice(low - start, high - start), slice(low - wanted.start, high - wanted.start)))
    return pieces
