"""The records of a text file, scanned on several threads, with errors that give the line."""

import re
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oocpi.core.arrays import Array, Floats, Integers
from oocpi.core.errors import InputError

from ..parallel import map_ahead
from . import scanner
from .files import TextFile, shown
from .quoted import LINE_BREAK

_NOT_FINITE = (b"nan", b"inf", b"infinity", b"na", b"n/a", b"#n/a", b"null")
# The marks of R, pandas, spreadsheets, SAS, Stata, Weka and SQL shells.
_MISSING = re.compile(rb"|[-.?]|--|[+-]?nan|na|#?n/a|<na>|\\N|null|none|nil|missing", re.IGNORECASE)


def is_missing(field: bytes) -> bool:
    return _MISSING.fullmatch(field) is not None


class BadField(InputError):
    """A field of the given role could not be read. `example` quotes it and gives its line."""

    role = scanner.SKIP
    example = ""
    line = field = 0
    token = b""


@dataclass(frozen=True)
class Grammar:
    """What each line holds. `description` completes "expected ..."; see `scanner.scan` for the rest."""

    roles: Sequence[int]
    description: str
    separator: bytes = b"\0"
    decimal: bytes = b"."
    open_ended: bool = False
    comments: int = scanner.ANY_COMMENT
    on_comma: str = "write decimals with a point"
    header: Sequence[bytes] = ()

    def with_names(self) -> "Grammar":
        """The same, with every ID read as a NAME."""
        roles = [scanner.NAME if role == scanner.ID else role for role in self.roles]
        return replace(self, roles=roles, comments=scanner.SPACED_COMMENT)

    @cached_property
    def role_array(self) -> Array:
        return np.array(self.roles, np.int8)

    @cached_property
    def widths(self) -> tuple[int, int, int]:
        """Integers, values and names in a record."""
        counts = np.bincount(self.role_array, minlength=scanner.TRUTH + 1).tolist()
        values = counts[scanner.VALUE] + counts[scanner.COUNT] + counts[scanner.TRUTH]
        return counts[scanner.INDEX] + counts[scanner.ID], values, counts[scanner.NAME]


@dataclass
class Records:
    """The records of one chunk of text, a row for each. `spans` holds the start and stop of each name."""

    text: bytes
    integers: Integers
    values: Floats
    spans: Array
    starts: Array
    digits: int
    lines: int
    failure: tuple[int, int, int, int] | None
    first_line: int = 0

    def __len__(self) -> int:
        return len(self.starts)

    def line_at(self, offset: int) -> int:
        return self.first_line + len((self.text[:offset] + b".").splitlines()) - 1

    def line_of(self, record: int) -> int:
        return self.line_at(int(self.starts[record]))

    def names(self) -> list[bytes]:
        """All names, record by record."""
        text = self.text
        names = [text[start:stop] for start, stop in self.spans.reshape(-1, 2).tolist()]
        if LINE_BREAK in text:
            names = [name.replace(LINE_BREAK, b"\n") for name in names]
        return [name.replace(b'""', b'"') for name in names] if b'""' in text else names


def scan_text(text: bytes, grammar: Grammar) -> Records:
    integer_width, value_width, name_width = grammar.widths
    # A field takes two bytes at least, and one more record may be begun before an error is met.
    capacity = len(text) // (2 * (sum(grammar.widths) - int(np.sum(grammar.role_array == scanner.COUNT)))) + 1
    integers = np.empty(capacity * integer_width, np.int64)
    values = np.empty(capacity * value_width, np.float64)
    spans = np.empty(capacity * 2 * name_width, np.int32)
    starts = np.empty(capacity, np.int32)
    outcome, count, lines, digits, *where = scanner.scan(
        np.frombuffer(text, np.uint8),
        grammar.role_array,
        grammar.separator[0],
        grammar.decimal[0],
        grammar.open_ended,
        grammar.comments,
        integers,
        values,
        spans,
        starts,
    )
    return Records(
        text,
        integers.reshape(capacity, -1)[:count],
        values.reshape(capacity, -1)[:count],
        spans.reshape(capacity, -1)[:count],
        starts[:count],
        digits,
        lines,
        (outcome, where[0], where[1], where[2]) if outcome != scanner.DONE else None,
    )


def read_records(
    file: TextFile, skip: int, grammar: Grammar, task: str | None = "reading"
) -> Generator[Records, None, None]:
    """The records after the first `skip` lines, in order."""
    line = skip + 1
    chunks = _after_lines(file.chunks(task=task), skip)
    for records in map_ahead(lambda text: scan_text(text, grammar), chunks, file.request.threads):
        records.first_line = line
        line += records.lines
        if len(records):
            yield records
        if records.failure:
            raise _explain(file, grammar, records, *records.failure)


def _after_lines(chunks: Iterator[bytes], skip: int) -> Iterator[bytes]:
    for chunk in chunks:
        if skip:
            lines = chunk.splitlines(keepends=True)
            chunk, skip = b"".join(lines[skip:]), max(0, skip - len(lines))
        if chunk:
            yield chunk


def _explain(
    file: TextFile, grammar: Grammar, records: Records, outcome: int, field: int, start: int, stop: int
) -> InputError:
    token = records.text[start:stop]
    role = grammar.roles[field] if field < len(grammar.roles) else scanner.SKIP
    role = scanner.VALUE if role == scanner.COUNT else role
    place = f"field {field + 1}" + (f" ({shown(grammar.header[field])})" if field < len(grammar.header) else "")
    if outcome == scanner.MISSING_FIELD:
        problem = f"{place} is missing; expected {grammar.description}"
    elif outcome == scanner.EXTRA_FIELD:
        problem = f"unexpected {shown(token)} at the end of the line; expected only {grammar.description}"
    elif outcome == scanner.OVERFLOW:
        problem = f"the value {shown(token)} overflows a 64-bit float; scale the matrix down"
    elif role in (scanner.SKIP, scanner.NAME):
        problem = f"the quotes in {shown(token)} do not enclose a whole field; expected {grammar.description}"
    elif role == scanner.VALUE and token.lower().lstrip(b"+-") in _NOT_FINITE:
        problem = f"the value {shown(token)} in {place} is not finite; replace missing and infinite values first"
    elif role == scanner.VALUE and is_missing(token):
        problem = f"{shown(token)} in {place} marks a missing value; replace missing values first"
    else:
        wanted = {scanner.VALUE: "a number", scanner.TRUTH: "True or False"}.get(role, "a whole number")
        problem = f"expected {wanted} in {place} but found {shown(token)}"
        comma = role == scanner.VALUE and token.replace(b",", b"", 1).lstrip(b"+-").isdigit()
        problem += f"; {grammar.on_comma}" if comma else f"; each line holds {grammar.description}"
    error = BadField(*file.request.error(problem, records.line_at(start)).args)
    error.role = role if outcome == scanner.BAD_FIELD else scanner.SKIP
    error.line, error.field, error.token = records.line_at(start), field, token
    error.example = f"{shown(token)} on line {error.line}"
    return error
