"""Products of a vector with a block of links, as a matrix with a row for each node."""

import numpy as np

from ..core.arrays import Floats
from ..core.compiled import compiled
from .links import AHEAD, LinkBlock
from .registers import prefetch


@compiled
def gather(block: LinkBlock, x: Floats, out: Floats) -> None:
    """Set the block's own entries of `out` to those of A x."""
    counts, weight, near, own = block.counts, block.weight or 1.0, x[block.start :], out[block.start :]
    inner, outer, inside, outside = block.inner, block.outer, np.uint64(0), np.uint64(0)
    one, two = np.uint64(1), np.uint64(2)
    for node in range(len(counts)):
        inner_end, outer_end = inside + np.uint64(counts[node, 0]), outside + np.uint64(counts[node, 1])
        # Two sums, since each addition waits for the last. Reordering them freely would bring slow SIMD gathers.
        total = other = 0.0
        if block.weight:
            while inside + one < inner_end:
                total, other = total + near[inner[inside]], other + near[inner[inside + one]]
                inside += two
            if inside < inner_end:
                total += near[inner[inside]]
            for link in range(outside, outer_end):
                prefetch(x, np.intp(outer[min(link + np.uint64(AHEAD), np.uint64(len(outer) - 1))]))
                other += x[outer[link]]
        else:
            for link in range(inside, inner_end):
                total += block.inner_weights[link] * near[inner[link]]
            for link in range(outside, outer_end):
                other += block.outer_weights[link] * x[outer[link]]
        own[node], inside, outside = weight * (total + other), inner_end, outer_end
    for node in range(len(block.loops)):
        own[node] += block.loops[node] * near[node]


@compiled
def scatter(block: LinkBlock, x: Floats, sums: Floats) -> None:
    """Add the block's share of Aᵀ x to `sums`."""
    counts, weight, own, near = block.counts, block.weight or 1.0, x[block.start :], sums[block.start :]
    inner, outer, inside, outside = block.inner, block.outer, np.uint64(0), np.uint64(0)
    for node in range(len(counts)):
        inner_end, outer_end = inside + np.uint64(counts[node, 0]), outside + np.uint64(counts[node, 1])
        amount = weight * own[node]
        if block.weight:
            for link in range(inside, inner_end):
                near[inner[link]] += amount
            for link in range(outside, outer_end):
                prefetch(sums, np.intp(outer[min(link + np.uint64(AHEAD), np.uint64(len(outer) - 1))]))
                sums[outer[link]] += amount
        else:
            for link in range(inside, inner_end):
                near[inner[link]] += amount * block.inner_weights[link]
            for link in range(outside, outer_end):
                sums[outer[link]] += amount * block.outer_weights[link]
        inside, outside = inner_end, outer_end
    for node in range(len(block.loops)):
        near[node] += block.loops[node] * own[node]
