"""Work on the links that leave a run of nodes. Those that stay within the run are kept apart, in 16 bits each."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Floats, Integers
from ..core.compiled import compiled
from .registers import prefetch

# The nodes that 16 bits can number. Their residuals take 512 KiB, and stay in the processor's cache.
INNER_NODES = 2**16
# An outer link lands anywhere in memory, so its target is asked for this many links before it is needed.
AHEAD = 48


class LinkBlock(NamedTuple):
    """The links of nodes `start` onwards, node by node, without their loops.

    `counts` is (nodes, 2): each node's inner and outer links. `inner` has targets counted from `start`. A block whose
    links all weigh `weight` has no `inner_weights` or `outer_weights`, and one without loops has no `loops`.
    """

    start: int
    counts: Array
    inner: Array
    outer: Array
    weight: float
    inner_weights: Floats
    outer_weights: Floats
    loops: Floats


@compiled
def split(
    pointers: Integers,
    targets: Array,
    values: Floats,
    first: int,
    start: int,
    reach: int,
    block: tuple[Array, Array, Array, Floats, Floats, Floats],
    used: Integers,
) -> None:
    """Append the links of nodes `first` onwards to the arrays of a block, of which `used` counts what is taken.

    The block's nodes begin at `start`, and the first `reach` of them are inner. Weights are kept if there is room.
    """
    counts, inners, outers, inner_weights, outer_weights, loops = block
    inside, outside, is_weighted = used[0], used[1], len(inner_weights) > 0
    for row in range(len(pointers) - 1):
        node, before = first + row, (inside, outside)
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            target, value = np.int64(targets[entry]), values[entry]
            if target == node:
                loops[node - start] = value
            elif value == 0:
                continue
            elif np.uint64(target - start) < np.uint64(reach):
                inners[np.uint64(inside)] = target - start
                if is_weighted:
                    inner_weights[inside] = value
                inside += 1
            else:
                outers[np.uint64(outside)] = target
                if is_weighted:
                    outer_weights[outside] = value
                outside += 1
        counts[node - start, 0], counts[node - start, 1] = inside - before[0], outside - before[1]
    used[0], used[1] = inside, outside


@compiled
def node_rates(block: LinkBlock, damping: float, rates: Floats, pivots: Floats) -> None:
    """For each node, what a unit of its score sends along a link of unit weight, and what it loses in all.

    A `damping` below 1 gives PageRank, where the weights are shares of their sum. With 1 they are rates as they stand.
    """
    inside = outside = np.int64(0)
    for node in range(len(block.counts)):
        inners, outers = np.int64(block.counts[node, 0]), np.int64(block.counts[node, 1])
        leaving = block.weight * (inners + outers)
        if not block.weight:
            leaving = block.inner_weights[inside : inside + inners].sum()
            leaving += block.outer_weights[outside : outside + outers].sum()
        inside, outside = inside + inners, outside + outers
        loop = block.loops[node] if len(block.loops) else 0.0
        if damping == 1:
            rates[node], pivots[node] = 1.0, leaving
        else:
            rates[node] = damping / (leaving + loop) if leaving + loop else 0.0
            # A sum that has overflowed must not pass for a node without links.
            pivots[node] = 1 - rates[node] * loop if leaving + loop < np.inf else np.nan


@compiled
def relax(
    block: LinkBlock,
    rates: Floats,
    pivots: Floats,
    residuals: Floats,
    changes: Floats,
    relaxation: float,
    most: int,
    share: float,
) -> int:
    """Gauss–Seidel within the block: each node in turn takes up its residual, and sends it on along its inner links.

    It stops after `most` updates of the block, or once one moves at most `share` of what the first did.
    Returns the updates made. `changes` gains what was added to each score.
    """
    counts, targets, weights, weight, first = block.counts, block.inner, block.inner_weights, block.weight, 0.0
    for update in range(most):
        moved, start = 0.0, np.uint64(0)
        for node in range(len(counts)):
            stop = start + np.uint64(counts[node, 0])
            if pivots[node]:
                taken = relaxation * residuals[node]
                change = taken * (1 / pivots[node])
                residuals[node] -= taken
                changes[node] += change
                moved += abs(taken)
                # Here and in `send` the loops are written out, since a call for each node would double the time.
                if weight:
                    amount = change * (rates[node] * weight)
                    for link in range(start, stop):
                        residuals[targets[link]] += amount
                else:
                    amount = change * rates[node]
                    for link in range(start, stop):
                        residuals[targets[link]] += amount * weights[link]
            start = stop
        first = first or moved
        if moved <= share * first:
            return update + 1
    return most


@compiled
def send(block: LinkBlock, side: int, amounts: Floats, residuals: Floats) -> None:
    """Add each node's amount, times the weights of its inner (0) or outer (1) links, to their targets' residuals."""
    counts, inner, outer, start = block.counts, block.inner, block.outer, np.uint64(0)
    weights, last = block.outer_weights if side else block.inner_weights, np.uint64(len(outer) - 1)
    for node in range(len(counts)):
        stop, amount = start + np.uint64(counts[node, side]), amounts[node] * (block.weight or 1.0)
        if side:
            for link in range(start, stop):
                prefetch(residuals, np.intp(outer[min(link + np.uint64(AHEAD), last)]))
                residuals[outer[link]] += amount if block.weight else amount * weights[link]
        else:
            for link in range(start, stop):
                residuals[inner[link]] += amount if block.weight else amount * weights[link]
        start = stop


@compiled
def mark_reaching(block: LinkBlock, marks: Array) -> int:
    """Mark each node that has a link to a marked one, until the block has no more. Returns how many were new."""
    counts, own, new = block.counts, marks[block.start :], 0
    ends = np.zeros((len(counts) + 1, 2), np.int64)
    for node in range(len(counts)):
        ends[node + 1, 0], ends[node + 1, 1] = ends[node, 0] + counts[node, 0], ends[node, 1] + counts[node, 1]
    for node in range(len(counts)):
        for link in range(ends[node, 1], ends[node + 1, 1]):
            if not own[node] and marks[block.outer[link]]:
                own[node], new = True, new + 1
    while True:
        before = new
        # Forwards and then backwards, so that a chain in either order takes one round.
        for step in range(2 * len(counts)):
            node = min(step, 2 * len(counts) - 1 - step)
            for link in range(ends[node, 0], ends[node + 1, 0] if not own[node] else 0):
                if own[block.inner[link]]:
                    own[node], new = True, new + 1
                    break
        if new == before:
            return new
