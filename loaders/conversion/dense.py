"""From a dense source to a store that is exactly symmetric.

A source that is already exactly symmetric is copied in one sequential pass. Any other takes two, with
its columns regrouped on disk in between so that each row can meet its mirror image.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from oocpi.core.arrays import Array, raw_bytes
from oocpi.core.sizes import ceil_div
from oocpi.matrix.bounds import SpectralBounds
from oocpi.storage.dense import DenseWriter, Grid, block_height, panel_bounds
from oocpi.storage.quantised.copy import QUANTISED_MIN_ROWS, QuantisedWriter
from oocpi.storage.quantised.levels import LevelWriter, stored_levels
from oocpi.storage.staging import require_space
from oocpi.storage.writer import StoreWriter

from ..sources import BLOCK_COPIES, DenseSource, Request
from ..symmetry import ROUNDING_NOTE, unsymmetric
from .dense_checks import checked_bounds, fingerprint

# Rows and their mirror images are combined in pieces of this many entries, which stay in the cache.
_PIECE = 2**15

Panels = Iterator[tuple[Array, SpectralBounds]]


class _NotExact(Exception):
    """The source differs from its transpose in at least one bit."""


def convert_dense(source: DenseSource, request: Request, begin: Callable[[], StoreWriter], is_temporary: bool) -> None:
    """`begin` starts an empty store, discarding any that it started before.

    A temporary store gets no levels, which take longer to write than they save in one solve.
    """
    rows, options = source.rows, request.options
    height = min(options.block_rows or block_height(rows, source.dtype.itemsize, request.block_bytes), rows)
    grid = Grid.choose(rows, height, source.dtype, options.layout)
    levels = 0 if is_temporary else stored_levels(grid.dtype)
    if source.triangle is None:
        try:
            return _write(_exact_panels(source, request, height), source, request, grid, levels, begin())
        except _NotExact:
            pass
    _write(_Mirroring(source, request, height).panels(), source, request, grid, levels, begin())


def _write(
    panels: Panels, source: DenseSource, request: Request, grid: Grid, level_count: int, store: StoreWriter
) -> None:
    matrix = DenseWriter(store.builder, grid)
    row_bytes = grid.rows * grid.dtype.itemsize
    quantised = levels = None
    if grid.rows >= QUANTISED_MIN_ROWS:
        quantised = QuantisedWriter(store.builder, grid.bounds, request.block_bytes // 4)
    if quantised and level_count:
        levels = LevelWriter(store.builder, grid.bounds, level_count, request.block_bytes // 2)

    def write(index: int, panel: Array, spectral_bounds: SpectralBounds) -> None:
        matrix.write(index, panel)
        piece = quantised.write(index * grid.height, panel) if quantised else None
        if piece and levels:
            levels.write(panel, piece)
        store.record(spectral_bounds, panel.nbytes)

    def report(blocks: int) -> None:
        request.progress("writing", min(blocks * grid.height, grid.rows) * row_bytes, grid.rows * row_bytes)

    _write_behind(panels, write, report)
    tables = {"bounds": grid.bounds, "tiles": matrix.checksums}
    if quantised:
        tables["sketch_checksums"] = quantised.finish()
    if levels:
        tables["layer_checksums"] = levels.finish()
    store.finish("dense", grid.dtype.name, grid.rows**2, grid.width, tables, source.labels, request.notes)


def _write_behind(
    panels: Panels, write: Callable[[int, Array, SpectralBounds], None], report: Callable[[int], None]
) -> None:
    """Write each panel on another thread while the next is read and checked. `report` is told how many are done."""
    # The library writes the first, and its copies take the memory that the spare panel has afterwards.
    panel, spectral_bounds = next(panels)
    write(0, panel, spectral_bounds)
    spare, index = np.empty_like(panel), 0
    with ThreadPoolExecutor(1, "oocpi-write") as writer:
        writing = writer.submit(lambda: None)
        for index, (panel, spectral_bounds) in enumerate(panels, 1):
            writing.result()
            report(index)
            spare[: len(panel)] = panel
            writing = writer.submit(write, index, spare[: len(panel)], spectral_bounds)
        writing.result()
    report(index + 1)


def _finite_panels(source: DenseSource, request: Request, height: int) -> Iterator[tuple[int, Array, SpectralBounds]]:
    # A chunked source decodes whole chunks, so it is read in bands as tall as they are, if those fit.
    affordable = request.memory // (4 * height * source.rows * source.dtype.itemsize)
    start = 0
    for band in source.bands(height * max(1, min(source.chunk_rows // height, affordable))):
        for local in range(0, len(band), height):
            panel = band[local : local + height]
            yield start, panel, checked_bounds(source, request, panel, start)[0]
            start += len(panel)


def _exact_panels(source: DenseSource, request: Request, height: int) -> Panels:
    balance = np.zeros(source.rows, np.uint64)
    for start, panel, spectral_bounds in _finite_panels(source, request, height):
        fingerprint(panel.view(f"u{panel.itemsize}"), source.rows, start, balance)
        if balance[start : start + len(panel)].any():
            raise _NotExact
        yield panel, spectral_bounds


class _Mirroring:
    """Yields the rows of a source, each combined with its mirror image."""

    def __init__(self, source: DenseSource, request: Request, height: int) -> None:
        self.source, self.request, self.height = source, request, height
        self.rule = source.triangle or request.options.symmetrize
        if source.transposed and not source.triangle:
            self.rule = {"lower": "upper", "upper": "lower"}.get(self.rule or "", self.rule)
        block = height * source.rows * source.dtype.itemsize
        # Wider stripes mean fewer and longer writes; beyond a few dozen blocks little is gained.
        blocks = min((request.memory * 3 // 4 - 64 * source.rows) // block - (BLOCK_COPIES - 3), 32)
        self.stripe = min(height * max(1, blocks), source.rows)
        self.roots = np.zeros(source.rows)
        self.rounded = False

    def _stripe_file(self, first_column: int) -> Path:
        return self.request.folder / f"stripe-{first_column}"

    def panels(self) -> Panels:
        source, rows = self.source, self.source.rows
        buffer = np.empty(rows * self.stripe, source.dtype)
        require_space(self.request.folder, rows * rows * source.dtype.itemsize)
        self._regroup(buffer.reshape(self.stripe, rows))
        for start, panel, _ in _finite_panels(source, self.request, self.height):
            first = start // self.stripe * self.stripe
            columns = buffer[: rows * min(self.stripe, rows - first)].reshape(rows, -1)
            if start == first:
                with open(self._stripe_file(first), "rb") as file:
                    file.readinto(raw_bytes(columns).data)
                self._stripe_file(first).unlink()
            self._combine(panel, columns[:, start - first : start - first + len(panel)].T, start, 0)
            yield panel, panel_bounds(panel, start, rows)[0]
        if self.rounded:
            self.request.note(ROUNDING_NOTE)

    def _regroup(self, buffer: Array) -> None:
        """Write each stripe of columns to a file of its own."""
        source, rows, height = self.source, self.source.rows, self.height
        for first in range(0, rows, self.stripe):
            band = buffer[: min(self.stripe, rows - first)]
            for local in range(0, len(band), height):
                panel, start = band[local : local + height], first + local
                stop = start + len(panel)
                source.read(start, stop, panel)
                self.roots[start:stop] = np.sqrt(checked_bounds(source, self.request, panel, start)[1])
                # The square on the diagonal shows most unsymmetric matrices at once.
                self._combine(panel[:, start:stop].copy(), panel[:, start:stop].T, start, start)
            for column in range(0, rows, self.stripe):
                with open(self._stripe_file(column), "ab") as file:
                    for local in range(0, len(band), height):
                        file.write(band[local : local + height, column : column + self.stripe].tobytes())
            self.request.progress("mirroring", (first + len(band)) * band[0].nbytes, rows * band[0].nbytes)

    def _combine(self, panel: Array, mirror: Array, start: int, first_column: int) -> None:
        rows = np.arange(start, start + len(panel))[:, None]
        step = ceil_div(_PIECE, len(panel))
        for first in range(0, panel.shape[1], step):
            own = panel[:, first : first + step]
            other = np.ascontiguousarray(mirror[:, first : first + step])
            columns = np.arange(own.shape[1]) + first_column + first
            if self.rule == "max":
                np.maximum(own, other, out=own)
            elif self.rule in ("lower", "upper"):
                np.copyto(own, other, where=columns > rows if self.rule == "lower" else columns < rows)
            elif (differs := own != other).any():
                if self.rule is None:
                    self._require_rounding(own, other, rows, columns)
                np.copyto(own, own / 2 + other / 2, where=differs)

    def _require_rounding(self, own: Array, other: Array, rows: Array, columns: Array) -> None:
        allowed = self.source.tolerance * self.roots[rows] * self.roots[columns]
        with np.errstate(over="ignore"):
            wrong = np.abs(own - other) > allowed
        if wrong.any():
            at = tuple(np.argwhere(wrong)[0])
            pair = (other[at], own[at]) if self.source.transposed else (own[at], other[at])
            raise unsymmetric(self.request, self.source, int(rows[at[0], 0]), int(columns[at[1]]), *map(float, pair))
        self.rounded = True
