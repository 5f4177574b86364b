"""Products with genotypes that stay packed, four calls to a byte.

A byte selects one of a few sums of four terms, so each is tabulated once and then costs a single addition of
`SLOTS` vectors. Z x tabulates four samples, and Zᵀ t four variants, whose bytes are transposed to match.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ...storage.common.arrays import Array, Bytes, Floats
from ...storage.common.compiled import compiled
from ...storage.common.sizes import ceil_div, round_up
from ...storage.general.panels import DOSAGES, PackedPanel
from .simd import SLOTS, aligned_zeros, load_word, sum_rows

# The low bit of each of a word's 32 codes.
_LOW = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)
# Variants, and bytes of each, in a tile. Its sums stay in the second-level cache while the tables stay in the first.
_TILE_VARIANTS, _TILE_BYTES = 2048, 1280


@compiled
def _word(data: Bytes, at: int, end: int) -> np.uint64:
    """32 codes from byte `at` on. Those past `end` are 3, which is no copy of the allele and so adds nothing."""
    if at + 8 <= end:
        return load_word(data, at)
    word = ~np.uint64(0)
    for place in range(end - 1, at - 1, -1):
        word = word << np.uint64(8) | np.uint64(data[place])
    return word


@compiled
def _ones(bits: np.uint64) -> np.uint64:
    """The bits set in a word that has them only at even places."""
    pairs = np.uint64(0x3333333333333333)
    bits = (bits & pairs) + (bits >> np.uint64(2) & pairs)
    bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return bits * np.uint64(0x0101010101010101) >> np.uint64(56)


@compiled
def _count(data: Bytes, length: int, mask: Array, counts: Floats) -> None:
    """For each variant, the samples in `mask` that have 0, 1 and 2 copies."""
    for variant in range(len(counts)):
        start, none, one, two = variant * length, np.uint64(0), np.uint64(0), np.uint64(0)
        for place in range(len(mask)):
            word = _word(data, start + 8 * place, start + length)
            high = word >> _ONE
            none += _ones(word & high & mask[place])
            one += _ones(~word & high & mask[place])
            two += _ones(~word & ~high & mask[place])
        counts[variant, 0], counts[variant, 1], counts[variant, 2] = none, one, two


def sample_mask(chosen: Array) -> Array:
    """Words with the low bit of each chosen sample's code set."""
    bits = np.zeros((round_up(len(chosen), 32), 2), bool)
    bits[: len(chosen), 0] = chosen
    return np.packbits(bits.ravel(), bitorder="little").view(np.uint64)


def count_dosages(panel: PackedPanel, mask: Array) -> Floats:
    counts = np.empty((len(panel.codes), 3))
    _count(panel.codes.reshape(-1), panel.codes.shape[1], mask, counts)
    return counts


@compiled
def _tabulate_samples(x: Floats, sample: int, table: Floats, first: int) -> None:
    """table[first + byte] = Σ dosage × x over four samples, for the 81 bytes without a missing call."""
    table[first + 255] = 0.0
    # One call after another is raised from no copy (code 3) to one (2) and two (0), in all that is there so far.
    for call in range(4):
        step, done = 1 << 2 * call, 256 - (1 << 2 * call)
        for earlier in range(step):
            if not earlier & ~(earlier >> 1) & 0x55:
                row = first + done + earlier
                sum_rows(table, row - step, table, row, x, (sample + call,))
                sum_rows(table, row - 3 * step, table, row - step, x, (sample + call,))


