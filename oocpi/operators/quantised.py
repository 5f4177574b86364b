"""The operators of a matrix's quantised copy, alone and with its finer levels. Their products are not passes."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..core.arrays import Bytes, Floats, Integers
from ..matrix.blocks import Block, BlockReader, Kernel, LevelPiece, QuantisedPiece
from ..matrix.bounds import SpectralBounds
from ..storage.quantised.levels import DIVISORS, RANDOM_LEVELS
from .cache import BlockCache
from .inspection import rounding_sums
from .protocols import Counters, QuantisedCopy, Rounding
from .streaming import StreamingOperator
from .threads import Work, WorkerThreads


class _Rounded(StreamingOperator):
    def _count(self, blocks: Integers) -> None:
        self._counters.sketch_passes += 1


class QuantisedOperator(_Rounded):
    """`levels[n]` reads the first n + 1 finer levels."""

    def __init__(
        self,
        cache: BlockCache,
        levels: Sequence[BlockReader],
        threads: WorkerThreads,
        spectral_bounds: SpectralBounds,
        counters: Counters,
        kernel: Kernel,
    ) -> None:
        super().__init__(cache, threads, spectral_bounds, counters, kernel)
        self._steps: Floats | None = None
        self._refined = [
            _LevelledOperator(self, count, BlockCache(_LevelledBlocks(cache, reader)), spectral_bounds)
            for count, reader in enumerate(levels, 1)
        ]

    def refined(self, levels: int) -> QuantisedCopy:
        """See `Refinable`."""
        return self._refined[levels - 1] if levels else self

    def rounding(self) -> Rounding:
        """See `QuantisedCopy`."""
        if self._steps is None:
            self._read(lambda thread, block: None, self._all)
        assert self._steps is not None
        largest, squares = self._steps
        # An entry that is rounded at random has a mean square error of step² / 6, and stands twice in the matrix.
        return Rounding(float(largest.max()), math.sqrt(squares.sum() / 3 / int(self.bounds[-1])))

    def _read(self, work: Work, blocks: Integers, whole: bool = False) -> None:
        """The first read also gathers the rounding steps."""
        if self._steps is not None:
            return super()._read(work, blocks, whole)
        steps = np.full((2, len(self._all)), np.nan)

        def noting(thread: int, block: Block) -> None:
            work(thread, block)
            steps[:, np.searchsorted(self.bounds, block.start)] = rounding_sums(block, self.scale)

        super()._read(noting, blocks, whole)
        self._steps = None if np.isnan(steps).any() else steps


class _LevelledOperator(_Rounded):
    def __init__(
        self, quantised: QuantisedOperator, levels: int, cache: BlockCache, spectral_bounds: SpectralBounds
    ) -> None:
        super().__init__(cache, quantised._threads, spectral_bounds, quantised._counters, quantised._kernel)
        self._coarse_rounding, self._levels, self._reserve = quantised.rounding, levels, quantised._reserve

    def rounding(self) -> Rounding:
        coarse, divisor = self._coarse_rounding(), DIVISORS[self._levels]
        if self._levels <= RANDOM_LEVELS:
            return Rounding(coarse.step / divisor, coarse.noise / divisor)
        # Rounding to nearest halves the mean square error, but its errors may all point one way and add up in a row.
        return Rounding(coarse.step / divisor * int(self.bounds[-1]), coarse.noise / divisor / math.sqrt(2))

    def _read(self, work: Work, blocks: Integers, whole: bool = False) -> None:
        # This reads the quantised copy if nothing has yet, so that its pinned blocks are resident.
        self._coarse_rounding()
        super()._read(work, blocks, whole)


class _LevelledBlocks:
    """A reader that joins each block of `finer` levels to its quantised copy, which it reads unless that is pinned."""

    def __init__(self, quantised: BlockCache, finer: BlockReader) -> None:
        self._quantised, self._finer = quantised, finer
        self.bounds, self.scratch = finer.bounds, max(finer.scratch, quantised.reader.scratch)
        self._is_streamed = ~np.isin(np.arange(len(self.bounds) - 1), list(quantised.homes))
        self._finer_footprints = finer.footprints(False).tolist()

    def sizes(self, whole: bool) -> Integers:
        return self._finer.sizes(False) + self._is_streamed * self._quantised.reader.sizes(False)

    def footprints(self, whole: bool) -> Integers:
        return self._finer.footprints(False) + self._is_streamed * self._quantised.reader.footprints(False)

    def read(self, index: int, whole: bool, buffer: Bytes) -> Block:
        cache, split = self._quantised, self._finer_footprints[index]
        coarse = cache.reader.read(index, False, buffer[split:]) if self._is_streamed[index] else cache.resident[index]
        (quantised,), (levels,) = coarse.left, self._finer.read(index, False, buffer[:split]).left
        assert isinstance(quantised, QuantisedPiece)
        assert isinstance(levels, LevelPiece)
        return dataclasses.replace(coarse, left=(dataclasses.replace(levels, quantised=quantised),))
