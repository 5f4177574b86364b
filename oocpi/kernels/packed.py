"""Products with genotypes that stay packed, four calls to a byte."""

import functools
import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from numba.core.registry import cpu_target

from ..core.arrays import Array, Bytes, Floats
from ..core.compiled import compiled
from ..core.sizes import ceil_div, round_up
from ..matrix.panels import DOSAGES, PackedPanel
from .forming import GramSum
from .instructions import has_avx512
from .packed_permutes import CHUNK, CHUNK_BYTES, PERMUTE_GROUP, PermuteKernels
from .packed_quartets import QUARTET_GROUP, QuartetKernels
from .registers import aligned_zeros, count_ones, load_word

# Variants are padded to whole groups of either kernel, since neither checks its loads.
_GROUP = math.lcm(PERMUTE_GROUP, QUARTET_GROUP)
_ONE = np.uint64(1)


class PackedKernels(Protocol):
    """Products with B, whose entries are `values[variant, code]`.

    `data` has `length` bytes for each variant, in whole groups, and may be read for a chunk past its end. Vectors over
    the samples are whole chunks, in the order that `arranged` gives them, and `together` of them are interleaved.
    """

    together: int
    # Nominal seconds on two cores to take one call forward and backward, with that many vectors.
    call_seconds: float

    def arranged(self, vector: Floats) -> Floats: ...

    def restored(self, vector: Floats) -> Floats: ...

    def forward(self, data: Bytes, length: int, values: Floats, x: Floats) -> Floats:
        """B xᵀ"""

    def backward(self, data: Bytes, length: int, values: Floats, t: Floats, y: Floats) -> None:
        """y += tᵀ B"""


@functools.cache
def fastest_kernels() -> PackedKernels:
    """Without AVX-512, a look-up within registers takes three selections, and tables in memory are far faster."""
    return PermuteKernels() if has_avx512(cpu_target.target_context) else QuartetKernels()


def _spans(panel: PackedPanel) -> Iterator[tuple[slice, Bytes]]:
    """Whole groups of variants, with their bytes. A chunk runs on past its variant, so the last ones are a copy."""
    (variants, length), data = panel.codes.shape, panel.codes.reshape(-1)
    inner, padded = max(0, variants - ceil_div(CHUNK_BYTES, length)) // _GROUP * _GROUP, round_up(variants, _GROUP)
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
    counts = np.empty((round_up(len(panel.codes), _GROUP), 3))
    for span, data in _spans(panel):
        _count(data, panel.codes.shape[1], mask, counts[span])
    return counts[: len(panel.codes)]


class PackedVectors:
    """Vectors over the samples in the kernels' order, padded with zeros: (bundles, samples, vectors of a bundle)."""

    @staticmethod
    def arranged(vectors: Floats) -> Floats:
        arranged = PackedVectors.zeros(*vectors.shape)
        for vector, out in zip(vectors, _each_vector(arranged), strict=False):
            out[: len(vector)] = vector
            out[:] = fastest_kernels().arranged(out)
        return arranged

    @staticmethod
    def zeros(count: int, width: int) -> Floats:
        together = fastest_kernels().together
        return aligned_zeros(ceil_div(count, together), round_up(width, CHUNK), together)

    @staticmethod
    def restore(arranged: Floats, out: Floats) -> None:
        for vector, own in zip(out, _each_vector(arranged), strict=False):
            vector[:] = fastest_kernels().restored(own)[: len(vector)]


def _each_vector(arranged: Floats) -> Iterator[Floats]:
    for bundle in arranged:
        yield from bundle.T


class GenotypeKernel:
    """Dosages less each variant's `mean`, and 0 where a call is missing."""

    def __init__(self, panel: PackedPanel, mean: Floats) -> None:
        self._panel, self._values = panel, np.zeros((round_up(len(mean), _GROUP), len(DOSAGES)))
        for code in np.flatnonzero(~np.isnan(DOSAGES)):
            self._values[: len(mean), code] = DOSAGES[code] - mean

    def forward(self, x: Floats, count: int) -> Floats:
        (variants, length), t = self._panel.codes.shape, np.empty((len(self._values), count))
        for span, data in _spans(self._panel):
            t[span] = fastest_kernels().forward(data, length, self._values[span], x)[:, :count]
        return t[:variants]

    def backward(self, t: Floats, y: Floats) -> None:
        kernels, (variants, count) = fastest_kernels(), t.shape
        padded = np.zeros((len(self._values), round_up(count, kernels.together)))
        padded[:variants, :count] = t
        for span, data in _spans(self._panel):
            kernels.backward(data, self._panel.codes.shape[1], self._values[span], padded[span], y)

    def add_gram(self, weights: Floats | None, gram: GramSum) -> None:
        assert weights is not None
        step = max(1, 2**18 // self._panel.width)
        for top in range(0, len(weights), step):
            own = slice(top, min(top + step, len(weights)))
            codes = self._panel.unpacked(top, top + step)
            values = self._values[own] * weights[own, None]
            gram.add_dense(np.take_along_axis(values, codes, axis=1))
