"""Panels read from where a source lies, with no copy on disk."""

import threading
from itertools import pairwise

import numpy as np

from oocpi.core.arrays import Array, Bytes, Integers
from oocpi.core.compiled import compiled
from oocpi.core.sizes import MIB, ceil_div
from oocpi.matrix.panels import DensePanel, PackedPanel, PanelBlock, SparsePanel, copied_to, sparse_in, sparse_size
from oocpi.storage.dense import MIN_BLOCKS, even_bounds
from oocpi.storage.files import DIRECT_MINIMUM, PAGE, buffer_sizes

from .arrays import BAD_POINTERS
from .candidates import reading_as
from .panel_sources import CompressedSource, GenotypeSource
from .raw import read_in_place, stored_type
from .sources import DenseSource, Request

# A block's share of the long side's vectors is held while it is worked on, so blocks are no taller than this.
TALLEST = 2**13
# Entries of a sparse matrix are counted in at most this many bins along the major axis.
_BINS = 2**16
# Entries that are taken from a library at once.
_SLICE = 2**18
# The kernels take variants in groups, and pad the last ones of each block.
_FEWEST_VARIANTS = 32


def panel_bytes(request: Request) -> int:
    """A panel is held in two buffers a thread, and again as it is worked on. Reading gains nothing past 8 MiB."""
    return min(request.block_bytes // 2, 8 * MIB)


def _height(major_size: int, stride: int, request: Request) -> int:
    usual = max(1, min(ceil_div(major_size, MIN_BLOCKS), panel_bytes(request) // stride, TALLEST))
    return min(request.options.block_rows or usual, major_size)


def bin_height(major_size: int, block_rows: int | None) -> int:
    """The height of the bins that sparse blocks are made of."""
    return block_rows or min(ceil_div(major_size, _BINS), TALLEST)


def sparse_bounds(before: Integers, major_size: int, block_rows: int | None, most: int) -> tuple[Integers, Integers]:
    """The bounds of blocks of up to `most` entries, and the entries before each. `before` has those of the bins."""
    step, bins = bin_height(major_size, block_rows), len(before) - 1
    share, edges = min(most, ceil_div(int(before[-1]), MIN_BLOCKS)), [0]
    while (first := edges[-1]) < bins:
        last = first if block_rows else int(np.searchsorted(before, before[first] + share, side="right")) - 1
        edges.append(max(first + 1, min(last, first + TALLEST // step)))
    return np.minimum(np.array(edges, np.int64) * step, major_size), before[edges]


def _read_run(request: Request, path: str, offset: int, length: int, buffer: Bytes) -> Bytes:
    first = offset % PAGE
    read_in_place(request, path, [(offset, first, length)], buffer, length >= DIRECT_MINIMUM)
    return buffer[first : first + length]


class DensePanelReader:
    """The major axis is the rows as they are stored or, with `across`, the columns of a plain array or file."""

    def __init__(self, source: DenseSource, request: Request, across: bool) -> None:
        self._source, self._request, self._across = source, request, across
        self.by_columns = source.transposed != across
        major_size, self._width = (source.columns, source.rows) if self.by_columns else (source.rows, source.columns)
        self._stride = self._width * source.dtype.itemsize
        # Narrow types are widened to float64 as they are worked on, so they get no taller blocks than float32.
        height = _height(major_size, max(self._stride, 4 * self._width), request)
        if source.chunk_rows > height and not request.options.block_rows:
            # Each chunk is decoded once for every block that crosses it.
            affordable = max(height, request.budget.working // (16 * max(self._stride, 1024)))
            height = ceil_div(source.chunk_rows, ceil_div(source.chunk_rows, affordable))
        self.bounds = even_bounds(major_size, min(height, major_size))
        self.scratch = 0 if source.raw or source.array is not None else 2 * max(MIB, 2 * self._stride)

    def sizes(self, whole: bool) -> Integers:
        return np.diff(self.bounds) * self._stride

    def footprints(self, whole: bool) -> Integers:
        return buffer_sizes(self.sizes(whole) * (self._source.array is None))

    def read(self, index: int, whole: bool, buffer: Bytes) -> PanelBlock:
        source, (start, stop) = self._source, map(int, self.bounds[index : index + 2])
        size, itemsize = (stop - start) * self._stride, source.dtype.itemsize
        if source.array is not None:
            values = source.array[:, start:stop].T if self._across else source.array[start:stop]
        elif source.raw is None:
            values = buffer[:size].view(source.dtype).reshape(-1, self._width)
            source.read(start, stop, values)
        elif self._across:
            (path, offset), length, pitch = source.raw, (stop - start) * itemsize, int(self.bounds[-1]) * itemsize
            spans = [(offset + row * pitch + start * itemsize, row * length, length) for row in range(self._width)]
            read_in_place(self._request, path, spans, buffer, False)
            values = buffer[:size].view(source.dtype).reshape(self._width, -1).T
        else:
            data = _read_run(self._request, source.raw[0], source.raw[1] + start * self._stride, size, buffer)
            values = data.view(source.dtype).reshape(-1, self._width)
        return PanelBlock.at(self.bounds, index, DensePanel(values))


class PackedPanelReader:
    """The variants of a .bed file."""

    scratch = 0

    def __init__(self, source: GenotypeSource, request: Request) -> None:
        self._source, self._request, self._stride = source, request, ceil_div(source.rows, 4)
        height = _height(source.columns, self._stride, request)
        least = 1 if request.options.block_rows else min(_FEWEST_VARIANTS, ceil_div(source.columns, MIN_BLOCKS))
        self.bounds = even_bounds(source.columns, max(height, least))

    def sizes(self, whole: bool) -> Integers:
        return np.diff(self.bounds) * self._stride

    def footprints(self, whole: bool) -> Integers:
        return buffer_sizes(self.sizes(whole))

    def read(self, index: int, whole: bool, buffer: Bytes) -> PanelBlock:
        source, (start, stop) = self._source, (int(edge) * self._stride for edge in self.bounds[index : index + 2])
        data = _read_run(self._request, source.path, source.offset + start, stop - start, buffer)
        return PanelBlock.at(self.bounds, index, PackedPanel(data.reshape(-1, self._stride), source.rows))


@compiled
def _is_sorted(pointers: Integers, indices: Array) -> bool:
    disorder = 0
    for major in range(len(pointers) - 1):
        own = indices[pointers[major] : pointers[major + 1]]
        for entry in range(len(own) - 1):
            disorder += own[entry] >= own[entry + 1]
    return disorder == 0


class CompressedPanelReader:
    """The rows of a CSR matrix or the columns of a CSC one."""

    def __init__(self, source: CompressedSource, request: Request) -> None:
        self._source, self._request, self.dtype = source, request, stored_type(request, source.values.dtype)
        shape, self.by_columns = (source.rows, source.columns), source.by_columns
        major_size, self._width = shape[source.by_columns], shape[not source.by_columns]
        most = panel_bytes(request) // (4 + self.dtype.itemsize)
        with reading_as("a sparse matrix", request):
            self.bounds, self._before = sparse_bounds(
                self._bin_edges(major_size), major_size, request.options.block_rows, most
            )
        self.entries = int(self._before[-1])
        # One read is under way at a time, so this is held once: a slice, small chunks, and a panel being sorted.
        self.held = 8 * _SLICE + 3 * MIB + 2 * int(self.sizes(True).max())
        self.scratch, self._lock = 0, threading.Lock()

    def _bin_edges(self, major_size: int) -> Integers:
        source, step = self._source, bin_height(major_size, self._request.options.block_rows)
        malformed = self._request.error(BAD_POINTERS)
        if source.pointers.shape != (major_size + 1,):
            raise malformed
        edges = [np.zeros(1, np.int64)]
        for first, last in pairwise(even_bounds(major_size, step * ceil_div(_SLICE, step)).tolist()):
            pointers = np.asarray(source.pointers[first : last + 1]).astype(np.int64)
            if pointers[0] != edges[-1][-1] or np.any(np.diff(pointers) < 0):
                raise malformed
            edges.append(pointers[even_bounds(last - first, step)[1:]])
        if not edges[-1][-1] == source.indices.shape[0] == source.values.shape[0]:
            raise malformed
        return np.concatenate(edges)

    def sizes(self, whole: bool) -> Integers:
        return sparse_size(np.diff(self.bounds), np.diff(self._before), self.dtype.itemsize)

    def footprints(self, whole: bool) -> Integers:
        return buffer_sizes(self.sizes(whole))

    def read(self, index: int, whole: bool, buffer: Bytes) -> PanelBlock:
        source, (start, stop) = self._source, map(int, self.bounds[index : index + 2])
        first, last = map(int, self._before[index : index + 2])
        panel = sparse_in(buffer, stop - start, last - first, self.dtype, self._width)
        with self._lock, reading_as("a sparse matrix", self._request):
            panel.pointers[:] = np.asarray(source.pointers[start : stop + 1]).astype(np.int64) - first
            if panel.pointers[0] or panel.pointers[-1] != last - first or np.any(np.diff(panel.pointers) < 0):
                raise self._request.error("changed while it was being read; run again")
            for low in range(first, last, _SLICE):
                high = min(low + _SLICE, last)
                indices = np.asarray(source.indices[low:high])
                if not 0 <= indices.min() <= indices.max() < self._width:
                    bad = indices[(indices < 0) | (indices >= self._width)][0]
                    raise self._request.error(f"is malformed: it has the index {bad}, outside a side of {self._width}")
                panel.indices[low - first : high - first] = indices
                panel.values[low - first : high - first] = source.values[low:high]
            if not _is_sorted(panel.pointers, panel.indices):
                panel = copied_to(buffer, SparsePanel.of(panel.to_scipy().copy()))
        return PanelBlock.at(self.bounds, index, panel)
