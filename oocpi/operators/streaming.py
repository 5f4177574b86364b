"""The operator of a matrix that is read block by block on this machine."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Floats, Integers
from ..kernels.symmetric import apply, apply_square
from ..matrix.blocks import Block, Kernel, Piece, SparsePiece
from ..matrix.bounds import SpectralBounds
from ..matrix.matrix import Matrix
from ..matrix.views import Map
from .cache import BlockCache
from .inspection import fill_diagonal
from .protocols import Counters, Scale
from .sums import Group, Reserve, Sums
from .threads import Work, WorkerThreads

# Steps towards the solution within a block's own square, during a sweep. A second saves no passes on a mesh.
_REFINEMENTS = 1


def kernel_for(matrix: Matrix) -> Kernel:
    """What multiplies by a stored piece of a Hermitian matrix, with the maps of its views applied."""
    maps = [view for view in matrix.views if isinstance(view, Map)]
    if not maps:
        return apply
    if len(maps) == 1 and maps[0].kernel:
        return maps[0].kernel

    def mapping(piece: Any, x: Floats, y: Floats, forward: bool, mirrored: bool) -> None:
        name = "values" if isinstance(piece, SparsePiece) else "tiles"
        entries = functools.reduce(lambda values, view: view.function(values), maps, getattr(piece, name))
        apply(dataclasses.replace(piece, **{name: entries}), x, y, forward, mirrored)

    return mapping


class StreamingOperator:
    """`kernel` multiplies by one piece."""

    def __init__(
        self,
        cache: BlockCache,
        threads: WorkerThreads,
        spectral_bounds: SpectralBounds,
        counters: Counters,
        kernel: Kernel = apply,
    ) -> None:
        self._cache, self._threads, self._counters = cache, threads, counters
        self._kernel, self._reserve = kernel, Reserve()
        # Learnt from the first pass. Interleaving changes no bit of a product, only its time.
        self._is_sparse = False
        self.scale = Scale.of(spectral_bounds)
        self.spectral_bounds = self.scale.applied(spectral_bounds)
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

        def work(thread: int, block: Block) -> None:
            if block.left and isinstance(block.left[0], SparsePiece):
                self._is_sparse = True
            for group in sums.groups:
                for piece in block.left + block.right if whole else block.left:
                    self._kernel(piece, group.x, group.sums[thread], forward, mirrored)
                apply_square(block, group.x, group.sums[thread], self._kernel)

        interleaved = not whole and self._interleaves(x, out)
        sums = Sums(self._threads, self._reserve, x, out, overlapping=mirrored, interleaved=interleaved)
        self._read(work, blocks, whole)
        self._finish(sums, out, blocks)

    def _interleaves(self, x: Floats, out: Floats) -> bool:
        """One thread is the mark of a small matrix or a tight budget, and neither has a use for more sums."""
        return self._is_sparse and len(x) > 1 and self._threads.count > 1 and out.flags.c_contiguous

    def sweep(self, directions: Floats, weights: Floats, out: Floats, row_weights: Floats | None = None) -> None:
        """See `Sweeper`. A thread uses a block's columns as soon as earlier threads have made them final."""
        if self.scale.exponent:
            # Entries at the ends of float64's range leave no room for the growth within a sweep.
            return self.product(directions, out)

        def solve_rows(group: Group, y: Floats, block: Block) -> None:
            # Earlier blocks add only to earlier rows, so these rows of `y` are still zero.
            x, own = group.x, slice(block.start, block.stop)
            for piece in block.left:
                self._threads.wait_for(piece.end)
                self._kernel(piece, x, y, True, False)
            factors = weights[group.numbers, None] * (1.0 if row_weights is None else row_weights[own])
            residual, from_left = x[:, own].copy("K"), y[:, own].copy("K")
            for _ in range(1 + _REFINEMENTS):
                x[:, own] = residual + factors * y[:, own]
                y[:, own] = from_left
                apply_square(block, x, y, self._kernel)

        def work(thread: int, block: Block) -> None:
            # A sweep may blow up; its caller sees that in the result and does without it.
            with np.errstate(all="ignore"):
                for group in sums.groups:
                    solve_rows(group, group.sums[thread], block)
            self._threads.wait_for(block.start)
            self._threads.announce(block.stop)
            for group in sums.groups:
                for piece in block.left:
                    self._kernel(piece, group.x, group.sums[thread], False, True)

        interleaved = self._interleaves(directions, out)
        sums = Sums(self._threads, self._reserve, directions, out, overlapping=True, interleaved=interleaved)
        self._read(work, self._all)
        sums.return_vectors()
        self._finish(sums, out, self._all)

    def diagonal(self) -> Floats:
        """See `HasDiagonal`. It is that of the stored entries, whatever the kernel makes of them."""
        diagonal = np.zeros(int(self.bounds[-1]))
        self._read(lambda thread, block: fill_diagonal(block, diagonal), self._all)
        return diagonal * self.scale.before * self.scale.after

    def inspect(self, look: Callable[[Piece, bool], None]) -> None:
        """Show each piece of the triangle, and whether it stands for its mirror image too."""

        def work(thread: int, block: Block) -> None:
            apply_square(block, none, none, lambda piece, x, y, forward, mirrored: look(piece, mirrored))
            for piece in block.left:
                look(piece, True)

        none = np.empty((0, 0))
        self._read(work, self._all)

    def _read(self, work: Work, blocks: Integers, whole: bool = False) -> None:
        before = self._threads.bytes_read
        self._threads.run(self._cache, blocks, whole, work)
        self._counters.bytes_read += self._threads.bytes_read - before

    def _finish(self, sums: Sums, out: Floats, blocks: Integers) -> None:
        sums.finish()
        if self.scale.exponent:
            out *= self.scale.after
        self._count(blocks)

    def _count(self, blocks: Integers) -> None:
        self._counters.passes += len(blocks) / len(self._all)
