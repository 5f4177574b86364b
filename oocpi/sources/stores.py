"""A store on this machine, given or temporary."""

import contextlib
from dataclasses import dataclass

from ..loaders.sources import DenseSource, Request, SparseSource
from ..matrix.labels import Labels
from ..operators.cache import BlockCache
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration, Workload
from ..planning.resources import release_memory
from ..solvers.protocol import Solver
from ..storage.store import Store
from .protocol import MatrixSource, OpenMatrix, open_cache, open_streamed, open_threads


@dataclass
class StoredMatrix:
    store: Store
    solver: Solver
    request: Request
    distances: bool = False
    _is_on_disk: bool = False

    def layout(self, saved: Configuration | None) -> Allocation:
        store = self.store
        shape = Workload(
            store.matrix,
            store.manifest.spectral_bounds,
            store.table_bytes,
            store.quantised,
            labels=store.label_bytes,
            levels=store.levels,
        )
        return allocate_budget(
            shape,
            self.solver.memory_model(shape.rows, shape.spectral_bounds),
            self.request.budget,
            self.request.threads,
            saved,
        )

    def open(self, layout: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenMatrix:
        self._is_on_disk = layout.configuration.scratch_bytes > 0
        store, threads = self.store, open_threads(layout, monitor, cleanup)
        cache = open_cache(store.matrix, layout)
        quantised = (
            BlockCache(store.quantised, layout.pinned_quantised, lingers=True)
            if store.quantised and layout.configuration.quantised_basis
            else None
        )
        if not self.solver.is_sampled:
            threads.preload([quantised, cache] if quantised else [cache])
        spectral_bounds, levels = store.manifest.spectral_bounds, store.levels[: layout.configuration.levels]
        return open_streamed(
            cache, quantised, threads, spectral_bounds, monitor.counters, store.identity, self.distances, levels
        )

    def labels(self) -> Labels | None:
        return self.store.labels(folder=self.request.place() if self._is_on_disk else None)


def converted(
    source: DenseSource | SparseSource, solver: Solver, request: Request, distances: bool = False
) -> MatrixSource:
    from ..loaders.conversion.drafts import write_draft

    store = request.cleanup.enter_context(Store(write_draft(source, request, ".h5", is_temporary=True)))
    source.labels = None
    if store.matrix.sizes(True).sum() > request.budget.working // 100:
        release_memory()
    return StoredMatrix(store, solver, request, distances)
