"""Products with a square matrix that need not be symmetric, or with its transpose."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..kernels.link_products import gather, scatter
from ..kernels.links import LinkBlock
from .cache import BlockCache
from .gram.products import Factor
from .protocols import Counters, Scale
from .threads import Work, WorkerThreads


class LinkProducts:
    """The matrix has a row for each node, with the weights of the links that leave it."""

    def __init__(
        self, cache: BlockCache, threads: WorkerThreads, counters: Counters, is_transposed: bool, scale: Scale
    ) -> None:
        self._cache, self._threads, self._counters = cache, threads, counters
        self._is_transposed, self._scale, self._bounds = is_transposed, scale, cache.reader.bounds
        self._sums = np.empty(((threads.count - 1) * is_transposed, int(self._bounds[-1])))

    def product(self, x: Floats, out: Floats) -> None:
        if self._scale.exponent:
            x = x * self._scale.before
        if not self._is_transposed:
            self._gather(x, out)
        elif len(x) == 1:
            self._scatter_one(x[0], out[0])
        else:
            self._scatter_in_turn(x, out)
        if self._scale.exponent:
            out *= self._scale.after

    def _gather(self, x: Floats, out: Floats) -> None:
        def work(thread: int, block: LinkBlock) -> None:
            for vector, product in zip(x, out, strict=True):
                gather(block, vector, product)

        self._run(work)

    def _scatter_one(self, x: Floats, out: Floats) -> None:
        """Each thread has sums of its own."""
        sums = [out, *self._sums]
        self._threads.on_each(lambda thread: sums[thread].fill(0))
        self._run(lambda thread, block: scatter(block, x, sums[thread]))
        for other in self._sums:
            out += other

    def _scatter_in_turn(self, x: Floats, out: Floats) -> None:
        """Sums of several vectors for each thread would take too much memory for the one pass that has several."""

        def work(thread: int, block: LinkBlock) -> None:
            self._threads.wait_for(block.start)
            for vector, product in zip(x, out, strict=True):
                scatter(block, vector, product)
            self._threads.announce(block.start + len(block.counts))

        out[:] = 0
        self._run(work)

    def _run(self, work: Work) -> None:
        before = self._threads.bytes_read
        self._threads.run(self._cache, np.flatnonzero(np.diff(self._bounds)), False, work)
        self._counters.bytes_read += self._threads.bytes_read - before
        self._counters.passes += 1


@dataclass(frozen=True)
class FactorProducts:
    """The matrix is read in panels, here or on a cluster, as the data of an SVD is."""

    factor: Factor
    is_transposed: bool

    def product(self, x: Floats, out: Floats) -> None:
        multiply = self.factor.backward if self.is_transposed else self.factor.forward
        multiply(np.arange(len(self.factor.bounds) - 1), x, out)
