"""The squares of distances, and what tells distances from other matrices as a product passes over them."""

import functools
import threading
from collections.abc import Iterator

import numpy as np

from ...core.arrays import Array
from ...core.compiled import vectorised
from ...core.sizes import ceil_div
from ...kernels.symmetric import apply_squared
from ...matrix.blocks import DensePiece, Piece, SparsePiece
from ...matrix.bounds import SpectralBounds
from ...matrix.views import Map


def _squared_bounds(spectral_bounds: SpectralBounds) -> SpectralBounds:
    """Of the matrix whose entries are the squares of these."""
    reach = spectral_bounds.largest_entry * max(spectral_bounds.highest, -spectral_bounds.lowest)
    return SpectralBounds(True, spectral_bounds.largest_entry * spectral_bounds.largest_entry, -reach, reach)


SQUARE = Map(functools.partial(np.square, dtype=np.float64), _squared_bounds, apply_squared)


@vectorised
def _count_nonzero(panel: Array, low: int, high: int) -> int:
    count = 0
    for row in range(len(panel)):
        entries = panel[row, low:high]
        for column in range(len(entries)):
            count += entries[column] != 0
    return count


def _panels(piece: DensePiece) -> Iterator[tuple[Array, int, int]]:
    """The piece's rows of each tile, with the range of columns that belongs to it."""
    width, (first, last) = piece.tiles.shape[2], piece.columns
    for tile in range(first // width, ceil_div(last, width)):
        yield piece.tiles[tile, slice(*piece.rows)], max(first - tile * width, 0), min(last - tile * width, width)


def _diagonal(piece: DensePiece | SparsePiece) -> Array:
    """Of a piece that has no mirror image: a block's dense square, or its sparse diagonal."""
    if isinstance(piece, SparsePiece):
        return piece.values
    rows = np.arange(*piece.rows)
    tiles, columns = np.divmod(rows + piece.row_offset - piece.column_offset, piece.tiles.shape[2])
    return piece.tiles[tiles, rows, columns]


class DistanceCensus:
    """Several threads may call `look`.

    `smallest` is sought only if some entry `is_negative`, and `nonzero` is exact only below half of the entries.
    """

    def __init__(self, rows: int, is_negative: bool) -> None:
        self._half, self._is_negative = rows * rows / 2, is_negative
        self.nonzero, self._lock = 0, threading.Lock()
        self.smallest = self.largest_diagonal = 0.0

    def look(self, piece: Piece, is_mirrored: bool) -> None:
        assert isinstance(piece, DensePiece | SparsePiece)
        if isinstance(piece, SparsePiece):
            nonzero, parts = len(piece.indices), [piece.values]
        else:
            nonzero = sum(_count_nonzero(*panel) for panel in _panels(piece)) if self.nonzero < self._half else 0
            parts = [panel[:, low:high] for panel, low, high in _panels(piece)]
        smallest = min(float(part.min()) for part in parts) if self._is_negative else 0.0
        diagonal = 0.0 if is_mirrored else float(_diagonal(piece).max())
        with self._lock:
            self.nonzero += nonzero * (1 + is_mirrored)
            self.smallest, self.largest_diagonal = min(self.smallest, smallest), max(self.largest_diagonal, diagonal)
