"""From a source to products with a square matrix of any kind, or with its transpose."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..cluster.options import ClusterOptions
from ..core.arrays import bytes_of
from ..core.errors import InputError
from ..loaders.sources import Request
from ..matrix.bounds import UNKNOWN, SpectralBounds
from ..matrix.labels import Labels
from ..matrix.matrix import COLUMNS, Matrix
from ..matrix.panels import PanelBlock, SparsePanel
from ..operators.cache import BlockCache
from ..operators.gram.standardisation import Standardisation
from ..operators.protocols import Monitor, Multiplier, Scale
from ..operators.square import FactorProducts, LinkProducts
from ..operators.threads import WorkerThreads
from ..planning.plan import Allocation
from ..planning.protocols import Elsewhere, Workload
from ..planning.resources import release_memory
from ..solvers.spectrum import random_stream
from ..storage.checksums import checksum
from .gram import PanelDataSource
from .gram_plan import product_bytes
from .linear_operator import ProductOperator, describe_operator, is_linear_operator
from .links import Links
from .protocol import DataSource
from .walks import read_square

_STREAM = 7


@dataclass(frozen=True)
class OpenSquare:
    """`operator` multiplies by the matrix in that `scale`. `report` gives the counts of a cluster."""

    operator: Multiplier
    scale: Scale
    identity: str
    is_nonnegative: bool
    report: Callable[[], dict[str, int]] = dict


class SquareSource(Protocol):
    """Each thread after the first holds `thread_vectors`."""

    rows: int
    labels: Labels | None
    thread_vectors: int

    def workload(self, width: int) -> Workload:
        """For products with up to `width` vectors."""

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenSquare: ...


def square_source(
    source: Any, request: Request, is_transposed: bool, cluster: ClusterOptions, identify: bool, largest_component: bool
) -> SquareSource:
    """With `identify`, the matrix must be told from every other, for a checkpoint."""
    if is_linear_operator(source):
        if cluster.on_cluster or largest_component:
            flag = "scheduler" if cluster.on_cluster else "largest-component"
            raise InputError(f"an operator has no entries to read, so --{flag} cannot apply; drop it")
        return _OperatorSource(source, request, is_transposed)
    matrix = read_square(source, request, cluster.on_cluster)
    if largest_component:
        from .largest_component import largest_of_panels

        matrix, _ = largest_of_panels(matrix, request, "strongly connected component")
    # Blocks of columns are blocks of the transpose's rows.
    is_flipped = is_transposed != (matrix.major_axis == COLUMNS) and not matrix.is_hermitian
    if matrix.kind == "sparse" and not cluster.on_cluster:
        return _LinkSource(matrix, request, is_flipped)
    return _PanelSource(matrix, is_flipped, cluster, identify)


class _LinkSource:
    """A sparse matrix, packed as for a walk: an entry of a graph then takes 2 or 4 bytes of a pass, not 12."""

    def __init__(self, matrix: Matrix, request: Request, is_transposed: bool) -> None:
        self.rows, self.labels = matrix.major_size, matrix.labels or matrix.column_labels
        self.thread_vectors, self._is_transposed = int(is_transposed), is_transposed
        ranges = np.zeros((len(matrix.bounds), 2))

        def note_range(block: PanelBlock, panel: SparsePanel) -> None:
            ranges[block.index] = panel.values.min(initial=0), panel.values.max(initial=0)

        self._links = Links(matrix, request, note_range)
        self._held = matrix.held_bytes + self._links.held_bytes
        self._is_nonnegative = bool(ranges.min() >= 0)
        self._scale = Scale.of(SpectralBounds(False, float(np.abs(ranges).max()), -math.inf, math.inf))
        self._identity = f"{self._links.identity} {checksum(ranges):016x} {matrix.major_axis}"
        if self._links.bytes_read > request.budget.working // 100:
            release_memory()

    def workload(self, width: int) -> Workload:
        scaled = bytes_of(width * self.rows) if self._scale.exponent else 0
        return Workload(self._links, UNKNOWN, self._held + scaled)

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenSquare:
        monitor.counters.bytes_read += self._links.bytes_read
        threads = WorkerThreads(allocation.plan.threads, allocation.depth, allocation.buffer_bytes, monitor.watch)
        cleanup.enter_context(contextlib.closing(threads))
        cache = BlockCache(self._links, allocation.pinned)
        operator = LinkProducts(cache, threads, monitor.counters, self._is_transposed, self._scale)
        return OpenSquare(operator, self._scale, self._identity, self._is_nonnegative)


class _PanelSource:
    """A dense matrix, or any on a cluster, through the products that an SVD takes."""

    thread_vectors = 0

    def __init__(self, matrix: Matrix, is_transposed: bool, cluster: ClusterOptions, identify: bool) -> None:
        self.rows, self.labels = matrix.major_size, matrix.labels or matrix.column_labels
        self._local = PanelDataSource(matrix, Standardisation(matrix.major_axis == COLUMNS), identify)
        self._is_transposed, self._cluster = is_transposed, cluster
        self._data: DataSource = self._local

    def workload(self, width: int) -> Workload:
        if self._cluster.on_cluster:
            from .gram_cluster import ClusterDataSource

            self._data = ClusterDataSource(self._local, self._cluster, width, is_sampled=False)
        workload, dimensions = self._data.workload(True), self._data.dimensions
        shared = product_bytes(dimensions, width, 1) + bytes_of(dimensions.copies_in_transit * width * self.rows)
        each = product_bytes(dimensions, width, 2) - product_bytes(dimensions, width, 1)
        return dataclasses.replace(workload, tables=workload.tables + shared, per_thread=workload.per_thread + each)

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenSquare:
        opened = self._data.open(allocation, monitor, cleanup)
        operator = FactorProducts(opened.factor, self._is_transposed)
        scale = Scale(-round(math.log2(opened.standardisation.unit)))
        identity = f"{opened.identity} {self._local.matrix.major_axis}"
        return OpenSquare(operator, scale, identity, opened.is_nonnegative, opened.report)


@dataclass(frozen=True)
class _Transposed:
    source: Any
    request: Request

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def matvec(self, vector: Any) -> Any:
        with contextlib.suppress(NotImplementedError):
            if hasattr(self.source, "rmatvec"):
                return self.source.rmatvec(vector)
        raise self.request.error("is an operator without rmatvec, which left vectors need")


class _OperatorSource:
    labels: Labels | None = None
    thread_vectors = 0

    def __init__(self, source: Any, request: Request, is_transposed: bool) -> None:
        describe_operator(request)
        shape = tuple(source.shape)
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise request.error(f"is an operator of shape {shape}, and eigenvalues need a square one; see `oocpi.svds`")
        if np.dtype(getattr(source, "dtype", None)).kind == "c":
            raise request.error("is a complex operator, and oocpi solves real ones; use SciPy's eigs")
        self.rows, self._request = int(shape[0]), request
        self._source = _Transposed(source, request) if is_transposed else source

    def workload(self, width: int) -> Workload:
        # The copy that the operator gets, its answer, and a mask.
        return Workload(Elsewhere(np.array([0, self.rows])), UNKNOWN, bytes_of(3 * self.rows))

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenSquare:
        """One product finds the scale, and tells this operator from others."""
        operator = ProductOperator(self._source, self._request, monitor)
        vector = random_stream(0, _STREAM).standard_normal((1, self.rows))
        vector /= math.sqrt(self.rows)
        operator.product(vector, product := np.empty_like(vector))
        peak = max(float(product.max()), -float(product.min()))
        operator.scale = Scale.of(SpectralBounds(False, peak, -math.inf, math.inf))
        # Few digits, since an operator's own sums may depend on timing.
        return OpenSquare(operator, operator.scale, f"{self.rows} {peak:.5e} {product[0] @ vector[0]:.5e}", False)
