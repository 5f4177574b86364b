"""The kinds of product that a worker takes: with a symmetric matrix, or with the Z of an SVD."""

import functools
import pickle
from collections.abc import Callable
from typing import Any, TypedDict

import numpy as np

from ..core.arrays import Floats, Integers
from ..core.errors import InputError
from ..matrix.bounds import UNKNOWN
from ..matrix.matrix import Matrix
from ..operators.cache import BlockCache
from ..operators.gram.products import PanelProducts, unchanged
from ..operators.gram.standardisation import Standardisation, Standardiser
from ..operators.protocols import Counters
from ..operators.streaming import StreamingOperator, kernel_for
from ..operators.threads import WorkerThreads
from ..storage.matrix import stored_matrix, stored_panels
from ..storage.store import Store

# What some blocks add to A x, to D A x and to A D x. For Z they stand for ZᵀZ x, D Z x and Zᵀ D x.
WHOLE, ROWS, COLUMNS = "whole", "rows", "columns"
# What they add to ZᵀZ itself.
FORMED = "formed"


class WorkOrder(TypedDict, total=False):
    """What each task tells its worker. It is plain data, so that it arrives even where oocpi is missing."""

    name: str
    version: str
    path: str
    identity: str
    # The bytes that the job may add to a worker, if the caller has said.
    memory: int | None
    whole_blocks: bool
    # The views of the stored matrix, pickled, and for an SVD the fields of its `Standardisation`.
    views: bytes
    standardisation: dict[str, Any]
    # The memory beside the read buffers.
    shared_bytes: int
    thread_bytes: int
    # For a job that takes other work than products: what makes its `Share` from the order and the worker, pickled.
    opener: bytes


class BadEntry(InputError):
    """A fault of the matrix, which any worker would find. The controller raises it as its own."""


# From the kind of product, some blocks and the vectors, to the part of the product that is not zero by construction.
Multiply = Callable[[str, Integers, Floats], Floats]


def job_matrix(store: Store, job: WorkOrder) -> Matrix:
    stored = (stored_panels if "standardisation" in job else stored_matrix)(store, job["path"])
    return stored.viewed(*pickle.loads(job["views"]))


def begin_work(
    matrix: Matrix, job: WorkOrder, cache: BlockCache, threads: WorkerThreads, counters: Counters
) -> Multiply:
    if "standardisation" in job:
        standardiser = Standardiser(matrix, Standardisation(**job["standardisation"]))
        return functools.partial(_of_panels, PanelProducts(cache, threads, standardiser, counters))
    operator = StreamingOperator(cache, threads, matrix.spectral_bounds or UNKNOWN, counters, kernel_for(matrix))
    return functools.partial(_of_hermitian, operator)


def _of_hermitian(operator: StreamingOperator, kind: str, blocks: Integers, x: Floats) -> Floats:
    bounds, out = operator.bounds, np.empty(x.shape)
    {WHOLE: operator.share, ROWS: operator.row_product, COLUMNS: operator.column_product}[kind](blocks, x, out)
    if kind == ROWS:
        return _rows_of(blocks, bounds, out)
    return out[:, : bounds[blocks[-1] + 1]] if kind == WHOLE else out


def _of_panels(products: PanelProducts, kind: str, blocks: Integers, x: Floats) -> Floats:
    if kind == FORMED:
        return products.formed(blocks)
    out = np.empty((len(x), int(products.bounds[-1]) if kind == ROWS else products.minor_size))
    if kind == WHOLE:
        products.sweep(x, unchanged, out, blocks)
    else:
        (products.forward if kind == ROWS else products.backward)(blocks, x, out)
    return _rows_of(blocks, products.bounds, out) if kind == ROWS else out


def _rows_of(blocks: Integers, bounds: Integers, product: Floats) -> Floats:
    return np.hstack([product[:, bounds[block] : bounds[block + 1]] for block in blocks])
