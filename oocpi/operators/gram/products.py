"""Products with Z, whose rows lie along the major axis. Short vectors are (count, minor), long ones (count, major)."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ...core.arrays import Floats, Integers
from ...kernels.forming import GramSum
from ...kernels.packed import PackedVectors
from ...kernels.panels import InterleavedVectors
from ...matrix.panels import PanelBlock
from ..cache import BlockCache
from ..protocols import Counters
from ..threads import WorkerThreads
from .standardisation import StandardisedPanel, Standardiser

# Told a part, and its rows of Z x as (rows, count). It returns the rows that Zᵀ is to multiply.
Between = Callable[[StandardisedPanel, Floats], Floats]


class Factor(Protocol):
    """Z, in blocks of rows; D selects some. With `may_drop`, late blocks may be left out: those used are returned."""

    @property
    def bounds(self) -> Integers: ...

    @property
    def minor_size(self) -> int: ...

    def gram(self, x: Floats, out: Floats) -> None:
        """out = ZᵀZ x"""

    def formed(self) -> Floats:
        """ZᵀZ, on and above the diagonal, from one pass."""

    def forward(self, blocks: Integers, x: Floats, out: Floats, may_drop: bool = False) -> Integers:
        """out = D Z x"""

    def backward(self, blocks: Integers, x: Floats, out: Floats, may_drop: bool = False) -> Integers:
        """out = Zᵀ D x"""

    def arrival_rates(self) -> Floats:
        """For each block, the share of its recent draws in which it arrived in time."""


class Passing(Protocol):
    """A factor that shows its long vectors as they pass, so that they need not be held."""

    def sweep(self, x: Floats | None, between: Between, out: Floats | None) -> None:
        """out = Zᵀ between(Z x). Either product is left out where its vectors are None."""


def unchanged(part: StandardisedPanel, t: Floats) -> Floats:
    return t


class PanelProducts:
    """Z on this machine. Each block is read once for both of its products."""

    def __init__(
        self, cache: BlockCache, threads: WorkerThreads, standardiser: Standardiser, counters: Counters
    ) -> None:
        self._cache, self._threads, self._standardiser, self._counters = cache, threads, standardiser, counters
        self.bounds, self.minor_size = standardiser.bounds, standardiser.minor_size
        self._all = np.arange(len(self.bounds) - 1)
        self._arrangement: Any = PackedVectors if standardiser.kind == "genotypes" else InterleavedVectors

    def gram(self, x: Floats, out: Floats) -> None:
        self.sweep(x, unchanged, out)

    def forward(self, blocks: Integers, x: Floats, out: Floats, may_drop: bool = False) -> Integers:
        def keep(part: StandardisedPanel, t: Floats) -> Floats:
            out[:, part.start : part.stop] = t.T
            return t

        out[:] = 0
        self.sweep(x, keep, None, blocks)
        return blocks

    def backward(self, blocks: Integers, x: Floats, out: Floats, may_drop: bool = False) -> Integers:
        self.sweep(None, lambda part, t: x[:, part.start : part.stop].T, out, blocks)
        return blocks

    def arrival_rates(self) -> Floats:
        return np.ones(len(self._all))

    def sweep(self, x: Floats | None, between: Between, out: Floats | None, blocks: Integers | None = None) -> None:
        """See `Passing`."""
        factors, offsets = self._standardiser.factors, self._standardiser.offsets
        count, arranged, lowering = 0, None, None
        if x is not None:
            x = x if factors is None else x * factors
            count, arranged, lowering = len(x), self._arrangement.arranged(x), None if offsets is None else x @ offsets
            del x
        threads = range(0 if out is None else self._threads.count)
        sums = [] if out is None else self._sums(out)
        corrected = np.zeros((len(threads), 0 if out is None else len(out)))

        def work(thread: int, part: StandardisedPanel) -> None:
            t, weights = np.empty((0, 0)), None if part.weights is None else part.weights[:, None]
            if arranged is not None:
                t = part.kernel.forward(arranged, count)
                if part.correction is not None and part.offsets is not None:
                    t -= part.correction[:, None] * (part.offsets @ arranged)[:count]
                elif part.correction is not None and lowering is not None:
                    t -= part.correction[:, None] * lowering
                if weights is not None:
                    t *= weights
            t = between(part, t)
            if sums:
                t = t if weights is None else t * weights
                part.kernel.backward(t, sums[thread])
                if part.correction is not None:
                    corrected[thread] += part.correction @ t

        self._run(self._all if blocks is None else blocks, work)
        if out is None:
            return
        for other in sums[1:]:
            sums[0] += other
        self._arrangement.restore(sums[0], out)
        for vector, multiple in zip(out, corrected.sum(axis=0), strict=True):
            if offsets is not None:
                vector -= multiple * offsets
            if factors is not None:
                vector *= factors

    def _sums(self, out: Floats) -> list[Floats]:
        """Zeros for each thread. A single vector is interleaved as it is, so `out` itself serves the first."""
        sums = []
        if len(out) == 1 and out.flags.c_contiguous and self._arrangement is InterleavedVectors:
            out[:] = 0
            sums.append(out.T)
        return sums + [
            self._arrangement.zeros(len(out), self.minor_size) for _ in range(len(sums), self._threads.count)
        ]

    def formed(self, blocks: Integers | None = None) -> Floats:
        factors, offsets, threads = self._standardiser.factors, self._standardiser.offsets, range(self._threads.count)
        grams = [GramSum(self.minor_size) for _ in threads]
        # With a the weights and p the correction, these are Bᵀ(a²p) and Σ a²p².
        crossed, corrected = np.zeros((len(threads), self.minor_size, 1)), np.zeros(len(threads))

        def work(thread: int, part: StandardisedPanel) -> None:
            if part.correction is not None:
                pulls = part.correction if part.weights is None else part.correction * part.weights**2
                part.kernel.backward(pulls[:, None], crossed[thread])
                corrected[thread] += pulls @ part.correction
            part.kernel.add_gram(part.weights, grams[thread])

        self._run(self._all if blocks is None else blocks, work)
        gram = grams[0].added_to(None)
        for other in grams[1:]:
            other.added_to(gram)
        if offsets is not None:
            cross = crossed.sum(axis=0)[:, 0] - corrected.sum() / 2 * offsets
            for row, entries in enumerate(gram):
                entries -= cross[row] * offsets + offsets[row] * cross
        if factors is not None:
            gram *= factors
            gram *= factors[:, None]
        return gram

    def _run(self, blocks: Integers, work: Callable[[int, StandardisedPanel], None]) -> None:
        def standardised(thread: int, block: PanelBlock) -> None:
            work(thread, self._standardiser.part(block))

        before = self._threads.bytes_read
        # A block that has none of the chosen features is not read.
        self._threads.run(self._cache, blocks[np.diff(self.bounds)[blocks] > 0], False, standardised)
        self._counters.bytes_read += self._threads.bytes_read - before
        self._counters.passes += len(blocks) / len(self._all)
