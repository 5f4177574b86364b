"""Dense matrices: an ordinary N×N array whose chunks are the tiles."""

import math
from dataclasses import dataclass

import numpy as np

from oocpi.core.arrays import Array, Bytes, Floats, Integers
from oocpi.core.compiled import vectorised
from oocpi.core.sizes import KIB, MIB, ceil_div, round_up
from oocpi.matrix.blocks import Block, DensePiece, dense_block
from oocpi.matrix.bounds import SpectralBounds

from .backends import Builder, Container, ShardWriter
from .checksums import Damage, check_tile, checksum
from .files import PAGE, Extent, allocate, merge_extents, read_extents
from .manifest import Manifest

# With this many blocks, a fraction of them can be drawn in steps of under 2%.
MIN_BLOCKS = 64


def block_height(rows: int, itemsize: int, block_bytes: int) -> int:
    """Rows in a block of at most `block_bytes`; a multiple of 8, which the kernels like, where it can be."""
    height = max(1, min(rows // MIN_BLOCKS, block_bytes // (rows * itemsize)))
    return height // 8 * 8 if height >= 16 else height


def even_bounds(rows: int, height: int) -> Integers:
    return np.append(np.arange(0, rows, height, dtype=np.int64), rows)


@dataclass(frozen=True)
class Grid:
    """How a dense matrix is cut: blocks of `height` rows (or columns) in tiles `width` long."""

    rows: int
    height: int
    width: int
    dtype: np.dtype[np.floating]
    transposed: bool

    @classmethod
    def choose(cls, rows: int, height: int, dtype: np.dtype[np.floating], layout: str) -> "Grid":
        # A triangle read overshoots the diagonal by half a tile on average, so tiles are narrow;
        # each costs the libraries a fixed time to write, so small matrices get fewer.
        strip = height * dtype.itemsize
        if strip * rows >= 2 * MIB:
            # Tiles of whole pages follow one another in an HDF5 file without gaps, and can be read directly.
            width = round_up(min(rows // 32, max(1, MIB // strip)), max(128, PAGE // math.gcd(strip, PAGE)))
        else:
            width = round_up(max(rows // 16, KIB // strip, 1), 16)
        return cls(rows, height, min(width, rows), dtype, layout == "columns")

    @property
    def bounds(self) -> Integers:
        return even_bounds(self.rows, self.height)

    @property
    def tile_shape(self) -> tuple[int, int]:
        return (self.width, self.height) if self.transposed else (self.height, self.width)

    @property
    def tile_bytes(self) -> int:
        return self.height * self.width * self.dtype.itemsize

    def cut(self, block: int, tile: int) -> tuple[slice, slice]:
        """The part of the stored array that a tile covers."""
        own = slice(block * self.height, min((block + 1) * self.height, self.rows))
        other = slice(tile * self.width, min((tile + 1) * self.width, self.rows))
        return (other, own) if self.transposed else (own, other)


def pad_into(tile: Array, values: Array) -> None:
    if values.shape != tile.shape:
        tile[:] = 0
    tile[: values.shape[0], : values.shape[1]] = values


@vectorised
def _measure_rows(panel: Array, bits: Array, rows: int, mask: int, peaks: Array, sums: Floats) -> bool:
    negatives = 0
    for row in range(len(panel)):
        values, patterns, peak, total = panel[row], bits[row], 0, 0.0
        # Magnitudes are ordered like their bit patterns, with NaN above all, and an integer maximum is vectorised.
        for column in range(rows):
            peak = max(peak, patterns[column] & mask)
            total += abs(values[column])
            negatives += values[column] < 0
        peaks[row], sums[row] = peak, total
    return negatives > 0


def panel_bounds(panel: Array, start: int, rows: int) -> tuple[SpectralBounds, Floats]:
    """The bounds of the contiguous rows from row `start` on, and the largest magnitude in each.

    Columns past the matrix's `rows` are padding.
    """
    bits = panel.view(f"i{panel.itemsize}")
    patterns, sums = np.empty(len(panel), bits.dtype), np.empty(len(panel))
    negative = _measure_rows(panel, bits, rows, int(np.iinfo(bits.dtype).max), patterns, sums)
    with np.errstate(invalid="ignore"):
        peaks, diagonal = (array.astype(np.float64) for array in (patterns.view(panel.dtype), panel.diagonal(start)))
        return SpectralBounds.of_rows(-negative * peaks.max(), peaks.max(), diagonal, sums - np.abs(diagonal)), peaks


class DenseWriter:
    """Takes the blocks of an exactly symmetric matrix in order."""

    def __init__(self, builder: Builder, grid: Grid) -> None:
        self.grid, self._builder = grid, builder
        self._write_shard: ShardWriter | None = None
        shape = (grid.rows, grid.rows)
        self._array = builder.create("matrix", shape, grid.dtype, grid.tile_shape, 1 - grid.transposed)
        self.checksums = np.zeros((len(grid.bounds) - 1, ceil_div(grid.rows, grid.width)), np.uint64)
        # For one tile at a time, or for all of a block's where they are written as a shard.
        self._buffer = allocate(grid.tile_bytes)

    def write(self, index: int, panel: Array) -> None:
        grid = self.grid
        tiles = self._buffer.view(grid.dtype).reshape(-1, *grid.tile_shape)
        for number in range(self.checksums.shape[1]):
            tile, values = tiles[number % len(tiles)], panel[:, number * grid.width : (number + 1) * grid.width]
            pad_into(tile, values.T if grid.transposed else values)
            self.checksums[index, number] = checksum(tile)
        if self._write_shard:
            return self._write_shard((0, index) if grid.transposed else (index, 0), self._buffer)
        own = slice(index * grid.height, index * grid.height + len(panel))
        if grid.transposed:
            self._array[:, own] = panel.T
        else:
            self._array[own, :] = panel
        if index == 0 and (writer := self._builder.shard_writer("matrix")):
            self._write_shard, self._buffer = writer, allocate(self.checksums.shape[1] * grid.tile_bytes)


class DenseReader:
    def __init__(self, container: Container, manifest: Manifest, bounds: Integers, checksums: Array) -> None:
        self.bounds = bounds
        dtype, transposed = np.dtype(manifest.dtype), manifest.layout == "columns"
        self.grid = grid = Grid(manifest.rows, int(bounds[1]), manifest.tile_width, dtype, transposed)
        self._checksums = checksums
        self._array = array = container.array("matrix")
        if array.shape != (grid.rows, grid.rows) or array.dtype.name != grid.dtype.name:
            raise Damage("the array 'matrix' does not have the shape and type that the manifest gives")
        self._locate = container.locator("matrix") if array.chunks == grid.tile_shape else None
        chunk_bytes = int(np.prod(array.chunks or 0)) * grid.dtype.itemsize
        self.scratch = 0 if self._locate else 3 * max(grid.tile_bytes, chunk_bytes)
        self._extents: dict[tuple[int, int], list[Extent]] = {}

    def sizes(self, whole: bool) -> Integers:
        ends = np.full_like(self.bounds[1:], self.grid.rows) if whole else self.bounds[1:]
        return -(-ends // self.grid.width) * self.grid.tile_bytes

    def read(self, index: int, whole: bool, buffer: Bytes) -> Block:
        grid = self.grid
        start, stop = map(int, self.bounds[index : index + 2])
        end = grid.rows if whole else stop
        tiles = self._read_tiles(index, ceil_div(end, grid.width), buffer)
        for number, tile in enumerate(tiles):
            check_tile(tile, self._checksums[index, number], number)
        if grid.transposed:
            tiles = tiles.reshape(1, -1, grid.height)
        return dense_block(tiles, start, stop, end, grid.transposed)

    def _read_tiles(self, index: int, count: int, buffer: Bytes) -> Array:
        grid = self.grid
        if self._locate is None:
            tiles = buffer[: count * grid.tile_bytes].view(grid.dtype).reshape(count, *grid.tile_shape)
            for number, tile in enumerate(tiles):
                pad_into(tile, self._array[grid.cut(index, number)])
            return tiles
        if (index, count) not in self._extents:
            positions = ((tile, index) if grid.transposed else (index, tile) for tile in range(count))
            self._extents[index, count] = merge_extents(map(self._locate, positions))
        data = read_extents(self._extents[index, count], buffer)
        return data.view(grid.dtype).reshape(count, *grid.tile_shape)


def panel_of(block: Block, rows: int) -> Array:
    """The rows of a dense block, as far as they were read, as an ordinary two-dimensional array."""
    piece = block.inner[0]
    assert isinstance(piece, DensePiece)
    panel = piece.tiles[0].T if piece.transposed else np.hstack(list(piece.tiles))
    return panel[: block.stop - block.start, :rows]
