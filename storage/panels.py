"""The panels of a general store, end to end in one array of bytes."""

import numpy as np

from oocpi.core.arrays import Array, Bytes, Integers
from oocpi.matrix.panels import DensePanel, PackedPanel, Panel, PanelBlock, sections, sparse_in

from .backends import Builder, Container
from .checksums import check_tile, checksum
from .manifest import Manifest
from .streams import StreamReader, StreamWriter, padded_bytes


class PanelWriter:
    """Takes panels in order. Each row of the table is a panel's entries, size in bytes and checksum."""

    def __init__(self, builder: Builder, chunk: int) -> None:
        self._stream = StreamWriter(builder, "entries", chunk)
        self._rows: list[tuple[int, int, int]] = []

    def write(self, panel: Panel) -> int:
        """Returns the bytes written."""
        data = padded_bytes(sections(panel))
        self._stream.write(data)
        entries = len(panel.codes) * panel.width if isinstance(panel, PackedPanel) else panel.values.size
        self._rows.append((entries, len(data), checksum(data)))
        return len(data)

    def finish(self) -> Array:
        self._stream.flush()
        return np.array(self._rows, np.uint64)


class PanelReader:
    def __init__(self, container: Container, manifest: Manifest, bounds: Integers, table: Array) -> None:
        self.bounds, self._table, self._manifest = bounds, table, manifest
        self._offsets = np.append(0, np.cumsum(table[:, 1].astype(np.int64)))
        self._stream = StreamReader(container, "entries", int(self._offsets[-1]))
        self.scratch = self._stream.scratch

    def sizes(self, whole: bool) -> Integers:
        return np.diff(self._offsets)

    def read(self, index: int, whole: bool, buffer: Bytes) -> PanelBlock:
        manifest, (entries, _, expected) = self._manifest, self._table[index].tolist()
        data = self._stream.read(int(self._offsets[index]), int(self._offsets[index + 1]), buffer)
        check_tile(data, expected, 0)
        height, dtype = int(self.bounds[index + 1] - self.bounds[index]), np.dtype(manifest.dtype)
        width = manifest.rows if manifest.layout == "columns" else manifest.shape[1]
        panel: Panel
        if manifest.kind == "sparse":
            panel = sparse_in(data, height, entries, dtype, width)
        elif manifest.kind == "dense":
            panel = DensePanel(data[: entries * dtype.itemsize].view(dtype).reshape(height, width))
        else:
            panel = PackedPanel(data[: height * ((width + 3) // 4)].reshape(height, -1), width)
        return PanelBlock.at(self.bounds, index, panel)
