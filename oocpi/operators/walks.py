"""The operator of a random walk: PageRank's surfer, or a Markov chain."""

import itertools
from typing import Protocol

import numpy as np

from ..core.arrays import Array, Floats, Integers
from ..kernels import links
from ..kernels.links import LinkBlock
from .cache import BlockCache
from .protocols import Counters
from .threads import Work, WorkerThreads


def block_vectors() -> int:
    """Vectors of a block's height that each thread holds: rates, pivots, residuals, changes, and two for marking."""
    return 6


class WalkOperator(Protocol):
    """The residual of scores x is step(x) − x. It is linear in x, and sums to zero.

    With a `damping` below 1, all that the links do not carry jumps to `teleport`, or to every node alike if that is
    None. With 1 the weights are a chain's rates, which `unit` brings to probabilities.
    """

    nodes: int
    damping: float
    teleport: Floats | None
    unit: float
    _bounds: Integers

    def residual(self, scores: Floats, out: Floats) -> None:
        """From a whole product."""

    def sweep(self, scores: Floats, residuals: Floats, relaxation: float, most: int, share: float) -> float:
        """Visit each block, and apply the asynchronous rule to it up to `most` times while it is resident.

        Both vectors are changed in step. Returns the mean number of updates in a visit.
        """

    def reaching(self, node: int) -> Array:
        """Marks the nodes from which the links lead to this one. Its reads are no passes."""

    def add_jumps(self, residuals: Floats) -> None:
        """Add what the links did not carry, so that the residuals sum to zero. A chain has no jumps."""
        if self.damping < 1:
            self.add_teleport(-float(residuals.sum()), residuals)

    def add_teleport(self, amount: float, out: Floats) -> None:
        if self.teleport is None:
            out += amount / self.nodes
            return
        for start, stop in itertools.pairwise(self._bounds):
            out[start:stop] += amount * self.teleport[start:stop]


class Walk(WalkOperator):
    """On this machine. Threads take turns at the shared vectors in a fixed order, so timing never changes a result."""

    def __init__(
        self,
        cache: BlockCache,
        threads: WorkerThreads,
        counters: Counters,
        damping: float,
        teleport: Floats | None = None,
        unit: float = 1.0,
    ) -> None:
        self._cache, self._threads, self._counters = cache, threads, counters
        self.damping, self.teleport, self.unit = damping, teleport, unit
        self._bounds = cache.reader.bounds
        self.nodes, self.blocks = int(self._bounds[-1]), len(self._bounds) - 1
        # Each thread goes through a run of its own, since neighbouring blocks share the most links.
        self._order = np.argsort(np.arange(self.blocks) % -(-self.blocks // threads.count), kind="stable")
        self._places = {int(self._bounds[index]): place for place, index in enumerate(self._order)}
        self._space = np.empty((threads.count, 4, int(np.diff(self._bounds).max())))

    def residual(self, scores: Floats, out: Floats) -> None:
        out[:] = 0
        self._visit(scores, out, 0.0, 0, 0.0)

    def sweep(self, scores: Floats, residuals: Floats, relaxation: float, most: int, share: float) -> float:
        return self._visit(scores, residuals, relaxation, most, share)

    def _visit(self, scores: Floats, residuals: Floats, relaxation: float, most: int, share: float) -> float:
        threads, updates = self._threads, np.zeros(self.blocks)

        def work(thread: int, block: LinkBlock) -> None:
            place, own = self._places[block.start], _span(block)
            rates, pivots, local, changes = self._space[thread, :, : len(block.counts)]
            links.node_rates(block, self.damping, rates, pivots)
            # A thread gathers its next block straight after it has sent its last, and before any other thread sends.
            threads.wait_for(turn := place + max(0, place - threads.count + 1))
            local[:], residuals[own] = residuals[own], 0
            threads.announce(turn + 1)
            if most:
                changes[:] = 0
                updates[place] = 1 + links.relax(block, rates, pivots, local, changes, relaxation, most - 1, share)
            else:
                local -= np.multiply(scores[own], pivots, out=changes)
                links.send(block, 0, np.multiply(scores[own], rates, out=changes), local)
            threads.wait_for(turn := place + min(self.blocks, place + threads.count))
            residuals[own] += local
            if most:
                # The last update takes in what other threads sent meanwhile, which would else wait a whole sweep.
                links.relax(block, rates, pivots, residuals[own], changes, relaxation, 1, 0.0)
                scores[own] += changes
                changes *= rates
            links.send(block, 1, changes, residuals)
            threads.announce(turn + 1)

        self._run(work, self._order)
        self._counters.passes += 1
        self.add_jumps(residuals)
        return float(updates.mean())

    def reaching(self, node: int) -> Array:
        marks, new, order = np.arange(self.nodes) == node, [1], np.arange(self.blocks)
        # A mark is only ever set, so the last round leaves the same ones whatever the timing.
        while sum(new) and not marks.all():
            new.clear()
            order = order[::-1]
            self._run(lambda thread, block: new.append(links.mark_reaching(block, marks)), order)
        return marks

    def _run(self, work: Work, order: Array) -> None:
        before = self._threads.bytes_read
        self._threads.run(self._cache, order, False, work)
        self._counters.bytes_read += self._threads.bytes_read - before


def _span(block: LinkBlock) -> slice:
    return slice(block.start, block.start + len(block.counts))
