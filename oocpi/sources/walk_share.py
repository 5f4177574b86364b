"""A walk on a worker, which makes each block from the store when a task first names it, and then keeps it."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

from ..cluster.walks import answer_task
from ..cluster.work import BadEntry, WorkOrder
from ..cluster.worker import Share
from ..core.arrays import Array, Integers, bytes_of
from ..loaders.sources import InputOptions, Request
from ..matrix.panels import PanelBlock, SparsePanel
from ..operators.cache import BlockCache
from ..operators.threads import WorkerThreads
from ..operators.walks import block_vectors
from ..planning.planner import spread
from ..storage.matrix import stored_panels
from .link_layout import GatheredRows, LinkLayout
from .links import Links
from .walks import require_no_negative


class _WorkerRequest(Request):
    def require(self, needed: int, purpose: str, work: int = 0) -> None:
        self.budget.require(needed, f"on a worker, {purpose}", flag="--worker-memory")

    def error(self, text: str, line: int | None = None) -> BadEntry:
        return BadEntry(str(super().error(text, line)))


class WalkShare(Share):
    """Blocks that are not small go to a file in the worker's Dask folder, and its own stay resident as far as they fit.

    `name` is what the caller calls the store.
    """

    def __init__(self, job: WorkOrder, worker: Any, name: str, layout: LinkLayout, noun: str, has_rates: bool) -> None:
        super().__init__(job, worker)
        self._shared_bytes, self._owned, place = job["shared_bytes"], np.arange(0), Path(worker.local_directory)
        # Each report of progress is a chance to stop a task that has been withdrawn.
        self._request = request = _WorkerRequest(
            name,
            InputOptions(),
            self.budget,
            self.most_threads,
            lambda event: self.watch(0, 0),
            self.cleanup,
            lambda: place,
        )
        # Labels serve only to name a bad entry, and so stay on disk.
        self._matrix = matrix = stored_panels(self.store, name, request.folder).viewed(*pickle.loads(job["views"]))
        self._rows = GatheredRows(matrix, layout, request.folder) if layout.edges is None else None

        def check(block: PanelBlock, panel: SparsePanel) -> None:
            require_no_negative(request, matrix.labels or matrix.column_labels, noun, has_rates, block, panel)

        edges = np.arange(len(layout.bounds)) if layout.edges is None else layout.edges
        self._links = Links(self._rows.as_matrix() if self._rows else matrix, request, check, edges)
        self._visiting: tuple[BlockCache, WorkerThreads] | None = None
        self._room = 0
        self.cleanup.callback(self._free)

    def answer(self, kind: str, blocks: Integers, owned: Integers, x: Array) -> Array:
        if missing := self._links.missing(blocks):
            self._make(missing)
        cache, threads = self._visiting = self._visiting or self._begin_visits()
        if not np.array_equal(owned, self._owned):
            self._owned, footprints = owned, self._links.footprints(False)
            cache.repin(owned[spread(footprints[owned], self._room)].tolist())
        before = threads.bytes_read
        part = answer_task(kind, blocks, x, cache, threads)
        self.counters.bytes_read += threads.bytes_read - before
        return part

    def _make(self, indices: list[int]) -> None:
        """It takes the memory of the resident blocks. Those that are made stay, even if the task is withdrawn."""
        self._free()
        before = self._links.bytes_read
        if self._rows:
            self._request.require(self._matrix.held_bytes + self._rows.gathering_bytes, "to gather rows from columns")
            self._rows.gather(indices, self.watch)
            self.counters.bytes_read += int(self._matrix.blocks.sizes(True).sum())
        self._links.make(indices)
        self.counters.bytes_read += self._links.bytes_read - before

    def _begin_visits(self) -> tuple[BlockCache, WorkerThreads]:
        links = self._links
        buffer, held = int(links.footprints(False).max()), self._matrix.held_bytes + links.held_bytes

        def need(threads: int) -> int:
            each = bytes_of(block_vectors() * int(np.diff(links.bounds).max())) + 2 * buffer
            return self._shared_bytes + held + threads * each

        threads = self.fit_threads(need)
        self._room = self.budget.spare(need(threads))
        return BlockCache(links), WorkerThreads(threads, 2, buffer, self.watch)

    def _free(self) -> None:
        if self._visiting:
            self._visiting[1].close()
        self._visiting, self._owned = None, np.arange(0)
