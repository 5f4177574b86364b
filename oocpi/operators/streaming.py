"""The operator of a matrix that is read block by block on this machine."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from ..storage.blocks import Block
from ..storage.common.arrays import Floats, Integers
from ..storage.manifest import Facts
from .cache import BlockCache
from .inspection import fill_diagonal, rounding_sums
from .kernels import Kernel, apply, apply_square
from .lanes import Lanes, Work
from .protocols import Counters, Rounding, Scale

# Steps towards the solution within a block's own square, during a sweep. A second saves no passes on a mesh.
_REFINEMENTS = 1


class StreamingOperator:
    """With `is_sketch`, products are counted as sketch passes. `kernel` multiplies by one piece."""

    def __init__(
        self,
        cache: BlockCache,
        lanes: Lanes,
        facts: Facts,
        counters: Counters,
        is_sketch: bool = False,
        kernel: Kernel = apply,
    ) -> None:
        self._cache, self._lanes, self._counters, self._is_sketch = cache, lanes, counters, is_sketch
        self._kernel = kernel
        self._steps: Floats | None = None
        self.scale = Scale.of(facts)
        self.facts = self.scale.applied(facts)
        self.bounds = cache.reader.bounds
        self._all = np.arange(len(self.bounds) - 1)

    def product(self, x: Floats, out: Floats) -> None:
        self._multiply(self._all, x, out, forward=True, mirrored=True)

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        self._multiply(blocks, x, out, forward=True, mirrored=False)
        return blocks

    def column_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        self._multiply(blocks, x, out, forward=False, mirrored=True)
        return blocks

    def share(self, blocks: Integers, x: Floats, out: Floats) -> None:
        """What `blocks` add to a whole product."""
        self._multiply(blocks, x, out, forward=True, mirrored=True)

    def _multiply(self, blocks: Integers, x: Floats, out: Floats, forward: bool, mirrored: bool) -> None:
        if len(blocks) == len(self._all):
            forward = mirrored = True
        # With both, each tile of the triangle serves twice and the rest of the block is not read.
        whole = forward != mirrored
        x = x * self.scale.before if self.scale.exponent else x

        def work(lane: int, block: Block) -> None:
            for piece in block.left + block.right if whole else block.left:
                self._kernel(piece, x, sums[lane], forward, mirrored)
            apply_square(block, x, sums[lane], self._kernel)

        with self._job(blocks, out, overlapping=mirrored) as sums:
            is_first_look = self._is_sketch and self._steps is None
            self._lanes.run(self._cache, blocks, whole, self._noting_steps(work) if is_first_look else work)

    def sweep(self, directions: Floats, weights: Floats, out: Floats, row_weights: Floats | None = None) -> None:
        """See `Sweeper`. A lane uses a block's columns as soon as earlier lanes have made them final."""
        if self.scale.exponent:
            # Entries at the ends of float64's range leave no room for the growth within a sweep.
            return self.product(directions, out)

        def work(lane: int, block: Block) -> None:
            # Earlier blocks add only to earlier rows, so these rows of `y` are still zero.
            y, own = sums[lane], slice(block.start, block.stop)
            for piece in block.left:
                self._lanes.wait_for(piece.end)
                self._kernel(piece, directions, y, True, False)
            factors = weights[:, None] * (1.0 if row_weights is None else row_weights[own])
            residual, from_left = directions[:, own].copy(), y[:, own].copy()
            for _ in range(1 + _REFINEMENTS):
                directions[:, own] = residual + factors * y[:, own]
                y[:, own] = from_left
                apply_square(block, directions, y, self._kernel)
            self._lanes.wait_for(block.start)
            self._lanes.announce(block.stop)
            for piece in block.left:
                self._kernel(piece, directions, y, False, True)

        def quiet_work(lane: int, block: Block) -> None:
            # A sweep may blow up; its caller sees that in the result and does without it.
            with np.errstate(all="ignore"):
                work(lane, block)

        with np.errstate(all="ignore"), self._job(self._all, out, overlapping=True) as sums:
            self._lanes.run(self._cache, self._all, False, quiet_work)

    def diagonal(self) -> Floats:
        """See `HasDiagonal`. It is that of the stored entries, whatever the kernel makes of them."""
        diagonal = np.zeros(int(self.bounds[-1]))
        self._inspect(lambda lane, block: fill_diagonal(block, diagonal))
        return diagonal * self.scale.before * self.scale.after

    def rounding(self) -> Rounding:
        """See `Sketch`."""
        if self._steps is None:
            self._inspect(self._noting_steps(lambda lane, block: None))
        assert self._steps is not None
        largest, squares = self._steps
        # An entry that is rounded at random has a mean square error of step² / 6, and stands twice in the matrix.
        return Rounding(float(largest.max()), math.sqrt(squares.sum() / 3 / int(self.bounds[-1])))

    def _noting_steps(self, work: Work) -> Work:
        """`work`, which also gathers the rounding steps of a sketch. They are kept once every block is in."""
        steps = np.full((2, len(self._all)), np.nan)

        def noting(lane: int, block: Block) -> None:
            work(lane, block)
            steps[:, np.searchsorted(self.bounds, block.start)] = rounding_sums(block, self.scale)
            self._steps = None if np.isnan(steps).any() else steps

        return noting

    def _inspect(self, work: Work) -> None:
        before = self._lanes.bytes_read
        self._lanes.run(self._cache, self._all, False, work)
        self._counters.bytes_read += self._lanes.bytes_read - before

    @contextlib.contextmanager
    def _job(self, blocks: Integers, out: Floats, overlapping: bool) -> Iterator[list[Floats]]:
        """The zeroed array that each lane adds to. They are summed into `out`, and the job is counted."""
        out[:] = 0
        others = [np.zeros_like(out) if overlapping else out for _ in range(self._lanes.count - 1)]
        before = self._lanes.bytes_read
        yield [out, *others]
        for other in others if overlapping else ():
            out += other
        if self.scale.exponent:
            out *= self.scale.after
        self._counters.bytes_read += self._lanes.bytes_read - before
        if self._is_sketch:
            self._counters.sketch_passes += 1
        else:
            self._counters.passes += len(blocks) / len(self._all)
