"""A scratch file that is read and written at any offset, and that notices damage."""

import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xxhash

from .arrays import Bytes
from .scratch import ScratchFile
from .sizes import KIB, MIB, ceil_div, round_up

# Bytes with one checksum, and bytes in one transfer. Both are whole pages.
_CHUNK, _TRANSFER = 16 * KIB, MIB


def _aligned(size: int) -> Bytes:
    memory = np.empty(size + _CHUNK, np.uint8)
    return memory[-memory.ctypes.data % _CHUNK :][:size]


def _checksums(data: Bytes) -> list[int]:
    view = data.data
    return [xxhash.xxh3_64_intdigest(view[first : first + _CHUNK]) for first in range(0, len(view), _CHUNK)]


def _transfers(offset: int, part: Bytes) -> Iterator[tuple[int, Bytes, slice, Bytes]]:
    """Runs of whole chunks around `part`: each one's offset, a buffer for it, the span in that, and what lies there."""
    first, stop = offset - offset % _CHUNK, offset + len(part)
    buffer = _aligned(min(_TRANSFER, round_up(stop - first, _CHUNK)))
    for start in range(first, stop, _TRANSFER):
        low, high = max(offset, start), min(stop, start + _TRANSFER)
        span = slice(low - start, high - start)
        yield start, buffer[: round_up(span.stop, _CHUNK)], span, part[low - offset : high - offset]


class CheckedFile:
    """It starts as zeros. Threads may share it."""

    def __init__(self, folder: Path, size: int, cached: bool = False) -> None:
        self.file = ScratchFile(folder, round_up(size, _CHUNK), cached)
        self._checksums = np.repeat(np.array(_checksums(np.zeros(_CHUNK, np.uint8)), np.uint64), ceil_div(size, _CHUNK))
        # Two threads' parts may share a chunk.
        self._lock = threading.Lock()

    def _load(self, offset: int, data: Bytes) -> None:
        self.file.read(offset, data)
        if _checksums(data) != self._checksums[offset // _CHUNK : (offset + len(data)) // _CHUNK].tolist():
            raise self.file.damage()

    def read(self, offset: int, target: Bytes) -> None:
        for start, data, span, part in _transfers(offset, target):
            with self._lock:
                self._load(start, data)
            part[:] = data[span]

    def write(self, offset: int, source: Bytes) -> None:
        for start, data, span, part in _transfers(offset, source):
            with self._lock:
                for shared in {edge - edge % _CHUNK for edge in (span.start, span.stop) if edge % _CHUNK}:
                    self._load(start + shared, data[shared : shared + _CHUNK])
                data[span] = part
                self._checksums[start // _CHUNK : (start + len(data)) // _CHUNK] = _checksums(data)
                self.file.write(start, data)
