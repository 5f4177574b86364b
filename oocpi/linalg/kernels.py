"""Compiled products of few long vectors, which run at the rate of memory where NumPy's take three times as long.

Vectors come as one flat array in which each begins `stride` numbers after the last, so that padded rows and slices of
columns are still known to be contiguous. Four are taken together; past the last, that one is used again.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..core.arrays import Floats
from ..core.compiled import vectorised

# Columns taken at once. Those of several dozen vectors stay in the second-level cache, and of eight in the first.
_SLAB = 512

Flat = tuple[Floats, int]


def suits(vectors: Floats) -> bool:
    return vectors.dtype == np.float64 and vectors.strides[1] == 8 and vectors.strides[0] >= 0


def flat(vectors: Floats) -> Flat:
    """A view of all the memory that the vectors span, and their stride."""
    stride = vectors.strides[0] // 8
    return as_strided(vectors, (stride * (len(vectors) - 1) + vectors.shape[1],), (8,)), stride


@vectorised
def inner(some: Floats, some_stride: int, others: Floats, stride: int, first: int, stop: int, out: Floats) -> None:
    """out += some @ others.T, over the columns from `first` to `stop`."""
    count, last = out.shape[0], out.shape[1] - 1
    for low in range(first, stop, _SLAB):
        size = min(_SLAB, stop - low)
        for j in range(0, last + 1, 4):
            v0, v1 = others[j * stride + low :], others[min(j + 1, last) * stride + low :]
            v2, v3 = others[min(j + 2, last) * stride + low :], others[min(j + 3, last) * stride + low :]
            for i in range(0, count, 2):
                x, y = some[i * some_stride + low :], some[min(i + 1, count - 1) * some_stride + low :]
                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = 0.0
                for c in range(size):
                    s0, s1, s2, s3 = s0 + x[c] * v0[c], s1 + x[c] * v1[c], s2 + x[c] * v2[c], s3 + x[c] * v3[c]
                    t0, t1, t2, t3 = t0 + y[c] * v0[c], t1 + y[c] * v1[c], t2 + y[c] * v2[c], t3 + y[c] * v3[c]
                for place in range(min(4, last + 1 - j)):
                    out[i, j + place] += (s0, s1, s2, s3)[place]
                    if i + 1 < count:
                        out[i + 1, j + place] += (t0, t1, t2, t3)[place]


@vectorised
def combine(
    weights: Floats, vectors: Floats, stride: int, out: Floats, out_stride: int, first: int, stop: int, adds: bool
) -> None:
    """out = weights @ vectors, or with `adds` out += that, over those columns. `out` may be among the vectors."""
    count, last = weights.shape[0], weights.shape[1] - 1
    padded, sums = np.zeros((count, last + 4)), np.empty((count, _SLAB))
    for i in range(count):
        for j in range(last + 1):
            padded[i, j] = weights[i, j]
    for low in range(first, stop, _SLAB):
        size = min(_SLAB, stop - low)
        sums[:] = 0.0
        for j in range(0, last + 1, 4):
            v0, v1 = vectors[j * stride + low :], vectors[min(j + 1, last) * stride + low :]
            v2, v3 = vectors[min(j + 2, last) * stride + low :], vectors[min(j + 3, last) * stride + low :]
            for i in range(count):
                total, w0, w1, w2, w3 = sums[i], padded[i, j], padded[i, j + 1], padded[i, j + 2], padded[i, j + 3]
                for c in range(size):
                    total[c] += w0 * v0[c] + w1 * v1[c] + w2 * v2[c] + w3 * v3[c]
        for i in range(count):
            target, total = out[i * out_stride + low :], sums[i]
            if adds:
                for c in range(size):
                    target[c] += total[c]
            else:
                for c in range(size):
                    target[c] = total[c]
