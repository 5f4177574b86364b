"""The finer levels of a dense matrix: what its quantised copy leaves out, in further codes of 8 bits each.

The levels share the copy's scales. An entry is about scale × Σ codeₙ / DIVISORS[n], where code₀ is the copy's.
"""

import numpy as np

from oocpi.core.arrays import Array, Bytes, Integers
from oocpi.core.compiled import vectorised
from oocpi.matrix.blocks import Block, LevelPiece, QuantisedPiece

from ..backends import Builder, Container
from ..checksums import Damage, checksum
from ..streams import StreamReader, StreamWriter, chunk_size
from .copy import NOISE_OFFSETS, codes_shape, noise_offset, noise_table

# The quantised copy and the first level are rounded at random, which leaves up to a step either way, and 127 finer
# steps span that. The check for missed eigenvalues may use these two, and needs errors of mean zero. The others are
# rounded to nearest, which leaves half a step.
RATIOS = (127, 127, 254)
DIVISORS = (1, 127, 127 * 127, 127 * 127 * 254)
RANDOM_LEVELS = 1


def stored_levels(dtype: np.dtype[np.floating]) -> int:
    """Three reach a residual of 1e-8. A third level of float32 would make a read as long as the exact one."""
    return 3 if dtype.itemsize == 8 else 2


def level_sizes(bounds: Integers) -> Integers:
    """Bytes of one level of each block."""
    return np.array([np.prod(shape) for shape in map(codes_shape, bounds[:-1].tolist(), bounds[1:].tolist())], np.int64)


def level_codes(data: Bytes, start: int, stop: int) -> Array:
    return data.view(np.int8).reshape(-1, *codes_shape(start, stop))


def level_block(data: Bytes, start: int, stop: int) -> Block:
    return Block(start, stop, (LevelPiece(stop, level_codes(data, start, stop)),), ())


@vectorised
def _refine(panel: Array, start: int, noise: Array, scales: Array, coarse: Array, levels: Array) -> None:
    tiles, height, width = coarse.shape
    # One loop makes all three levels, and those that are not wanted go here.
    unwanted = np.empty((2, width), np.int8)
    for local in range(height):
        row = start + local
        for tile in range(tiles):
            values, codes = panel[local, min(tile * width, row) : min((tile + 1) * width, row)], coarse[tile, local]
            inverse = 1 / scales[tile, local] if scales[tile, local] else 0.0
            # Half the table away from the quantised copy's own noise, so that the two roundings are independent.
            dither = noise[(noise_offset(row, tile, tiles) + NOISE_OFFSETS // 2) % NOISE_OFFSETS :]
            first = levels[0, tile, local]
            second = levels[1, tile, local] if len(levels) > 1 else unwanted[0]
            third = levels[2, tile, local] if len(levels) > 2 else unwanted[1]
            for column in range(len(values)):
                steps = (values[column] * inverse - codes[column]) * RATIOS[0]
                code = np.floor(steps + dither[column])
                first[column], steps = np.int32(code), (steps - code) * RATIOS[1]
                code = np.rint(steps)
                second[column], third[column] = np.int32(code), np.int32(np.rint((steps - code) * RATIOS[2]))
            for column in range(len(values), width):
                first[column] = second[column] = third[column] = 0


def refine(panel: Array, quantised: QuantisedPiece, data: Bytes) -> None:
    """Fill `data` with levels of the contiguous rows in `panel`, whose quantised copy is given."""
    levels = level_codes(data, quantised.row_offset, quantised.end)
    _refine(panel, quantised.row_offset, noise_table(), quantised.scales, quantised.codes, levels)


class LevelWriter:
    def __init__(self, builder: Builder, bounds: Integers, count: int, largest_chunk: int) -> None:
        sizes = level_sizes(bounds)
        self._stream = StreamWriter(builder, "layers", chunk_size(count * int(sizes.sum()), largest_chunk))
        self._count, self._buffer = count, np.empty(count * sizes.max(), np.uint8)
        self._checksums: list[list[int]] = []

    def write(self, panel: Array, quantised: QuantisedPiece) -> None:
        data = self._buffer[: self._count * quantised.codes.size]
        refine(panel, quantised, data)
        self._stream.write(data)
        self._checksums.append([checksum(level) for level in np.split(data, self._count)])

    def finish(self) -> Array:
        self._stream.flush()
        return np.array(self._checksums, np.uint64)


class LevelReader:
    """Reads the first `count` levels of a block, which lie end to end."""

    def __init__(self, stream: StreamReader, bounds: Integers, sizes: Integers, checksums: Array, count: int) -> None:
        self.bounds, self.scratch = bounds, stream.scratch
        self._stream, self._checksums, self._sizes = stream, checksums[:, :count], count * sizes
        self._offsets = checksums.shape[1] * (np.cumsum(sizes) - sizes)

    def sizes(self, whole: bool) -> Integers:
        return self._sizes

    def read(self, index: int, whole: bool, buffer: Bytes) -> Block:
        offset, checksums = int(self._offsets[index]), self._checksums[index]
        data = self._stream.read(offset, offset + int(self._sizes[index]), buffer)
        for number, (level, expected) in enumerate(zip(data.reshape(len(checksums), -1), checksums, strict=True)):
            if checksum(level) != expected:
                raise Damage(f"level {number + 1} does not match its checksum")
        return level_block(data, int(self.bounds[index]), int(self.bounds[index + 1]))


def level_readers(container: Container, bounds: Integers, checksums: Array) -> list[LevelReader]:
    """One for the first level, one for the first two, and so on."""
    sizes, stored = level_sizes(bounds), checksums.shape[1]
    stream = StreamReader(container, "layers", stored * int(sizes.sum()))
    return [LevelReader(stream, bounds, sizes, checksums, count + 1) for count in range(min(stored, len(RATIOS)))]
