"""A guard on the threads of the linear algebra library."""

import contextlib
import functools
from typing import Any


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads() -> int:
    """As many as BLAS may use at present."""
    return int(max((pool["num_threads"] for pool in _thread_pools().select(user_api="blas").info()), default=1))


def limit_blas(threads: int) -> contextlib.AbstractContextManager[Any]:
    """BLAS threads each take buffers of their own, and spin on cores that the threads need."""
    return _thread_pools().limit(limits=threads, user_api="blas")
