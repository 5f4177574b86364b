"""A dense array solved where it lies."""

import contextlib
import os
from collections.abc import Iterator

from ..loaders.in_place import InPlaceReader
from ..loaders.sources import DenseSource, Request
from ..operators.cache import BlockCache
from ..operators.protocols import Monitor
from ..planning.needs import Choices, Shape
from ..planning.plan import Layout
from ..planning.planner import make_layout
from ..solvers.protocol import Solver
from ..storage.labels import Labels
from ..storage.sketch import SKETCH_MIN_ROWS, sketch_sizes
from .protocol import MatrixSource, OpenMatrix, open_lanes, open_streamed
from .stores import converted
from .survey import BuiltSketch, survey


class InPlaceMatrix:
    """With `identify`, the first pass also takes a checksum of the matrix, by which a checkpoint knows it."""

    def __init__(
        self, source: DenseSource, solver: Solver, request: Request, identify: bool, distances: bool = False
    ) -> None:
        self._identify, self._distances = identify, distances
        self._source, self._solver, self._request = source, solver, request
        self._reader = InPlaceReader(source, request)

    def layout(self, saved: Choices | None) -> Layout:
        bounds, request = self._reader.bounds, self._request
        sketch = int(sketch_sizes(bounds).sum()) if self._source.rows >= SKETCH_MIN_ROWS else 0
        # The survey keeps eight numbers for each row, and four more in each lane.
        row_bytes = 8 * self._source.rows
        tables = request.held + 1024 * len(bounds) + 8 * row_bytes
        shape = Shape(self._reader, None, tables, sketch_to_build=sketch, per_lane=4 * row_bytes)
        return make_layout(shape, self._solver.needs(shape.rows, shape.facts), request.budget, request.threads, saved)

    def open(self, layout: Layout, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenMatrix | MatrixSource:
        reader, request, solver = self._reader, self._request, self._solver
        lanes, cache = open_lanes(layout, monitor, cleanup), BlockCache(reader, layout.pinned, layout.pin_whole)
        built = BuiltSketch(reader.bounds) if layout.choices.sketch_basis else None
        if self._source.raw:
            cleanup.enter_context(_unchanged(self._source.raw[0], request))
        found = survey(reader, request, cache, lanes, built, identify=self._identify)
        monitor.counters.bytes_read += lanes.bytes_read
        if not found.exact and solver.is_sampled:
            # Steps use whole rows and checks use one triangle, so the two must be made the same.
            del cache
            cleanup.close()
            return converted(self._source, solver, request, self._distances)
        if not found.exact:
            side = "upper" if self._source.transposed else "lower"
            request.note(f"the two triangles differ by rounding; the {side} one is used")
            reader.exact = False
            cache.resident.clear()
        sketch = BlockCache(built, range(layout.plan.blocks)) if built else None
        return open_streamed(cache, sketch, lanes, found.facts, monitor.counters, found.identity, self._distances)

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
