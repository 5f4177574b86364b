"""A matrix in panels, written as a general store."""

import dataclasses

import numpy as np

from oocpi.matrix.bounds import EMPTY
from oocpi.matrix.matrix import Matrix
from oocpi.matrix.panels import PackedPanel
from oocpi.storage.files import allocate
from oocpi.storage.panels import PanelWriter
from oocpi.storage.store import Store
from oocpi.storage.streams import chunk_size
from oocpi.storage.writer import StoreWriter

from ..sources import Request

# A store keeps the name of its source's variable among its notes, after this.
_VARIABLE = "converted from the variable "
_BIPARTITE = "the rows and the columns are two sets of nodes"


def write_general(matrix: Matrix, request: Request, store: StoreWriter) -> None:
    reader, dtype = matrix.blocks, "uint8"
    done, size = np.cumsum(reader.sizes(True)), int(reader.sizes(True).max())
    request.require(3 * size + reader.scratch + request.held + matrix.held_bytes, "to write one block of the store")
    buffer = allocate(max(size, int(reader.footprints(True).max())))
    writer = PanelWriter(store.builder, chunk_size(int(done[-1]), request.memory // 24))
    for index in range(len(done)):
        block = reader.read(index, True, buffer)
        panel, nonnegative = block.panel, True
        largest = matrix.largest_entry(block)
        if not isinstance(panel, PackedPanel):
            dtype, nonnegative = panel.values.dtype.name, bool(panel.values.min(initial=0) >= 0)
        store.record(dataclasses.replace(EMPTY, nonnegative=nonnegative, largest_entry=largest), writer.write(panel))
        request.progress("writing", int(done[index]), int(done[-1]))
    tables = {"bounds": reader.bounds, "tiles": writer.finish()}
    if matrix.column_labels is not None:
        tables["column_labels"] = matrix.column_labels.data
    labels, notes = matrix.labels, request.notes
    if variable := request.description.variable:
        notes = [*notes, _VARIABLE + variable]
    if request.description.is_bipartite:
        notes = [*notes, _BIPARTITE]
    if pedigree := matrix.pedigree:
        labels, notes = pedigree.individuals, [*notes, *pedigree.notes()]
        tables |= {"families": pedigree.families.data, "founders": pedigree.founders.view(np.uint8)}
        tables |= {"alleles": pedigree.alleles.data, "autosomal": pedigree.autosomal.view(np.uint8)}
        for warning in pedigree.warnings():
            request.warn(warning)
    store.layout = "columns" if matrix.major_axis else "rows"
    entries = int(tables["tiles"][:, 0].sum())
    store.finish(matrix.kind, dtype, entries, 0, tables, labels, notes, matrix.shape)


def describe_origin(store: Store, request: Request) -> None:
    """Name the variable that a store was converted from, if it says, and whether it is a bipartite graph."""
    request.description.is_bipartite = _BIPARTITE in store.manifest.notes
    for note in store.manifest.notes:
        if note.startswith(_VARIABLE):
            request.description.variable, request.description.is_store = note.removeprefix(_VARIABLE), True
