"""A random walk whose links are with the workers: the controller's operator, and what a worker does for it.

A task relaxes each of its blocks from the residual that the sweep began with, and answers with changes to the scores
and to the residual. Those of any one task keep residual = step(x) − x, so the others need not arrive.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from ..core.arrays import Array, Floats, Integers
from ..kernels import links
from ..kernels.links import LinkBlock
from ..operators.cache import BlockCache
from ..operators.protocols import Counters
from ..operators.threads import WorkerThreads
from ..operators.walks import WalkOperator
from .rounds import Patience, Rounds

SWEEP, RESIDUAL, REACHING = "sweep", "residual", "reaching"
# A task's numbers begin with the damping, the relaxation, the most updates and the share that ends a visit.
_SETTINGS = 4
# Once a block has missed this many sweeps running, the next waits for all: no residual may stay for ever.
_MOST_MISSED = 8


class ClusterWalk(WalkOperator):
    """`patience` is that of sweeps; all else waits for every block."""

    def __init__(
        self,
        rounds: Rounds,
        bounds: Integers,
        patience: Patience,
        counters: Counters,
        damping: float,
        teleport: Floats | None = None,
        unit: float = 1.0,
    ) -> None:
        self._rounds, self._bounds, self._counters = rounds, bounds, counters
        self._patience, self._waiting = patience, dataclasses.replace(patience, deadline=None, quorum=None)
        self.nodes, self.damping, self.teleport, self.unit = int(bounds[-1]), damping, teleport, unit
        self._blocks = np.arange(len(bounds) - 1)
        # So the first sweep waits too. Its tasks make their blocks, and without some of them all scores might be zero.
        self._missed = np.full(len(self._blocks), _MOST_MISSED)

    def residual(self, scores: Floats, out: Floats) -> None:
        def take(blocks: Integers, part: Floats) -> None:
            out[:] += part

        out[:] = 0
        self._round(RESIDUAL, scores, self._waiting, take, self._own_numbers(0, 0, 0))
        self._counters.passes += 1
        self.add_jumps(out)

    def sweep(self, scores: Floats, residuals: Floats, relaxation: float, most: int, share: float) -> float:
        arrived = np.zeros(len(self._blocks), bool)
        updates: list[float] = []

        def take(blocks: Integers, part: Floats) -> None:
            residuals[:] += part[: self.nodes]
            for own, packed in _spans(self._bounds, blocks):
                scores[own] += part[self.nodes :][packed]
            arrived[blocks] = True
            updates.append(float(part[-1]))

        patience = self._patience if self._missed.max() < _MOST_MISSED else self._waiting
        self._round(SWEEP, residuals, patience, take, self._own_numbers(relaxation, most, share))
        self._missed = np.where(arrived, 0, self._missed + 1)
        self._counters.passes += float(arrived.mean())
        self.add_jumps(residuals)
        return sum(updates) / len(arrived)

    def reaching(self, node: int) -> Array:
        marks, before = np.arange(self.nodes) == node, 0

        def take(blocks: Integers, part: Array) -> None:
            marks[:] |= part

        while before < (count := int(marks.sum())) < self.nodes:
            before = count
            self._round(REACHING, marks, self._waiting, take, lambda blocks, marks: marks)
        return marks

    def _own_numbers(self, *settings: float) -> Callable[[Integers, Array], Array]:
        def select(blocks: Integers, vector: Array) -> Array:
            return np.concatenate(
                [(self.damping, *settings), *(vector[own] for own, _ in _spans(self._bounds, blocks))]
            )

        return select

    def _round(
        self,
        kind: str,
        vector: Array,
        patience: Patience,
        take: Callable[[Integers, Array], None],
        select: Callable[[Integers, Array], Array],
    ) -> None:
        def count_and_take(blocks: Integers, part: Array, bytes_read: int) -> None:
            self._counters.bytes_read += bytes_read
            take(blocks, part)

        self._rounds.run(kind, self._blocks, vector, patience, count_and_take, select)


def answer_task(kind: str, blocks: Integers, sent: Array, cache: BlockCache, threads: WorkerThreads) -> Array:
    """On a worker. For a sweep: the residual's changes, those of the blocks' own scores, and the updates made.

    Blocks send along their outer links in order, so any worker gives the same bits, whatever its threads.
    """
    if kind == REACHING:
        return _mark(blocks, np.array(sent), cache, threads)
    bounds, given = cache.reader.bounds, sent[_SETTINGS:]
    damping, relaxation, most, share = map(float, sent[:_SETTINGS])
    nodes, places = int(bounds[-1]), {own.start: (n, own, at) for n, (own, at) in enumerate(_spans(bounds, blocks))}
    answer = np.zeros(nodes + (len(given) + 1) * (kind == SWEEP))

    def work(thread: int, block: LinkBlock) -> None:
        place, own, packed = places[block.start]
        rates, pivots, local, changes = np.zeros((4, len(block.counts)))
        links.node_rates(block, damping, rates, pivots)
        if kind == SWEEP:
            local[:] = given[packed]
            updates = links.relax(block, rates, pivots, local, changes, relaxation, int(most), share)
            # Blocks that all settled in full at once could pass a periodic chain's mass round for ever.
            local -= given[packed]
            local *= relaxation
            changes *= relaxation
            answer[nodes:][packed] = changes
            changes *= rates
        else:
            local -= np.multiply(given[packed], pivots, out=changes)
            links.send(block, 0, np.multiply(given[packed], rates, out=changes), local)
        threads.wait_for(place)
        answer[own] += local
        links.send(block, 1, changes, answer)
        if kind == SWEEP:
            answer[-1] += updates
        threads.announce(place + 1)

    threads.run(cache, blocks, False, work)
    return answer


def _mark(blocks: Integers, marks: Array, cache: BlockCache, threads: WorkerThreads) -> Array:
    """Until these blocks have no more. A mark is only ever set, so timing cannot change what is left at the end."""
    new = [1]
    while sum(new):
        new.clear()
        threads.run(cache, blocks, False, lambda thread, block: new.append(links.mark_reaching(block, marks)))
        blocks = blocks[::-1]
    return marks


def _spans(bounds: Integers, blocks: Integers) -> Iterator[tuple[slice, slice]]:
    """Each block's nodes in a whole vector, and in one of these blocks alone."""
    at = 0
    for start, stop in zip(bounds[blocks].tolist(), bounds[blocks + 1].tolist(), strict=True):
        yield slice(start, stop), slice(at, at + stop - start)
        at += stop - start
