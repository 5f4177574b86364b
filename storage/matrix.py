"""A store as a `Matrix`."""

import dataclasses
from pathlib import Path

import numpy as np

from oocpi.core.arrays import Bytes, Integers
from oocpi.matrix.labels import Labels
from oocpi.matrix.matrix import COLUMNS, ROWS, Matrix, in_hand
from oocpi.matrix.panels import DensePanel, PanelBlock, SparsePanel, copied_to, sparse_size
from oocpi.matrix.pedigree import Pedigree, words_in

from .dense import panel_of
from .files import buffer_sizes
from .sparse import row_entries
from .store import Store


def stored_matrix(store: Store, name: str) -> Matrix:
    """As it is stored: a symmetric one gives the blocks of its triangle. No labels are read until they are needed."""
    manifest, is_general = store.manifest, store.manifest.is_general
    tables = {ROWS: "labels", COLUMNS: "column_labels" if is_general else "labels"}
    return Matrix(
        name=name,
        shape=manifest.shape,
        dtype=np.dtype(manifest.dtype),
        kind=manifest.kind,
        blocks=store.matrix,
        entries=manifest.entries,
        is_hermitian=not is_general,
        in_panels=is_general,
        major_axis=COLUMNS if is_general and manifest.layout == "columns" else ROWS,
        read_labels=lambda axis, folder: store.labels(tables[axis], folder),
        identity=store.identity,
        path=store.path,
        spectral_bounds=None if is_general else manifest.spectral_bounds,
        quantised=store.quantised,
        levels=store.levels,
        held_bytes=store.table_bytes,
        label_bytes=store.label_bytes,
    )


def stored_panels(store: Store, name: str, folder: Path | None = None) -> Matrix:
    """In panels, and with its labels in hand: in memory, or in scratch files in `folder`."""
    matrix, pedigree = stored_matrix(store, name), None
    labels = matrix.read_labels(ROWS, folder)
    column_labels = labels if matrix.is_hermitian else matrix.read_labels(COLUMNS, folder)
    if matrix.kind == "genotypes":
        assert labels is not None
        families, alleles = (Labels(store.table(table)) for table in ("families", "alleles"))
        founders, autosomal = (store.table(table) > 0 for table in ("founders", "autosomal"))
        pedigree = Pedigree(families, labels, founders, alleles, autosomal, *words_in(store.manifest.notes))
        labels = pedigree.labels()
    return dataclasses.replace(
        matrix,
        blocks=matrix.blocks if matrix.in_panels else _WholeRows(store),
        in_panels=True,
        quantised=None,
        levels=(),
        read_labels=in_hand(labels, column_labels),
        read_pedigree=lambda: pedigree,
        held_bytes=matrix.held_bytes + (0 if folder else matrix.label_bytes),
        label_bytes=0,
    )


class _WholeRows:
    """The whole rows of a symmetric store."""

    def __init__(self, store: Store) -> None:
        self._matrix, self._rows, self.bounds = store.matrix, store.manifest.rows, store.matrix.bounds
        self._is_dense = store.manifest.kind == "dense"
        self._sizes = self._matrix.sizes(True)
        if not self._is_dense:
            blocks, entries = store.table("tiles")[:, [0, 2]].astype(np.int64).T
            # Some entries stand for their mirror images too.
            counts = 2 * np.bincount(blocks, entries, len(self._sizes)).astype(np.int64)
            self._sizes = np.maximum(self._sizes, sparse_size(np.diff(self.bounds), counts, 8))
        self.scratch = self._matrix.scratch + (1 if self._is_dense else 4) * int(self._sizes.max())

    def sizes(self, whole: bool) -> Integers:
        return self._matrix.sizes(True)

    def footprints(self, whole: bool) -> Integers:
        return buffer_sizes(self._sizes)

    def read(self, index: int, whole: bool, buffer: Bytes) -> PanelBlock:
        from scipy.sparse import coo_array

        block = self._matrix.read(index, True, buffer)
        if self._is_dense:
            rows = np.array(panel_of(block, self._rows))
            values = buffer[: rows.nbytes].view(rows.dtype).reshape(rows.shape)
            values[:] = rows
            return PanelBlock.at(self.bounds, index, DensePanel(values))
        parts = [*row_entries(block), (np.arange(0), np.arange(0), np.zeros(0))]
        rows, columns, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        matrix = coo_array((values, (rows - block.start, columns)), shape=(block.stop - block.start, self._rows))
        return PanelBlock.at(self.bounds, index, copied_to(buffer, SparsePanel.of(matrix)))
