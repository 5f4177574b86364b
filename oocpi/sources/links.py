"""A graph's links in the form that a walk visits, made by one look at its matrix.

An unweighted link within a block takes 2 bytes and one that leaves it 4, where a panel has 12.
"""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Bytes, Floats, Integers, raw_bytes
from ..core.errors import StoreError
from ..core.sizes import KIB, MIB, round_up
from ..kernels.links import INNER_NODES, LinkBlock, split
from ..loaders.raw import read_in_place
from ..loaders.sources import Request
from ..matrix.matrix import Matrix
from ..matrix.panels import DensePanel, PanelBlock, SparsePanel
from ..operators.threads import WorkerThreads
from ..storage.checksums import checksum
from ..storage.files import DIRECT_MINIMUM, PAGE, allocate, buffer_sizes, sync_file
from ..storage.staging import writing_to

# More links in a block would only take more memory: a block of this many keeps a thread busy for tens of milliseconds.
_MOST_LINKS = 2**22
# Bytes for each link of a block as it is made: both kinds of target, both kinds of weight, and the finished copy.
_MAKING_BYTES = 2 + 4 + 16 + 12
# Bytes for each entry of a panel that is not yet sparse or float64.
_CONVERTING_BYTES = 32
_SECTIONS = (np.uint32, np.uint16, np.uint32, np.float64, np.float64, np.float64)
# Refuses a panel's entries, or lets them pass.
Check = Callable[[PanelBlock, SparsePanel], None]


@dataclass(frozen=True)
class _Place:
    """A block's `lengths` by section, and its bytes: at `offset` in the scratch file, or else in `data`."""

    lengths: tuple[int, ...]
    weight: float
    digest: int
    size: int
    offset: int = 0
    data: Bytes | None = None


