"""Lines that each hold any number of numbers: the rows of a triangle, or the neighbours of a node."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oocpi.core.arrays import Floats, Integers
from oocpi.core.errors import InputError
from oocpi.core.sizes import format_size

from ..parallel import map_ahead
from ..sources import Request
from .excerpts import Excerpt
from .files import TextFile, shown
from .records import Grammar, Records, scan_text
from .scanner import VALUE

_COMMENT = re.compile(rb"[%#][^\n]*")
# Text is held this many times over while it is parsed and its numbers are placed.
_COPIES = 16
# Lines enough to get past the comments and see the shape of what follows.
_OPENING = 100


@dataclass(frozen=True)
class Rows:
    """The line numbered `lines[r]` holds `counts[r]` of the `values`. Blank lines are rows; comments are not."""

    values: Floats
    counts: Integers
    lines: Integers
    digits: int

    def places(self) -> tuple[Integers, Integers]:
        """The row of each value, and its place in that row."""
        rows = np.repeat(np.arange(len(self.counts)), self.counts)
        return rows, np.arange(len(rows)) - (np.cumsum(self.counts) - self.counts)[rows]


@dataclass(frozen=True)
class Punctuation:
    """Blanks separate numbers, unless a spreadsheet has put commas or semicolons in their place."""

    separators: bytes = b" \t;"
    decimal: bytes = b"."

    @classmethod
    def of(cls, start: bytes, request: Request) -> "Punctuation":
        start = _COMMENT.sub(b"", start)
        if request.options.decimal == "comma":
            return cls(decimal=b",")
        if b"," not in start:
            return cls()
        if not re.search(rb",\d", start) or not re.search(rb'[\d"][ \t;]+[-+\d"]', start):
            return cls(b" \t,")
        # A comma after a lone zero cannot mark thousands.
        fractions = not request.options.decimal and b"." not in start and re.search(rb"\b0,\d", start)
        return cls(decimal=b"," if fractions else b".")

    def fields(self, line: bytes) -> list[bytes]:
        return line.translate(self.breaks).split()

    @property
    def breaks(self) -> bytes:
        """A table for `bytes.translate` that puts each number on a line of its own."""
        return bytes.maketrans(self.separators + b'"', b"\n" * (len(self.separators) + 1))


class Opening(NamedTuple):
    """The first lines of a file of numbers. `titles` come before line `first`, and `rows` are the fields from there."""

    punctuation: Punctuation
    titles: list[tuple[int, bytes]]
    first: int
    rows: list[list[bytes]]

    @classmethod
    def of(cls, start: bytes, request: Request) -> "Opening":
        lines = [
            (number, line)
            for number, line in enumerate(start.splitlines()[:_OPENING], 1)
            if line.strip(b" \t,;\x1a") and not line.lstrip().startswith((b"#", b"%"))
        ]
        titles = list(itertools.takewhile(lambda line: not re.match(rb'[\s",;]*([-+.\d]|\xe2\x88)', line[1]), lines))
        body = lines[len(titles) :]
        punctuation = Punctuation.of(b"\n".join(line for _, line in body), request)
        return cls(punctuation, titles, body[0][0] if body else 1, [punctuation.fields(line) for _, line in body])

    def body(self, file: TextFile) -> Excerpt:
        for number, title in self.titles:
            file.request.note(f"line {number}, {shown(title)}, is skipped as a title")
        return Excerpt(file, self.first)


def read_rows(file: Excerpt, punctuation: Punctuation, task: str | None = "reading") -> Iterator[Rows]:
    request, grammar = file.request, Grammar((VALUE,), "a number", decimal=punctuation.decimal)

    def numbered() -> Iterator[tuple[int, bytes]]:
        line = 1
        for text in file.chunks(task=task):
            request.budget.require(request.held + _COPIES * len(text), f"for lines of {format_size(len(text))}")
            yield line, text
            line += text.count(b"\n")

    def parse(chunk: tuple[int, bytes]) -> Rows:
        first, text = chunk
        commented = b"%" in text or b"#" in text
        text = _COMMENT.sub(b" %", text) if commented else text
        characters = np.frombuffer(text, np.uint8)
        ends = np.flatnonzero(characters == ord("\n"))
        records = scan_text(text.translate(punctuation.breaks), grammar)
        if records.failure:
            start, stop = records.failure[2:]
            field = text[start:stop]
            remedy = "pass --decimal comma if that is meant" if b"," in field else "correct or replace it"
            raise request.error(
                f"expected a finite number but found {shown(field)}; {remedy}", first + text.count(b"\n", 0, start)
            )
        counts = np.diff(np.searchsorted(records.starts, ends), prepend=0)
        lines = first + np.arange(len(ends))
        kept = (lines >= file.first) & ((counts > 0) | (characters[ends - 1] != ord("%")))
        return Rows(records.values[:, 0], counts[kept], lines[kept], records.digits)

    return (rows for rows in map_ahead(parse, numbered(), request.threads) if len(rows.counts))


def node_numbers(ids: Floats | Integers, nodes: int) -> tuple[Integers, int | None]:
    """Ids from 1 to `nodes` as rows from 0, and the flat place of the first that is not such an id."""
    rows = np.clip(ids, 1, nodes).astype(np.int64)
    wrong = rows != ids
    rows -= 1
    return rows, int(wrong.argmax()) if wrong.any() else None


def node_pairs(records: Records, nodes: int, request: Request) -> tuple[Integers, Integers]:
    """The rows and columns of records that each have two ids from 1 to `nodes`."""
    pairs, bad = node_numbers(records.integers, nodes)
    if bad is not None:
        raise no_such_node(request, int(records.integers.flat[bad]), nodes, records.line_of(bad // 2))
    return pairs[:, 0], pairs[:, 1]


def no_such_node(request: Request, found: float, nodes: int, line: int) -> InputError:
    return request.error(
        f"there is no node {found:.15g}; expected 1 to {nodes}, since this format counts from 1. "
        "Correct the id or the number of nodes",
        int(line),
    )
