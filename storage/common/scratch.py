"""Scratch files without names, read and written past the page cache.

The system removes such a file when its last user ends, however that happens, so none is ever left behind.
"""

import contextlib
import errno
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .arrays import Array, Bytes, Floats
from .errors import StoreError
from .sizes import format_size

_REMEDY = "make room there, name another folder with --scratch, or raise --memory"


def require_scratch(folder: Path, size: int) -> None:
    try:
        free = shutil.disk_usage(folder).free
    except OSError as error:
        raise StoreError(f"the scratch folder {folder} cannot be used ({error.strerror}); name another") from error
    if free < size:
        raise StoreError(
            f"the vectors need {format_size(size)} of scratch space, and {folder} has {format_size(free)} free; "
            + _REMEDY
        )


class ScratchFile:
    """`size` bytes, reserved at once. With `direct`, offsets, lengths and addresses must be whole pages."""

    def __init__(self, folder: Path, size: int, direct: bool) -> None:
        self.folder, self._size, self._lock = folder, size, threading.Lock()
        with self._naming_failure():
            self._file = tempfile.TemporaryFile(buffering=0, dir=folder, prefix=".oocpi-scratch-")  # noqa: SIM115
            self.close = weakref.finalize(self, self._file.close)
            self._reserve()
        if direct and hasattr(os, "O_DIRECT"):
            import fcntl

            # Not every file system has direct transfers.
            with contextlib.suppress(OSError):
                fcntl.fcntl(self._file, fcntl.F_SETFL, fcntl.fcntl(self._file, fcntl.F_GETFL) | os.O_DIRECT)

    def _reserve(self) -> None:
        try:
            os.posix_fallocate(self._file.fileno(), 0, self._size)
        except (AttributeError, OSError) as error:
            if getattr(error, "errno", None) not in (None, errno.EINVAL, errno.ENOTSUP):
                raise
            self._file.truncate(self._size)

    @contextlib.contextmanager
    def _naming_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(f"a scratch file in {self.folder} failed ({error.strerror}); {_REMEDY}") from error

    def read(self, offset: int, target: Bytes) -> None:
        self._transfer(offset, target.data, writes=False)

    def write(self, offset: int, source: Bytes) -> None:
        self._transfer(offset, source.data, writes=True)

    def _transfer(self, offset: int, view: memoryview, writes: bool) -> None:
        with self._naming_failure():
            while len(view):
                if hasattr(os, "preadv") and hasattr(os, "pwritev"):
                    count = (os.pwritev if writes else os.preadv)(self._file.fileno(), [view], offset)
                else:
                    with self._lock:
                        self._file.seek(offset)
                        count = (self._file.write(view) if writes else self._file.readinto(view)) or 0
                if not count:
                    raise OSError(errno.EIO, "it was cut short")
                offset, view = offset + count, view[count:]

    def settle(self) -> None:
        """Move what has been written from the page cache to the disk."""
        with self._naming_failure():
            os.fsync(self._file.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def mapped(self, shape: tuple[int, ...]) -> Floats:
        """The file as an array, which keeps it alive. Its pages are read as they are used: see `release_pages`."""
        array = np.ndarray(shape, np.float64, _SharedMap(self._file.fileno(), self._size))
        self.close()
        return array


class _SharedMap(mmap.mmap):
    """A map whose pages can be dropped without loss, which is not so for every map."""


def release_pages(array: Array) -> None:
    """If the array lies in a scratch file, take the pages that were used out of this process's memory."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, _SharedMap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)
