"""The kinds of product that a worker takes: with a symmetric matrix, or with the Z of an SVD."""

from typing import Any, Protocol, TypedDict

import numpy as np

from ..core.arrays import Floats, Integers
from ..kernels.symmetric import apply, apply_squared, squared_bounds
from ..loaders.conversion.panels import stored_data
from ..matrix.blocks import BlockReader
from ..operators.cache import BlockCache
from ..operators.gram.products import PanelProducts, unchanged
from ..operators.gram.standardisation import Standardisation, Standardiser
from ..operators.protocols import Counters
from ..operators.streaming import StreamingOperator
from ..operators.threads import WorkerThreads
from ..storage.store import Store

# What some blocks add to A x, to D A x and to A D x. For Z they stand for ZᵀZ x, D Z x and Zᵀ D x.
WHOLE, ROWS, COLUMNS = "whole", "rows", "columns"
# What they add to ZᵀZ itself.
FORMED = "formed"


class Job(TypedDict, total=False):
    """What each task tells its worker. It is plain data, so that it arrives even where oocpi is missing."""

    name: str
    version: str
    path: str
    identity: str
    # The bytes that the job may add to a worker, if the caller has said.
    memory: int | None
    whole_blocks: bool
    # For a symmetric matrix: the most vectors in a product, and whether its entries are squared.
    width: int
    squared: bool
    # For an SVD: the fields of its `Standardisation`, and the memory beside the read buffers.
    standardisation: dict[str, Any]
    shared_bytes: int
    thread_bytes: int


class Work(Protocol):
    @property
    def reader(self) -> BlockReader: ...

    def need(self, threads: int) -> int:
        """The bytes beside the read buffers."""

    def begin(self, cache: BlockCache, threads: WorkerThreads, counters: Counters) -> None: ...

    def multiply(self, kind: str, blocks: Integers, x: Floats) -> Floats:
        """The part of the product that is not zero by construction."""


def _rows_of(blocks: Integers, bounds: Integers, product: Floats) -> Floats:
    return np.hstack([product[:, bounds[block] : bounds[block + 1]] for block in blocks])


class SymmetricWork:
    def __init__(self, store: Store, job: Job) -> None:
        self._store, self._job, self.reader = store, job, store.matrix

    def need(self, threads: int) -> int:
        # Beside each thread's sums: the vectors that arrive, and the answer on its way out.
        return self._store.table_bytes + 8 * self._store.manifest.rows * self._job["width"] * (threads + 4)

    def begin(self, cache: BlockCache, threads: WorkerThreads, counters: Counters) -> None:
        spectral_bounds = self._store.manifest.spectral_bounds
        spectral_bounds, kernel = (
            (squared_bounds(spectral_bounds), apply_squared) if self._job.get("squared") else (spectral_bounds, apply)
        )
        self._operator = StreamingOperator(cache, threads, spectral_bounds, counters, kernel=kernel)

    def multiply(self, kind: str, blocks: Integers, x: Floats) -> Floats:
        operator, bounds, out = self._operator, self._operator.bounds, np.empty(x.shape)
        {WHOLE: operator.share, ROWS: operator.row_product, COLUMNS: operator.column_product}[kind](blocks, x, out)
        if kind == ROWS:
            return _rows_of(blocks, bounds, out)
        return out[:, : bounds[blocks[-1] + 1]] if kind == WHOLE else out


class DataWork:
    """The controller has worked out the job's `standardisation`, and the memory that it needs."""

    def __init__(self, store: Store, job: Job) -> None:
        data = stored_data(store, job["path"])
        self._job, self.reader = job, data.reader
        self._standardiser = Standardiser(
            Standardisation(**job["standardisation"]), data.kind, data.reader.bounds, data.width
        )

    def need(self, threads: int) -> int:
        return self._job["shared_bytes"] + threads * self._job["thread_bytes"]

    def begin(self, cache: BlockCache, threads: WorkerThreads, counters: Counters) -> None:
        self._products = PanelProducts(cache, threads, self._standardiser, counters)

    def multiply(self, kind: str, blocks: Integers, x: Floats) -> Floats:
        products = self._products
        if kind == FORMED:
            return products.formed(blocks)
        out = np.empty((len(x), int(products.bounds[-1]) if kind == ROWS else products.width))
        if kind == WHOLE:
            products.sweep(x, unchanged, out, blocks)
        else:
            (products.forward if kind == ROWS else products.backward)(blocks, x, out)
        return _rows_of(blocks, products.bounds, out) if kind == ROWS else out
