"""Blocks flowing from a reader through threads of work, read ahead into reused buffers.

Thread l takes every L-th block of a job and keeps its own sums, so a result depends on the number of
threads but never on timing.
"""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

from ..core.arrays import Bytes, Integers
from ..matrix.blocks import Block
from ..storage.files import DIRECT_MINIMUM
from .cache import BlockCache
from .ring import Ring

# Told (bytes done, bytes in all) between blocks, on the caller's thread. It may raise to end the job.
Watch = Callable[[int, int], None]
# Told the number of its thread, and a block as the reader gives it.
Work = Callable[[int, Any], None]


# Reads that a thread has under way, at most.
_READS_AHEAD = 4
# On fewer rows, handing work to another thread takes longer than doing it.
_ROWS_WORTH_SHARING = 2**16


class Cancelled(Exception):
    """Another thread has failed."""


@dataclass
class _Read:
    index: int
    whole: bool
    buffer: Bytes
    future: Future[Block] | None


class WorkerThreads:
    """`count` threads, the caller's among them, each with buffers for `depth` of the largest blocks."""

    def __init__(self, count: int, depth: int, buffer_bytes: int, watch: Watch) -> None:
        self.count, self._depth, self._watch = count, depth, watch
        self._rings = [Ring(depth * buffer_bytes) for _ in range(count)]
        # For each thread, the blocks that its last job left in its ring, and their cache.
        self._left: list[tuple[BlockCache | None, dict[int, Block]]] = [(None, {})] * count
        self._workers = ThreadPoolExecutor(max(1, count - 1), "oocpi-worker")
        self._readers = ThreadPoolExecutor(count * _READS_AHEAD, "oocpi-read")
        self._loaders = ThreadPoolExecutor(count, "oocpi-load")
        self._turn = threading.Condition()
        self._cancelled, self._reached = False, 0
        self._done, self._read = [0] * count, [0] * count

    @property
    def bytes_read(self) -> int:
        return sum(self._read)

    def preload(self, caches: Sequence[BlockCache]) -> None:
        """Start to read their pinned blocks, so that the disk is busy while kernels load."""
        for cache in caches:
            # The plan does not cover the scratch memory of further reads.
            if not (cache.idle_passes or cache.reader.scratch):
                whole = cache.pin_whole
                cache.loading = {
                    index: self._loaders.submit(cache.reader.read, index, whole, home)
                    for index, home in cache.homes.items()
                    if cache.sizes[whole][index] >= DIRECT_MINIMUM
                }

    def run(self, cache: BlockCache, blocks: Integers, whole: bool, work: Work) -> None:
        """Call work(thread, block) for each of `blocks`."""
        order = blocks.tolist()
        self._cancelled, self._reached, self._done = False, 0, [0] * self.count
        total = sum(cache.sizes[whole][index] for index in order)
        jobs = [(thread, cache, order[thread :: self.count], whole, work, total) for thread in range(self.count)]
        others = [self._workers.submit(self._thread, *job) for job in jobs[1:] if job[2]]
        try:
            self._thread(*jobs[0])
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
        if not whole:
            cache.idle_passes = max(0, cache.idle_passes - 1)

    def share_out(self, rows: int, work: Callable[[slice], None]) -> None:
        """Call work(span) on a span of the rows for each thread."""
        count = self.count if rows >= _ROWS_WORTH_SHARING else 1
        first, *rest = (slice(rows * thread // count, rows * (thread + 1) // count) for thread in range(count))
        others = [self._workers.submit(work, span) for span in rest]
        try:
            work(first)
        finally:
            wait(others)
        for other in others:
            other.result()

    def on_each(self, work: Callable[[int], None]) -> None:
        """Call work(thread) on every thread."""
        others = [self._workers.submit(work, thread) for thread in range(1, self.count)]
        work(0)
        for other in others:
            other.result()

    def wait_for(self, row: int) -> None:
        """From within work: wait until another thread has announced `row`, or a later one."""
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

    def _thread(self, thread: int, cache: BlockCache, order: list[int], whole: bool, work: Work, total: int) -> None:
        keeps = cache.pin_whole or not whole
        missing = deque(index for index in order if not (keeps and index in cache.resident))
        (owner, left), self._left[thread] = self._left[thread], (None, {})
        if owner is cache and left.keys() >= set(missing):
            missing.clear()
        else:
            left = {}
        ring, reads = self._rings[thread], deque[_Read]()
        # The plan allows for the scratch memory of `depth` reads.
        ahead = min(self._depth, _READS_AHEAD) if cache.reader.scratch else _READS_AHEAD
        try:
            for index in order:
                if self._cancelled:
                    raise Cancelled
                while missing and len(reads) < ahead and (begun := self._begin(cache, missing[0], whole, keeps, ring)):
                    reads.append(begun)
                    missing.popleft()
                if reads and reads[0].index == index:
                    read = reads[0]
                    block = read.future.result() if read.future else cache.reader.read(index, read.whole, read.buffer)
                    self._read[thread] += cache.sizes[read.whole][index]
                    if read.buffer is cache.homes.get(index):
                        cache.resident[index] = block
                    else:
                        # Nothing is read into it before the next turn of this loop.
                        ring.give_back()
                        left |= {index: block} if cache.lingers else {}
                    reads.popleft()
                else:
                    block = left.get(index) or cache.resident[index]
                work(thread, block)
                self._done[thread] += cache.sizes[whole][index]
                if thread == 0:
                    self._watch(sum(self._done), total)
            if left and not ring.has_wrapped:
                self._left[thread] = cache, left
        except BaseException:
            self._cancel()
            raise
        finally:
            # The buffers must be quiet before the next job gets them.
            wait([read.future for read in reads if read.future])
            ring.clear()

    def _begin(self, cache: BlockCache, index: int, whole: bool, keeps: bool, ring: Ring) -> _Read | None:
        pinned = keeps and index in cache.homes and not cache.idle_passes
        whole = cache.pin_whole if pinned else whole
        buffer = cache.homes[index] if pinned else ring.take(cache.footprints[whole][index])
        if buffer is None:
            return None
        if pinned and index in cache.loading:
            return _Read(index, whole, buffer, cache.loading.pop(index))
        # Handing a small read to another thread takes longer than doing it.
        ahead = self._depth > 1 and cache.sizes[whole][index] >= DIRECT_MINIMUM
        future = self._readers.submit(cache.reader.read, index, whole, buffer) if ahead else None
        return _Read(index, whole, buffer, future)

    def close(self) -> None:
        self._loaders.shutdown(cancel_futures=True)
        self._workers.shutdown()
        self._readers.shutdown()
        self._rings, self._left = [], []
