"""What a solver may learn of a block without multiplying by it."""

import numpy as np

from ..storage.blocks import Block, DensePiece, SketchPiece, SparsePiece
from ..storage.common.arrays import Floats
from .protocols import Scale


def fill_diagonal(block: Block, diagonal: Floats) -> None:
    """Write the block's part of the matrix's diagonal, where it is not zero."""
    own = np.arange(block.start, block.stop)
    for piece in block.inner or block.left:
        if isinstance(piece, DensePiece):
            tiles, columns = np.divmod(own - piece.column_offset, piece.tiles.shape[2])
            diagonal[own] = piece.tiles[tiles, own - piece.row_offset, columns]
        elif isinstance(piece, SketchPiece):
            diagonal[own] = piece.diagonal
        elif isinstance(piece, SparsePiece) and block.inner:
            rows, _, values = piece.coordinates()
            diagonal[rows] = values


def rounding_sums(block: Block, scale: Scale) -> tuple[float, float]:
    """The largest rounding step in a block of a sketch, and the sum of the squared steps of all its entries."""
    (piece,) = block.left
    assert isinstance(piece, SketchPiece)
    steps = piece.scales * scale.before * scale.after
    return float(steps.max()), float(np.square(steps).sum()) * piece.codes.shape[2]