class Links:
    """A `BlockReader` of `LinkBlock`s. A node's links are its entries on the matrix's minor axis.

    A block is the run of panels that a step holds together. The blocks go to a scratch file, unless they are small.
    Where their `edges` are given, as panel numbers, none is made until `make` asks for it.
    """

    scratch = 0

    def __init__(self, matrix: Matrix, request: Request, check: Check, edges: Integers | None = None) -> None:
        self._matrix, self._request, self._check = matrix, request, check
        self._entries = most_entries(matrix)
        working = request.budget.working - matrix.held_bytes
        self._edges = grouped(matrix.bounds, self._entries, most_links(working)) if edges is None else edges
        self.bounds: Integers = matrix.bounds[self._edges]
        self._is_held = 12 * int(self._entries.sum()) + 16 * matrix.major_size <= min(working // 8, 64 * MIB)
        self._path = "" if self._is_held else str(request.folder / "links")
        self._end, self._lock = 0, threading.Lock()
        self._places: dict[int, _Place] = {}
        self.bytes_read = 0
        if edges is None:
            self.make(list(range(len(self.bounds) - 1)))

    @property
    def held_bytes(self) -> int:
        return KIB * len(self._places) + int(self._is_held * self.sizes(False).sum())

    @property
    def identity(self) -> str:
        """A store's holds under any budget. That of another source is its blocks', which depend on the budget."""
        if self._matrix.identity:
            return f"links of {self._matrix.identity}"
        return f"{checksum(np.array([self._places[n].digest for n in sorted(self._places)], np.uint64)):016x}"

    def sizes(self, whole: bool) -> Integers:
        return np.array([place.size if (place := self._places.get(n)) else 0 for n in range(len(self.bounds) - 1)])

    def footprints(self, whole: bool) -> Integers:
        return buffer_sizes(self.sizes(whole) * (not self._is_held))

    def read(self, index: int, whole: bool, buffer: Bytes) -> LinkBlock:
        place = self._places[index]
        if (data := place.data) is None:
            spans = [(place.offset, 0, place.size)]
            read_in_place(self._request, self._path, spans, buffer, place.size >= DIRECT_MINIMUM)
            if checksum(data := buffer[: place.size]) != place.digest:
                raise StoreError(f"the scratch file {self._path} was damaged during the run; run again")
        counts, inner, outer, inner_weights, outer_weights, loops = _sections(data, place.lengths)
        start = int(self.bounds[index])
        return LinkBlock(start, counts.reshape(-1, 2), inner, outer, place.weight, inner_weights, outer_weights, loops)

    def missing(self, indices: Integers) -> list[int]:
        return [index for index in indices.tolist() if index not in self._places]

    def make(self, indices: list[int]) -> None:
        matrix, request = self._matrix, self._request
        links, panel = int(np.add.reduceat(self._entries, self._edges[:-1]).max()), int(self._entries.max())
        buffer = int(matrix.blocks.footprints(True).max())
        each = _MAKING_BYTES * links + 32 * int(np.diff(self.bounds).max()) + buffer + matrix.blocks.scratch
        each += matrix.thread_bytes + _CONVERTING_BYTES * panel * (matrix.kind == "dense" or matrix.dtype != float)
        request.require(matrix.held_bytes + each, "to sort the links of one block")
        count = max(1, min(request.threads, len(indices), (request.budget.working - matrix.held_bytes) // each))
        done = np.append(0, np.cumsum(matrix.blocks.sizes(True)))[self._edges]
        self.bytes_read, waiting = self.bytes_read + int(np.diff(done)[indices].sum()), iter(indices)

        def make_some(thread: int) -> None:
            space = allocate(buffer), np.empty(links, np.uint16), np.empty(links, np.uint32), np.empty((2, links))
            for index in waiting:
                self._keep(index, *self._make(index, *space))
                if thread == 0:
                    request.progress("linking", int(done[index + 1]), int(done[-1]))

        with contextlib.closing(WorkerThreads(count, 1, 0, lambda done, total: None)) as threads:
            try:
                threads.on_each(make_some)
            finally:
                # After a failure, the other threads find nothing more to do.
                list(waiting)
        if not self._is_held:
            sync_file(self._path, evict=True)

    def _make(
        self, index: int, buffer: Bytes, inner: Array, outer: Array, weights: Floats
    ) -> tuple[list[Array], float]:
        """The block's sections, and the weight of all its links, or 0 if they differ."""
        start, stop = map(int, self.bounds[index : index + 2])
        counts, loops, used = np.empty((stop - start, 2), np.uint32), np.zeros(stop - start), np.zeros(2, np.int64)
        weight: float | None = None
        for block, panel in sparse_panels(self._matrix, range(*self._edges[index : index + 2]), buffer):
            self._check(block, panel)
            low, high = panel.values.min(initial=np.inf), panel.values.max(initial=-np.inf)
            if weight != 0 and low <= high:
                is_even = low == high > 0 and weight in (None, low)
                if not is_even and weight:
                    weights[0, : used[0]] = weights[1, : used[1]] = weight
                weight = float(low) if is_even else 0.0
            kept = weights[:, : len(inner) * (weight == 0)]
            arrays, reach = (counts, inner, outer, kept[0], kept[1], loops), min(stop - start, INNER_NODES)
            values = panel.values.astype(np.float64, copy=False)
            split(panel.pointers, panel.indices, values, block.start, start, reach, arrays, used)
        varying = [weights[side, : used[side] * (weight == 0)] for side in range(2)]
        sections = [counts.ravel(), inner[: used[0]], outer[: used[1]], *varying, loops[: len(loops) * loops.any()]]
        return sections, 1.0 if weight is None else weight

    def _keep(self, index: int, sections: list[Array], weight: float) -> None:
        lengths = tuple(map(len, sections))
        data = np.zeros(sum(round_up(section.nbytes, 8) for section in sections), np.uint8)
        for target, section in zip(_sections(data, lengths), sections, strict=True):
            target[:] = section
        with self._lock:
            offset, self._end = self._end, self._end + round_up(len(data), PAGE)
            held = data if self._is_held else None
            self._places[index] = _Place(lengths, weight, checksum(data), len(data), offset, held)
        if not self._is_held:
            with writing_to(self._request.folder), open(os.open(self._path, os.O_WRONLY | os.O_CREAT), "wb") as file:
                file.seek(offset)
                file.write(raw_bytes(data).data)


def sparse_panels(matrix: Matrix, indices: range, buffer: Bytes) -> Iterator[tuple[PanelBlock, SparsePanel]]:
    """Each is valid until the next is asked for. An entry that is not finite is refused."""
    for index in indices:
        block = matrix.panel(matrix.blocks.read(index, True, buffer))
        matrix.largest_entry(block)
        if isinstance(panel := block.panel, DensePanel):
            from scipy.sparse import csr_array

            panel = SparsePanel.of(csr_array(panel.values))
        assert isinstance(panel, SparsePanel)
        yield block, panel


def most_entries(matrix: Matrix) -> Integers:
    """For each panel."""
    if matrix.kind == "dense":
        return np.diff(matrix.bounds) * matrix.minor_size
    return matrix.blocks.footprints(True) // (4 + matrix.dtype.itemsize) * (np.diff(matrix.bounds) > 0)


def most_links(working: int) -> int:
    """For a block that is made within so many bytes."""
    return min(_MOST_LINKS, working // (4 * _MAKING_BYTES))


def grouped(bounds: Integers, entries: Integers, most: int) -> Integers:
    """The panels at which blocks begin, and the end. A block has as many as the limits allow, and at least one."""
    before, edges = np.append(0, np.cumsum(entries)), [0]
    while (first := edges[-1]) < len(entries):
        limits = ((bounds, INNER_NODES), (before, most))
        edges.append(max(first + 1, min(int(np.searchsorted(a, a[first] + size, "right")) - 1 for a, size in limits)))
    # Panels that a view has emptied join a neighbour.
    starts = np.array(edges[:-1])[np.diff(bounds[edges]) > 0]
    return np.append(starts, len(entries))


def _sections(data: Bytes, lengths: tuple[int, ...]) -> list[Array]:
    sizes = [length * np.dtype(dtype).itemsize for length, dtype in zip(lengths, _SECTIONS, strict=True)]
    starts = itertools.accumulate((round_up(size, 8) for size in sizes), initial=0)
    return [data[at : at + size].view(dtype) for at, size, dtype in zip(starts, sizes, _SECTIONS, strict=False)]
