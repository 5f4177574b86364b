"""A store on this machine, given or temporary."""

import contextlib
from dataclasses import dataclass

from ..loaders.sources import DenseSource, Request, SparseSource
from ..matrix.labels import Labels
from ..operators.cache import BlockCache
from ..operators.protocols import Monitor
from ..planning.needs import Choices, Shape
from ..planning.plan import Layout
from ..planning.planner import make_layout
from ..planning.resources import release_memory
from ..solvers.protocol import Solver
from ..storage.store import Store
from .protocol import MatrixSource, OpenMatrix, open_cache, open_lanes, open_streamed


@dataclass
class StoredMatrix:
    store: Store
    solver: Solver
    request: Request
    distances: bool = False
    _is_on_disk: bool = False

    def layout(self, saved: Choices | None) -> Layout:
        store = self.store
        shape = Shape(
            store.matrix,
            store.manifest.facts,
            store.table_bytes,
            store.sketch,
            labels=store.label_bytes,
            layers=store.layers,
        )
        return make_layout(
            shape, self.solver.needs(shape.rows, shape.facts), self.request.budget, self.request.threads, saved
        )

    def open(self, layout: Layout, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenMatrix:
        self._is_on_disk = layout.choices.scratch_bytes > 0
        store, lanes = self.store, open_lanes(layout, monitor, cleanup)
        cache = open_cache(store.matrix, layout)
        sketch = (
            BlockCache(store.sketch, layout.pinned_sketch, lingers=True)
            if store.sketch and layout.choices.sketch_basis
            else None
        )
        if not self.solver.is_sampled:
            lanes.preload([sketch, cache] if sketch else [cache])
        facts, layers = store.manifest.facts, store.layers[: layout.choices.layers]
        return open_streamed(cache, sketch, lanes, facts, monitor.counters, store.identity, self.distances, layers)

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
