"""One product on the cluster: its parts handed out, watched, repeated if late, and taken in."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..core.arrays import Array, Floats, Integers
from .options import ClusterOptions
from .roster import Roster
from .workers import Task, Workers

# A task is late after this many times the usual duration, plus the jitter of Dask's own messages.
_LATE, _JITTER = 1.25, 0.02
# With nothing to compare it with, after this many seconds.
_UNKNOWN_SECONDS = 20.0
_TICK = 0.01


@dataclass
class TaskCounts:
    """Tasks that were late, that were started again on another worker, and that were given up."""

    late_tasks: int = 0
    repeated_tasks: int = 0
    dropped_tasks: int = 0


@dataclass(eq=False)
class Assignment:
    """The blocks of one owner. `size` is their bytes."""

    owner: str
    blocks: Integers
    size: int
    tasks: list[Task] = field(default_factory=list)
    started: int = 0
    late: bool = False
    taken: bool = False

    @property
    def live(self) -> list[Task]:
        self.tasks = [task for task in self.tasks if not task.failed]
        return self.tasks


@dataclass(frozen=True)
class Patience:
    """When a round ends. With neither `deadline` (seconds) nor `quorum` (a share of the parts), when all are in."""

    backups: bool = True
    deadline: float | None = None
    quorum: float | None = None

    @classmethod
    def of(cls, options: ClusterOptions) -> "Patience":
        return cls(options.backups, options.deadline, options.quorum)

    @property
    def is_exact(self) -> bool:
        return self.deadline is None and self.quorum is None


class Rounds:
    """At most `window` answers are on their way to the controller, or waiting there, at once."""

    def __init__(
        self, workers: Workers, sizes: Integers, window: int, watch: Callable[[int, int], None], benches: bool = True
    ) -> None:
        self._workers, self._sizes, self._window, self._watch = workers, sizes, window, watch
        self._roster, self.counts = Roster(sizes, benches), TaskCounts()
        # (seconds, bytes) of the tasks that won the last round of each kind, and of this one.
        self._earlier: dict[str, list[tuple[float, int]]] = {}
        self._times: list[tuple[float, int]] = []

    def run(
        self,
        kind: str,
        blocks: Integers,
        x: Array,
        patience: Patience,
        take: Callable[[Integers, Floats, int], None],
        select: Callable[[Integers, Array], Array] = lambda blocks, x: x,
    ) -> None:
        """Call take(blocks, their part of the product, bytes read) for each part that arrives.

        A task is sent select(its blocks, x).
        """
        self._workers.listen(0)
        self._roster.begin_round(self._workers.present())
        parts, began, self._times = self._divide(blocks, patience), time.monotonic(), []
        # A task may be sent after the caller has changed its vectors.
        x = x.copy()
        try:
            while not self._is_over(parts, patience, time.monotonic() - began):
                self._watch(sum(part.size for part in parts if part.taken), sum(part.size for part in parts))
                self._hand_out(kind, parts, lambda part: select(part.blocks, x), patience)
                self._workers.listen(_TICK)
                self._take_in(parts, patience, take)
        finally:
            # A deadline that most miss says nothing of any one worker, and moving work would make it worse.
            telling = 2 * sum(part.taken for part in parts) >= len(parts)
            for part in parts:
                self.counts.late_tasks += part.late or not part.taken
                if telling or part.taken:
                    self._roster.record(part.owner, part.taken and not part.late)
                self._withdraw(part.live)
        self._earlier[kind] = self._times

    def _divide(self, blocks: Integers, patience: Patience) -> list[Assignment]:
        shares = {owner: np.intersect1d(owned, blocks) for owner, owned in self._roster.shares.items()}
        free = [worker for worker in self._workers.idle() if worker in shares]
        if not patience.is_exact and free:
            # A part that queued behind another would always be the one to miss the deadline.
            for owner in set(shares) - set(free):
                self._roster.record(owner, False)
                for block in shares.pop(owner):
                    lightest = min(free, key=lambda worker: len(shares[worker]))
                    shares[lightest] = np.sort(np.append(shares[lightest], block))
        return [
            Assignment(owner, share, int(self._sizes[share].sum()) + 1) for owner, share in shares.items() if len(share)
        ]

    def _is_over(self, parts: list[Assignment], patience: Patience, elapsed: float) -> bool:
        taken = sum(part.taken for part in parts)
        expired = patience.deadline is not None and elapsed >= patience.deadline
        return taken >= math.ceil((patience.quorum or 1) * len(parts)) or (expired and taken > 0)

    def _allowance(self, kind: str, part: Assignment, count: int) -> float:
        times = self._times if 2 * len(self._times) >= count else self._times + self._earlier.get(kind, [])
        if not times:
            return _UNKNOWN_SECONDS
        return _LATE * statistics.median(seconds * max(1, part.size / size) for seconds, size in times) + _JITTER

    def _hand_out(
        self, kind: str, parts: list[Assignment], sent: Callable[[Assignment], Array], patience: Patience
    ) -> None:
        roster, now = self._roster, time.monotonic()
        idle = sorted(self._workers.idle(), key=roster.is_benched)
        # Owners first, for their blocks are resident.
        for part in sorted(parts, key=lambda part: (bool(part.live), part.owner not in idle)):
            if part.taken or any(task.answer or (task.finished and not task.fetching) for task in part.live):
                continue
            if part.live:
                waited = now - max(task.since for task in part.live)
                if waited <= self._allowance(kind, part, len(parts)) * len(part.live):
                    continue
                part.late = True
                # A deadline will end the round without this part, once any other is in.
                if not patience.backups or (patience.deadline and any(other.taken for other in parts)):
                    continue
            tried = {task.worker for task in part.live}
            worker = next((w for w in sorted(idle, key=part.owner.__ne__) if w not in tried), None)
            if worker is not None:
                idle.remove(worker)
                owned = roster.shares.get(worker, np.arange(0))
                part.tasks.append(self._workers.start(worker, "perform", kind, part.blocks, owned, sent(part)))
                self.counts.repeated_tasks += part.started > 0
                part.started += 1
                part.late |= worker != part.owner

    def _take_in(
        self, parts: list[Assignment], patience: Patience, take: Callable[[Integers, Floats, int], None]
    ) -> None:
        """Exact sums are made in the order of the parts, so that timing does not change their rounding."""
        in_transit, may_take = 0, True
        for part in (part for part in parts if not part.taken):
            winner = next((task for task in part.live if task.answer), None)
            if winner and may_take:
                take(part.blocks, *winner.answer)
                part.taken, winner.answer = True, None
                part.tasks.remove(winner)
                self._withdraw(part.live)
                continue
            for task in part.live:
                if task.finished and task.seconds is None:
                    task.seconds = task.finished - task.since
                    self._times.append((task.seconds, part.size))
                if task.finished and not (winner or task.fetching) and in_transit < self._window:
                    self._workers.fetch(task)
            if winner:
                self._withdraw([task for task in part.live if task is not winner])
            in_transit += patience.is_exact or any(task.fetching for task in part.live)
            may_take = not patience.is_exact

    def _withdraw(self, tasks: list[Task]) -> None:
        for task in tasks:
            self.counts.dropped_tasks += 1
            self._workers.withdraw(task)
