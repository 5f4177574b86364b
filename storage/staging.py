"""Work folders that clean up after themselves, and files that appear only when whole."""

import contextlib
import ctypes
import errno
import hashlib
import os
import re
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from oocpi.core.errors import StoreError
from oocpi.core.sizes import format_size

from .files import sync_file, sync_folder

if TYPE_CHECKING:
    from filelock import BaseFileLock

_PREFIX = ".oocpi-work-"
# A folder's name gives its owner from the first moment: host, boot, process and the second in which that began.
_OWNER = re.compile(re.escape(_PREFIX) + r"(\w+)-(\w+)-(\d+)-(\d+)-")
# Holds the name of the target that the folder works for.
_TARGET = "target"
# Marks a folder on a file system without locks, which is taken for abandoned only when it is old.
_UNLOCKED, _OLD_SECONDS = "unlocked", 30 * 86400
# Where a store waits while it is replaced, on systems that cannot swap two folders at once.
_DISPLACED = "displaced"


@contextlib.contextmanager
def work_folder(parent: Path, target: str = "") -> Iterator[Path]:
    """A private folder in `parent`, removed on exit, or by a later run if this process is killed."""
    with writing_to(parent):
        remove_leftovers(parent)
        folder, lock = _locked_folder(parent)
        try:
            (folder / _TARGET).write_bytes(os.fsencode(target))
            yield folder
        finally:
            _restore_displaced(folder)
            lock.release()
            shutil.rmtree(folder, ignore_errors=True)


def _machine() -> tuple[str, str]:
    """Tags for this host and for its running kernel, which containers share under other host names."""
    host, boot = socket.gethostname(), Path("/proc/sys/kernel/random/boot_id")
    kernel = boot.read_text() if os.access(boot, os.R_OK) else host
    return hashlib.sha256(host.encode()).hexdigest()[:8], hashlib.sha256(kernel.encode()).hexdigest()[:8]


def _start_of(process: int) -> int | None:
    """The second in which a process began, or None if it has ended."""
    try:
        found = psutil.Process(process)
        return None if found.status() == psutil.STATUS_ZOMBIE else int(found.create_time())
    except psutil.Error:
        return None


