"""Products with genotypes that stay packed, four calls to a byte."""

import functools
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numba.core.registry import cpu_target

from ...storage.common.arrays import Array, Bytes, Floats
from ...storage.common.compiled import compiled
from ...storage.common.sizes import ceil_div, round_up
from ...storage.general.panels import DOSAGES, PackedPanel
from ..instructions import has_avx512
from .forming import GramSum
from .packed_permutes import CHUNK, CHUNK_BYTES, GROUP, PermuteKernels
from .packed_tables import TableKernels
from .registers import aligned_zeros, count_ones, load_word

_ONE = np.uint64(1)


class PackedKernels(Protocol):
    """Products with B, the dosages less each variant's `mean`, and 0 where a call is missing.

    `data` has `length` bytes for each variant, in whole groups, and may be read for a chunk past its end. Vectors over
    the samples are rows of whole chunks, in the order that `arranged` gives them.
    """

    def arranged(self, vector: Floats) -> Floats: ...

    def restored(self, vector: Floats) -> Floats: ...

    def forward(self, data: Bytes, length: int, mean: Floats, x: Floats) -> Floats:
        """B xᵀ"""

    def backward(self, data: Bytes, length: int, mean: Floats, t: Floats, y: Floats) -> None:
        """y += tᵀ B"""


@functools.cache
def fastest_kernels() -> PackedKernels:
    """Without AVX-512, a look-up within registers takes three selections, and the table is over twice as fast."""
    return PermuteKernels() if has_avx512(cpu_target.target_context) else TableKernels()


def _spans(panel: PackedPanel) -> Iterator[tuple[slice, Bytes]]:
    """Whole groups of variants, with their bytes. A chunk runs on past its variant, so the last ones are a copy."""
    (variants, length), data = panel.codes.shape, panel.codes.reshape(-1)
    inner, padded = max(0, variants - ceil_div(CHUNK_BYTES, length)) // GROUP * GROUP, round_up(variants, GROUP)
    last = np.zeros((padded - inner) * length + CHUNK_BYTES, np.uint8)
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
    counts = np.empty((round_up(len(panel.codes), GROUP), 3))
    for span, data in _spans(panel):
        _count(data, panel.codes.shape[1], mask, counts[span])
    return counts[: len(panel.codes)]


class PackedVectors:
    """Vectors over the samples, padded with zeros to whole chunks, in the kernels' order."""

    @staticmethod
    def arranged(vectors: Floats) -> Floats:
        arranged = PackedVectors.zeros(*vectors.shape)
        for vector, out in zip(vectors, arranged, strict=True):
            out[: len(vector)] = vector
            out[:] = fastest_kernels().arranged(out)
        return arranged

    @staticmethod
    def zeros(count: int, width: int) -> Floats:
        return aligned_zeros(count, round_up(width, CHUNK))

    @staticmethod
    def restore(arranged: Floats, out: Floats) -> None:
        for own, vector in zip(arranged, out, strict=True):
            vector[:] = fastest_kernels().restored(own)[: len(vector)]


class PackedLines:
    """Dosages less each variant's `mean`, and 0 where a call is missing."""

    def __init__(self, panel: PackedPanel, mean: Floats) -> None:
        self._panel, self._mean = panel, np.zeros(round_up(len(mean), GROUP))
        self._mean[: len(mean)] = mean

    def forward(self, x: Floats, count: int) -> Floats:
        (variants, length), t = self._panel.codes.shape, np.empty((len(self._mean), count))
        for span, data in _spans(self._panel):
            t[span] = fastest_kernels().forward(data, length, self._mean[span], x)
        return t[:variants]

    def backward(self, t: Floats, y: Floats) -> None:
        padded = np.zeros((len(self._mean), t.shape[1]))
        padded[: len(t)] = t
        for span, data in _spans(self._panel):
            fastest_kernels().backward(data, self._panel.codes.shape[1], self._mean[span], padded[span], y)

    def add_gram(self, weights: Floats | None, gram: GramSum) -> None:
        assert weights is not None
        step = max(1, 2**18 // self._panel.width)
        for top in range(0, len(weights), step):
            own = slice(top, min(top + step, len(weights)))
            codes = self._panel.unpacked(top, top + step)
            values = np.nan_to_num(DOSAGES - self._mean[own, None]) * weights[own, None]
            gram.add_dense(np.take_along_axis(values, codes, axis=1))
