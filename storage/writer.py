"""A store being written."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

from oocpi.core.arrays import Array
from oocpi.core.sizes import MIB
from oocpi.matrix.bounds import EMPTY, SpectralBounds
from oocpi.matrix.labels import Labels

from .backends import Builder, backend_for_name
from .checksums import checksum
from .files import SETTLE_BYTES
from .manifest import GENERAL_VERSION, Manifest
from .remote import is_url

TABLE_CHUNK = 4 * MIB


def write_table(builder: Builder, name: str, table: Array) -> str:
    """Returns its checksum, as the manifest holds it."""
    row_bytes = table.itemsize * (table.shape[1] if table.ndim > 1 else 1)
    chunks = (max(1, min(len(table), TABLE_CHUNK // row_bytes)), *table.shape[1:])
    array = builder.create(name, table.shape, table.dtype, chunks)
    for first in range(0, len(table), chunks[0]):
        array[first : first + chunks[0]] = table[first : first + chunks[0]]
    return f"{checksum(table):016x}"


class StoreWriter:
    def __init__(self, path: str, layout: str) -> None:
        self.builder = backend_for_name("any.zarr" if is_url(path) else path).create_container(path)
        self.layout = layout
        self._spectral_bounds = EMPTY
        self._unsettled = 0

    def record(self, spectral_bounds: SpectralBounds, size: int) -> None:
        """Account for one block that has been written."""
        self._spectral_bounds = self._spectral_bounds.merge(spectral_bounds)
        self._unsettled += size
        if self._unsettled >= SETTLE_BYTES:
            self.builder.settle()
            self._unsettled = 0

    def finish(
        self,
        kind: str,
        dtype: str,
        entries: int,
        tile_width: int,
        tables: Mapping[str, Array],
        labels: Labels | None,
        notes: Sequence[str],
        general_shape: tuple[int, int] | None = None,
    ) -> None:
        """Write the tables and then the manifest."""
        tables = {**tables, "labels": labels.data} if labels is not None else tables
        sums = {name: write_table(self.builder, name, table) for name, table in tables.items()}
        rows = int(tables["bounds"][-1])
        manifest = Manifest(kind, rows, self.layout, dtype, entries, tile_width, self._spectral_bounds, sums, [*notes])
        if general_shape:
            rows, columns = general_shape
            manifest = dataclasses.replace(manifest, rows=rows, columns=columns, version=GENERAL_VERSION)
        else:
            manifest = manifest.with_tables(sums)
        self.builder.finish(manifest.to_json())
        self.builder.close()

    def abandon(self) -> None:
        # Closing flushes, which fails again on the full disk that may have brought us here.
        with contextlib.suppress(Exception):
            self.builder.close()
