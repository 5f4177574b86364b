"""Products with genotypes that stay packed, four calls to a byte.

A register takes a *chunk* of 256 calls of one variant, as eight words of 32. The low bits of the words look up eight
centred dosages at once, missing calls among them, and a shift brings up the next eight. Vectors over the samples are
kept in the order in which that meets them.
"""

from collections.abc import Iterator

import numpy as np

from ...storage.common.arrays import Array, Bytes, Floats
from ...storage.common.compiled import compiled
from ...storage.common.sizes import ceil_div, round_up
from ...storage.general.panels import DOSAGES, PackedPanel
from .forming import GramSum
from .registers import (
    SLOTS,
    add_high,
    add_low,
    add_pair,
    aligned_zeros,
    count_ones,
    load,
    load_word,
    paired,
    prefetch,
    shifted,
    store,
)

_ONE = np.uint64(1)
_CHUNK, _CHUNK_BYTES = 256, 64
# The kernels take variants in groups of up to this many.
_GROUP = 8
# Variants, and chunks of each, that stay in the second-level cache while every vector is multiplied by them.
_TILE_VARIANTS, _TILE_CHUNKS = 64, 64


def _spans(panel: PackedPanel) -> Iterator[tuple[slice, Bytes]]:
    """Whole groups of variants, with their bytes. A chunk runs on past its variant, so the last ones are a copy."""
    (variants, length), data = panel.codes.shape, panel.codes.reshape(-1)
    inner, padded = max(0, variants - ceil_div(_CHUNK_BYTES, length)) // _GROUP * _GROUP, round_up(variants, _GROUP)
    last = np.zeros((padded - inner) * length + _CHUNK_BYTES, np.uint8)
    last[: (variants - inner) * length] = data[inner * length :]
    yield slice(0, inner), data
    yield slice(inner, padded), last


@compiled
def _count(data: Bytes, length: int, mask: Array, counts: Floats) -> None:
    """For each variant, the samples in `mask` that have 0, 1 and 2 copies."""
    for variant in range(len(counts)):
        none = one = two = np.uint64(0)
        for place in range(len(mask)):
            word = load_word(data, variant * length + 8 * place)
            high = word >> _ONE
            none += count_ones(word & high & mask[place])
            one += count_ones(~word & high & mask[place])
            two += count_ones(~word & ~high & mask[place])
        counts[variant, 0], counts[variant, 1], counts[variant, 2] = none, one, two


def sample_mask(chosen: Array) -> Array:
    """Words with the low bit of each chosen sample's code set."""
    bits = np.zeros((round_up(len(chosen), 32), 2), bool)
    bits[: len(chosen), 0] = chosen
    return np.packbits(bits.ravel(), bitorder="little").view(np.uint64)


def count_dosages(panel: PackedPanel, mask: Array) -> Floats:
    counts = np.empty((round_up(len(panel.codes), _GROUP), 3))
    for span, data in _spans(panel):
        _count(data, panel.codes.shape[1], mask, counts[span])
    return counts[: len(panel.codes)]


@compiled
def _forward(data: Bytes, length: int, values: Floats, x: Floats, sums: Floats) -> None:
    """sums[vector, variant] += values[variant, code] × x[vector, sample], with two sums for each of the eight words.

    Even and odd samples have sums of their own, so that an addition seldom waits for the one before it.
    """
    variants, chunks = sums.shape[1], x.shape[1] // _CHUNK
    for left in range(0, chunks, _TILE_CHUNKS):
        for top in range(0, variants, _TILE_VARIANTS):
            for vector in range(len(x)):
                for row in range(top, min(top + _TILE_VARIANTS, variants), 4):
                    to, at = 2 * SLOTS * (vector * variants + row), 4 * row
                    ea, eb, ec, ed = load(sums, to), load(sums, to + 16), load(sums, to + 32), load(sums, to + 48)
                    oa, ob, oc, od = load(sums, to + 8), load(sums, to + 24), load(sums, to + 40), load(sums, to + 56)
                    va, vb, vc, vd = load(values, at), load(values, at + 4), load(values, at + 8), load(values, at + 12)
                    for chunk in range(left, min(left + _TILE_CHUNKS, chunks)):
                        at, first = row * length + _CHUNK_BYTES * chunk, _CHUNK * (vector * chunks + chunk)
                        a, b = load(data, at), load(data, at + length)
                        c, d = load(data, at + 2 * length), load(data, at + 3 * length)
                        # The processor does not foresee four short streams, so the next four variants are asked for.
                        for ahead in range(4, 8):
                            prefetch(data, at + ahead * length)
                        for nibble in range(16):
                            even, odd = load(x, first + 16 * nibble), load(x, first + 16 * nibble + SLOTS)
                            ea, oa = add_low(ea, va, a, even), add_high(oa, va, a, odd)
                            eb, ob = add_low(eb, vb, b, even), add_high(ob, vb, b, odd)
                            ec, oc = add_low(ec, vc, c, even), add_high(oc, vc, c, odd)
                            ed, od = add_low(ed, vd, d, even), add_high(od, vd, d, odd)
                            a, b, c, d = shifted(a, 4), shifted(b, 4), shifted(c, 4), shifted(d, 4)
                    for number, total in enumerate((ea, oa, eb, ob, ec, oc, ed, od)):
                        store(sums, to + SLOTS * number, total)


