"""A block as the kernels see it, and the protocol of whatever supplies blocks."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from ..core.arrays import Array, Bytes, Floats, Integers

# A sweep can start on a block's first columns while this many earlier blocks are still in work.
MAX_THREADS = 8


@dataclass(frozen=True, slots=True)
class DensePiece:
    """The `rows` and `columns` ranges of M, where M[r, t * width + c] = tiles[t, r, c].

    M[r, c] is entry (row_offset + r, column_offset + c) of the matrix. With `transposed`, the block's
    own indices run along the columns of M.
    """

    tiles: Array
    rows: tuple[int, int]
    columns: tuple[int, int]
    row_offset: int
    column_offset: int
    transposed: bool = False

    @property
    def end(self) -> int:
        """One past the last matrix column that the piece covers."""
        return self.rows[1] if self.transposed else self.columns[1]


@dataclass(frozen=True, slots=True)
class SparsePiece:
    """Entries sorted by column, in cells of 65,536 columns.

    Cell i is (first column, one past its last entry). An index is column << 16 | row, counted from the
    cell's first column and from `row_offset`. One value stands for all entries.
    """

    row_offset: int
    cells: Array
    indices: Array
    values: Array

    @property
    def end(self) -> int:
        return int(self.cells[-1, 0]) + (int(self.indices[-1]) >> 16) + 1

    def coordinates(self) -> tuple[Integers, Integers, Array]:
        """Matrix rows, columns and values of the entries."""
        first_columns = np.repeat(self.cells[:, 0].astype(np.int64), np.diff(self.cells[:, 1], prepend=0))
        rows = (self.indices & 0xFFFF).astype(np.int64) + self.row_offset
        return rows, first_columns + (self.indices >> 16), np.broadcast_to(self.values, rows.shape)


@dataclass(frozen=True, slots=True)
class QuantisedPiece:
    """Rows from `row_offset` on, up to the diagonal: their exact `diagonal`, and to its left
    codes[t, r, c] × scales[t, r] in column t × width + c."""

    row_offset: int
    diagonal: Array
    scales: Array
    codes: Array

    @property
    def end(self) -> int:
        return self.row_offset + len(self.diagonal)


@dataclass(frozen=True, slots=True)
class LevelPiece:
    """codes[n] is the finer level n + 1 of rows that stop at `end`. A product needs their `quantised` too."""

    end: int
    codes: Array
    quantised: QuantisedPiece | None = None


Piece = DensePiece | SparsePiece | QuantisedPiece | LevelPiece
# Adds a piece's product with x to y if the first flag is set, and that of its mirror image if the second is.
Kernel = Callable[[Piece, Floats, Floats, bool, bool], None]


@dataclass(frozen=True, slots=True)
class Block:
    """Rows `start` to `stop` of the matrix.

    `left` and `right` lie on either side of the square on the diagonal; `right` is empty when only the
    triangle was read. The square itself is `inner` plus `folded` plus the mirror image of `folded`.
    """

    start: int
    stop: int
    left: tuple[Piece, ...]
    inner: tuple[Piece, ...]
    folded: tuple[Piece, ...] = ()
    right: tuple[Piece, ...] = ()


def dense_block(tiles: Array, start: int, stop: int, end: int, transposed: bool = False) -> Block:
    """The block whose matrix columns up to `end` are held in `tiles`."""

    def pieces(*edges: int) -> tuple[Piece, ...]:
        own = (0, stop - start)
        return tuple(
            DensePiece(tiles, span, own, 0, start, True) if transposed else DensePiece(tiles, own, span, start, 0)
            for span in pairwise(edges)
            if span[0] < span[1]
        )

    settled = max(0, start - MAX_THREADS * (stop - start)) // 64 * 64
    return Block(start, stop, pieces(0, settled, start), pieces(start, stop), (), pieces(stop, end))


class BlockSizes(Protocol):
    """What it takes to read each block of a matrix."""

    @property
    def bounds(self) -> Integers:
        """Block i is rows bounds[i] to bounds[i + 1]."""

    @property
    def scratch(self) -> int:
        """Bytes that one read takes beside its buffer."""

    def sizes(self, whole: bool) -> Integers:
        """Bytes of each block, whole or only its triangle part."""

    def footprints(self, whole: bool) -> Integers:
        """The size of buffer that each block needs."""


class BlockReader(BlockSizes, Protocol):
    """Supplies checked blocks. `read` may be called from several threads at once."""

    def read(self, index: int, whole: bool, buffer: Bytes) -> Any:
        """Read a `Block` or a `PanelBlock` into `buffer`. The result is valid until the buffer is reused."""
