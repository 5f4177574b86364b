"""The one way in which functions are compiled."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use, keeping IEEE arithmetic. The result releases the GIL and is cached on disk."""
    return _compile(function, False)


def vectorised(function: Function) -> Function:
    """As `compiled`, and sums may be reordered and fused so that loops use SIMD."""
    return _compile(function, {"reassoc", "contract"})


def _compile(function: Function, fastmath: object) -> Function:
    kernel = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    # numba raises this when no folder it could cache in is writable; the kernel still works.
    with contextlib.suppress(RuntimeError):
        kernel.enable_caching()
        kernel._cache = _ForgivingCache(kernel._cache)
    return cast(Function, kernel)


class _ForgivingCache:
    """numba's disk cache, except that a full disk or a broken cache file costs only a compilation."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            with contextlib.suppress(OSError):
                self._cache.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(OSError):
            self._cache.save_overload(*arguments)
