"""From a source to an operator: a store as it is, a dense array where it lies, or a temporary store."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .engine import Engine
from .loaders.conversion import write_draft
from .loaders.formats import open_source
from .loaders.in_place import InPlaceReader
from .loaders.sources import DenseSource, InputOptions, Request, SparseSource
from .operators import Multiplier, Operator, Scale
from .pipeline import Lanes, Supply
from .planner import Choices, Elsewhere, Layout, Plan, Shape, least_memory, make_plan
from .resources import release_memory
from .row_operator import RowOperator, facts_if_plain
from .settings import Settings
from .storage.checksums import checksum
from .storage.errors import InputError
from .storage.labels import Labels
from .storage.manifest import Facts
from .storage.sketch import SKETCH_MIN_ROWS, sketch_sizes
from .storage.store import Store, claims_to_be_store
from .streaming import StreamingOperator
from .survey import BuiltSketch, survey


@dataclass(frozen=True)
class Supplied:
    """`identity` changes whenever the matrix does. `report` gives the counts of a cluster."""

    operator: Operator
    scale: Scale
    identity: str
    sketch: Multiplier | None = None
    report: Callable[[], dict[str, int]] = dict


class Supplier(Protocol):
    def plan(self, saved: Choices | None) -> Plan: ...

    def start(self, plan: Plan, engine: Engine, cleanup: contextlib.ExitStack) -> "Supplied | Supplier":
        """The operator, or another supplier if this one turns out not to serve."""

    def labels(self) -> Labels | None: ...


def find_supplier(source: Any, settings: Settings, request: Request) -> Supplier:
    if isinstance(source, str | os.PathLike) and claims_to_be_store(os.fspath(source)):
        for name, default in vars(InputOptions()).items():
            if getattr(settings, name) != default:
                flag = name.replace("_", "-")
                raise InputError(f"{request.name} is a store already, so --{flag} cannot apply; pass it to convert")
        store = request.cleanup.enter_context(Store(source))
        if not settings.on_cluster:
            return StoreSupplier(store, settings, request)
        from .cluster.supplier import ClusterSupplier

        return ClusterSupplier(store, settings, request)
    if settings.on_cluster:
        raise InputError(
            f"workers open the matrix themselves, and {request.name} is not a store; convert it to one that all of them can see"
        )

    def reserve(rows: int) -> int:
        require_room_for_pairs(settings, rows)
        return least_memory(settings, rows)

    request.reserve = reserve
    opened = open_source(source, request)
    if settings.block_rows == 1 and not settings.symmetrize and (rows := RowSupplier.of(source, settings, request)):
        return rows
    if isinstance(opened, DenseSource) and opened.lasting and not settings.symmetrize:
        return InPlaceSupplier(opened, settings, request)
    return _converted(opened, settings, request)


def require_room_for_pairs(settings: Settings, rows: int) -> None:
    if settings.k > rows:
        raise InputError(f"-k {settings.k} asks for more eigenpairs than the matrix's {rows} rows; lower it")


def _converted(source: DenseSource | SparseSource, settings: Settings, request: Request) -> Supplier:
    store = request.cleanup.enter_context(Store(write_draft(source, request, ".h5")))
    source.labels = None
    if store.matrix.sizes(True).sum() > request.budget.working // 100:
        release_memory()
    return StoreSupplier(store, settings, request)


def _lanes(layout: Layout, engine: Engine, cleanup: contextlib.ExitStack) -> Lanes:
    lanes = Lanes(layout.choices.lanes, layout.depth, layout.buffer_bytes, engine.watch)
    cleanup.callback(lanes.close)
    return lanes


@dataclass
class StoreSupplier:
    store: Store
    settings: Settings
    request: Request

    def plan(self, saved: Choices | None) -> Plan:
        store = self.store
        require_room_for_pairs(self.settings, store.manifest.rows)
        shape = Shape(store.matrix, store.manifest.facts, store.held_bytes, store.sketch)
        return make_plan(shape, self.settings, self.request.budget, self.request.threads, saved)

    def start(self, plan: Plan, engine: Engine, cleanup: contextlib.ExitStack) -> Supplied:
        store, layout, facts = self.store, plan._layout, self.store.manifest.facts
        lanes = _lanes(layout, engine, cleanup)
        operator = StreamingOperator(
            Supply(store.matrix, layout.pinned, layout.pin_whole), lanes, facts, engine.counters
        )
        sketch = None
        if store.sketch and layout.choices.sketch_basis:
            sketch = StreamingOperator(Supply(store.sketch, layout.pinned_sketch), lanes, facts, engine.counters, True)
        return Supplied(operator, operator.scale, store.identity, sketch)

    def labels(self) -> Labels | None:
        return self.store.labels()


class InPlaceSupplier:
    def __init__(self, source: DenseSource, settings: Settings, request: Request) -> None:
        self._source, self._settings, self._request = source, settings, request
        self._reader = InPlaceReader(source, request)

    def plan(self, saved: Choices | None) -> Plan:
        bounds, request = self._reader.bounds, self._request
        sketch = int(sketch_sizes(bounds).sum()) if self._source.rows >= SKETCH_MIN_ROWS else 0
        shape = Shape(self._reader, None, request.held + 1024 * len(bounds), None, sketch)
        return make_plan(shape, self._settings, request.budget, request.threads, saved)

    def start(self, plan: Plan, engine: Engine, cleanup: contextlib.ExitStack) -> Supplied | Supplier:
        reader, layout, request, settings = self._reader, plan._layout, self._request, self._settings
        lanes, supply = _lanes(layout, engine, cleanup), Supply(reader, layout.pinned, layout.pin_whole)
        built = BuiltSketch(reader.bounds) if layout.choices.sketch_basis else None
        if self._source.raw:
            cleanup.enter_context(_unchanged(self._source.raw[0], request))
        found = survey(reader, request, supply, lanes, built, identify=settings.checkpoint is not None)
        engine.counters.bytes_read += lanes.bytes_read
        if not found.exact and settings.is_sampled:
            # Steps use whole rows and checks use one triangle, so the two must be made the same.
            del supply
            cleanup.close()
            return _converted(self._source, settings, request)
        if not found.exact:
            side = "upper" if self._source.transposed else "lower"
            request.note(f"the two triangles differ by rounding; the {side} one is used")
            reader.exact = False
            supply.resident.clear()
        operator = StreamingOperator(supply, lanes, found.facts, engine.counters)
        sketch = built and StreamingOperator(
            Supply(built, range(plan.blocks)), lanes, found.facts, engine.counters, True
        )
        return Supplied(operator, operator.scale, found.identity, sketch)

    def labels(self) -> Labels | None:
        return self._source.labels


@contextlib.contextmanager
def _unchanged(path: str, request: Request) -> Iterator[None]:
    """A file that is solved in place has no checksums, so its stamp is all that shows a change."""

    def stamp() -> tuple[int, ...] | None:
        status = os.stat(path) if os.path.exists(path) else None
        return status and (status.st_ino, status.st_size, status.st_mtime_ns)

    before = stamp()
    yield
    if stamp() != before:
        raise request.error("changed while it was being solved; run again")


@dataclass
class RowSupplier:
    matrix: Any
    size: int
    facts: Facts
    settings: Settings
    request: Request

    @classmethod
    def of(cls, source: Any, settings: Settings, request: Request) -> "RowSupplier | None":
        """None unless the source is in memory and plain, and the budget has room to copy it."""
        dense = type(source) is np.ndarray
        if not (dense or hasattr(source, "tocsr")) or not settings.is_sampled:
            return None
        size = 8 * source.size if dense else 12 * source.nnz + 8 * source.shape[0]
        if 4 * size + least_memory(settings, source.shape[0]) > request.budget.working:
            return None
        matrix = np.asarray(source, np.float64) if dense else source.tocsr().astype(np.float64)
        facts = facts_if_plain(matrix)
        return facts and cls(matrix, size, facts, settings, request)

    def plan(self, saved: Choices | None) -> Plan:
        shape = Shape(Elsewhere(np.arange(self.matrix.shape[0] + 1)), self.facts, 3 * self.size)
        return make_plan(shape, self.settings, self.request.budget, 1, saved)

    def start(self, plan: Plan, engine: Engine, cleanup: contextlib.ExitStack) -> Supplied:
        operator = RowOperator(self.matrix, self.size, self.facts, engine.counters)
        parts = (
            [self.matrix]
            if isinstance(self.matrix, np.ndarray)
            else [self.matrix.indptr, self.matrix.indices, self.matrix.data]
        )
        return Supplied(operator, operator.scale, "-".join(f"{checksum(part):016x}" for part in parts))

    def labels(self) -> None:
        return None
