"""Products with dense and sparse panels. Vectors are interleaved: a row holds one entry of each."""

import numpy as np

from ..core.arrays import Array, Floats, Integers
from ..core.compiled import vectorised
from ..core.sizes import round_up
from ..matrix.panels import SparsePanel
from .forming import GramSum
from .registers import SLOTS, aligned_zeros
from .simd import add_multiple

_EIGHT, _FOUR = (0,) * SLOTS, (0,) * 4


def padded_count(count: int) -> int:
    """The sparse kernel takes vectors in fours and eights, or one by one."""
    return count if count < 3 else round_up(count, 4)


class InterleavedVectors:
    @staticmethod
    def arranged(vectors: Floats) -> Floats:
        if len(vectors) == 1:
            return np.require(vectors.T, np.float64, ["C", "W"])
        rows = InterleavedVectors.zeros(*vectors.shape)
        rows[:, : len(vectors)] = vectors.T
        return rows

    @staticmethod
    def zeros(count: int, width: int) -> Floats:
        return aligned_zeros(width, padded_count(count))

    @staticmethod
    def restore(arranged: Floats, out: Floats) -> None:
        out[:] = arranged[:, : len(out)].T


class DenseKernel:
    def __init__(self, values: Floats) -> None:
        self._values = values

    def forward(self, x: Floats, count: int) -> Floats:
        return self._values @ x[:, :count]

    def backward(self, t: Floats, y: Floats) -> None:
        y[:, : t.shape[1]] += (t.T @ self._values).T

    def add_gram(self, weights: Floats | None, gram: GramSum) -> None:
        if weights is not None:
            # Lines with weights have been centred, and so are a copy.
            self._values *= weights[:, None]
        gram.add_dense(self._values)


@vectorised
def _sparse(pointers: Integers, indices: Array, values: Array, short: Floats, long: Floats, forward: bool) -> None:
    """long += B short, or else short += Bᵀ long."""
    count = np.uint64(short.shape[1])
    target, source = (long, short) if forward else (short, long)
    eights = count // np.uint64(SLOTS) * np.uint64(SLOTS)
    for line in range(len(long)):
        own = np.uint64(line) * count
        for entry in range(np.uint64(pointers[line]), np.uint64(pointers[line + 1])):
            index, value = indices[entry], np.float64(values[entry])
            if count < 4:
                row, column = (np.uint64(line), np.uint64(index)) if forward else (np.uint64(index), np.uint64(line))
                for place in range(count):
                    target[row, place] += value * source[column, place]
                continue
            to, at = (own, np.uint64(index) * count) if forward else (np.uint64(index) * count, own)
            for place in range(np.uint64(0), eights, np.uint64(SLOTS)):
                add_multiple(_EIGHT, target, to + place, value, source, at + place)
            if eights < count:
                add_multiple(_FOUR, target, to + eights, value, source, at + eights)


class SparseKernel:
    def __init__(self, panel: SparsePanel) -> None:
        self._arrays, self._lines = (panel.pointers, panel.indices, panel.values), len(panel.pointers) - 1
        self._panel = panel

    def forward(self, x: Floats, count: int) -> Floats:
        t = aligned_zeros(self._lines, x.shape[1])
        _sparse(*self._arrays, x, t, True)
        return t[:, :count]

    def backward(self, t: Floats, y: Floats) -> None:
        _sparse(*self._arrays, y, InterleavedVectors.arranged(t.T), False)

    def add_gram(self, weights: Floats | None, gram: GramSum) -> None:
        gram.add_sparse(self._panel, np.ones(self._lines) if weights is None else weights**2)
