"""The quantised copy of a dense matrix: its lower triangle in 8 bits, with the diagonal kept exact.

Rounding is random, up or down in proportion, so the errors have mean zero. Rounding to nearest could
erase many small entries that together carry the dominant eigenvalue.
"""

import functools

import numpy as np

from oocpi.core.arrays import Array, Bytes, Integers
from oocpi.core.compiled import vectorised
from oocpi.core.sizes import ceil_div, round_up
from oocpi.matrix.blocks import Block, QuantisedPiece

from ..backends import Builder, Container
from ..checksums import check_tile, checksum
from ..streams import StreamReader, StreamWriter, chunk_size

# A smaller matrix is solved in moments without one.
QUANTISED_MIN_ROWS = 256
# Entries that share a scale, at most. A row of them and its parts of two vectors stay in the L1 cache.
MAX_WIDTH = 1024
NOISE_OFFSETS = 2**16


def codes_shape(start: int, stop: int) -> tuple[int, int, int]:
    """Tiles, rows and width of the codes of a block."""
    tiles = ceil_div(stop, MAX_WIDTH)
    return tiles, stop - start, round_up(ceil_div(stop, tiles), 32)


def quantised_size(start: int, stop: int) -> int:
    tiles, height, width = codes_shape(start, stop)
    return height * (8 + tiles * (8 + width))


def quantised_sizes(bounds: Integers) -> Integers:
    return np.array(list(map(quantised_size, bounds[:-1].tolist(), bounds[1:].tolist())), np.int64)


def _piece(data: Bytes, start: int, stop: int) -> QuantisedPiece:
    tiles, height, width = codes_shape(start, stop)
    numbers = data[: 8 * height * (1 + tiles)].view(np.float64)
    codes = data[numbers.nbytes :].view(np.int8).reshape(tiles, height, width)
    return QuantisedPiece(start, numbers[:height], numbers[height:].reshape(tiles, height), codes)


def quantised_block(data: Bytes, start: int, stop: int) -> Block:
    return Block(start, stop, (_piece(data, start, stop),), ())


@functools.cache
def noise_table() -> Array:
    """Evenly spaced values in random order, so that the table has no bias of its own. It wraps round."""
    values = (np.random.default_rng(0).permutation(NOISE_OFFSETS) + 0.5) / NOISE_OFFSETS
    return np.resize(values, NOISE_OFFSETS + MAX_WIDTH)


@vectorised
def noise_offset(row: int, tile: int, tiles: int) -> int:
    """Where a row's tile begins in the table of noise. The factor is Knuth's, for multiplicative hashing."""
    return ((row * tiles + tile) * 2654435761 >> 13) % NOISE_OFFSETS


@vectorised
def _quantise(panel: Array, bits: Array, mask: int, start: int, noise: Array, scales: Array, codes: Array) -> None:
    tiles, height, width = codes.shape
    peak = np.zeros(1, bits.dtype)
    for local in range(height):
        row = start + local
        for tile in range(tiles):
            span = slice(min(tile * width, row), min((tile + 1) * width, row))
            values, patterns, out = panel[local, span], bits[local, span], codes[tile, local]
            # Magnitudes are ordered like their bit patterns, and an integer maximum is vectorised.
            largest = 0
            for column in range(len(patterns)):
                largest = max(largest, patterns[column] & mask)
            peak[0] = largest
            scale = peak.view(panel.dtype)[0] / 127.0
            # Below this the reciprocal would overflow; such entries are left out.
            scale = scale if scale > 1e-307 else 0.0
            scales[tile, local] = scale
            inverse = 1 / scale if scale else 0.0
            dither = noise[noise_offset(row, tile, tiles) :]
            for column in range(len(values)):
                out[column] = np.int32(np.floor(values[column] * inverse + dither[column]))
            out[len(values) :] = 0


def quantise(panel: Array, start: int, data: Bytes) -> QuantisedPiece:
    """Quantise the contiguous rows in `panel`, the first of which is row `start`, into `data`."""
    piece = _piece(data, start, start + len(panel))
    piece.diagonal[:] = panel.diagonal(start)
    bits = panel.view(f"i{panel.itemsize}")
    _quantise(panel, bits, int(np.iinfo(bits.dtype).max), start, noise_table(), piece.scales, piece.codes)
    return piece


class QuantisedWriter:
    def __init__(self, builder: Builder, bounds: Integers, largest_chunk: int) -> None:
        chunk = chunk_size(int(quantised_sizes(bounds).sum()), largest_chunk)
        self._stream = StreamWriter(builder, "sketch", chunk)
        self._checksums: list[int] = []

    def write(self, start: int, panel: Array) -> QuantisedPiece:
        data = np.empty(quantised_size(start, start + len(panel)), np.uint8)
        piece = quantise(panel, start, data)
        self._stream.write(data)
        self._checksums.append(checksum(data))
        return piece

    def finish(self) -> Array:
        self._stream.flush()
        return np.array(self._checksums, np.uint64)


class QuantisedReader:
    def __init__(self, container: Container, bounds: Integers, checksums: Array) -> None:
        self.bounds, self._checksums = bounds, checksums
        self._offsets = np.append(0, np.cumsum(quantised_sizes(bounds)))
        self._stream = StreamReader(container, "sketch", int(self._offsets[-1]))
        self.scratch = self._stream.scratch

    def sizes(self, whole: bool) -> Integers:
        return np.diff(self._offsets)

    def read(self, index: int, whole: bool, buffer: Bytes) -> Block:
        data = self._stream.read(int(self._offsets[index]), int(self._offsets[index + 1]), buffer)
        check_tile(data, self._checksums[index], 0)
        return quantised_block(data, int(self.bounds[index]), int(self.bounds[index + 1]))
