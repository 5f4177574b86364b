"""Products of a vector with a block of links, as a matrix with a row for each node."""

import numpy as np

from ..core.arrays import Array, Floats
from ..core.compiled import compiled, inner
from .links import LinkBlock
from .registers import prefetch

# An outer link lands anywhere in memory, so its entry is asked for this many links before it is needed.
_AHEAD = 48


@inner
def _gather(targets: Array, weights: Floats, first: int, count: int, x: Floats) -> float:
    total = 0.0
    if len(weights):
        for link in range(np.uint64(first), np.uint64(first + count)):
            total += weights[link] * x[targets[link]]
    else:
        for link in range(np.uint64(first), np.uint64(first + count)):
            total += x[targets[link]]
    return total


@compiled
def gather(block: LinkBlock, x: Floats, out: Floats) -> None:
    """Set the block's own entries of `out` to those of A x."""
    counts, weight, near, own = block.counts, block.weight or 1.0, x[block.start :], out[block.start :]
    link = 0
    for node in range(len(counts)):
        count = np.int64(counts[node, 0])
        own[node] = weight * _gather(block.inner, block.inner_weights, link, count, near)
        link += count
    link = 0
    for node in range(len(counts)):
        count = np.int64(counts[node, 1])
        for ahead in range(np.uint64(link + _AHEAD), np.uint64(min(link + count + _AHEAD, len(block.outer)))):
            prefetch(x, np.intp(block.outer[ahead]))
        own[node] += weight * _gather(block.outer, block.outer_weights, link, count, x)
        link += count
    for node in range(len(block.loops)):
        own[node] += block.loops[node] * near[node]
