"""Row names, held as one run of bytes so that millions of them stay small."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import overload

import numpy as np

from ..core.arrays import Array, Bytes, Integers
from ..core.mapped import fetch
from ..core.sizes import KIB

# Names are found by way of pages of this many bytes. An index of every name would be as large as short names are.
_PAGE = 32 * KIB


class Labels(Sequence[str]):
    """A read-only sequence of strings. `data` is their UTF-8, each ended by a zero byte, and may be mapped."""

    def __init__(self, data: Bytes) -> None:
        self.data = data
        # The page that was used last: its first row, and the start of that row's name and of each later one.
        self._recent: tuple[int, Integers, bytes] = 0, np.zeros(1, np.int64), b""

    @classmethod
    def of(cls, names: Iterable[object]) -> "Labels":
        data = bytearray()
        for name in names:
            text = name if isinstance(name, bytes) else str(name).encode(errors="replace")
            data += text.replace(b"\0", b"") + b"\0"
        return cls(np.frombuffer(data, np.uint8))

    @classmethod
    def joined(cls, parts: Sequence["Labels"]) -> "Labels":
        return Labels(np.concatenate([fetch(part.data) for part in parts]))

    @cached_property
    def _index(self) -> tuple[Integers, Integers]:
        """Rows about a page apart, and where their names start. The last is the end."""
        rows, starts = [0], [0]
        for first in range(0, len(self.data), _PAGE):
            if len(ends := np.flatnonzero(fetch(self.data[first : first + _PAGE]) == 0)):
                rows.append(rows[-1] + len(ends))
                starts.append(first + int(ends[-1]) + 1)
        return np.array(rows), np.array(starts)

    def __len__(self) -> int:
        return int(self._index[0][-1])

    def _page_of(self, row: int) -> tuple[int, Integers, bytes]:
        """The page's first row, where each of its names starts and the last one ends, and its text."""
        first, bounds, _ = page = self._recent
        if not first <= row < first + len(bounds) - 1:
            rows, starts = self._index
            number = int(np.searchsorted(rows, row, side="right")) - 1
            data = fetch(self.data[starts[number] : starts[number + 1]])
            page = self._recent = int(rows[number]), np.append(0, np.flatnonzero(data == 0) + 1), data.tobytes()
        return page

    def _run(self, start: int, stop: int) -> list[str]:
        names: list[str] = []
        while (row := start + len(names)) < stop:
            first, bounds, text = self._page_of(row)
            wanted = text[bounds[row - first] : bounds[min(stop - first, len(bounds) - 1)] - 1]
            names += wanted.decode(errors="backslashreplace").split("\0")
        return names

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        rows = range(len(self))[index]
        if isinstance(rows, int):
            return self._run(rows, rows + 1)[0]
        return self._run(rows.start, rows.stop) if rows.step == 1 else [self[row] for row in rows]

    def __iter__(self) -> Iterator[str]:
        for start, stop in itertools.pairwise(self._index[0].tolist()):
            yield from self._run(start, stop)

    def where(self, mask: Array) -> "Labels":
        """Those that `mask` marks."""
        data = bytearray()
        for start, stop in itertools.pairwise(self._index[0].tolist()):
            _, bounds, text = self._page_of(start)
            data += np.frombuffer(text, np.uint8)[np.repeat(mask[start:stop], np.diff(bounds))].data
        return Labels(np.frombuffer(data, np.uint8))

    def __repr__(self) -> str:
        return f"<{len(self)} labels>"
