"""A store's matrix, written back as an ordinary file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from oocpi.core.arrays import Array
from oocpi.core.events import Listener, Progress
from oocpi.core.sizes import MIB
from oocpi.matrix.blocks import Block, SparsePiece
from oocpi.storage.dense import panel_of
from oocpi.storage.files import allocate
from oocpi.storage.sparse import SparseReader
from oocpi.storage.staging import require_space
from oocpi.storage.store import Store

from .panel_export import export_general
from .sources import Entries
from .writing import output_stream, write_array_mtx, write_coordinate_mtx, write_npy


def export_store(store: Store, path: Path, kind: str, listener: Listener) -> None:
    rows, dtype = store.manifest.rows, np.dtype(store.manifest.dtype)
    if kind == ".npy":
        require_space(path.parent, rows * store.manifest.shape[1] * dtype.itemsize)
    with output_stream(path, kind) as file:
        if store.manifest.is_general:
            export_general(store, file, kind, listener)
        elif not isinstance(store.decoder, SparseReader):
            panels = (panel_of(block, rows) for block in _blocks(store, True, listener))
            if kind == ".npy":
                write_npy(file, rows, dtype, panels)
            else:
                write_array_mtx(file, rows, panels)
        elif kind == ".npy":
            write_npy(file, rows, dtype, _filled_in(_blocks(store, True, listener), rows))
        else:
            pieces = (piece for b in _blocks(store, False, listener) for piece in b.left + b.folded + b.inner)
            batches = (Entries(*piece.coordinates()) for piece in pieces if isinstance(piece, SparsePiece))
            write_coordinate_mtx(file, rows, store.decoder.triangle_entries, False, batches)


def _blocks(store: Store, whole: bool, listener: Listener) -> Iterator[Block]:
    sizes = store.matrix.sizes(whole)
    buffer, done = allocate(int(store.matrix.footprints(whole).max())), np.cumsum(sizes)
    for index in range(len(sizes)):
        yield store.matrix.read(index, whole, buffer)
        listener(Progress("exporting", int(done[index]), int(done[-1])))


def _filled_in(blocks: Iterator[Block], size: int) -> Iterator[Array]:
    """The rows of sparse blocks with their zeros, a few megabytes at a time."""
    step = max(1, 16 * MIB // (8 * size))
    for block in blocks:
        for first in range(block.start, block.stop, step):
            panel = np.zeros((min(step, block.stop - first), size))
            once = [(piece, False) for piece in block.left + block.inner + block.folded + block.right]
            for piece, mirror in once + [(piece, True) for piece in block.folded]:
                assert isinstance(piece, SparsePiece)
                rows, columns, values = piece.coordinates()
                rows, columns = (columns, rows) if mirror else (rows, columns)
                inside = (rows >= first) & (rows < first + len(panel))
                panel[rows[inside] - first, columns[inside]] = values[inside]
            yield panel
