"""Row names, held as one run of bytes so that millions of them stay small."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import overload

import numpy as np

from .common.arrays import Bytes, Integers


class Labels(Sequence[str]):
    """A read-only sequence of strings. `data` is their UTF-8, each ended by a zero byte."""

    def __init__(self, data: Bytes) -> None:
        self.data = data

    @classmethod
    def of(cls, names: Iterable[object]) -> "Labels":
        data = bytearray()
        for name in names:
            text = name if isinstance(name, bytes) else str(name).encode(errors="replace")
            data += text.replace(b"\0", b"") + b"\0"
        return cls(np.frombuffer(data, np.uint8))

    @cached_property
    def _ends(self) -> Integers:
        return np.flatnonzero(self.data == 0)

    def __len__(self) -> int:
        return len(self._ends)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> str | list[str]:
        if isinstance(index, slice):
            return [self[row] for row in range(len(self))[index]]
        row = range(len(self))[index]
        start = self._ends[row - 1] + 1 if row else 0
        return self.data[start : self._ends[row]].tobytes().decode(errors="backslashreplace")

    def __iter__(self) -> Iterator[str]:
        return (self[row] for row in range(len(self)))

    def __repr__(self) -> str:
        return f"<{len(self)} labels>"
