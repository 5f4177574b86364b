"""Arrays too large for the budget, as read-only maps of scratch files.

To a caller they are ordinary arrays. oocpi itself reads them with `fetch`, which checks what it reads and leaves
nothing in memory or in the page cache.
"""

import math
import mmap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from numpy.typing import DTypeLike

from .arrays import Array, Bytes, raw_bytes
from .scratch import ScratchFile
from .sizes import KIB, MIB, round_up

# Bytes with one checksum, and bytes in one transfer. Both are whole pages.
_CHECKED, _TRANSFER = 32 * KIB, MIB
# The pages of a map count against the budget, so they are let go when indexing has handed out this many bytes.
_HANDED_OUT = 4 * MIB
# What the system maps around a single entry that is touched.
_NEIGHBOURS = 64 * KIB


def _transfer_buffer() -> Bytes:
    return np.frombuffer(mmap.mmap(-1, _TRANSFER), np.uint8)


def _checksums(data: Bytes) -> list[int]:
    return [xxhash.xxh3_64_intdigest(chunk.data) for chunk in data.reshape(-1, _CHECKED)]


class _Map(mmap.mmap):
    """It keeps its file open, and so in existence, for as long as any array refers to it."""

    file: ScratchFile
    checksums: Array
    address: int
    handed_out = 0

    def copy(self, part: Array, out: Array) -> None:
        """Both are contiguous."""
        target, buffer = raw_bytes(out), _transfer_buffer()
        start = part.ctypes.data - self.address
        stop = start + len(target)
        for offset in range(start - start % _CHECKED, stop, _TRANSFER):
            data = buffer[: round_up(stop - offset, _CHECKED)]
            self.file.read(offset, data)
            if _checksums(data) != self.checksums[offset // _CHECKED :][: len(data) // _CHECKED].tolist():
                raise self.file.damage()
            low, high = max(start, offset), min(stop, offset + len(data))
            target[low - start : high - start] = data[low - offset : high - offset]

    def hand_out(self, size: int) -> None:
        if self.handed_out + size > _HANDED_OUT and hasattr(mmap, "MADV_DONTNEED"):
            self.madvise(mmap.MADV_DONTNEED)
            self.handed_out = 0
        self.handed_out += size


class MappedArray(np.ndarray[Any, Any]):
    """Indexing lets go of the parts that were used before, so a loop over rows or columns stays small."""

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        if (owner := _map_of(self)) is not None:
            is_run = isinstance(part, np.ndarray) and part.ndim == 1 and part.flags.c_contiguous
            places = 1 if is_run or self.ndim == 1 else min(self.shape)
            owner.hand_out(part.nbytes + places * _NEIGHBOURS)
        return part

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from it is a plain array or number."""
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain


def _map_of(array: Array) -> _Map | None:
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, _Map) else None


def is_mapped(array: Array) -> bool:
    return _map_of(array) is not None


def fetch(part: Array) -> Array:
    """A vector or a table in memory: `part` itself, or a checked copy if it lies in a scratch file."""
    owner = _map_of(part)
    if owner is None:
        return part
    if part.ndim == 2 and part.strides[0] < part.strides[1]:
        return fetch(part.T).T
    part, copy = np.asarray(part), np.empty(part.shape, part.dtype)
    for line, out in [(part, copy)] if part.ndim == 1 or part.flags.c_contiguous else zip(part, copy, strict=True):
        if line.flags.c_contiguous:
            owner.copy(line, out)
        else:
            # Only a caller's own view has gaps.
            out[:] = line
    return copy


def gather(pieces: Iterable[Array], shape: tuple[int, ...], folder: Path | None, dtype: DTypeLike = float) -> Array:
    """The array whose entries are those of `pieces`, end to end: in a scratch file if there is a `folder` for one.

    Each piece is copied before the next is asked for.
    """
    if folder is None or not math.prod(shape):
        array, done = np.empty(shape, dtype), 0
        for piece in pieces:
            array.reshape(-1)[done : done + piece.size] = piece.reshape(-1)
            done += piece.size
            del piece
        assert done == array.size
        return array
    size = round_up(math.prod(shape) * np.dtype(dtype).itemsize, _CHECKED)
    file, checksums = ScratchFile(folder, size), np.empty(size // _CHECKED, np.uint64)
    for offset, data in zip(range(0, size, _TRANSFER), _transfers(pieces), strict=True):
        checksums[offset // _CHECKED : (offset + len(data)) // _CHECKED] = _checksums(data)
        file.write(offset, data)
    owner = _Map(file.fileno(), size, access=mmap.ACCESS_READ)
    owner.file, owner.checksums = file, checksums
    mapped = MappedArray(shape, dtype, owner)
    owner.address = mapped.ctypes.data
    return mapped


def _transfers(pieces: Iterable[Array]) -> Iterator[Bytes]:
    """The same bytes in aligned runs of one length, but for the last."""
    buffer, filled = _transfer_buffer(), 0
    for piece in pieces:
        data = raw_bytes(np.ascontiguousarray(piece))
        while len(data):
            count = min(len(data), _TRANSFER - filled)
            buffer[filled : filled + count] = data[:count]
            data, filled = data[count:], (filled + count) % _TRANSFER
            if not filled:
                yield buffer
        # The next piece may be as large, and the two must not be held together.
        del piece, data
    if filled:
        yield buffer[: round_up(filled, _CHECKED)]
