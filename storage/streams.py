"""One-dimensional arrays of bytes, which hold the blocks that have no regular shape."""

from collections.abc import Iterable

import numpy as np

from oocpi.core.arrays import Array, Bytes, raw_bytes
from oocpi.core.sizes import MIB

from .backends import Builder, Container
from .checksums import Damage
from .files import PAGE, Extent, allocate, merge_extents, read_extents

MAX_CHUNK = 16 * MIB


def chunk_size(expected: int, limit: int) -> int:
    """A power of two that keeps files few, and the last chunk's padding small beside `expected` bytes."""
    wanted = max(PAGE, min(expected // 16, limit, MAX_CHUNK))
    return 1 << (wanted.bit_length() - 1)


def padded_bytes(sections: Iterable[Array]) -> Bytes:
    """The arrays end to end, each padded with zeros to a multiple of 8 bytes."""
    parts = [raw_bytes(np.ascontiguousarray(section)) for section in sections]
    return np.concatenate([piece for part in parts for piece in (part, np.zeros(-len(part) % 8, np.uint8))])


class StreamWriter:
    def __init__(self, builder: Builder, name: str, chunk: int) -> None:
        self._builder = builder
        self._array = builder.create(name, (0,), np.uint8, (chunk,))
        self._pending = allocate(chunk)
        self._filled = 0

    def write(self, array: Array) -> None:
        data = raw_bytes(array)
        while len(data):
            count = min(len(data), len(self._pending) - self._filled)
            self._pending[self._filled : self._filled + count] = data[:count]
            self._filled += count
            data = data[count:]
            if self._filled == len(self._pending):
                self.flush()

    def flush(self) -> None:
        if self._filled:
            self._builder.append(self._array, self._pending[: self._filled])
            self._filled = 0


class StreamReader:
    def __init__(self, container: Container, name: str, length: int) -> None:
        self._array = container.array(name)
        if self._array.shape != (length,) or self._array.dtype != np.uint8:
            raise Damage(f"the array '{name}' does not have the shape and type that the manifest gives")
        self._locate = container.locator(name)
        self._chunk = self._array.chunks[0] if self._array.chunks else MIB
        # The library holds a chunk as stored and as decoded, and then the part asked for.
        self.scratch = 0 if self._locate else 3 * self._chunk

    def read(self, start: int, stop: int, buffer: Bytes) -> Bytes:
        spans = [
            (chunk, max(start, chunk * self._chunk), min(stop, (chunk + 1) * self._chunk))
            for chunk in range(start // self._chunk, (stop - 1) // self._chunk + 1)
            if start < stop
        ]
        if self._locate is None:
            for _, low, high in spans:
                buffer[low - start : high - start] = self._array[low:high]
            return buffer[: stop - start]
        extents = []
        for chunk, low, high in spans:
            path, offset, _ = self._locate((chunk,))
            extents.append(Extent(path, offset + low % self._chunk, high - low))
        return read_extents(merge_extents(extents), buffer)