@compiled
def _backward(data: Bytes, length: int, values: Floats, t: Floats, y: Floats, terms: Floats) -> None:
    """y[vector, sample] += values[variant, code] × t[variant, vector]. One look-up serves a pair of variants."""
    variants, chunks = len(t), y.shape[1] // _CHUNK
    for left in range(0, chunks, _TILE_CHUNKS):
        for top in range(0, variants, _TILE_VARIANTS):
            for vector in range(len(y)):
                for row in range(top, min(top + _TILE_VARIANTS, variants), _GROUP):
                    for place in range(4 * _GROUP):
                        terms[place] = values[row + (place >> 2), place & 3] * t[row + (place >> 2), vector]
                    ta, tb, tc, td = load(terms, 0), load(terms, 8), load(terms, 16), load(terms, 24)
                    for half in range(2 * left, 2 * min(left + _TILE_CHUNKS, chunks)):
                        # A chunk's even samples, and then its odd ones.
                        chunk, bits = half >> 1, 2 * (half & 1)
                        at, first = row * length + _CHUNK_BYTES * chunk, _CHUNK * (vector * chunks + chunk) + 4 * bits
                        a = paired(load(data, at), load(data, at + length), bits)
                        b = paired(load(data, at + 2 * length), load(data, at + 3 * length), bits)
                        c = paired(load(data, at + 4 * length), load(data, at + 5 * length), bits)
                        d = paired(load(data, at + 6 * length), load(data, at + 7 * length), bits)
                        for nibble in range(16):
                            total = add_pair(add_pair(load(y, first + 16 * nibble), ta, a), tb, b)
                            store(y, first + 16 * nibble, add_pair(add_pair(total, tc, c), td, d))
                            a, b, c, d = shifted(a, 4), shifted(b, 4), shifted(c, 4), shifted(d, 4)


class PackedVectors:
    """Vectors over the samples, padded with zeros to whole chunks, each of which is (32 calls, 8 words)."""

    @staticmethod
    def arranged(vectors: Floats) -> Floats:
        arranged = PackedVectors.zeros(*vectors.shape)
        for vector, out in zip(vectors, arranged, strict=True):
            out[: len(vector)] = vector
            out[:] = out.reshape(-1, SLOTS, 32).transpose(0, 2, 1).ravel()
        return arranged

    @staticmethod
    def zeros(count: int, width: int) -> Floats:
        return aligned_zeros(count, round_up(width, _CHUNK))

    @staticmethod
    def restore(arranged: Floats, out: Floats) -> None:
        for own, vector in zip(arranged, out, strict=True):
            vector[:] = own.reshape(-1, 32, SLOTS).transpose(0, 2, 1).ravel()[: len(vector)]


class PackedLines:
    """Dosages less each variant's `mean`, and 0 where a call is missing."""

    def __init__(self, panel: PackedPanel, mean: Floats) -> None:
        self._panel, self._padded = panel, round_up(len(mean), _GROUP)
        # A row for each variant, and one more since a register takes two.
        self._values = np.zeros((self._padded + 1, 4))
        for code in (0, 2, 3):
            self._values[: len(mean), code] = DOSAGES[code] - mean

    def forward(self, x: Floats, count: int) -> Floats:
        (variants, length), t = self._panel.codes.shape, np.empty((self._padded, count))
        for span, data in _spans(self._panel):
            sums = np.zeros((count, span.stop - span.start, 2 * SLOTS))
            _forward(data, length, self._values[span.start :], x, sums)
            t[span] = (sums @ np.ones(2 * SLOTS)).T
        return t[:variants]

    def backward(self, t: Floats, y: Floats) -> None:
        padded = np.zeros((self._padded, t.shape[1]))
        padded[: len(t)] = t
        for span, data in _spans(self._panel):
            _backward(data, self._panel.codes.shape[1], self._values[span], padded[span], y, np.empty(4 * _GROUP))

    def add_gram(self, weights: Floats | None, gram: GramSum) -> None:
        assert weights is not None
        step = max(1, 2**18 // self._panel.width)
        for top in range(0, len(weights), step):
            own = slice(top, min(top + step, len(weights)))
            codes = self._panel.unpacked(top, top + step)
            lines = np.take_along_axis(self._values[own] * weights[own, None], codes, axis=1)
            gram.add_dense(lines)
