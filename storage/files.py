"""Reads by offset into reused buffers, past the page cache where the system allows it."""

import contextlib
import errno
import functools
import io
import mmap
import os
import threading
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from oocpi.core.arrays import Bytes, Integers
from oocpi.core.sizes import KIB, MIB, ceil_div, round_up
from oocpi.matrix.blocks import MAX_THREADS

from .remote import is_url, read_ranges

# Direct reads need the address, the offset and the length to be multiples of the device's sector.
PAGE = 4096
# A direct read is widened to whole pages at both ends, so a buffer is this much larger than its data.
SLACK = 2 * PAGE
# Below this size a direct read is all latency, and the page cache's read-ahead does better.
DIRECT_MINIMUM = 256 * KIB
# Written data is flushed and dropped from the page cache at this interval. Left there, it would
# push out other programs' pages, count against a container's limit, and make the last sync long.
SETTLE_BYTES = 256 * MIB
# Short reads reach the disk's rate only when many are under way, so a long list is shared among threads.
_SPAN_READERS, _SPANS_EACH = 4, 4
# A disk that is given every free buffer at once tends to finish them together, and then idles while they are
# worked on. So reads take turns, as many at a time as there can be threads, each of which has two buffers or more.
_TURNS = max(2, min(os.cpu_count() or 1, MAX_THREADS))
# Shorter reads than this take no turns, since so few at a time would leave the disk waiting.
_LONG_READ = 4 * MIB


class Extent(NamedTuple):
    path: str
    offset: int
    length: int


def allocate(size: int) -> Bytes:
    """A page-aligned buffer that goes back to the system as soon as it is dropped."""
    if hasattr(mmap, "MAP_PRIVATE"):
        memory = mmap.mmap(-1, max(size, 1), flags=mmap.MAP_PRIVATE)
    else:
        memory = mmap.mmap(-1, max(size, 1))
    if hasattr(mmap, "MADV_HUGEPAGE") and size >= 4 * MIB:
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, np.uint8)[:size]


def buffer_sizes(sizes: Integers) -> Integers:
    """The sizes of buffers that can receive so many bytes from any offset."""
    return -(-sizes // PAGE) * PAGE + SLACK


def merge_extents(extents: Iterable[Extent]) -> list[Extent]:
    """Join the extents that follow one another in a file."""
    merged: list[Extent] = []
    for extent in extents:
        if merged and merged[-1].path == extent.path and merged[-1].offset + merged[-1].length == extent.offset:
            merged[-1] = merged[-1]._replace(length=merged[-1].length + extent.length)
        elif extent.length:
            merged.append(extent)
    return merged


def read_extents(extents: Sequence[Extent], buffer: Bytes) -> Bytes:
    """Read `extents` end to end into `buffer` (see `buffer_sizes`) and return the part they fill."""
    total = sum(extent.length for extent in extents)
    direct = total >= DIRECT_MINIMUM and _page_aligned_joints(extents)
    start = position = extents[0].offset % PAGE if direct else 0
    for path, offset, length in extents:
        read_spans(path, [(offset, position, length)], buffer, direct)
        position += length
    return buffer[start:position]


def _page_aligned_joints(extents: Sequence[Extent]) -> bool:
    return (
        extents[0].offset % 8 == 0
        and all(extent.offset % PAGE == 0 for extent in extents[1:])
        and all((extent.offset + extent.length) % PAGE == 0 for extent in extents[:-1])
    )


def read_spans(path: str, spans: Sequence[tuple[int, int, int]], buffer: Bytes, direct: bool) -> None:
    """Read each (file offset, buffer position, length). Raises EOFError if the file is too short.

    With `direct`, offset and position must agree modulo PAGE, and the pages around each span are
    overwritten too.
    """
    if is_url(path):
        return read_ranges(path, spans, buffer)
    if direct and hasattr(os, "O_DIRECT"):
        try:
            with _turns(os.getpid()) if len(spans) > 1 or spans[0][2] >= _LONG_READ else contextlib.nullcontext():
                return _read_direct(path, spans, buffer)
        except OSError as error:
            # The file system has no direct reads, or a short read left the offset unaligned.
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):
                raise
    with io.FileIO(path) as file:
        for offset, position, length in spans:
            fill(file, offset, buffer[position : position + length], length)


