"""Read buffers cut in turn from one piece of memory, so that small blocks get more of them than large ones."""

from collections import deque

from ..core.arrays import Bytes
from ..storage.files import PAGE, allocate


class Ring:
    """Buffers are given back in the order in which they were taken. Sizes are whole pages."""

    def __init__(self, size: int) -> None:
        self._memory = allocate(size)
        self._taken: deque[tuple[int, int]] = deque()
        self._next = 0
        # Whether any memory has been given out twice since `clear`.
        self.has_wrapped = False

    def take(self, size: int) -> Bytes | None:
        """None if the next place is still in use, which is never so when nothing is taken."""
        # Slots that divide the ring evenly line up with those of the last lap, as long as sizes change slowly.
        size = len(self._memory) // (len(self._memory) // size) // PAGE * PAGE
        start = self._next if self._next + size <= len(self._memory) else 0
        if any(start < stop and first < start + size for first, stop in self._taken):
            return None
        self.has_wrapped |= start < self._next
        self._next = start + size
        self._taken.append((start, self._next))
        return self._memory[start : self._next]

    def give_back(self) -> None:
        self._taken.popleft()

    def clear(self) -> None:
        self._taken.clear()
        self._next, self.has_wrapped = 0, False
