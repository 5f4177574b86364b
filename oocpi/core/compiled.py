"""The one way in which functions are compiled, and kept on disk for the next run."""

import contextlib
import gc
import hashlib
import os
import pickle
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from .fingerprints import fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])
_REORDERING = {"reassoc", "contract"}


def compiled(function: Function) -> Function:
    """Compile on first use, keeping IEEE arithmetic. The result releases the GIL and is cached on disk."""
    return _compile(function, False)


def vectorised(function: Function) -> Function:
    """As `compiled`, and sums may be reordered and fused so that loops use SIMD."""
    return _compile(function, _REORDERING)


def inner(function: Function) -> Function:
    """As `vectorised`, for a function that only kernels call and that neither makes nor returns an array.

    It has no entry from Python and counts no references, so it compiles in far less time and memory.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    with _jit_enabled():
        return cast(Function, numba.njit(fastmath=_REORDERING, error_model="numpy", **options)(function))


def _compile(function: Function, fastmath: object) -> Function:
    if "<locals>" in function.__qualname__:
        # Kernels from one factory would share a file, and the name of their machine code.
        function.__qualname__ += "_" + fingerprint(function).hex()[:16]
    with _jit_enabled():
        kernel = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    if numba.config.DISABLE_JIT:
        kernel.compile = _jit_enabled()(kernel.compile)
    # numba raises this when no folder it could cache in is writable; the kernel still works.
    with contextlib.suppress(RuntimeError):
        cache = FunctionCache(function)
        cache._cache_file = _KernelFiles(kernel, Path(cache.cache_path, cache._impl.filename_base))
        kernel._cache = _ForgivingCache(cache)
    return cast(Function, kernel)


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """Set NUMBA_DISABLE_JIT aside. Kernels count on machine integers, so as plain Python they would be wrong."""
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


class _KernelFiles:
    """A kernel's machine code, in one file for each signature and processor.

    numba keeps an index beside its files, and a failed or concurrent write can leave the two at odds. Here a
    file vouches for itself: it begins with a digest of its content and of what that was compiled from.
    """

    def __init__(self, kernel: Any, stem: Path) -> None:
        self._kernel, self._stem = kernel, stem

    def _path(self, key: tuple[Any, ...]) -> Path:
        # numba's key begins with the signature and the processor. The fingerprint covers the rest.
        return Path(f"{self._stem}.{hashlib.sha256(repr(key[:2]).encode()).hexdigest()[:16]}.nbc")

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(fingerprint(self._kernel) + content).hexdigest().encode()

    def load(self, key: tuple[Any, ...]) -> Any:
        seal, _, content = self._path(key).read_bytes().partition(b"\n")
        if seal != self._seal(content):
            return None
        saved_key, code = pickle.loads(content)
        return code if saved_key == key[:2] else None

    def save(self, key: tuple[Any, ...], code: Any) -> None:
        content, path = serialize.dumps((key[:2], code)), self._path(key)
        draft = path.with_suffix(f".{secrets.token_hex(8)}.tmp")
        try:
            draft.write_bytes(self._seal(content) + b"\n" + content)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """There is no index to empty."""


class _ForgivingCache:
    """numba's disk cache, except that a full disk or a missing file costs only a compilation."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first load all that compiling needs, SciPy included, which takes half a second.
        # Machine code needs only the runtime.
        try:
            rtsys.initialize(context)
            return self._cache._load_overload(signature, context)
        except Exception:  # unpickling can raise anything
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(OSError):
            self._cache.save_overload(*arguments)
        # Compiling leaves megabytes in cycles, which would add to the next kernel's peak.
        gc.collect()
