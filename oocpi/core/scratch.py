"""Scratch files without names, read and written past the page cache.

The system removes such a file when its last user ends, however that happens, so none is ever left behind.
"""

import contextlib
import errno
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

from .arrays import Bytes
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
    """`size` bytes, reserved at once. Offsets, lengths and addresses must be whole pages, unless it is `cached`."""

    def __init__(self, folder: Path, size: int, cached: bool = False) -> None:
        self.folder, self._size, self._lock = folder, size, threading.Lock()
        with self._naming_failure():
            self._file = tempfile.TemporaryFile(buffering=0, dir=folder, prefix=".oocpi-scratch-")  # noqa: SIM115
            self.fileno, self.close = self._file.fileno, weakref.finalize(self, self._file.close)
            self._reserve()
        if hasattr(os, "O_DIRECT") and not cached:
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

    def damage(self) -> StoreError:
        return StoreError(
            f"a scratch file in {self.folder} does not hold what was written to it; "
            "check that disk, or name another folder with --scratch"
        )
