"""Products of a small matrix with a few long vectors, which are the rows of an array.

BLAS is slow on such shapes: it copies both operands, and shares out the short side. So the long side is cut into
slabs that stay in the cache, and threads take runs of them. The cuts never depend on the number of threads. Slabs go to
BLAS only where the arithmetic outweighs the traffic, or where the vectors are too short to be worth a compiled kernel.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..core.blas import limit_blas
from ..matrix.blocks import MAX_THREADS
from . import kernels

# Numbers in the temporary array of one run of slabs, which is all the memory that a thread adds.
RUN = 2**16
# OpenBLAS multiplies without copying while the three sides of a product multiply to less than about this.
_SMALL_PRODUCT = 2**19
# Less data than this is done sooner on one thread.
_WORTH_SHARING = 2**19
# The compiled kernels take vectors of at least this length, and products of which the shorter side is at most this.
_LONG, _FEW = 2**14, 8


def slab_numbers(threads: int) -> int:
    """The temporaries of the further threads."""
    return (threads - 1) * RUN


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked one has none of its parent's threads."""
    return ThreadPoolExecutor(MAX_THREADS - 1, "oocpi-algebra")


def _slabs(vectors: Floats, columns: slice, width: int) -> Floats:
    """A view (slabs, count, width) of the columns, or of one slab if the width does not divide them."""
    part = vectors[:, columns]
    if part.shape[1] % width:
        return part[None]
    return part.reshape(len(part), -1, width).swapaxes(0, 1)


def _is_for_kernels(some: Floats, others: Floats) -> bool:
    is_thin = some.shape[1] >= _LONG and min(len(some), len(others)) <= _FEW
    return is_thin and kernels.suits(some) and kernels.suits(others)


def _total(terms: Iterable[Floats]) -> Floats:
    return functools.reduce(np.add, terms)


@dataclass(frozen=True)
class Algebra:
    """With `is_nested`, the caller is one of several threads, and has limited those of BLAS itself."""

    threads: int = 1
    is_nested: bool = False

    def inner(self, some: Floats, others: Floats) -> Floats:
        """some @ others.T"""

        def work(columns: slice, width: int) -> Floats:
            return (_slabs(some, columns, width) @ _slabs(others, columns, width).swapaxes(1, 2)).sum(axis=0)

        if not (len(some) and len(others)):
            return np.zeros((len(some), len(others)))
        if _is_for_kernels(some, others):
            return self._inner_by_kernel(some, others)
        return self._share(work, len(some), others, _total)

    def combine(self, weights: Floats, vectors: Floats, out: Floats) -> None:
        """out = weights @ vectors. The rows of `out` may be among the `vectors`."""
        overlaps = np.may_share_memory(vectors, out)

        def work(columns: slice, width: int) -> None:
            source, target = _slabs(vectors, columns, width), _slabs(out, columns, width)
            if overlaps:
                target[:] = weights @ source
            else:
                np.matmul(weights, source, out=target)

        if not weights.size:
            out[:] = 0
        elif _is_for_kernels(out, vectors):
            self._combine_by_kernel(weights, vectors, out, adds=False)
        else:
            weights = np.ascontiguousarray(weights)
            self._share(work, len(out), vectors, list)

    def subtract(self, weights: Floats, vectors: Floats, out: Floats) -> None:
        """out −= weights @ vectors"""

        def work(columns: slice, width: int) -> None:
            target = _slabs(out, columns, width)
            target -= weights @ _slabs(vectors, columns, width)

        if weights.size and _is_for_kernels(out, vectors):
            self._combine_by_kernel(-weights, vectors, out, adds=True)
        elif weights.size:
            weights = np.ascontiguousarray(weights)
            self._share(work, len(out), vectors, list)

    def _inner_by_kernel(self, some: Floats, others: Floats) -> Floats:
        arrays = *kernels.flat(some), *kernels.flat(others)

        def work(columns: slice) -> Floats:
            kernels.inner(*arrays, columns.start, columns.stop, total := np.zeros((len(some), len(others))))
            return total

        return _total(self._on_threads(work, self._parts(others)))

    def _combine_by_kernel(self, weights: Floats, vectors: Floats, out: Floats, adds: bool) -> None:
        arrays = np.array(weights, np.float64, order="C"), *kernels.flat(vectors), *kernels.flat(out)
        self._on_threads(lambda part: kernels.combine(*arrays, part.start, part.stop, adds), self._parts(vectors))

    def _parts(self, vectors: Floats) -> list[slice]:
        length, count = vectors.shape[1], 1 if vectors.size < _WORTH_SHARING or self.is_nested else MAX_THREADS
        edges = [length * part // count // 8 * 8 for part in range(count)]
        return [slice(*pair) for pair in itertools.pairwise([*edges, length])]

    def _share(self, work: Callable[[slice, int], Any], count: int, vectors: Floats, join: Callable[..., Any]) -> Any:
        length = vectors.shape[1]
        width = int(np.clip(2 ** int(np.log2(_SMALL_PRODUCT / (count * len(vectors)))), 256, 4096))
        run = width * max(1, RUN // (count * width))
        edges = sorted({*range(0, length, run), length // width * width, length}) if length > run else [0, length]
        runs = [slice(*pair) for pair in itertools.pairwise(edges)]
        if vectors.size < _WORTH_SHARING or self.is_nested:
            return join(work(columns, width) for columns in runs)
        # Sums are joined within each of a fixed number of parts, and then across the parts.
        parts = [
            runs[len(runs) * part // MAX_THREADS : len(runs) * (part + 1) // MAX_THREADS] for part in range(MAX_THREADS)
        ]
        with limit_blas(1):
            return join(
                self._on_threads(lambda part: join(work(run, width) for run in part), list(filter(None, parts)))
            )

    def _on_threads(self, work: Callable[[Any], Any], parts: list[Any]) -> list[Any]:
        """Each thread takes neighbouring parts, the same ones each time, so that its cache may still have them."""
        threads = min(self.threads, len(parts))
        own, *rest = (parts[len(parts) * n // threads : len(parts) * (n + 1) // threads] for n in range(threads))

        def take(share: list[Any]) -> list[Any]:
            return [work(part) for part in share]

        others = [_pool(os.getpid()).submit(take, share) for share in rest]
        try:
            outcomes = take(own)
        finally:
            wait(others)
        return outcomes + [outcome for other in others for outcome in other.result()]


def row_norms(vectors: Floats) -> Floats:
    return np.sqrt(np.array([vector @ vector for vector in vectors]))
