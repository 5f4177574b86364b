"""Blocks flowing from a reader through lanes of work, read ahead into reused buffers.

Lane l takes every L-th block of a job and keeps its own sums, so a result depends on the number of
lanes but never on timing.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from .ring import Ring
from .storage.blocks import Block, BlockReader
from .storage.common.arrays import Bytes, Integers
from .storage.files import DIRECT_MINIMUM, allocate

# Told (bytes done, bytes in all) between blocks, on the caller's thread. It may raise to end the job.
Watch = Callable[[int, int], None]
Work = Callable[[int, Block], None]


# Reads that a lane has under way, at most.
_READS_AHEAD = 4


class Cancelled(Exception):
    """Another lane has failed."""


class Supply:
    """A reader, and the `pinned` blocks of it that stay in memory once read (whole if `pin_whole`)."""

    def __init__(self, reader: BlockReader, pinned: Sequence[int] = (), pin_whole: bool = False) -> None:
        self.reader, self.pin_whole = reader, pin_whole
        self.sizes = {whole: reader.sizes(whole).tolist() for whole in (False, True)}
        self.footprints = {whole: reader.footprints(whole).tolist() for whole in (False, True)}
        footprints = reader.footprints(pin_whole)[list(pinned)]
        arena, ends = allocate(int(footprints.sum())), np.cumsum(footprints)
        self.homes = {index: arena[end - size : end] for index, size, end in zip(pinned, footprints, ends, strict=True)}
        self.resident: dict[int, Block] = {}

    def repin(self, pinned: Sequence[int]) -> None:
        """Change the pinned blocks. Those that stay pinned stay resident."""
        footprints, chosen = self.footprints[self.pin_whole], set(pinned)
        self.resident = {index: block for index, block in self.resident.items() if index in chosen}
        self.homes = {index: home for index, home in self.homes.items() if index in chosen}
        self.homes |= {index: allocate(footprints[index]) for index in chosen - set(self.homes)}


@dataclass
class _Read:
    index: int
    whole: bool
    buffer: Bytes
    future: Future[Block] | None


class Lanes:
    """`count` threads, the caller's among them, each with room for `depth` of the largest blocks."""

    def __init__(self, count: int, depth: int, buffer_bytes: int, watch: Watch) -> None:
        self.count, self._depth, self._watch = count, depth, watch
        self._rings = [Ring(depth * buffer_bytes) for _ in range(count)]
        self._workers = ThreadPoolExecutor(max(1, count - 1), "oocpi-lane")
        self._readers = ThreadPoolExecutor(count * _READS_AHEAD, "oocpi-read")
        self._turn = threading.Condition()
        self._cancelled, self._reached = False, 0
        self._done, self._read = [0] * count, [0] * count

    @property
    def bytes_read(self) -> int:
        return sum(self._read)

    def run(self, supply: Supply, blocks: Integers, whole: bool, work: Work) -> None:
        """Call work(lane, block) for each of `blocks`."""
        order = blocks.tolist()
        self._cancelled, self._reached, self._done = False, 0, [0] * self.count
        total = sum(supply.sizes[whole][index] for index in order)
        jobs = [(lane, supply, order[lane :: self.count], whole, work, total) for lane in range(self.count)]
        others = [self._workers.submit(self._lane, *job) for job in jobs[1:] if job[2]]
        try:
            self._lane(*jobs[0])
            wait(others)
        except Cancelled:
            pass
        except BaseException:
            self._cancel()
            raise
        finally:
            wait(others)
        for error in (other.exception() for other in others):
            if error and not isinstance(error, Cancelled):
                raise error

    def wait_for(self, row: int) -> None:
        """From within work: wait until another lane has announced `row`, or a later one."""
        if self._reached < row:
            with self._turn:
                self._turn.wait_for(lambda: self._reached >= row or self._cancelled)
            if self._cancelled:
                raise Cancelled

    def announce(self, row: int) -> None:
        with self._turn:
            self._reached = row
            self._turn.notify_all()

    def _cancel(self) -> None:
        with self._turn:
            self._cancelled = True
            self._turn.notify_all()

    def _lane(self, lane: int, supply: Supply, order: list[int], whole: bool, work: Work, total: int) -> None:
        keeps = supply.pin_whole or not whole
        missing = deque(index for index in order if not (keeps and index in supply.resident))
        ring, reads = self._rings[lane], deque[_Read]()
        # The plan allows for the scratch memory of `depth` reads.
        ahead = min(self._depth, _READS_AHEAD) if supply.reader.scratch else _READS_AHEAD
        try:
            for index in order:
                if self._cancelled:
                    raise Cancelled
                while missing and len(reads) < ahead and (begun := self._begin(supply, missing[0], whole, keeps, ring)):
                    reads.append(begun)
                    missing.popleft()
                if reads and reads[0].index == index:
                    read = reads[0]
                    block = read.future.result() if read.future else supply.reader.read(index, read.whole, read.buffer)
                    self._read[lane] += supply.sizes[read.whole][index]
                    if read.buffer is supply.homes.get(index):
                        supply.resident[index] = block
                    else:
                        # Nothing is read into it before the next turn of this loop.
                        ring.give_back()
                    reads.popleft()
                else:
                    block = supply.resident[index]
                work(lane, block)
                self._done[lane] += supply.sizes[whole][index]
                if lane == 0:
                    self._watch(sum(self._done), total)
        except BaseException:
            self._cancel()
            raise
        finally:
            # The buffers must be quiet before the next job gets them.
            wait([read.future for read in reads if read.future])
            ring.clear()

    def _begin(self, supply: Supply, index: int, whole: bool, keeps: bool, ring: Ring) -> _Read | None:
        pinned = keeps and index in supply.homes
        whole = supply.pin_whole if pinned else whole
        buffer = supply.homes[index] if pinned else ring.take(supply.footprints[whole][index])
        if buffer is None:
            return None
        # Handing a small read to another thread takes longer than doing it.
        ahead = self._depth > 1 and supply.sizes[whole][index] >= DIRECT_MINIMUM
        future = self._readers.submit(supply.reader.read, index, whole, buffer) if ahead else None
        return _Read(index, whole, buffer, future)

    def close(self) -> None:
        self._workers.shutdown()
        self._readers.shutdown()
        self._rings = []
