"""What runs on a worker. Tasks carry plain data, and any worker can serve any block."""

import contextlib
import os
import pickle
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Array, Floats, Integers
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
from .work import BadEntry, WorkOrder, begin_work, job_matrix

# A job whose controller has said nothing for this long is dropped; its next task would open it again.
_IDLE_SECONDS = 600

_shares: dict[str, "Share"] = {}
_shares_lock = threading.Lock()


class Share:
    """One job's open store on this worker. A subclass does the work, and leaves what must be closed to `cleanup`."""

    def __init__(self, job: WorkOrder, worker: Any) -> None:
        self.store = store = Store(job["path"], general=True)
        if store.identity != job["identity"]:
            store.close()
            raise StoreError(f"{job['path']} is another store here than on the controller, or was replaced")
        limit = worker.memory_manager.memory_limit or available_memory()
        self.budget, self.most_threads = Budget(job["memory"] or limit // 2), min(worker.state.nthreads, MAX_THREADS)
        self.counters, self.cleanup, self.lock = Counters(), contextlib.ExitStack(), threading.Lock()
        self.cleanup.enter_context(store)
        # This one is never started. It is there to be cancelled, until the first task ends.
        self.timer = threading.Timer(0, lambda: None)
        self._is_wanted: Callable[[], bool] = lambda: True

    def fit_threads(self, need: Callable[[int], int]) -> int:
        """The most threads whose `need` in bytes is within the budget."""
        self.budget.require(need(1), "on a worker", flag="--worker-memory")
        return max(count for count in range(1, self.most_threads + 1) if need(count) <= self.budget.working)

    def watch(self, done: int, total: int) -> None:
        if not self._is_wanted():
            raise _Withdrawn

    def answer(self, kind: str, blocks: Integers, owned: Integers, x: Array) -> Array:
        raise NotImplementedError

    def serve(
        self, kind: str, blocks: Integers, owned: Integers, x: Array, is_wanted: Callable[[], bool]
    ) -> tuple[Array, int]:
        """The answer, and the bytes read for it."""
        self._is_wanted, before = is_wanted, self.counters.bytes_read
        with limit_blas(1):
            part = self.answer(kind, blocks, owned, x)
        return part, self.counters.bytes_read - before

    def close(self) -> None:
        with self.lock:
            self.timer.cancel()
            self.cleanup.close()


class _ProductShare(Share):
    """As many of the worker's own blocks are resident as fit."""

    def __init__(self, job: WorkOrder, worker: Any) -> None:
        super().__init__(job, worker)
        matrix = job_matrix(self.store, job)
        reader = matrix.blocks
        self._footprints = reader.footprints(job["whole_blocks"])
        buffer = int(self._footprints.max())

        def need(threads: int) -> int:
            return job["shared_bytes"] + threads * (job["thread_bytes"] + 2 * (buffer + reader.scratch))

        threads = self.fit_threads(need)
        self._room, self._owned = self.budget.spare(need(threads)), np.arange(0)
        self._cache = BlockCache(reader, (), job["whole_blocks"])
        pool = self.cleanup.enter_context(contextlib.closing(WorkerThreads(threads, 2, buffer, self.watch)))
        self._multiply = begin_work(matrix, job, self._cache, pool, self.counters)

    def answer(self, kind: str, blocks: Integers, owned: Integers, x: Array) -> Floats:
        """The part of the product that is not zero by construction."""
        if not np.array_equal(owned, self._owned):
            self._owned = owned
            self._cache.repin(owned[spread(self._footprints[owned], self._room)].tolist())
        return self._multiply(kind, blocks, np.require(x, np.float64, ["C", "A", "W"]))


class _Withdrawn(Exception):
    """The controller has cancelled the task."""


def perform(job: WorkOrder, kind: str, blocks: Integers, owned: Integers, x: Array) -> Any:
    """(the answer, bytes read), a `BadEntry`, a message if the job cannot be done here, or None if withdrawn."""
    from distributed import get_worker

    worker = get_worker()
    key = worker.get_current_task()

    def is_wanted() -> bool:
        # Dask cannot stop a running task, but marks it.
        return getattr(worker.state.tasks.get(key), "state", "cancelled") != "cancelled"

    try:
        name = _name(job, worker)
        with _shares_lock:
            opener = pickle.loads(job["opener"]) if "opener" in job else _ProductShare
            share = _shares[name] = _shares.get(name) or opener(job, worker)
            share.timer.cancel()
        with share.lock:
            try:
                return share.serve(kind, blocks, owned, x, is_wanted)
            finally:
                share.timer.cancel()
                share.timer = threading.Timer(_IDLE_SECONDS, _drop, [name])
                share.timer.daemon = True
                share.timer.start()
    except BadEntry as error:
        return BadEntry(str(error))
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
