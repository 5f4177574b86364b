"""General stores written from panels, and stores of either format read as panels."""

from pathlib import Path

import numpy as np

from oocpi.core.arrays import Bytes, Integers
from oocpi.matrix.blocks import SparsePiece
from oocpi.matrix.bounds import SpectralBounds
from oocpi.matrix.labels import Labels
from oocpi.matrix.panels import DensePanel, PackedPanel, PanelBlock, SparsePanel, copied_to, panel_block, sparse_size
from oocpi.matrix.pedigree import Pedigree, words_in
from oocpi.storage.dense import panel_of
from oocpi.storage.files import allocate, buffer_sizes
from oocpi.storage.panels import PanelWriter
from oocpi.storage.store import Store
from oocpi.storage.streams import chunk_size
from oocpi.storage.writer import StoreWriter

from ..data import Data
from ..sources import Request

# A store keeps the name of its source's variable among its notes, after this.
_VARIABLE = "converted from the variable "


def write_general(data: Data, request: Request, store: StoreWriter) -> None:
    reader, dtype = data.reader, "uint8"
    done, size = np.cumsum(reader.sizes(True)), int(reader.sizes(True).max())
    request.require(3 * size + reader.scratch + request.held + data.held, "to write one block of the store")
    buffer = allocate(max(size, int(reader.footprints(True).max())))
    writer = PanelWriter(store.builder, chunk_size(int(done[-1]), request.memory // 24))
    for index in range(len(done)):
        block = reader.read(index, True, buffer)
        assert isinstance(block, PanelBlock)
        panel, nonnegative = block.panel, True
        largest = data.largest_entry(panel, range(block.start, block.stop), range(data.width))
        if not isinstance(panel, PackedPanel):
            dtype, nonnegative = panel.values.dtype.name, bool(panel.values.min(initial=0) >= 0)
        store.record(SpectralBounds(nonnegative, largest), writer.write(panel))
        request.progress("writing", int(done[index]), int(done[-1]))
    tables = {"bounds": reader.bounds, "tiles": writer.finish()}
    if data.column_labels is not None:
        tables["column_labels"] = data.column_labels.data
    labels, notes = data.labels, request.notes
    if variable := request.description.variable:
        notes = [*notes, _VARIABLE + variable]
    if pedigree := data.pedigree:
        labels, notes = pedigree.individuals, [*notes, *pedigree.notes()]
        tables |= {"families": pedigree.families.data, "founders": pedigree.founders.view(np.uint8)}
        tables |= {"alleles": pedigree.alleles.data, "autosomal": pedigree.autosomal.view(np.uint8)}
        for warning in pedigree.warnings():
            request.warn(warning)
    store.layout = "columns" if data.by_columns else "rows"
    entries = int(tables["tiles"][:, 0].sum())
    store.finish(data.kind, dtype, entries, 0, tables, labels, notes, data.shape)


def describe_origin(store: Store, request: Request) -> None:
    """Name the variable that a store was converted from, if it says."""
    for note in store.manifest.notes:
        if note.startswith(_VARIABLE):
            request.description.variable, request.description.is_store = note.removeprefix(_VARIABLE), True


def stored_data(store: Store, name: str, folder: Path | None = None) -> Data:
    """With `folder`, the labels go to scratch files there."""
    manifest, labels = store.manifest, store.labels(folder=folder)
    data = Data(
        name=name,
        reader=store.matrix if manifest.is_general else _SymmetricLines(store),
        kind=manifest.kind,
        shape=manifest.shape,
        by_columns=manifest.is_general and manifest.layout == "columns",
        entries=manifest.entries,
        labels=labels,
        column_labels=store.labels("column_labels", folder) if manifest.is_general else labels,
        held=store.table_bytes if folder else store.held_bytes,
        identity=store.identity,
    )
    if manifest.kind == "genotypes":
        assert labels is not None
        families, alleles = (Labels(store.table(table)) for table in ("families", "alleles"))
        founders, autosomal = (store.table(table) > 0 for table in ("founders", "autosomal"))
        data.pedigree = Pedigree(families, labels, founders, alleles, autosomal, *words_in(manifest.notes))
        data.labels = data.pedigree.labels()
    return data


class _SymmetricLines:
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
            return panel_block(self.bounds, index, DensePanel(values))
        pieces = block.left + block.inner + block.right + block.folded
        parts = [piece.coordinates() for piece in pieces if isinstance(piece, SparsePiece)]
        parts += [(columns, rows, values) for rows, columns, values in parts[len(parts) - len(block.folded) :]]
        parts.append((np.arange(0), np.arange(0), np.zeros(0)))
        rows, columns, values = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        matrix = coo_array((values, (rows - block.start, columns)), shape=(block.stop - block.start, self._rows))
        return panel_block(self.bounds, index, copied_to(buffer, SparsePanel.of(matrix)))
