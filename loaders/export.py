"""A store's matrix, written back as an ordinary file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oocpi.core.arrays import Array
from oocpi.core.errors import InputError
from oocpi.core.events import Listener, Progress
from oocpi.core.sizes import MIB
from oocpi.matrix.blocks import Block, SparsePiece
from oocpi.matrix.panels import DensePanel, PackedPanel, SparsePanel
from oocpi.storage.dense import panel_of
from oocpi.storage.files import allocate
from oocpi.storage.sparse import SparseReader, row_entries
from oocpi.storage.staging import require_space
from oocpi.storage.store import Store

from .sources import Entries
from .writing import output_stream, write_array_mtx, write_coordinate_mtx, write_npy


def export_store(store: Store, path: Path, kind: str, listener: Listener) -> None:
    manifest = store.manifest
    shape, dtype, by_columns = manifest.shape, np.dtype(manifest.dtype), manifest.layout == "columns"
    if kind == ".npy":
        require_space(path.parent, shape[0] * shape[1] * dtype.itemsize)
    with output_stream(path, kind) as file:
        if kind == ".npy":
            write_npy(file, shape, dtype, _dense_bands(store, listener), manifest.is_general and by_columns)
        elif manifest.is_general:
            batches = (_entries(start, panel, by_columns) for start, panel in read_panels(store, listener))
            write_coordinate_mtx(file, shape, manifest.entries, "real", "general", batches)
        elif isinstance(store.decoder, SparseReader):
            pieces = (piece for b in _blocks(store, False, listener) for piece in b.left + b.folded + b.inner)
            batches = (Entries(*piece.coordinates()) for piece in pieces if isinstance(piece, SparsePiece))
            write_coordinate_mtx(file, shape, store.decoder.triangle_entries, "real", "symmetric", batches)
        else:
            write_array_mtx(file, manifest.rows, _dense_bands(store, listener))


def _blocks(store: Store, whole: bool, listener: Listener) -> Iterator[Any]:
    sizes = store.matrix.sizes(whole)
    buffer, done = allocate(int(store.matrix.footprints(whole).max())), np.cumsum(sizes)
    for index in range(len(sizes)):
        yield store.matrix.read(index, whole, buffer)
        listener(Progress("exporting", int(done[index]), int(done[-1])))


def read_panels(store: Store, listener: Listener) -> Iterator[tuple[int, DensePanel | SparsePanel]]:
    """Each panel of a general store, with its start on the major axis."""
    for block in _blocks(store, True, listener):
        if isinstance(block.panel, PackedPanel):
            raise InputError(f"{store.path} holds genotypes, which only svd, pca and project read; use its .bed file")
        yield block.start, block.panel


def _entries(start: int, panel: DensePanel | SparsePanel, by_columns: bool) -> Entries:
    if isinstance(panel, DensePanel):
        major, minor = np.indices(panel.values.shape).reshape(2, -1)
    else:
        major, minor = np.repeat(np.arange(len(panel.pointers) - 1), np.diff(panel.pointers)), panel.indices
    rows, columns = (minor, major + start) if by_columns else (major + start, minor)
    return Entries(rows, columns, panel.values.ravel())


def _dense_bands(store: Store, listener: Listener) -> Iterator[Array]:
    """The whole matrix along its major axis, with its zeros, a few megabytes at a time."""
    size = store.manifest.rows
    if store.manifest.is_general:
        for _, panel in read_panels(store, listener):
            if isinstance(panel, DensePanel):
                yield panel.values
            else:
                matrix, step = panel.to_scipy(), max(1, MIB // panel.width)
                yield from (matrix[first : first + step].toarray() for first in range(0, matrix.shape[0], step))
    else:
        for block in _blocks(store, True, listener):
            yield from _filled_in(block, size) if store.manifest.kind == "sparse" else [panel_of(block, size)]


def _filled_in(block: Block, size: int) -> Iterator[Array]:
    step = max(1, 16 * MIB // (8 * size))
    for first in range(block.start, block.stop, step):
        band = np.zeros((min(step, block.stop - first), size))
        for rows, columns, values in row_entries(block):
            inside = (rows >= first) & (rows < first + len(band))
            band[rows[inside] - first, columns[inside]] = values[inside]
        yield band
