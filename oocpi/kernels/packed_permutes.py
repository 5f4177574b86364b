"""Kernels on packed genotypes that look calls up within registers, which one instruction of AVX-512 does.

A register takes a *chunk* of 256 calls of one variant, as eight words of 32. The low bits of the words look up eight
centred dosages at once, missing calls among them, and a shift brings up the next eight. Vectors over the samples are
kept in the order in which that meets them.
"""

import numpy as np

from ..core.arrays import Bytes, Floats
from ..core.compiled import compiled
from .registers import SLOTS, add_high, add_low, add_pair, load, paired, prefetch, shifted, store

CHUNK, CHUNK_BYTES = 256, 64
# The variants that the backward kernel takes together.
PERMUTE_GROUP = 8
# Variants, and chunks of each, that stay in the second-level cache while every vector is multiplied by them.
_TILE_VARIANTS, _TILE_CHUNKS = 64, 64


@compiled
def _forward(data: Bytes, length: int, values: Floats, x: Floats, sums: Floats) -> None:
    """sums[vector, variant] += values[variant, code] × x[vector, sample], with two sums for each of the eight words.

    Even and odd samples have sums of their own, so that an addition seldom waits for the one before it.
    """
    variants, chunks = sums.shape[1], x.shape[1] // CHUNK
    for left in range(0, chunks, _TILE_CHUNKS):
        for top in range(0, variants, _TILE_VARIANTS):
            for vector in range(len(x)):
                for row in range(top, min(top + _TILE_VARIANTS, variants), 4):
                    to, at = 2 * SLOTS * (vector * variants + row), 4 * row
                    ea, eb, ec, ed = load(sums, to), load(sums, to + 16), load(sums, to + 32), load(sums, to + 48)
                    oa, ob, oc, od = load(sums, to + 8), load(sums, to + 24), load(sums, to + 40), load(sums, to + 56)
                    va, vb, vc, vd = load(values, at), load(values, at + 4), load(values, at + 8), load(values, at + 12)
                    for chunk in range(left, min(left + _TILE_CHUNKS, chunks)):
                        at, first = row * length + CHUNK_BYTES * chunk, CHUNK * (vector * chunks + chunk)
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
    variants, chunks = len(t), y.shape[1] // CHUNK
    for left in range(0, chunks, _TILE_CHUNKS):
        for top in range(0, variants, _TILE_VARIANTS):
            for vector in range(len(y)):
                for row in range(top, min(top + _TILE_VARIANTS, variants), PERMUTE_GROUP):
                    for place in range(4 * PERMUTE_GROUP):
                        terms[place] = values[row + (place >> 2), place & 3] * t[row + (place >> 2), vector]
                    ta, tb, tc, td = load(terms, 0), load(terms, 8), load(terms, 16), load(terms, 24)
                    for half in range(2 * left, 2 * min(left + _TILE_CHUNKS, chunks)):
                        # A chunk's even samples, and then its odd ones.
                        chunk, bits = half >> 1, 2 * (half & 1)
                        at, first = row * length + CHUNK_BYTES * chunk, CHUNK * (vector * chunks + chunk) + 4 * bits
                        a = paired(load(data, at), load(data, at + length), bits)
                        b = paired(load(data, at + 2 * length), load(data, at + 3 * length), bits)
                        c = paired(load(data, at + 4 * length), load(data, at + 5 * length), bits)
                        d = paired(load(data, at + 6 * length), load(data, at + 7 * length), bits)
                        for nibble in range(16):
                            total = add_pair(add_pair(load(y, first + 16 * nibble), ta, a), tb, b)
                            store(y, first + 16 * nibble, add_pair(add_pair(total, tc, c), td, d))
                            a, b, c, d = shifted(a, 4), shifted(b, 4), shifted(c, 4), shifted(d, 4)


class PermuteKernels:
    """See `PackedKernels`."""

    together = 1
    call_seconds = 5e-11

    def arranged(self, vector: Floats) -> Floats:
        return vector.reshape(-1, SLOTS, 32).transpose(0, 2, 1).ravel()

    def restored(self, vector: Floats) -> Floats:
        return vector.reshape(-1, 32, SLOTS).transpose(0, 2, 1).ravel()

    def forward(self, data: Bytes, length: int, values: Floats, x: Floats) -> Floats:
        sums = np.zeros((len(x), len(values), 2 * SLOTS))
        # A register takes the values of two variants, so the last one needs a row after it.
        padded = np.vstack([values, np.zeros(values.shape[1])])
        _forward(data, length, padded, x.reshape(len(x), -1), sums)
        return (sums @ np.ones(2 * SLOTS)).T

    def backward(self, data: Bytes, length: int, values: Floats, t: Floats, y: Floats) -> None:
        _backward(data, length, values, t, y.reshape(len(y), -1), np.empty(4 * PERMUTE_GROUP))
