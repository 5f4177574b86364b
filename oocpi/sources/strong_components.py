"""The strongly connected components of a graph whose links are streamed, in a few numbers for each node.

Nodes without a component yet are open. They lie in groups, and no component crosses from one group to another. A round
of Orzan's colouring searches forwards and backwards from many roots at once, which settles a component for each root
and splits the groups. Once the live links fit the budget, SciPy settles the rest.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..core.arrays import Array, Integers
from ..core.sizes import MIB
from ..kernels.reachability import live_links, spread_keys, spread_marks

# A panel's first node, its pointers and its targets.
LinkPanel = tuple[int, Integers, Array]
# Gives every panel, from the last to the first if told to.
LinkReader = Callable[[bool], Iterator[LinkPanel]]

# What SciPy's search takes: for its modules, for each node, and for each link with a weight that it never looks at.
_SCIPY_BYTES, _SCIPY_NODE_BYTES, _SCIPY_LINK_BYTES = 32 * MIB, 16, 16
_RUN = 2**16


def strong_components(read: LinkReader, nodes: int, spare: int, needs_all: bool) -> Array:
    """A number below `nodes` for each node, shared within its component. `spare` bytes may be used to hold links.

    Unless it `needs_all`, only the largest components are sure to be whole.
    """
    search = _Search(read, nodes)
    while search.is_open.any():
        links, pivot = search.trim()
        if not links:
            break
        if _SCIPY_BYTES + _SCIPY_NODE_BYTES * nodes + _SCIPY_LINK_BYTES * links <= spare and max(links, nodes) < 2**31:
            return search.finish_in_memory(links)
        search.colour(pivot)
        if not needs_all:
            search.drop_small_groups()
    return search.groups


class _Search:
    """A node that is no longer open has one of its component's nodes as its group."""

    def __init__(self, read: LinkReader, nodes: int) -> None:
        self._read, self._nodes = read, nodes
        self.groups, self.is_open = np.zeros(nodes, np.uint32), np.ones(nodes, bool)
        # The components are the same whatever is drawn.
        self._random = np.random.default_rng(0)

    def _live(self, is_reversed: bool = False) -> Iterator[LinkPanel]:
        for start, pointers, targets in self._read(is_reversed):
            yield start, *live_links(start, pointers, targets, self.groups, self.is_open)

    def _close_singly(self, mask: Array) -> None:
        np.copyto(self.groups, np.arange(self._nodes, dtype=np.uint32), where=mask)
        self.is_open &= ~mask

    def trim(self) -> tuple[int, int]:
        """Close the nodes that no link enters, or none leaves. Returns the live links before, and the busiest node."""
        leaving, entering, links = np.zeros(self._nodes, np.float32), np.zeros(self._nodes, np.float32), 0
        for start, pointers, targets in self._live():
            leaving[start : start + len(pointers) - 1] = np.diff(pointers)
            np.add.at(entering, targets, np.float32(1))
            links += len(targets)
        leaving *= entering
        self._close_singly(self.is_open & (leaving == 0))
        return links, int(leaving.argmax())

    def colour(self, pivot: int) -> None:
        """Each node takes the lowest key that reaches it. A root keeps its own, and is in a component with those of its
        colour that reach it.

        The pivot has the lowest key, since it is likely in the giant component. The others are random, so that a long
        line of components is cut into parts rather than shortened by one.
        """
        # The low half of a key is the node that it came from.
        keys = self._random.integers(1, 2**32, self._nodes, np.uint64)
        keys[pivot] = 0
        keys <<= np.uint64(32)
        keys |= np.arange(self._nodes, dtype=np.uint32)
        self._settle(spread_keys, keys)
        np.copyto(self.groups, keys, casting="unsafe", where=self.is_open)
        del keys
        marks = self.is_open & (self.groups == np.arange(self._nodes, dtype=np.uint32))
        self._settle(spread_marks, marks)
        self.is_open &= ~marks

    def _settle(self, spread: Callable[[int, Integers, Array, Array], bool], state: Array) -> None:
        """Sweeps go to and fro, so that a path is quickly followed whichever way its nodes are numbered."""
        is_reversed = False
        while sum(spread(*panel, state) for panel in self._live(is_reversed)):
            is_reversed = not is_reversed

    def drop_small_groups(self) -> None:
        """Close the groups that are smaller than a component that is known."""
        largest = group_sizes(self.groups[~self.is_open], self._nodes).max()
        is_small = group_sizes(self.groups[self.is_open], self._nodes) < largest
        self._close_singly(self.is_open & is_small[self.groups])

    def finish_in_memory(self, most_links: int) -> Array:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        ends, links, count = np.zeros(self._nodes + 1, np.int32), np.empty(most_links, np.int32), 0
        for start, pointers, targets in self._live():
            ends[start + 1 : start + len(pointers)] = count + pointers[1:]
            links[count : count + len(targets)] = targets
            count += len(targets)
        graph = csr_array((np.ones(count), links[:count], ends), shape=(self._nodes, self._nodes))
        found, numbers = connected_components(graph, connection="strong")
        del graph, ends, links
        members = np.full(found, self._nodes, np.uint32)
        np.minimum.at(members, numbers, np.arange(self._nodes, dtype=np.uint32))
        np.copyto(self.groups, members[numbers], where=self.is_open)
        return self.groups


def group_sizes(groups: Array, count: int) -> Array:
    """As `np.bincount`, in a quarter of the memory."""
    sizes = np.zeros(count, np.uint32)
    for first in range(0, len(groups), _RUN):
        np.add.at(sizes, groups[first : first + _RUN], np.uint32(1))
    return sizes
