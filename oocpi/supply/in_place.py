"""A dense array solved where it lies."""

import contextlib
import os
from collections.abc import Iterator

from ..engine import Engine
from ..loaders.in_place import InPlaceReader
from ..loaders.sources import DenseSource, Request
from ..pipeline import Supply
from ..planner import Choices, Plan, Shape, make_plan
from ..settings import Settings
from ..storage.labels import Labels
from ..storage.sketch import SKETCH_MIN_ROWS, sketch_sizes
from ..streaming import StreamingOperator
from .protocol import Supplied, Supplier, open_lanes
from .stores import converted
from .survey import BuiltSketch, survey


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
        lanes, supply = open_lanes(layout, engine, cleanup), Supply(reader, layout.pinned, layout.pin_whole)
        built = BuiltSketch(reader.bounds) if layout.choices.sketch_basis else None
        if self._source.raw:
            cleanup.enter_context(_unchanged(self._source.raw[0], request))
        found = survey(reader, request, supply, lanes, built, identify=settings.checkpoint is not None)
        engine.counters.bytes_read += lanes.bytes_read
        if not found.exact and settings.is_sampled:
            # Steps use whole rows and checks use one triangle, so the two must be made the same.
            del supply
            cleanup.close()
            return converted(self._source, settings, request)
        if not found.exact:
            side = "upper" if self._source.transposed else "lower"
            request.note(f"the two triangles differ by rounding; the {side} one is used")
            reader.exact = False
            supply.resident.clear()
        operator = StreamingOperator(supply, lanes, found.facts, engine.counters)
        sketch = None
        if built:
            sketch = StreamingOperator(Supply(built, range(plan.blocks)), lanes, found.facts, engine.counters, True)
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
