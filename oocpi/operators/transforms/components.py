"""The connected components of a graph, found from its pieces as a product passes over them."""

import threading

import numpy as np

from ...core.arrays import Array
from ...core.compiled import compiled
from ...matrix.blocks import DensePiece, Piece, SparsePiece


@compiled
def _join(parents: Array, first: int, second: int) -> None:
    """Rem's union with splicing. A node's parent is never after it, so a root is its tree's first node."""
    while parents[first] != parents[second]:
        if parents[first] < parents[second]:
            first, second = second, first
        above = int(parents[first])
        parents[first] = parents[second]
        if above == first:
            return
        first = above


@compiled
def _link_dense(
    parents: Array, tiles: Array, rows: tuple[int, int], columns: tuple[int, int], row_offset: int, column_offset: int
) -> None:
    width = tiles.shape[2]
    for tile in range(columns[0] // width, (columns[1] + width - 1) // width):
        low, high = max(columns[0] - tile * width, 0), min(columns[1] - tile * width, width)
        at = column_offset + tile * width + low
        others = parents[at : at + high - low]
        for row in range(rows[0], rows[1]):
            entries, node = tiles[tile, row, low:high], row_offset + row
            # Most runs join nothing new, which this loop shows at the speed of memory.
            parent, new = parents[node], 0
            for column in range(len(entries)):
                new += (entries[column] != 0) & (others[column] != parent)
            for column in range(len(entries) if new else 0):
                if entries[column] != 0:
                    _join(parents, node, at + column)


@compiled
def _link_sparse(parents: Array, cells: Array, indices: Array, values: Array, row_offset: int) -> None:
    step, first = np.int64(len(values) > 1), 0
    for cell in range(len(cells)):
        for entry in range(first, np.int64(cells[cell, 1])):
            index = np.int64(indices[entry])
            row, column = row_offset + (index & 0xFFFF), np.int64(cells[cell, 0]) + (index >> 16)
            if parents[np.uint64(row)] != parents[np.uint64(column)] and values[entry * step] != 0:
                _join(parents, int(row), int(column))
        first = int(cells[cell, 1])


@compiled
def _link_lines(parents: Array, start: int, pointers: Array, targets: Array) -> None:
    for line in range(len(pointers) - 1):
        for target in targets[pointers[line] : pointers[line + 1]]:
            _join(parents, start + line, np.int64(target))  # type: ignore[arg-type]


@compiled
def _number(parents: Array) -> None:
    count = 0
    for node in range(len(parents)):
        if parents[node] == node:
            parents[node] = count
            count += 1
        else:
            parents[node] = parents[parents[node]]


class Forest:
    """Nodes that are joined so far. Several threads may call `link`."""

    def __init__(self, rows: int) -> None:
        self._parents = np.arange(rows, dtype=np.uint32)
        self._lock = threading.Lock()

    def link(self, piece: Piece, is_mirrored: bool) -> None:
        with self._lock:
            if isinstance(piece, DensePiece):
                _link_dense(
                    self._parents, piece.tiles, piece.rows, piece.columns, piece.row_offset, piece.column_offset
                )
            elif isinstance(piece, SparsePiece):
                _link_sparse(self._parents, piece.cells, piece.indices, piece.values, piece.row_offset)

    def link_lines(self, start: int, pointers: Array, targets: Array) -> None:
        """Join each node from `start` on to its own run of `targets`."""
        with self._lock:
            _link_lines(self._parents, start, pointers, targets)

    def components(self) -> Array:
        """Each node's component, numbered in the order of their first nodes. This uses the forest up."""
        _number(self._parents)
        return self._parents
