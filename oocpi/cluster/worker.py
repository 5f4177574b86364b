"""What runs on a worker. Tasks carry plain data, and any worker can serve any block."""

import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Floats, Integers
from ..core.blas import limit_blas
from ..core.budget import Budget
from ..core.errors import OocpiError, StoreError
from ..matrix.blocks import MAX_THREADS
from ..operators.cache import BlockCache
from ..operators.protocols import Counters
from ..operators.threads import Cancelled, WorkerThreads
from ..planning.planner import spread
from ..planning.resources import available_memory
from ..storage.store import Store
from .work import WorkOrder, begin_work, job_matrix

# A job whose controller has said nothing for this long is dropped; its next task would open it again.
_IDLE_SECONDS = 600

_shares: dict[str, "_Share"] = {}
_shares_lock = threading.Lock()


class _Share:
    """One job's open store on this worker, with as many of the worker's own blocks resident as fit."""

    def __init__(self, job: WorkOrder, worker: Any) -> None:
        self.store = store = Store(job["path"], general=True)
        if store.identity != job["identity"]:
            store.close()
            raise StoreError(f"{job['path']} is another store here than on the controller, or was replaced")
        limit = worker.memory_manager.memory_limit or available_memory()
        budget = Budget(job["memory"] or limit // 2)
        matrix = job_matrix(store, job)
        reader = matrix.blocks
        self._footprints = reader.footprints(job["whole_blocks"])
        buffer = int(self._footprints.max())

        def need(threads: int) -> int:
            return job["shared_bytes"] + threads * (job["thread_bytes"] + 2 * (buffer + reader.scratch))

        budget.require(need(1), "on a worker", flag="--worker-memory")
        threads = max(
            count for count in range(1, min(worker.state.nthreads, MAX_THREADS) + 1) if need(count) <= budget.working
        )
        self._room, self._owned = budget.spare(need(threads)), np.arange(0)
        self.lock = threading.Lock()
        # This one is never started. It is there to be cancelled, until the first task ends.
        self.timer = threading.Timer(0, lambda: None)
        self._is_wanted: Callable[[], bool] = lambda: True
        self._counters, self._cache = Counters(), BlockCache(reader, (), job["whole_blocks"])
        self._threads = WorkerThreads(threads, 2, buffer, self._watch)
        self._multiply = begin_work(matrix, job, self._cache, self._threads, self._counters)

    def _watch(self, done: int, total: int) -> None:
        if not self._is_wanted():
            raise _Withdrawn

    def multiply(
        self, kind: str, blocks: Integers, owned: Integers, x: Floats, is_wanted: Callable[[], bool]
    ) -> tuple[Floats, int]:
        """The part of the product that is not zero by construction, and the bytes read for it."""
        if not np.array_equal(owned, self._owned):
            self._owned = owned
            self._cache.repin(owned[spread(self._footprints[owned], self._room)].tolist())
        self._is_wanted, before = is_wanted, self._counters.bytes_read
        with limit_blas(1):
            part = self._multiply(kind, blocks, np.require(x, np.float64, ["C", "A", "W"]))
        return part, self._counters.bytes_read - before

    def close(self) -> None:
        with self.lock:
            self.timer.cancel()
            self._threads.close()
            self.store.close()


class _Withdrawn(Exception):
    """The controller has cancelled the task."""


def perform(job: WorkOrder, kind: str, blocks: Integers, owned: Integers, x: Floats) -> Any:
    """(part of the product, bytes read), a message if the job cannot be done here, or None if withdrawn."""
    from distributed import get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def is_wanted() -> bool:
        # Dask cannot stop a running task, but marks it.
        return getattr(worker.state.tasks.get(key), "state", "cancelled") != "cancelled"

    try:
        name = _name(job, worker)
        with _shares_lock:
            share = _shares[name] = _shares.get(name) or _Share(job, worker)
            share.timer.cancel()
        with share.lock:
            try:
                return share.multiply(kind, blocks, owned, x, is_wanted)
            finally:
                share.timer.cancel()
                share.timer = threading.Timer(_IDLE_SECONDS, _drop, [name])
                share.timer.daemon = True
                share.timer.start()
    except OocpiError as error:
        return str(error)
    except (_Withdrawn, Cancelled):
        return None


def _name(job: WorkOrder, worker: Any) -> str:
    """Workers may share a process, and then must not share buffers."""
    return f"{job['name']}-{worker.address}-{os.getpid()}"


def _drop(name: str) -> None:
    with _shares_lock:
        share = _shares.pop(name, None)
    if share:
        share.close()


def ping(job: WorkOrder) -> None:
    """Return once this worker has finished or given up its last task."""
    from distributed import get_worker

    if share := _shares.get(_name(job, get_worker())):
        with share.lock:
            pass


def release(job: WorkOrder) -> None:
    from distributed import get_worker

    _drop(_name(job, get_worker()))


def entry_point() -> Callable[..., Any]:
    """The function that tasks call. It travels by value, so that it runs even where oocpi is missing."""

    def oocpi_task(name: str, job: dict[str, Any], *arguments: Any) -> Any:
        import importlib

        try:
            version = importlib.import_module("oocpi").__version__
        except ImportError:
            return "oocpi is not installed there; install the controller's version on every worker"
        if version != job["version"]:
            return f"it has oocpi {version} and the controller has {job['version']}; install the same on both"
        return getattr(importlib.import_module("oocpi.cluster.worker"), name)(job, *arguments)

    return oocpi_task
