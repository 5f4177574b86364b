"""Row numbers for the nodes of a graph, which are known only once the whole file has been read."""

import sys
import unicodedata
from typing import Protocol

import numpy as np

from oocpi.core.arrays import Array, Integers
from oocpi.core.compiled import compiled
from oocpi.matrix.labels import Labels
from oocpi.storage.manifest import MAX_ROWS

from ..sources import Request
from .records import Records

_SIDES = (b"left:", b"right:")
_BATCH = 2**14
# No field holds a line end, so parts that are joined by one stay apart.
_JOINT = b"\n"


class Nodes(Protocol):
    """With two id spaces, the same id is one node in the first column and another in the second."""

    def number(self, records: Records) -> Array:
        """(edges, 2) numbers that count nodes in the order in which they first appear."""

    def finish(self) -> tuple[Array | None, Labels]:
        """The row of each number, if that is not the number itself, and the label of each row."""

    def labels_in(self, records: Records) -> list[bytes]:
        """The labels of the nodes of these edges, end to end."""


def _require(request: Request, size: int, count: int) -> None:
    if count >= MAX_ROWS:
        raise request.error(f"has more nodes than the limit of {MAX_ROWS}")
    # The rest of the budget is for the text that is being parsed.
    purpose = f"even for the first {count:,} nodes of this graph" if count else "even to begin on this graph"
    request.budget.require(size + min(request.memory // 4, 2**25), purpose, "; the whole graph may need more")


@compiled
def _look_up(keys: Integers, slots: Array, known: Integers, count: int, numbers: Array) -> int:
    """An open-addressing table: a slot holds 1 + the place of a key in `known`. Returns the new count."""
    mask = np.uint64(len(slots) - 1)
    for place in range(len(keys)):
        key = keys[place]
        mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
        slot = (mixed ^ (mixed >> np.uint64(32))) & mask
        while slots[slot] and known[slots[slot] - 1] != key:
            slot = (slot + np.uint64(1)) & mask
        if not slots[slot]:
            known[count] = key
            count += 1
            slots[slot] = count
        numbers[place] = slots[slot] - 1
    return count


class IntegerNodes:
    """Rows follow the ids in rising order, the first id space before the second."""

    _SECOND = 1 << 62

    def __init__(self, request: Request, two_spaces: bool) -> None:
        self._request, self._two_spaces = request, two_spaces
        self._slots, self._known, self._count = np.zeros(1, np.uint32), np.empty(0, np.int64), 0

    def _keys(self, records: Records) -> Integers:
        if not self._two_spaces:
            return records.integers.reshape(-1)
        if not 0 <= records.integers.min() <= records.integers.max() < self._SECOND:
            raise self._request.error("is bipartite and has an id that is negative or too large; renumber its nodes")
        return (records.integers + np.array([0, self._SECOND])).reshape(-1)

    def number(self, records: Records) -> Array:
        keys = self._keys(records)
        if self._count + len(keys) > len(self._known):
            self._grow(self._count + len(keys))
        numbers = np.empty(len(keys), np.uint32)
        self._count = _look_up(keys, self._slots, self._known, self._count, numbers)
        return numbers.reshape(-1, 2)

    def _grow(self, needed: int) -> None:
        slots = 1 << (needed * 8 // 5).bit_length()
        _require(self._request, 9 * slots, self._count)
        old, self._slots = self._known[: self._count], np.zeros(slots, np.uint32)
        self._known = np.empty(slots * 5 // 8, np.int64)
        self._known[: len(old)] = old
        del old
        scratch = np.empty(_BATCH, np.uint32)
        for first in range(0, self._count, _BATCH):
            _look_up(self._known[first : min(first + _BATCH, self._count)], self._slots, self._known, first, scratch)

    def _label(self, key: int) -> bytes:
        return _SIDES[key >= self._SECOND] + b"%d" % (key % self._SECOND) if self._two_spaces else b"%d" % key

    def finish(self) -> tuple[Array | None, Labels]:
        ids, self._slots = self._known[: self._count], np.zeros(1, np.uint32)
        longest = max(len(self._label(int(key))) for key in (ids.min(), ids.max()))
        _require(self._request, self._count * max(20, 5 + longest), self._count)
        order, rows = np.argsort(ids), np.empty(self._count, np.uint32)
        for first in range(0, self._count, _BATCH):
            rows[order[first : first + _BATCH]] = np.arange(first, min(first + _BATCH, self._count))
        del order
        ids.sort()
        # The text waits in a file until the ids have gone, so that long ones need no more memory than the solver.
        path = self._request.folder / "labels.spill"
        with open(path, "wb") as file:
            for first in range(0, self._count, _BATCH):
                file.write(self._text(ids[first : first + _BATCH].tolist()))
        del ids
        self._known = np.empty(0, np.int64)
        text = np.fromfile(path, np.uint8)
        path.unlink()
        return rows, Labels(text)

    def _text(self, keys: list[int]) -> bytes:
        if self._two_spaces:
            return b"\0".join(map(self._label, keys)) + b"\0"
        return b"%d\0" * len(keys) % tuple(keys)

    def labels_in(self, records: Records) -> list[bytes]:
        return list(map(self._label, self._keys(records).tolist()))


def _composed(name: bytes) -> bytes:
    """The name in Unicode's composed form, in which é is one character however it was typed."""
    if name.isascii():
        return name
    return unicodedata.normalize("NFC", name.decode(errors="surrogateescape")).encode(errors="surrogateescape")


def _folded(name: bytes) -> str:
    """What is left of a name without its case, encoding, outer blanks and variants such as the no-break space."""
    try:
        text = name.decode()
    except UnicodeDecodeError:
        text = name.decode("cp1252", errors="surrogateescape")
    return unicodedata.normalize("NFKC", text).strip().casefold()


class NamedNodes:
    """Rows follow the order in which the names first appear.

    `parts` says which of a record's names make up each end, if a node spans several columns. With
    `shorten`, such nodes are labelled by their last parts if those tell them apart.
    """

    def __init__(
        self, request: Request, two_spaces: bool, parts: list[list[int]] | None = None, shorten: bool = False
    ) -> None:
        self._request, self._two_spaces, self._parts, self._shorten = request, two_spaces, parts, shorten
        self._numbers: dict[bytes, int] = {}
        self._name_bytes = 0

    def number(self, records: Records) -> Array:
        table, names, before = self._numbers, self.labels_in(records), len(self._numbers)
        numbers = np.array([table.setdefault(name, len(table)) for name in names], np.uint32)
        firsts = np.unique(numbers, return_index=True)[1]
        self._name_bytes += sum(len(names[place]) for place in firsts[numbers[firsts] >= before].tolist())
        # A name and its number are objects, and the table is held three times over when it next doubles.
        _require(self._request, 2 * self._name_bytes + 90 * len(table) + 3 * sys.getsizeof(table), len(table))
        return numbers.reshape(-1, 2)

    def finish(self) -> tuple[Array | None, Labels]:
        names, self._numbers = list(self._numbers), {}
        rows = None
        if any(name != _composed(name) for name in names):
            table: dict[bytes, int] = {}
            rows = np.fromiter((table.setdefault(_composed(name), len(table)) for name in names), np.uint32)
            names = list(table)
            del table
        if self._parts:
            short = self._shorten and len({hash(name.rpartition(_JOINT)[2]) for name in names}) == len(names)
            for row, name in enumerate(names):
                names[row] = name.rpartition(_JOINT)[2] if short else name.replace(_JOINT, b":")
        self._note_lookalikes(names)
        return rows, Labels.of(names)

    def _note_lookalikes(self, names: list[bytes]) -> None:
        keys = np.fromiter((hash(_folded(name)) for name in names), np.int64)
        order = np.argsort(keys, kind="stable")
        for place in np.flatnonzero(np.diff(keys[order]) == 0)[:1]:
            one, other = (repr(names[row][:60].decode(errors="replace")) for row in order[place : place + 2])
            self._request.note(f"{one} and {other} differ only in case, width, encoding or blanks, and are two nodes")

    def labels_in(self, records: Records) -> list[bytes]:
        names = records.names()
        if self._parts:
            starts = range(0, len(names), records.spans.shape[1] // 2)
            names = [_JOINT.join([names[start + part] for part in end]) for start in starts for end in self._parts]
        return [_SIDES[place % 2] + name for place, name in enumerate(names)] if self._two_spaces else names
