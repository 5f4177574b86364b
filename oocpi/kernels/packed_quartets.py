"""Kernels on packed genotypes for processors without AVX-512, which take four vectors for the price of one.

A *quartet* is four variants. A sample's four calls in it make a byte, its *key*, and a quartet has a table with a row
for each key and a column for each vector. Going forward, every sample adds its entries to its key's row, and the
products follow from the 256 sums. Going backward, the rows are filled first, and every sample takes its key's. Either
way, one addition of registers does the work of sixteen multiplications, and a missing call is a code like the others.
"""

import numpy as np

from ..core.arrays import Array, Bytes, Floats
from ..core.compiled import compiled, inner
from ..core.sizes import ceil_div
from .registers import add_scaled, added, aligned_zeros, load_four, store, zero_four

_VECTORS = 4
# Quartets that are taken together. Neighbouring samples often share a key, and would otherwise wait for each other.
_QUARTETS = 4
QUARTET_GROUP = 4 * _QUARTETS
# Rare variants have the same common key in every table. Rows whose addresses differ by a multiple of 4 KiB make the
# processor wait, which halves its speed, so some spare rows lie between the tables.
_TABLE = (256 + 20) * _VECTORS
# A key's low nibble stands for the first two variants, and its high nibble for the others. A table is built from, or
# summed into, *margins*: a row for each low nibble, and then one for each high nibble.
_HIGH_MARGIN = 16 * _VECTORS
# The bytes of a variant that are taken at a time. Their samples' entries stay near the second-level cache.
_TILE_BYTES = 3072


@inner
def _find_keys(data: Bytes, first: int, length: int, size: int, words: Array) -> None:
    """words[quartet, byte] = the keys of that byte's four samples, for `size` bytes of the variants from `first`."""
    for quartet in range(_QUARTETS):
        start, step = np.uint64(first + 4 * quartet * length), np.uint64(length)
        for byte in range(np.uint64(size)):
            at = start + byte
            word = data[at] | data[at + step] << 8 | data[at + step + step] << 16 | data[at + step + step + step] << 24
            # The word is 4 × 4 codes. Transposing its 2 × 2 blocks, and then swapping two of them, transposes it.
            swapped = (word ^ word >> 6) & 0x00CC00CC
            word ^= swapped | swapped << 6
            swapped = (word ^ word >> 12) & 0x0000F0F0
            words[quartet, byte] = word ^ (swapped | swapped << 12)


@inner
def _row(keys: Bytes, quartet: int, sample: int) -> np.int64:
    """The place in the tables of a sample's row. An unsigned index spares numba's test for a negative one."""
    return _TABLE * quartet + _VECTORS * np.int64(keys[quartet, np.uint64(sample)])


@inner
def _drain_table(tables: Floats, quartet: int, margins: Floats, values: Floats, t: Floats, first: int) -> None:
    """Add to the products of the four variants from `first` what their table holds, and empty it."""
    margins[:] = 0
    for high in range(16):
        total = zero_four()
        for low in range(16):
            at = _TABLE * quartet + _VECTORS * (16 * high + low)
            row = load_four(tables, at)
            total = added(total, row)
            store(margins, _VECTORS * low, added(load_four(margins, _VECTORS * low), row))
            store(tables, at, zero_four())
        store(margins, _HIGH_MARGIN + _VECTORS * high, total)
    for member in range(4):
        variant, margin, shift = first + member, _HIGH_MARGIN * (member >> 1), 2 * (member & 1)
        total = load_four(t, _VECTORS * variant)
        for nibble in range(16):
            sums = load_four(margins, margin + _VECTORS * nibble)
            total = add_scaled(total, values[variant, nibble >> shift & 3], sums)
        store(t, _VECTORS * variant, total)


@inner
def _fill_table(tables: Floats, quartet: int, margins: Floats, values: Floats, t: Floats, first: int) -> None:
    """A key's row is Σ values[variant, code] × t[variant], over the four variants from `first`."""
    for pair in range(2):
        variant = first + 2 * pair
        one, other = load_four(t, _VECTORS * variant), load_four(t, _VECTORS * (variant + 1))
        for nibble in range(16):
            total = add_scaled(zero_four(), values[variant, nibble & 3], one)
            total = add_scaled(total, values[variant + 1, nibble >> 2], other)
            store(margins, _HIGH_MARGIN * pair + _VECTORS * nibble, total)
    for high in range(16):
        shared = load_four(margins, _HIGH_MARGIN + _VECTORS * high)
        for low in range(16):
            at = _TABLE * quartet + _VECTORS * (16 * high + low)
            store(tables, at, added(shared, load_four(margins, _VECTORS * low)))


@compiled
def _forward(data: Bytes, length: int, values: Floats, x: Floats, t: Floats, tables: Floats, words: Array) -> None:
    """t[variant, vector] += values[variant, code] × x[sample, vector], for four vectors."""
    keys, margins, tile = words.view(np.uint8), np.empty(2 * _HIGH_MARGIN), words.shape[1]
    for left in range(0, length, tile):
        size = min(tile, length - left)
        for top in range(0, len(t), QUARTET_GROUP):
            _find_keys(data, top * length + left, length, size, words)
            for sample in range(4 * size):
                entries = load_four(x, _VECTORS * (4 * left + sample))
                for quartet in range(_QUARTETS):
                    at = _row(keys, quartet, sample)
                    store(tables, at, added(load_four(tables, at), entries))
            for quartet in range(_QUARTETS):
                _drain_table(tables, quartet, margins, values, t, top + 4 * quartet)


@compiled
def _backward(data: Bytes, length: int, values: Floats, t: Floats, y: Floats, tables: Floats, words: Array) -> None:
    """y[sample, vector] += values[variant, code] × t[variant, vector], for four vectors."""
    keys, margins, tile = words.view(np.uint8), np.empty(2 * _HIGH_MARGIN), words.shape[1]
    for left in range(0, length, tile):
        size = min(tile, length - left)
        for top in range(0, len(t), QUARTET_GROUP):
            _find_keys(data, top * length + left, length, size, words)
            for quartet in range(_QUARTETS):
                _fill_table(tables, quartet, margins, values, t, top + 4 * quartet)
            for sample in range(4 * size):
                at = _VECTORS * (4 * left + sample)
                total = load_four(y, at)
                for quartet in range(_QUARTETS):
                    total = added(total, load_four(tables, _row(keys, quartet, sample)))
                store(y, at, total)


def _work_space(length: int) -> tuple[Floats, Array]:
    """Empty tables, and room for a tile's keys. The tiles are even, since each pays for whole tables."""
    tile = ceil_div(length, ceil_div(length, _TILE_BYTES))
    return aligned_zeros(_QUARTETS * _TABLE), np.empty((_QUARTETS, tile), np.uint32)


class QuartetKernels:
    """See `PackedKernels`."""

    together = _VECTORS
    call_seconds = 1e-10

    def arranged(self, vector: Floats) -> Floats:
        return vector

    def restored(self, vector: Floats) -> Floats:
        return vector

    def forward(self, data: Bytes, length: int, values: Floats, x: Floats) -> Floats:
        t = np.zeros((len(x), len(values), _VECTORS))
        for entries, products in zip(x, t, strict=True):
            _forward(data, length, values, entries, products, *_work_space(length))
        return np.hstack(list(t))

    def backward(self, data: Bytes, length: int, values: Floats, t: Floats, y: Floats) -> None:
        for factors, sums in zip(np.hsplit(t, len(y)), y, strict=True):
            _backward(data, length, values, np.ascontiguousarray(factors), sums, *_work_space(length))
