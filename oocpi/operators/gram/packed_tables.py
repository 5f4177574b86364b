"""Kernels on packed genotypes for processors without AVX-512, which look each byte up in a table in memory.

A byte's row of the table is one cache line: the dosages of its four calls, and then a 1 for each that is not missing.
The first half less the variant's mean times the second gives the centred calls. The table's 16 KiB stay in the
first-level cache, and vectors over the samples keep their own order.
"""

import numpy as np

from ...storage.common.arrays import Bytes, Floats
from ...storage.common.compiled import compiled, inner
from ...storage.general.panels import DOSAGES
from .registers import SLOTS, Register, add_product, add_scaled, aligned_zeros, halves_less, load, store

# Variants, and bytes of each, that stay in the second-level cache while every vector is multiplied by them.
_TILE_VARIANTS, _TILE_BYTES = 64, 2048


def _table() -> Floats:
    calls = DOSAGES[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]
    table = aligned_zeros(256, SLOTS)
    table[:, :4], table[:, 4:] = np.nan_to_num(calls), ~np.isnan(calls)
    return table


@inner
def _centred(table: Floats, data: Bytes, at: int, mean: float) -> Register:
    """The eight calls of two bytes. An unsigned index spares numba's test for a negative one."""
    first, second = data[np.uint64(at)], data[np.uint64(at + 1)]
    return halves_less(load(table, SLOTS * first), load(table, SLOTS * second), mean)


@compiled
def _forward(table: Floats, data: Bytes, length: int, mean: Floats, x: Floats, sums: Floats) -> None:
    """sums[vector, variant] += centred[variant, sample] × x[vector, sample], in eight parts."""
    variants = len(mean)
    for left in range(0, length, _TILE_BYTES):
        for top in range(0, variants, _TILE_VARIANTS):
            for vector in range(len(x)):
                for row in range(top, min(top + _TILE_VARIANTS, variants), 4):
                    to = SLOTS * (vector * variants + row)
                    a, b, c, d = load(sums, to), load(sums, to + 8), load(sums, to + 16), load(sums, to + 24)
                    ma, mb, mc, md = mean[row], mean[row + 1], mean[row + 2], mean[row + 3]
                    for byte in range(left, min(left + _TILE_BYTES, length), 2):
                        at, factors = row * length + byte, load(x, vector * x.shape[1] + 4 * byte)
                        a = add_product(a, _centred(table, data, at, ma), factors)
                        b = add_product(b, _centred(table, data, at + length, mb), factors)
                        c = add_product(c, _centred(table, data, at + 2 * length, mc), factors)
                        d = add_product(d, _centred(table, data, at + 3 * length, md), factors)
                    for number, total in enumerate((a, b, c, d)):
                        store(sums, to + SLOTS * number, total)


@compiled
def _backward(table: Floats, data: Bytes, length: int, mean: Floats, t: Floats, y: Floats) -> None:
    """y[vector, sample] += centred[variant, sample] × t[variant, vector]"""
    variants = len(mean)
    for left in range(0, length, _TILE_BYTES):
        for top in range(0, variants, _TILE_VARIANTS):
            for vector in range(len(y)):
                for row in range(top, min(top + _TILE_VARIANTS, variants), 4):
                    ma, mb, mc, md = mean[row], mean[row + 1], mean[row + 2], mean[row + 3]
                    ta, tb, tc, td = t[row, vector], t[row + 1, vector], t[row + 2, vector], t[row + 3, vector]
                    for byte in range(left, min(left + _TILE_BYTES, length), 2):
                        at, to = row * length + byte, vector * y.shape[1] + 4 * byte
                        total = add_scaled(load(y, to), ta, _centred(table, data, at, ma))
                        total = add_scaled(total, tb, _centred(table, data, at + length, mb))
                        total = add_scaled(total, tc, _centred(table, data, at + 2 * length, mc))
                        store(y, to, add_scaled(total, td, _centred(table, data, at + 3 * length, md)))


class TableKernels:
    """See `PackedKernels`."""

    def __init__(self) -> None:
        self._table = _table()

    def arranged(self, vector: Floats) -> Floats:
        return vector

    def restored(self, vector: Floats) -> Floats:
        return vector

    def forward(self, data: Bytes, length: int, mean: Floats, x: Floats) -> Floats:
        sums = np.zeros((len(x), len(mean), SLOTS))
        _forward(self._table, data, length, mean, x, sums)
        return (sums @ np.ones(SLOTS)).T

    def backward(self, data: Bytes, length: int, mean: Floats, t: Floats, y: Floats) -> None:
        _backward(self._table, data, length, mean, t, y)
