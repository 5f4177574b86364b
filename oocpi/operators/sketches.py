"""The operators of a matrix's sketch, alone and with its finer layers. None of their products counts as a pass."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..core.arrays import Bytes, Floats, Integers
from ..kernels.symmetric import Kernel
from ..matrix.blocks import Block, BlockReader, LayerPiece, SketchPiece
from ..matrix.bounds import Facts
from ..storage.sketches.layers import DIVISORS, RANDOM_LAYERS
from .cache import BlockCache
from .inspection import rounding_sums
from .lanes import Lanes, Work
from .protocols import Counters, Rounding, Sketch
from .streaming import StreamingOperator


class _Rounded(StreamingOperator):
    def _count(self, blocks: Integers) -> None:
        self._counters.sketch_passes += 1


class SketchOperator(_Rounded):
    """`layers[n]` reads the first n + 1 finer layers."""

    def __init__(
        self,
        cache: BlockCache,
        layers: Sequence[BlockReader],
        lanes: Lanes,
        facts: Facts,
        counters: Counters,
        kernel: Kernel,
    ) -> None:
        super().__init__(cache, lanes, facts, counters, kernel)
        self._steps: Floats | None = None
        self._refined = [
            _LayeredOperator(self, count, BlockCache(_LayeredBlocks(cache, reader)), facts)
            for count, reader in enumerate(layers, 1)
        ]

    def refined(self, layers: int) -> Sketch:
        """See `Layered`."""
        return self._refined[layers - 1] if layers else self

    def rounding(self) -> Rounding:
        """See `Sketch`."""
        if self._steps is None:
            self._read(lambda lane, block: None, self._all)
        assert self._steps is not None
        largest, squares = self._steps
        # An entry that is rounded at random has a mean square error of step² / 6, and stands twice in the matrix.
        return Rounding(float(largest.max()), math.sqrt(squares.sum() / 3 / int(self.bounds[-1])))

    def _read(self, work: Work, blocks: Integers, whole: bool = False) -> None:
        """The first read also gathers the rounding steps."""
        if self._steps is not None:
            return super()._read(work, blocks, whole)
        steps = np.full((2, len(self._all)), np.nan)

        def noting(lane: int, block: Block) -> None:
            work(lane, block)
            steps[:, np.searchsorted(self.bounds, block.start)] = rounding_sums(block, self.scale)

        super()._read(noting, blocks, whole)
        self._steps = None if np.isnan(steps).any() else steps


class _LayeredOperator(_Rounded):
    def __init__(self, sketch: SketchOperator, layers: int, cache: BlockCache, facts: Facts) -> None:
        super().__init__(cache, sketch._lanes, facts, sketch._counters, sketch._kernel)
        self._coarse_rounding, self._layers, self._reserve = sketch.rounding, layers, sketch._reserve

    def rounding(self) -> Rounding:
        coarse, divisor = self._coarse_rounding(), DIVISORS[self._layers]
        if self._layers <= RANDOM_LAYERS:
            return Rounding(coarse.step / divisor, coarse.noise / divisor)
        # Rounding to nearest halves the mean square error, but its errors may all point one way and add up in a row.
        return Rounding(coarse.step / divisor * int(self.bounds[-1]), coarse.noise / divisor / math.sqrt(2))

    def _read(self, work: Work, blocks: Integers, whole: bool = False) -> None:
        # This reads the sketch if nothing has yet, so that its pinned blocks are resident.
        self._coarse_rounding()
        super()._read(work, blocks, whole)


class _LayeredBlocks:
    """A reader that joins each block of `finer` layers to its sketch, which it reads too unless that is pinned."""

    def __init__(self, sketch: BlockCache, finer: BlockReader) -> None:
        self._sketch, self._finer = sketch, finer
        self.bounds, self.scratch = finer.bounds, max(finer.scratch, sketch.reader.scratch)
        self._is_streamed = ~np.isin(np.arange(len(self.bounds) - 1), list(sketch.homes))
        self._finer_footprints = finer.footprints(False).tolist()

    def sizes(self, whole: bool) -> Integers:
        return self._finer.sizes(False) + self._is_streamed * self._sketch.reader.sizes(False)

    def footprints(self, whole: bool) -> Integers:
        return self._finer.footprints(False) + self._is_streamed * self._sketch.reader.footprints(False)

    def read(self, index: int, whole: bool, buffer: Bytes) -> Block:
        cache, split = self._sketch, self._finer_footprints[index]
        coarse = cache.reader.read(index, False, buffer[split:]) if self._is_streamed[index] else cache.resident[index]
        (sketch,), (layers,) = coarse.left, self._finer.read(index, False, buffer[:split]).left
        assert isinstance(sketch, SketchPiece)
        assert isinstance(layers, LayerPiece)
        return dataclasses.replace(coarse, left=(dataclasses.replace(layers, sketch=sketch),))
