"""Steps of the search for strongly connected components, over one panel of links.

Node `start + line` links to `targets[pointers[line] : pointers[line + 1]]`. A link is live while both of its ends are
open and in one group.
"""

import numpy as np

from ..core.arrays import Array, Integers
from ..core.compiled import compiled


@compiled
def live_links(start: int, pointers: Integers, targets: Array, groups: Array, is_open: Array) -> tuple[Integers, Array]:
    """The same panel with its live links alone, and without loops."""
    ends, live, count = np.zeros(len(pointers), np.int64), np.empty(len(targets), np.uint32), 0
    for line in range(len(pointers) - 1):
        node = start + line
        if is_open[node]:
            for target in targets[pointers[line] : pointers[line + 1]]:
                if target != node and is_open[target] and groups[target] == groups[node]:
                    live[count] = target
                    count += 1
        ends[line + 1] = count
    return ends, live[:count]


@compiled
def spread_keys(start: int, pointers: Integers, targets: Array, keys: Array) -> bool:
    """Pass each node's key on to the targets that have a higher one, until the panel settles. Did any change?"""
    lines, sweeps, is_changed = len(pointers) - 1, 0, True
    while is_changed:
        is_changed = False
        for step in range(lines):
            line = lines - 1 - step if sweeps % 2 else step
            key = keys[start + line]
            for target in targets[pointers[line] : pointers[line + 1]]:
                if key < keys[target]:
                    keys[target], is_changed = key, True
        sweeps += 1
    return sweeps > 1


@compiled
def spread_marks(start: int, pointers: Integers, targets: Array, marks: Array) -> bool:
    """Mark the nodes that link to a marked one, until the panel settles. Was any marked?"""
    lines, sweeps, is_changed = len(pointers) - 1, 0, True
    while is_changed:
        is_changed = False
        for step in range(lines):
            line = lines - 1 - step if sweeps % 2 else step
            if not marks[start + line]:
                for target in targets[pointers[line] : pointers[line + 1]]:
                    if marks[target]:
                        marks[start + line] = is_changed = True
                        break
        sweeps += 1
    return sweeps > 1
