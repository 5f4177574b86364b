"""What this machine offers: memory, cores and a real disk to spill on."""

import ctypes
import gc
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from ..core.arguments import PathLike
from ..core.budget import Budget
from ..core.errors import StoreError
from ..core.scratch import require_scratch
from ..core.sizes import MIB, parse_size, round_up
from ..storage.staging import remove_leftovers

# Python with every library loaded, at the peak of a first run that compiles all of its kernels.
INTERPRETER = 240 * MIB
# The part of that which comes after the imports: numba's start, the store's library, and compilation.
_STARTUP = 130 * MIB
# What a later job in the same process may still add, by compiling kernels of its own.
_COMPILING = 32 * MIB
# The measured size of a fresh process varies by less than this. The budget that a refusal names allows for that.
_JITTER = 4 * MIB
# Dask's client, or the libraries for object storage, with their sessions open.
_NETWORK = 80 * MIB
# Above memory.high a process is not killed, but slowed almost to a stop.
_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
_started = False


def make_budget(memory: int | str | Budget | None, whole_process: bool, networked: bool = False) -> Budget:
    global _started
    if isinstance(memory, Budget):
        return memory
    startup, _started = 0 if _started else _STARTUP, True
    total = available_memory() // 2 if memory is None else parse_size(memory)
    if whole_process:
        least = INTERPRETER + (_NETWORK if networked else _JITTER)
        # Other versions of Python and the libraries take more. That is measured, in steps that hide the jitter.
        measured = resident_memory() + max(startup, _COMPILING)
        now, at_most = (least + round_up(max(0, size - least), _JITTER) for size in (measured, measured + _JITTER))
        return Budget(total, now, drift=at_most - now)
    return Budget(total, 0, startup + networked * _NETWORK)


def _control_groups(controller: str, root: Path = Path("/")) -> Iterator[Path]:
    """This process's Linux control groups and all above them, in either version of the interface."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            relative = Path(path.lstrip("/"))
            for folder in (relative, *relative.parents):
                yield root / "sys/fs/cgroup" / (controller if controllers else "") / folder


def _words(folder: Path, *names: str) -> list[str]:
    return [word for name in names if os.access(folder / name, os.R_OK) for word in (folder / name).read_text().split()]


def _unyielding(statistics: dict[str, str]) -> int:
    """What a control group cannot give back. The page cache gives way, but not the shared memory counted in it."""

    def total(*names: str) -> int:
        return sum(int(statistics.get(name, 0)) for name in names)

    kernel = total("kernel_stack", "pagetables", "percpu", "sock", "slab_unreclaimable")
    # The "total_" names are those of version 1. Locked pages may be of any kind, so they are not added.
    pages = total("anon", "shmem"), total("total_rss", "total_shmem"), total("unevictable"), total("total_unevictable")
    return kernel + max(pages)


def available_memory(root: Path = Path("/")) -> int:
    available = int(psutil.virtual_memory().available)
    for group in _control_groups("memory", root):
        limits = [int(word) for word in _words(group, *_MEMORY_LIMITS) if word.isdigit()]
        if limits:
            words = _words(group, "memory.stat")
            available = min(available, min(limits) - _unyielding(dict(zip(words[::2], words[1::2], strict=False))))
    return max(available, 2)


def available_threads(root: Path = Path("/")) -> int:
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _control_groups("cpu", root):
        quota = _words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2 and quota[0].isdigit():
            threads = min(threads, math.ceil(int(quota[0]) / int(quota[1])))
    return threads


def resident_memory() -> int:
    return int(psutil.Process().memory_info().rss)


def peak_memory() -> int:
    """The most resident memory that this process has had."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    # Linux hands the parent's peak on to a child in getrusage, but not here.
    if "VmHWM:" in (status := _words(Path("/proc/self"), "status")):
        return 1024 * int(status[status.index("VmHWM:") + 1])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def restrain_allocator() -> None:
    """Stop glibc from keeping freed arrays, and from growing a heap for each thread."""
    arena_max, mmap_threshold, trim_threshold = -8, -3, -1
    _glibc("mallopt", arena_max, 1)
    _glibc("mallopt", mmap_threshold, 4 * MIB)
    _glibc("mallopt", trim_threshold, 8 * MIB)


def release_memory() -> None:
    """Hand what a finished stage has freed back to the system."""
    gc.collect()
    _glibc("malloc_trim", 0)


def is_in_memory(folder: Path) -> bool:
    mounts = [mount for mount in psutil.disk_partitions(all=True) if folder.resolve().is_relative_to(mount.mountpoint)]
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and nearest.fstype in ("tmpfs", "ramfs", "devtmpfs")


def scratch_folder(source: object, needed: int = 0) -> Path:
    """A folder on a real disk for a temporary store, or for `needed` bytes: the first with room, or the roomiest."""
    candidates = [Path(tempfile.gettempdir()), Path("/var/tmp"), Path.cwd(), Path.home()]
    size = getattr(source, "nbytes", 0)
    if isinstance(source, str | os.PathLike) and os.path.isfile(source):
        candidates.insert(2, Path(source).resolve().parent)
        size = os.path.getsize(source)
    usable = [path for path in candidates if path.is_dir() and os.access(path, os.W_OK) and not is_in_memory(path)]
    if not usable:
        raise StoreError("no writable folder on a real disk was found for temporary files; name one with --scratch")
    # A compressed source can grow tenfold on its way to a store.
    return max(usable, key=lambda path: min(shutil.disk_usage(path).free, 10 * size + needed + 256 * MIB))


def vector_folder(named: PathLike | None, needed: int) -> Path:
    """The folder for `needed` bytes of vectors, which is refused if it has no room for them."""
    folder = Path(named or scratch_folder(None, needed))
    remove_leftovers(folder)
    require_scratch(folder, needed)
    return folder
