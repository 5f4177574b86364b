"""Sparse entries in any order, regrouped on disk into panels along the matrix's long side."""

import numpy as np

from oocpi.core.arrays import Bytes, Integers
from oocpi.core.sizes import ceil_div
from oocpi.matrix.panels import PanelBlock, SparsePanel, copied_to, sparse_size
from oocpi.storage.files import buffer_sizes
from oocpi.storage.staging import require_space

from ..arrays import batch_size
from ..panel_readers import bin_height, panel_bytes, sparse_bounds
from ..sources import Request, SparseSource

_RECORD = np.dtype([("major", "<u4"), ("minor", "<u4"), ("value", "<f8")])
# Bytes for each entry of a block while it is sorted, merged and written.
_SORTING = 80


class RegroupedPanelReader:
    """Reads the whole source when it is made. Each block is sorted when it is read, so read it once."""

    scratch = 0

    def __init__(self, source: SparseSource, request: Request) -> None:
        self._source, self._request = source, request
        self.by_columns, self.dtype = source.columns > source.rows, _RECORD["value"]
        major_size, self._width = max(source.rows, source.columns), min(source.rows, source.columns)
        self._unsorted, self._grouped = request.folder / "entries.spill", request.folder / "grouped.spill"
        step = bin_height(major_size, request.options.block_rows)
        before = np.append(0, np.cumsum(self._gather(step, ceil_div(major_size, step))))
        most = min(panel_bytes(request) // 12, request.memory // (2 * _SORTING))
        self.bounds, self._before = sparse_bounds(before, major_size, request.options.block_rows, most)
        self.entries, largest = int(before[-1]), int(np.diff(self._before).max())
        spilled = self.entries * _RECORD.itemsize
        request.require(largest * _SORTING + request.held, f"to sort a block of {largest:,} entries", spilled)
        require_space(request.folder, spilled)
        self._deal()

    def _gather(self, step: int, bins: int) -> Integers:
        """Write the entries as they come, and count those of each bin of the major axis."""
        counts = np.zeros(bins, np.int64)
        with open(self._unsorted, "wb") as file:
            for rows, columns, values in self._source.batches:
                records = np.empty(len(rows), _RECORD)
                records["major"], records["minor"] = (columns, rows) if self.by_columns else (rows, columns)
                records["value"] = 1.0 if values is None else values
                counts += np.bincount(records["major"] // step, minlength=bins)
                file.write(records.data)
        return counts

    def _deal(self) -> None:
        """Move each entry to its block's own region of one file."""
        ends, size = self._before[:-1].copy(), self.entries * _RECORD.itemsize
        with open(self._unsorted, "rb") as file, open(self._grouped, "wb") as grouped:
            while len(records := np.fromfile(file, _RECORD, batch_size(self._request))):
                blocks = np.searchsorted(self.bounds, records["major"], side="right") - 1
                # NumPy sorts narrow integers by radix.
                records = records.take(np.argsort(blocks.astype(np.min_scalar_type(len(ends))), kind="stable"))
                counts, first = np.bincount(blocks), 0
                for block in np.flatnonzero(counts):
                    grouped.seek(int(ends[block]) * _RECORD.itemsize)
                    grouped.write(records[first : first + counts[block]].data)
                    first, ends[block] = first + counts[block], ends[block] + counts[block]
                self._request.progress("grouping", file.tell(), size)
        self._unsorted.unlink()

    def sizes(self, whole: bool) -> Integers:
        return sparse_size(np.diff(self.bounds), np.diff(self._before), 8)

    def footprints(self, whole: bool) -> Integers:
        return buffer_sizes(self.sizes(whole))

    def read(self, index: int, whole: bool, buffer: Bytes) -> PanelBlock:
        from scipy.sparse import coo_array

        (start, stop), (first, last) = (map(int, edges[index : index + 2]) for edges in (self.bounds, self._before))
        records = np.fromfile(self._grouped, _RECORD, last - first, offset=first * _RECORD.itemsize)
        entries = (records["value"], (records["major"] - start, records["minor"]))
        panel = SparsePanel.of(coo_array(entries, shape=(stop - start, self._width)))
        if self._source.pattern:
            panel.values[:] = 1
        return PanelBlock.at(self.bounds, index, copied_to(buffer, panel))
