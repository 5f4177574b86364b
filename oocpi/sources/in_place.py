"""A dense array solved where it lies."""

import contextlib
import dataclasses
import shutil
from pathlib import Path

from ..core.errors import BudgetError, StoreError
from ..loaders.in_place import InPlaceReader
from ..loaders.sources import DenseSource, Request
from ..matrix.labels import Labels
from ..operators.cache import BlockCache
from ..operators.protocols import Monitor
from ..planning.needs import Choices, Shape
from ..planning.plan import Layout
from ..planning.planner import make_layout
from ..planning.resources import is_in_memory
from ..solvers.protocol import Solver
from ..storage.files import SLACK
from ..storage.sketches.layers import layer_sizes, stored_layers
from ..storage.sketches.sketch import SKETCH_MIN_ROWS, sketch_sizes
from .built import BuiltSketch, PlannedBlocks
from .protocol import MatrixSource, OpenMatrix, open_cache, open_lanes, open_streamed
from .stores import converted
from .survey import survey
from .watching import unchanged

# The share of a disk's free space that the sketch and its layers may take.
_SCRATCH_SHARE = 0.8


class InPlaceMatrix:
    """With `identify`, the first pass also takes a checksum of the matrix, by which a checkpoint knows it."""

    def __init__(
        self, source: DenseSource, solver: Solver, request: Request, identify: bool, distances: bool = False
    ) -> None:
        self._identify, self._distances = identify, distances
        self._source, self._solver, self._request = source, solver, request
        self._reader = InPlaceReader(source, request)
        # The folder for what the budget cannot hold of the sketch and its layers. An array in memory needs none.
        self._folder: Path | None = None
        self._may_use_scratch = source.array is None

    def layout(self, saved: Choices | None) -> Layout:
        bounds, request = self._reader.bounds, self._request
        sketch = int(sketch_sizes(bounds).sum()) if self._source.rows >= SKETCH_MIN_ROWS else 0
        # The survey keeps eight numbers for each row, and four more in each lane.
        row_bytes = 8 * self._source.rows
        tables = request.held + 1024 * len(bounds) + 8 * row_bytes
        shape = Shape(self._reader, None, tables, sketch_to_build=sketch, per_lane=4 * row_bytes)
        needs = self._solver.needs(shape.rows, shape.facts)
        if sketch and needs.uses_sketch and self._may_use_scratch and (with_scratch := self._with_scratch(shape)):
            with contextlib.suppress(BudgetError):
                layout = make_layout(with_scratch, needs, request.budget, request.threads, saved)
                if layout.choices.sketch_basis:
                    return layout
        self._folder = None
        return make_layout(shape, needs, request.budget, request.threads, saved)

    def _with_scratch(self, shape: Shape) -> Shape | None:
        """The shape in which the sketch, and the layers that have room, are read as those of a store would be."""
        try:
            self._folder = self._request.place()
            room = 0 if is_in_memory(self._folder) else _SCRATCH_SHARE * shutil.disk_usage(self._folder).free
        except (OSError, StoreError):
            return None
        bounds = self._reader.bounds
        sketch, layer = sketch_sizes(bounds), layer_sizes(bounds)
        count = min(stored_layers(self._source.dtype), int((room - sketch.sum()) // layer.sum()))
        if count < 0:
            return None
        return dataclasses.replace(
            shape,
            sketch=PlannedBlocks(bounds, sketch),
            sketch_to_build=0,
            layers=[PlannedBlocks(bounds, layer * (number + 1)) for number in range(count)],
            per_lane=shape.per_lane + int(sketch.max() + count * layer.max()) + SLACK,
        )

    def open(self, layout: Layout, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenMatrix | MatrixSource:
        reader, request, solver = self._reader, self._request, self._solver
        choices, held = layout.choices, layout.pinned_sketch if self._folder else range(layout.plan.blocks)
        try:
            built = (
                BuiltSketch(reader.bounds, held, choices.layers, self._folder, cleanup)
                if choices.sketch_basis
                else None
            )
        except StoreError:
            # The folder cannot be written, or has filled up since.
            cleanup.close()
            self._may_use_scratch = False
            return self
        lanes, cache = open_lanes(layout, monitor, cleanup), open_cache(reader, layout)
        if self._source.raw:
            cleanup.enter_context(unchanged(self._source.raw[0], request, "solved"))
        found = survey(reader, request, cache, lanes, built, identify=self._identify)
        monitor.counters.bytes_read += lanes.bytes_read
        if not found.exact and solver.is_sampled:
            # Steps use whole rows and checks use one triangle, so the two must be made the same.
            del cache, built
            cleanup.close()
            return converted(self._source, solver, request, self._distances)
        if not found.exact:
            side = "upper" if self._source.transposed else "lower"
            request.note(f"the two triangles differ by rounding; the {side} one is used")
            reader.exact = False
            cache.resident.clear()
        sketch = BlockCache(built.reader, built.held, lingers=True) if built else None
        layers = built.layers if built else ()
        return open_streamed(
            cache, sketch, lanes, found.facts, monitor.counters, found.identity, self._distances, layers
        )

    def labels(self) -> Labels | None:
        return self._source.labels
