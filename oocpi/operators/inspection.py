"""What a solver may learn of a block without multiplying by it."""

import numpy as np

from ..core.arrays import Floats
from ..matrix.blocks import Block, DensePiece, Piece, QuantisedPiece, SparsePiece
from .protocols import Scale


def fill_diagonal(block: Block, diagonal: Floats) -> None:
    """Write the block's part of the matrix's diagonal, where it is not zero."""
    for piece in block.inner:
        copy_diagonal(piece, diagonal)
    for piece in () if block.inner else block.left:
        if isinstance(piece, QuantisedPiece):
            diagonal[block.start : block.stop] = piece.diagonal


def copy_diagonal(piece: Piece, diagonal: Floats) -> None:
    """The same for a piece that has no mirror image: a block's dense square, or its sparse diagonal."""
    if isinstance(piece, DensePiece):
        own = np.arange(*piece.rows) + piece.row_offset
        tiles, columns = np.divmod(own - piece.column_offset, piece.tiles.shape[2])
        diagonal[own] = piece.tiles[tiles, own - piece.row_offset, columns]
    elif isinstance(piece, SparsePiece):
        rows, _, values = piece.coordinates()
        diagonal[rows] = values


def rounding_sums(block: Block, scale: Scale) -> tuple[float, float]:
    """The largest rounding step in a block of a quantised copy, and the sum of the squared steps of all its entries."""
    (piece,) = block.left
    assert isinstance(piece, QuantisedPiece)
    steps = piece.scales * scale.before * scale.after
    return float(steps.max()), float(np.square(steps).sum()) * piece.codes.shape[2]
