"""Arrays too large for the budget, as read-only maps of scratch files.

To a caller they are ordinary arrays. oocpi itself reads them with `fetch`, which checks what it reads and leaves
nothing in memory or in the page cache.
"""

import math
import mmap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Array, raw_bytes
from .checked import CheckedFile
from .sizes import KIB, MIB

# The pages of a map count against the budget, so they are let go when indexing has handed out this many bytes.
_HANDED_OUT = 4 * MIB
# What the system maps around a single entry that is touched.
_NEIGHBOURS = 64 * KIB


class _Map(mmap.mmap):
    """It keeps its file open, and so in existence, for as long as any array refers to it."""

    file: CheckedFile
    address: int
    handed_out = 0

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
            owner.file.read(line.ctypes.data - owner.address, raw_bytes(out))
        else:
            # Only a caller's own view has gaps.
            out[:] = line
    return copy


def gather(pieces: Iterable[Array], shape: tuple[int, ...], folder: Path | None, dtype: DTypeLike = float) -> Array:
    """The array whose entries are those of `pieces`, end to end: in a scratch file if there is a `folder` for one.

    Each piece is copied before the next is asked for.
    """
    size, done = math.prod(shape) * np.dtype(dtype).itemsize, 0
    file = CheckedFile(folder, size) if folder and size else None
    array = np.empty(0 if file else shape, dtype)
    for piece in pieces:
        data = raw_bytes(np.ascontiguousarray(piece, dtype))
        if file:
            file.write(done, data)
        else:
            raw_bytes(array)[done : done + len(data)] = data
        done += len(data)
        # The next piece may be as large, and the two must not be held together.
        del piece, data
    assert done == size
    return map_file(file, shape, dtype) if file else array


def map_file(file: CheckedFile, shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """The file is not to be written again."""
    try:
        owner = _Map(file.file.fileno(), math.prod(shape) * np.dtype(dtype).itemsize, access=mmap.ACCESS_READ)
    except ValueError as error:  # the file has been cut short
        raise file.file.damage() from error
    mapped = MappedArray(shape, dtype, owner)
    owner.file, owner.address = file, mapped.ctypes.data
    return mapped
