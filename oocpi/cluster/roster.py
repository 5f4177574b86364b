"""Which worker owns which blocks. Work moves away from those that are gone or keep being late."""

import numpy as np

from ..core.arrays import Integers

# A worker that is late this many rounds running sits out the next ones, twice as many each time.
_STRIKES, _FIRST_BENCH = 3, 32


class Roster:
    """Unless it `benches` late workers, the shares depend only on who is there."""

    def __init__(self, sizes: Integers, benches: bool = True) -> None:
        self._benches = benches
        # An empty block still takes a little time.
        self._sizes = sizes + 1
        self.shares: dict[str, Integers] = {}
        self._round = 0
        self._strikes: dict[str, int] = {}
        self._benchings: dict[str, int] = {}
        self._benched_until: dict[str, int] = {}

    def is_benched(self, worker: str) -> bool:
        return self._benched_until.get(worker, 0) > self._round

    def record(self, worker: str, in_time: bool) -> None:
        self._strikes[worker] = 0 if in_time else self._strikes.get(worker, 0) + 1
        if self._benches and self._strikes[worker] >= _STRIKES:
            self._benchings[worker] = self._benchings.get(worker, 0) + 1
            self._benched_until[worker] = self._round + _FIRST_BENCH * 2 ** (self._benchings[worker] - 1)
            # On its return it has one chance.
            self._strikes[worker] = _STRIKES - 1

    def begin_round(self, workers: list[str]) -> None:
        self._round += 1
        team = [worker for worker in workers if not self.is_benched(worker)] or workers
        if set(team) != set(self.shares):
            self._rebalance(team)

    def _rebalance(self, team: list[str]) -> None:
        """Even out the bytes, moving as few blocks as can be, since a moved block must be read again."""
        sizes = self._sizes
        even_share = sizes.sum() / len(team)
        owners, loads = np.full(len(sizes), -1), np.zeros(len(team))
        for number, worker in enumerate(team):
            owned = self.shares.get(worker, np.arange(0))
            kept = owned[np.cumsum(sizes[owned]) <= even_share]
            owners[kept], loads[number] = number, sizes[kept].sum()
        free = np.flatnonzero(owners < 0)
        for block in free[np.argsort(-sizes[free], kind="stable")]:
            owners[block] = number = int(loads.argmin())
            loads[number] += sizes[block]
        self.shares = {worker: np.flatnonzero(owners == number) for number, worker in enumerate(team)}