def _read_direct(path: str, spans: Sequence[tuple[int, int, int]], buffer: Bytes) -> None:
    def read(some: Sequence[tuple[int, int, int]]) -> None:
        for offset, position, length in some:
            lead = offset % PAGE
            pages, done = view[position - lead : round_up(position + length, PAGE)], 0
            while done < lead + length:
                if not (count := os.preadv(descriptor, [pages[done:]], offset - lead + done)):
                    raise EOFError(f"{lead + length - done} bytes are missing at the end of the file")
                done += count

    view, descriptor = buffer.data, os.open(path, os.O_RDONLY | os.O_DIRECT)
    share = max(_SPANS_EACH, ceil_div(len(spans), _SPAN_READERS))
    others = [_helpers(os.getpid()).submit(read, spans[at : at + share]) for at in range(share, len(spans), share)]
    try:
        read(spans[:share])
    finally:
        wait(others)
        os.close(descriptor)
    for other in others:
        other.result()


# These two are kept for each process, since a forked one has none of its parent's threads.
@functools.cache
def _turns(process: int) -> threading.Semaphore:
    return threading.Semaphore(_TURNS)


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_TURNS * (_SPAN_READERS - 1), "oocpi-span")


def fill(file: io.FileIO, offset: int, target: Bytes, needed: int) -> None:
    """Read at least `needed` bytes at `offset` into `target`, however short each read is."""
    file.seek(offset)
    view, done = target.data, 0
    while done < needed:
        count = file.readinto(view[done:])
        if not count:
            raise EOFError(f"{needed - done} bytes are missing at the end of the file")
        done += count


def write_pages(file: io.FileIO, data: memoryview) -> int:
    """Write the whole pages of `data` past the page cache, if they are many and aligned. Returns the bytes written."""
    done, pages, offset = 0, data[: len(data) // PAGE * PAGE], file.tell()
    if not hasattr(os, "O_DIRECT") or len(pages) < DIRECT_MINIMUM or offset % PAGE:
        return 0
    try:
        with io.FileIO(file.name, "r+", opener=lambda name, flags: os.open(name, flags | os.O_DIRECT)) as direct:
            direct.seek(offset)
            while done < len(pages):
                done += direct.write(pages[done:])
    except OSError as error:
        # The file system has no direct writes, or the data does not start on a page.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    file.seek(offset + done)
    return done


def write_uncached(path: str, data: Bytes, tail: Bytes) -> None:
    """Make a file of `data`, which starts on a page, and `tail`. Whole pages go past the page cache where they can."""
    with io.FileIO(path, "w") as raw:
        done = write_pages(raw, data.data)
        with io.BufferedWriter(raw) as file:
            file.write(data[done:].data)
            file.write(tail.data)


def begin_sync(descriptor: int) -> None:
    """Have the disk start on what was written, without waiting for it. Linux does so for pages that it is to drop."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def sync_file(path: str | os.PathLike[str], evict: bool = False) -> None:
    """Put a file on the disk, and with `evict` drop it from the page cache."""
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
    try:
        os.fsync(descriptor)
        if evict and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    finally:
        os.close(descriptor)


class _SettlingFile(io.FileIO):
    _unsettled = 0

    def write(self, data: Any) -> int:
        count = super().write(data)
        self._unsettled += count
        if self._unsettled >= SETTLE_BYTES:
            sync_file(self.name, evict=True)
            self._unsettled = 0
        return count


def create_file(path: str | os.PathLike[str]) -> io.BufferedWriter:
    """As open(path, "wb"), but a large file does not pile up in the page cache."""
    return io.BufferedWriter(_SettlingFile(path, "w"))


def sync_folder(path: str | os.PathLike[str]) -> None:
    """Make a folder's entries durable, on the systems that can."""
    with contextlib.suppress(OSError):
        sync_file(path)
