"""A store on this machine, given or temporary."""

import contextlib
from dataclasses import dataclass

from ..engine import Engine
from ..loaders.conversion.drafts import write_draft
from ..loaders.sources import DenseSource, Request, SparseSource
from ..pipeline import Supply
from ..planner import Choices, Plan, Shape, make_plan
from ..resources import release_memory
from ..settings import Settings
from ..storage.labels import Labels
from ..storage.store import Store
from ..streaming import StreamingOperator
from .protocol import Supplied, Supplier, open_lanes, require_room_for_pairs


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
        lanes = open_lanes(layout, engine, cleanup)
        operator = StreamingOperator(
            Supply(store.matrix, layout.pinned, layout.pin_whole), lanes, facts, engine.counters
        )
        sketch = None
        if store.sketch and layout.choices.sketch_basis:
            sketch = StreamingOperator(Supply(store.sketch, layout.pinned_sketch), lanes, facts, engine.counters, True)
        return Supplied(operator, operator.scale, store.identity, sketch)

    def labels(self) -> Labels | None:
        return self.store.labels()


def converted(source: DenseSource | SparseSource, settings: Settings, request: Request) -> Supplier:
    store = request.cleanup.enter_context(Store(write_draft(source, request, ".h5")))
    source.labels = None
    if store.matrix.sizes(True).sum() > request.budget.working // 100:
        release_memory()
    return StoreSupplier(store, settings, request)