def _has_locks(parent: Path) -> bool:
    """filelock would fall back on a marker file, which cannot tell a live owner from a dead one."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=parent, prefix=_PREFIX) as trial:
        try:
            fcntl.flock(trial.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _locked_folder(parent: Path) -> tuple[Path, "BaseFileLock"]:
    from filelock import FileLock

    owner = "-".join(map(str, (*_machine(), os.getpid(), _start_of(os.getpid()) or 0)))
    while True:
        folder = Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{owner}-", dir=parent))
        lock = FileLock(folder / "lock", thread_local=False)
        # Until it is locked, a run in another container may take the folder for a leftover and remove it.
        with contextlib.suppress(FileNotFoundError):
            with contextlib.suppress(NotImplementedError, OSError):
                if _has_locks(parent):
                    lock.acquire(timeout=1)
                    (folder / "lock").stat()
                    return folder, lock
            lock.release()
            (folder / _UNLOCKED).touch()
            return folder, lock


def remove_leftovers(parent: Path) -> None:
    """Remove the work folders in `parent` whose process is gone."""
    for folder in parent.glob(f"{_PREFIX}*"):
        # The lock is held, or the folder is another user's: either way it is not ours to remove.
        with contextlib.suppress(OSError, NotImplementedError):
            _remove_if_abandoned(folder)


def _remove_if_abandoned(folder: Path) -> None:
    from filelock import FileLock

    owner = _OWNER.match(folder.name)
    if not folder.is_dir() or (owner and _start_of(int(owner[3])) == int(owner[4])):
        return
    host, boot = _machine()
    # Many shared file systems lock within one node only, so a free lock says nothing of an owner elsewhere.
    is_local = not owner or owner[1] == host or owner[2] == boot
    is_old = time.time() - folder.stat().st_mtime > _OLD_SECONDS
    if (folder / _UNLOCKED).exists() or not _has_locks(folder.parent):
        if is_old:
            _restore_displaced(folder)
            shutil.rmtree(folder)
    elif is_local or is_old:
        with FileLock(folder / "lock", timeout=0):
            _restore_displaced(folder)
            shutil.rmtree(folder, ignore_errors=True)
        # Windows cannot remove the lock's file while it is held.
        if os.name == "nt":
            shutil.rmtree(folder)


def _restore_displaced(folder: Path) -> None:
    if (folder / _DISPLACED).exists() and (folder / _TARGET).exists():
        target = folder.parent / os.fsdecode((folder / _TARGET).read_bytes())
        if not target.exists():
            os.rename(folder / _DISPLACED, target)


@contextlib.contextmanager
def writing_to(place: Path) -> Iterator[None]:
    """Explain a full disk, and a folder that is missing or read-only."""
    if not place.is_dir():
        raise StoreError(f"the folder {place} does not exist; create it, or choose another")
    try:
        yield
    except (OSError, RuntimeError) as error:
        code = getattr(error, "errno", None)
        # h5py raises a failed write under several types, with the system's words in the text.
        full = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        if cause := next((c for c in full if c == code or os.strerror(c) in str(error)), None):
            raise StoreError(
                f"the disk that holds {place} is full ({os.strerror(cause)}); free some space, or write to another disk"
            ) from error
        if code and _PREFIX in str(getattr(error, "filename", "")):
            raise StoreError(f"cannot write in {place} ({os.strerror(code)}); choose another folder") from error
        raise


def require_space(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        place = folder.parent if folder.name.startswith(_PREFIX) else folder
        raise StoreError(
            f"this needs {format_size(needed)} in {place}, where {format_size(free)} is free; "
            "free some space, or write to another disk"
        )


def publish(draft: Path, target: Path, replace: bool) -> None:
    """Sync `draft`, a file or a folder in a work folder, and then give it the name `target`."""
    for folder, _, names in os.walk(draft):
        for name in names:
            sync_file(os.path.join(folder, name))
        sync_folder(folder)
    if draft.is_file():
        sync_file(draft)
    if not os.path.lexists(target):
        os.rename(draft, target)
    elif not replace:
        raise StoreError(f"{target} appeared while it was being written; pass --force to replace it")
    elif draft.is_file() and not target.is_dir():
        os.replace(draft, target)
    elif not _exchange(draft, target):
        os.rename(target, draft.parent / _DISPLACED)
        os.rename(draft, target)
    sync_folder(target.parent)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step, if the system and the file system can."""
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    current_folder, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    arguments = (current_folder, os.fsencode(first), current_folder, os.fsencode(second), exchange)
    return renameat2 is not None and renameat2(*arguments) == 0


@contextlib.contextmanager
def staged_file(path: str | os.PathLike[str], replace: bool = True) -> Iterator[Path]:
    """A path to write, which takes the name `path` if the block ends without an error."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise StoreError(f"{path} is not an ordinary file; name a file to write")
    if target.exists() and not replace:
        raise StoreError(f"{path} already exists; pass --force to replace it, or choose another name")
    with work_folder(target.parent, target.name) as folder:
        draft = folder / f"draft{Path(path).suffix}"
        yield draft
        publish(draft, target, replace)


def require_writable(path: str | os.PathLike[str]) -> None:
    """Refuse now what `staged_file` would refuse later."""
    target = Path(os.path.realpath(path))
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise StoreError(f"{path} is not a file that can be written; name another")
    with work_folder(target.parent) as folder:
        (folder / "trial").mkdir()
        (folder / "trial" / target.name).touch()


def refuse_overlap(source: object, target: str | os.PathLike[str]) -> None:
    """Refuse to write `target` if that would touch `source`, where `source` is a path."""
    if not isinstance(source, str | os.PathLike) or not os.path.exists(source):
        return
    first, second = Path(os.path.realpath(source)), Path(os.path.realpath(target))
    nested = first.is_relative_to(second) or second.is_relative_to(first)
    if nested or (second.exists() and first.samefile(second)):
        raise StoreError(f"writing {target} would overwrite the source {source}; choose another name")
