"""A general store's matrix, written back as an ordinary file."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from oocpi.core.arrays import Array, raw_bytes
from oocpi.core.errors import InputError
from oocpi.core.events import Listener, Progress
from oocpi.core.sizes import MIB
from oocpi.matrix.panels import DensePanel, PackedPanel, SparsePanel
from oocpi.storage.files import allocate
from oocpi.storage.store import Store

from .writing import write_entries


def stored_panels(store: Store, listener: Listener) -> Iterator[tuple[int, DensePanel | SparsePanel]]:
    """Each panel of a general store, with the number of its first line."""
    buffer, done = allocate(int(store.matrix.footprints(True).max())), np.cumsum(store.matrix.sizes(True))
    for index in range(len(done)):
        block = store.matrix.read(index, True, buffer)
        if isinstance(block.panel, PackedPanel):
            raise InputError(f"{store.path} holds genotypes, which only svd, pca and project read; use its .bed file")
        yield block.start, block.panel
        listener(Progress("exporting", int(done[index]), int(done[-1])))


def export_general(store: Store, file: IO[bytes], kind: str, listener: Listener) -> None:
    from scipy.sparse import coo_array

    manifest, by_columns = store.manifest, store.manifest.layout == "columns"
    if kind == ".npy":
        header = {"descr": np.dtype(manifest.dtype).str, "fortran_order": by_columns, "shape": manifest.shape}
        np.lib.format.write_array_header_1_0(file, header)
    else:
        counts = (*manifest.shape, manifest.entries)
        file.write(b"%%%%MatrixMarket matrix coordinate real general\n%d %d %d\n" % counts)
    for start, panel in stored_panels(store, listener):
        if kind == ".npy":
            for lines in _filled_in(panel):
                file.write(raw_bytes(lines).data)
            continue
        if isinstance(panel, DensePanel):
            lines, places = np.indices(panel.values.shape).reshape(2, -1)
        else:
            lines, places = np.repeat(np.arange(len(panel.pointers) - 1), np.diff(panel.pointers)), panel.indices
        coordinates = (places, lines + start) if by_columns else (lines + start, places)
        write_entries(file, coo_array((panel.values.ravel().astype(np.float64), coordinates), shape=manifest.shape))


def _filled_in(panel: DensePanel | SparsePanel) -> Iterator[Array]:
    if isinstance(panel, DensePanel):
        yield panel.values
        return
    matrix, step = panel.to_scipy(), max(1, MIB // panel.width)
    for first in range(0, matrix.shape[0], step):
        yield matrix[first : first + step].toarray()