@compiled
def _forward(data: Bytes, length: int, x: Floats, sums: Floats, missing: Floats, table: Floats, tile: Array) -> None:
    """sums += dosages × x, with missing calls as 0, and missing += the x of those. x is (groups, samples, SLOTS)."""
    variants, halves = sums.shape[1], tile.view(np.uint32)
    for top in range(0, variants, _TILE_VARIANTS):
        height = min(_TILE_VARIANTS, variants - top)
        for left in range(0, length, 8 * len(tile)):
            words = min(len(tile), (length - left + 7) // 8)
            for variant in range(top, top + height):
                for place in range(words):
                    word = _word(data, variant * length + left + 8 * place, (variant + 1) * length)
                    absent = word & ~(word >> _ONE) & _LOW
                    tile[place, variant - top] = word | absent << _ONE
                    while absent:
                        sample = 4 * left + 32 * place + np.int64(trailing_zeros(absent) >> _ONE)
                        absent &= absent - _ONE
                        for group in range(len(x)):
                            row = group * variants + variant
                            sum_rows(missing, row, missing, row, x, (group * x.shape[1] + sample,))
            for group in range(len(x)):
                for half in range(2 * words):
                    for byte in range(4):
                        _tabulate_samples(x, group * x.shape[1] + 4 * (left + 4 * half + byte), table, 256 * byte)
                    first = group * variants + top
                    for local in range(height):
                        four = np.int64(halves[half >> 1, np.uint64(2 * local + (half & 1))])
                        rows = (four & 255, 256 + (four >> 8 & 255), 512 + (four >> 16 & 255), 768 + (four >> 24))
                        sum_rows(sums, first + local, sums, first + local, table, rows)


@compiled
def _tabulate_variants(terms: Floats, first_term: int, table: Floats, first: int) -> None:
    """table[first + byte] = the sum of four variants' terms, each of which has a row for each of its codes."""
    pairs = 1024
    for pair in range(32):
        at = first_term + (pair >> 4) * 8
        sum_rows(table, pairs + pair, terms, at + (pair & 3), terms, (at + 4 + (pair >> 2 & 3),))
    for byte in range(256):
        sum_rows(table, first + byte, table, pairs + (byte & 15), table, (pairs + 16 + (byte >> 4),))


@compiled
def _transpose(a: Bytes, b: Bytes, c: Bytes, d: Bytes, out: Array) -> None:
    """From a byte of each of four variants to a byte for each of their four samples."""
    for place in range(len(a)):
        bits = np.uint32(a[place] | np.uint32(b[place]) << 8 | np.uint32(c[place]) << 16 | np.uint32(d[place]) << 24)
        # Codes are swapped across the diagonal of each 2×2 square, and then the squares themselves.
        swapped = np.uint32((bits ^ bits >> 6) & 0x00CC00CC)
        bits = np.uint32(bits ^ swapped ^ swapped << 6)
        swapped = np.uint32((bits ^ bits >> 12) & 0x0000F0F0)
        out[place] = bits ^ swapped ^ swapped << 12


@compiled
def _backward(codes: Bytes, terms: Floats, y: Floats, table: Floats, turned: Array) -> None:
    """y[group, sample] += Σ terms[group, variant, that sample's code]. `terms` has zeros up to a multiple of 16."""
    last, calls = len(codes) - 1, turned.view(np.uint8)
    for left in range(0, codes.shape[1], _TILE_BYTES):
        right = min(left + _TILE_BYTES, codes.shape[1])
        for top in range(0, len(codes), 16):
            for four in range(4):
                at = top + 4 * four
                a, b = codes[min(at, last), left:right], codes[min(at + 1, last), left:right]
                c, d = codes[min(at + 2, last), left:right], codes[min(at + 3, last), left:right]
                _transpose(a, b, c, d, turned[four])
            for group in range(len(y)):
                for four in range(4):
                    _tabulate_variants(terms, 4 * (group * terms.shape[1] + top + 4 * four), table, 256 * four)
                first = group * y.shape[1] + 4 * left
                for sample in range(4 * (right - left)):
                    rows = (
                        0 + calls[0, sample],
                        256 + calls[1, sample],
                        512 + calls[2, sample],
                        768 + calls[3, sample],
                    )
                    sum_rows(y, first + sample, y, first + sample, table, rows)


def _grouped(vectors: Floats, rows: int) -> Floats:
    """(rows, count) as (groups, rows, SLOTS), padded with zeros."""
    groups = aligned_zeros(ceil_div(vectors.shape[1], SLOTS), rows, SLOTS)
    for number, group in enumerate(groups):
        some = vectors[:, SLOTS * number : SLOTS * (number + 1)]
        group[: len(some), : some.shape[1]] = some
    return groups


def _ungrouped(groups: Floats, count: int) -> Floats:
    return np.hstack(list(groups))[:, :count]


class PackedVectors:
    """Vectors over the samples, laid out for these kernels."""

    @staticmethod
    def arranged(vectors: Floats) -> Floats:
        groups = _grouped(vectors.T, round_up(vectors.shape[1], 32) + 1)
        # The last row carries the sums, which every variant needs for its mean.
        groups[:, -1] = groups.sum(axis=1)
        return groups

    @staticmethod
    def zeros(count: int, width: int) -> Floats:
        return aligned_zeros(ceil_div(count, SLOTS), round_up(width, 32), SLOTS)

    @staticmethod
    def restore(arranged: Floats, out: Floats) -> None:
        for place, vector in enumerate(out):
            vector[:] = arranged[place // SLOTS, : len(vector), place % SLOTS]


class PackedLines:
    """Dosages less each variant's `mean`, and 0 where a call is missing."""

    def __init__(self, panel: PackedPanel, mean: Floats) -> None:
        self._panel, self._mean = panel, mean
        self._table = aligned_zeros(4 * 256 + 32, SLOTS)

    def forward(self, x: Floats, count: int) -> Floats:
        codes = self._panel.codes
        sums, missing = aligned_zeros(2, len(x), len(codes), SLOTS)
        # The odd length keeps the tile's rows from sharing cache sets.
        tile = np.empty((16, _TILE_VARIANTS + 8), np.uint64)
        _forward(codes.reshape(-1), codes.shape[1], x, sums, missing, self._table, tile)
        missing -= x[:, -1:]
        missing *= self._mean[:, None]
        sums += missing
        return _ungrouped(sums, count)

    def backward(self, t: Floats, y: Floats) -> None:
        codes, turned = self._panel.codes, np.empty((4, _TILE_BYTES), np.uint32)
        for top in range(0, len(t), _TILE_VARIANTS):
            own = slice(top, top + _TILE_VARIANTS)
            centred = self._centred(own)
            values = np.zeros((round_up(len(centred), 16), 4, 1))
            values[: len(centred), :, 0] = centred
            _backward(codes[own], _grouped(t[own], len(values))[:, :, None] * values, y, self._table, turned)

    def _centred(self, variants: slice) -> Floats:
        return np.nan_to_num(DOSAGES - self._mean[variants, None])

    def add_gram(self, weights: Floats | None, gram: Floats) -> None:
        assert weights is not None
        step = max(1, 2**18 // self._panel.width)
        for top in range(0, len(weights), step):
            own = slice(top, top + step)
            codes = self._panel.unpacked(top, top + step)
            lines = np.take_along_axis(self._centred(own) * weights[own, None], codes, axis=1)
            gram += lines.T @ lines
