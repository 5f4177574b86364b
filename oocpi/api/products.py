"""Products with a store, for callers that bring their own solver."""

import contextlib
import threading
from typing import Any

import numpy as np

from ..core.arrays import Array, bytes_of
from ..core.errors import InputError
from ..core.events import log_notes
from ..loaders.export import read_panels
from ..matrix.panels import DensePanel
from ..operators.cache import BlockCache
from ..operators.protocols import Counters
from ..operators.streaming import StreamingOperator
from ..operators.threads import WorkerThreads
from ..planning.planner import allocate_budget
from ..planning.protocols import Workload
from ..planning.resources import available_threads, make_budget
from ..storage.store import Store
from .options import SolveOptions


class StoreProducts:
    def __init__(self, store: Store, memory: int | str | None, cleanup: contextlib.ExitStack) -> None:
        self._rows, spectral_bounds = store.manifest.rows, store.manifest.spectral_bounds
        workload = Workload(store.matrix, spectral_bounds, store.table_bytes)
        memory_model = SolveOptions(method="power").solver.memory_model(self._rows, spectral_bounds)
        allocation = allocate_budget(workload, memory_model, make_budget(memory, False), available_threads())
        plan = allocation.plan
        threads = WorkerThreads(plan.threads, allocation.depth, allocation.buffer_bytes, lambda done, total: None)
        cleanup.callback(threads.close)
        self._operator = StreamingOperator(
            BlockCache(store.matrix, allocation.pinned), threads, spectral_bounds, Counters()
        )
        # Vectors in one pass: each is copied in and out, and summed by every thread.
        spare = plan.budget - plan.total + plan.memory["vectors"]
        self._width = max(1, spare // bytes_of(self._rows * (plan.threads + 3)))
        self._lock = threading.Lock()

    def __call__(self, vectors: Any) -> Array:
        given = np.asarray(vectors)
        if given.ndim not in (1, 2) or len(given) != self._rows:
            raise InputError(f"a matrix of {self._rows} rows cannot multiply an array of shape {given.shape}")
        if given.dtype.kind == "c":
            return self(given.real) + 1j * self(given.imag)
        columns = given.reshape(self._rows, -1).T
        out = np.empty(columns.shape)
        with self._lock:
            for first in range(0, len(columns), self._width):
                part = slice(first, first + self._width)
                self._operator.product(np.array(columns[part], np.float64, order="C"), out[part])
        if self._operator.scale.exponent:
            out = self._operator.scale.undone(out)
        return out.T.reshape(given.shape)


def general_product(store: Store, vectors: Any, transposed: bool) -> Array:
    """The product with a general store's matrix or its transpose, a panel at a time."""
    given, shape = np.asarray(vectors), store.manifest.shape[:: -1 if transposed else 1]
    if given.ndim not in (1, 2) or len(given) != shape[1]:
        raise InputError(f"a matrix of shape {shape} cannot multiply an array of shape {given.shape}")
    given = given.astype(np.result_type(given, np.float64), copy=False)
    out = np.zeros((shape[0], *given.shape[1:]), given.dtype)
    for start, panel in read_panels(store, log_notes):
        block = panel.values if isinstance(panel, DensePanel) else panel.to_scipy()
        own = slice(start, start + block.shape[0])
        if transposed == (store.manifest.layout == "columns"):
            out[own] = block @ given
        else:
            out += block.T @ given[own]
    return out
