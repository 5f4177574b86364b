"""A distribution sort for more records than memory holds, such as one for each of millions of features."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oocpi.core.arrays import Integers, raw_bytes
from oocpi.core.checked import CheckedFile
from oocpi.core.sizes import ceil_div

# Entries that are worked on at once, wherever a long list is streamed.
RUN = 2**14
# An upper bound on what sorting a record in memory takes, with the caller's own work on it.
_RECORD_BYTES = 256
_HASH_LIMIT = 2**63 - 1


def runs_of(array: Any) -> Iterator[Any]:
    return (array[first : first + RUN] for first in range(0, len(array), RUN))


def records_of(entries: Iterable[int], columns: int = 1) -> Iterator[Integers]:
    """Runs of records, each of `columns` entries and then its own number."""
    entries = iter(entries)
    for first in itertools.count(0, RUN):
        run = np.fromiter(itertools.islice(entries, RUN * columns), np.int64).reshape(-1, columns)
        if not len(run):
            return
        yield np.column_stack([run, np.arange(first, first + len(run))])


def _in_order(runs: list[Integers], columns: int) -> Integers:
    records = np.concatenate([np.zeros((0, columns), np.int64), *runs])
    return records[np.argsort(records[:, 0])]


class Sorter:
    """Sorts up to `count` records, which are rows of int64, by their first column.

    If `memory` bytes are too few for that, they wait in a scratch file in the folder that `place` gives.
    """

    def __init__(self, count: int, memory: int, place: Callable[[], Path]) -> None:
        self._count, self._place = count, place
        # The power keeps the table of every part's place in every batch as small as one part.
        size = count if _RECORD_BYTES * count <= memory else max(2 * RUN, int(count ** (2 / 3)))
        self._parts, self._batch_runs = ceil_div(count, size), ceil_div(size, RUN)

    @property
    def is_in_memory(self) -> bool:
        return self._parts == 1

    def parts(self, runs: Iterable[Integers], limit: int, columns: int = 2) -> Iterator[Integers]:
        """The records in order, a part at a time. Each part has an equal share of the keys from 0 to `limit`."""
        if self.is_in_memory:
            yield _in_order(list(runs), columns)
            return
        edges = np.array([limit * part // self._parts for part in range(self._parts)])
        file, size = CheckedFile(self._place(), 8 * columns * self._count, cached=True), 8 * columns
        runs, cuts, written = iter(runs), [], 0
        while len(batch := _in_order(list(itertools.islice(runs, self._batch_runs)), columns)):
            file.write(size * written, raw_bytes(batch))
            cuts.append(written + np.append(np.searchsorted(batch[:, 0], edges), len(batch)))
            written += len(batch)
        for part in range(self._parts):
            pieces = [np.empty((cut[part + 1] - cut[part], columns), np.int64) for cut in cuts]
            for cut, piece in zip(cuts, pieces, strict=True):
                if len(piece):
                    file.read(size * int(cut[part]), raw_bytes(piece))
            yield _in_order(pieces, columns)

    def by_name(self, names: Iterable[str]) -> Iterator[Integers]:
        """(hash, number) of each name. Equal names of two lists come in the same part of each."""
        return self.parts(records_of(hash(name) & _HASH_LIMIT for name in names), _HASH_LIMIT)
