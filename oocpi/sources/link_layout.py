"""Where a walk's blocks begin on a cluster. The controller settles it, so that every worker makes a block alike."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.arrays import Bytes, Integers, bytes_of, raw_bytes
from ..core.sizes import GIB, parse_size
from ..loaders.sources import Request
from ..matrix.matrix import COLUMNS, ROWS, Matrix
from ..matrix.panels import PanelBlock, SparsePanel
from ..operators.threads import Watch
from ..storage.files import allocate
from ..storage.staging import writing_to
from .links import grouped, most_entries, most_links, sparse_panels

# Where the panels allow it, even a small graph has this many blocks to share out.
_LEAST_BLOCKS = 32
_LINK = np.dtype([("source", np.uint32), ("target", np.uint32), ("weight", np.float64)])
# Bytes for each entry of a panel while it is made sparse and its entries are sorted.
_SORTING_BYTES = 72


@dataclass(frozen=True)
class LinkLayout:
    """Block i has the nodes from bounds[i] to bounds[i + 1], and at most entries[i] links.

    It is made of the matrix's panels from edges[i] to edges[i + 1]. There are no `edges` if the panels hold the links
    that arrive at a node rather than those that leave it.
    """

    bounds: Integers
    entries: Integers
    edges: Integers | None


@dataclass(frozen=True)
class RemoteLinks:
    """What the controller holds in place of `Links`. `noun` and `has_rates` are for the refusal of a negative entry."""

    matrix: Matrix
    layout: LinkLayout
    noun: str
    has_rates: bool

    @property
    def bounds(self) -> Integers:
        return self.layout.bounds

    @property
    def identity(self) -> str:
        return str(self.matrix.identity)

    @property
    def bytes_read(self) -> int:
        return int(self.matrix.blocks.sizes(True).sum()) if self.layout.edges is None else 0


def lay_out(matrix: Matrix, request: Request, worker_memory: int | str | None) -> LinkLayout:
    """A matrix that is cut by columns is read once, to count the links that leave each node."""
    is_by_columns = matrix.major_axis == COLUMNS and not matrix.is_hermitian
    if is_by_columns:
        request.require(matrix.held_bytes + bytes_of(4 * matrix.major_size) + _scan_bytes(matrix), "to count its links")
        bounds, entries = np.arange(matrix.major_size + 1), np.zeros(matrix.major_size, np.int64)
        for _, panel in _scan(matrix):
            np.add.at(entries, panel.indices, 1)
    else:
        bounds, entries = matrix.bounds, most_entries(matrix)
    most = most_links(parse_size(worker_memory) if worker_memory else 2 * GIB)
    edges = grouped(bounds, entries, min(most, -(-int(entries.sum()) // _LEAST_BLOCKS)))
    return LinkLayout(bounds[edges], np.add.reduceat(entries, edges[:-1]), None if is_by_columns else edges)


class GatheredRows:
    """A reader of some rows of a matrix that is cut by columns, with a panel for each block of the layout.

    A panel can be read once, after `gather` has put its entries in a file of `folder`.
    """

    def __init__(self, matrix: Matrix, layout: LinkLayout, folder: Path) -> None:
        self._columns, self._folder, self.bounds = matrix, folder, layout.bounds
        self._sizes = 12 * layout.entries
        self.scratch = 3 * _LINK.itemsize * int(layout.entries.max())
        self.gathering_bytes = _scan_bytes(matrix)

    def as_matrix(self) -> Matrix:
        return dataclasses.replace(
            self._columns,
            blocks=self,
            kind="sparse",
            dtype=np.dtype(np.float64),
            major_axis=ROWS,
            panel=lambda block: block,
            own_bounds=None,
        )

    def sizes(self, whole: bool) -> Integers:
        return self._sizes

    footprints = sizes

    def gather(self, indices: list[int], watch: Watch) -> None:
        """In one read of the whole matrix."""
        with writing_to(self._folder):
            for index in indices:
                self._path(index).write_bytes(b"")
            for block, panel in _scan(self._columns):
                watch(block.start, self._columns.major_size)
                rows = panel.indices.argsort(kind="stable")
                found = np.empty(len(rows), _LINK)
                found["source"], found["weight"] = panel.indices[rows], panel.values[rows]
                found["target"] = np.repeat(np.arange(block.start, block.stop), np.diff(panel.pointers))[rows]
                cuts = np.searchsorted(found["source"], self.bounds)
                for index in (index for index in indices if cuts[index] < cuts[index + 1]):
                    with open(self._path(index), "ab") as file:
                        file.write(raw_bytes(found[cuts[index] : cuts[index + 1]]).data)

    def read(self, index: int, whole: bool, buffer: Bytes) -> PanelBlock:
        from scipy.sparse import csr_array

        found, (start, stop) = np.fromfile(self._path(index), _LINK), self.bounds[index : index + 2].tolist()
        self._path(index).unlink()
        ends = (found["source"] - start, found["target"])
        rows = csr_array((found["weight"], ends), shape=(stop - start, int(self.bounds[-1])))
        return PanelBlock.at(self.bounds, index, SparsePanel.of(rows))

    def _path(self, index: int) -> Path:
        return self._folder / f"rows-{index}"


def _scan(matrix: Matrix) -> Iterator[tuple[PanelBlock, SparsePanel]]:
    return sparse_panels(matrix, range(len(matrix.bounds) - 1), allocate(int(matrix.blocks.footprints(True).max())))


def _scan_bytes(matrix: Matrix) -> int:
    reading = int(matrix.blocks.footprints(True).max()) + matrix.blocks.scratch + matrix.thread_bytes
    return reading + _SORTING_BYTES * int(most_entries(matrix).max())
