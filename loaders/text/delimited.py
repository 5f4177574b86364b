"""The first lines of a table or an edge list, and what they show of its separator and decimal mark."""

import csv
import itertools
import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from oocpi.core.errors import InputError, printable
from oocpi.core.sizes import KIB, MIB

from ..sources import Request
from . import scanner
from .excerpts import Excerpt
from .files import TextFile, shown
from .printouts import plain_form, underlined
from .quoted import LINE_BREAK
from .records import Grammar

# What a person would take for a number. The scanner is stricter, and explains what it cannot read.
_NUMBER = re.compile(
    r"[-+−(]?(\d[\d.,．' \xa0\u202f]*|[.,]\d+)([ed][-+−]?\d+)?[-)%]?|[+-]?(nan|inf|infinity)|na|#?n/a",
    re.IGNORECASE,
)
# IPv4 addresses and enzyme numbers are names, though their points could mark thousands.
_DOTTED_NAME = re.compile(rb"\d+(\.\d+){3,}")
_INTEGER = re.compile(rb"[+-]?\d+(\.0*)?|\d(\.\d+)?e\+\d\d", re.IGNORECASE)
_WITH_COMMA = re.compile(rb"[+-]?\d*,\d+([ed][+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(rb"[+-]?[1-9]\d{0,2},\d{3}")
_NO_UNIT = re.compile(rb"-*|\(.*\)|\[.*\]|id|name|text|units?", re.IGNORECASE)
_KONECT = re.compile(rb"(sym|asym|bip)\s+(\w+)", re.IGNORECASE)
_SPACED_COMMENT = re.compile(rb"([%#])(\s|\1|$)")
# A spreadsheet's error, such as #N/A, is a cell and no comment.
_MARKED = re.compile(rb"%|#(?!N/A|DIV/0|[A-Z]{3,}[!?])")
# A sample ends after this many lines, or after a few once it has this many bytes.
_LINES, _FEW_LINES, _BYTES = 1000, 12, 128 * KIB
# Very long lines end it sooner, since each field takes this many bytes while it is looked at.
_FEWEST_LINES, _MOST_BYTES, _FIELD_BYTES = 4, MIB // 2, 128
_SHOWN_LINES, _SHOWN_COLUMNS = 5, 12


def is_number(field: bytes) -> bool:
    return _NUMBER.fullmatch(field.decode(errors="replace")) is not None and not _DOTTED_NAME.fullmatch(field)


def is_integer(field: bytes) -> bool:
    return _INTEGER.fullmatch(field) is not None


class Line(NamedTuple):
    number: int
    fields: list[bytes]


def is_units(line: Line, numeric: list[bool]) -> bool:
    """Whether a line has no number, nor a mark for a missing one, in any column of numbers."""
    cells = [field for field, number in zip(line.fields, numeric, strict=False) if number]
    others = [field for field, number in zip(line.fields, numeric, strict=False) if not number]
    # One word among numbers is more often a bad value, unless the rest of its line is no data either.
    blank = sum(map(bool, cells)) > 1 or (others and all(map(_NO_UNIT.fullmatch, others)))
    return bool(blank) and any(cells) and not any(is_number(cell) or cell.startswith(b"#") for cell in cells)


def split(line: bytes, separator: bytes) -> list[bytes]:
    """Fields as the scanner sees them, without the empty ones at the end."""
    if b'"' in line and separator != b"\0":
        row = next(csv.reader([line.decode("latin-1")], delimiter=separator.decode(), skipinitialspace=True))
        fields = [field.encode("latin-1").strip() for field in row]
    elif b'"' in line:
        fields = [plain or quoted for quoted, plain in re.findall(rb'"((?:[^"]|"")*)"|(\S+)', line)]
    else:
        fields = line.split() if separator == b"\0" else [field.strip() for field in line.split(separator)]
    if LINE_BREAK in line:
        fields = [field.replace(LINE_BREAK, b"\n") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


@dataclass(frozen=True)
class Sample:
    """`lines` are those that hold data, a header or a title; `complete` is whether they are all there are.

    `comments` are the ones before the first such line, without their marks. `width` is the usual number
    of fields, and `numeric[c]` whether column c usually holds numbers. `quoted` has the numbers of the lines
    that start with a quote. `margin` counts the empty columns on the left, which the lines are given without.
    `underlined` is the number of a leading line that has a rule below it.
    """

    file: TextFile
    lines: list[Line]
    comments: list[bytes]
    separator: bytes
    complete: bool
    width: int
    numeric: list[bool]
    quoted: frozenset[int]
    margin: int
    underlined: int | None = None

    @property
    def konect(self) -> tuple[bytes, bytes] | None:
        """KONECT's words for the kind of graph and the kind of its weights."""
        match = _KONECT.fullmatch(self.comments[0]) if self.comments else None
        return match and (match[1].lower(), match[2].lower())

    @classmethod
    def of(cls, file: TextFile) -> "Sample":
        texts: list[tuple[int, bytes]] = []
        comments, size, complete = [], 0, True
        for number, text in itertools.islice(file.lines(), file.request.options.skip, None):
            if len(texts) >= _LINES or (len(texts) >= _FEW_LINES and size > _BYTES):
                complete = False
                break
            if _SPACED_COMMENT.match(text.lstrip()):
                comments += [] if texts else [text.strip().lstrip(b"%#").strip()]
            elif text.strip(b" \t,;|\x1a"):
                texts.append((number, text.rstrip(b"\x1a")))
                size += len(text)
                if len(texts) >= _FEWEST_LINES and size > _MOST_BYTES:
                    complete = False
                    break
        if not isinstance(file, Excerpt) and (rewrite := plain_form(texts)):
            return replace(cls.of(Excerpt(file, 1, rewrite=rewrite)), underlined=underlined(texts))
        if size > _MOST_BYTES:
            fields = sum(max(text.count(mark) for mark in b" \t,;|") for _, text in texts)
            file.request.budget.require(3 * size + _FIELD_BYTES * fields, "to look at lines as long as these")
        separator = _separator([text for _, text in texts[len(texts) // 2 :]])
        try:
            lines = [Line(number, split(text, separator)) for number, text in texts]
        except csv.Error as error:
            raise file.request.error(f"cannot be split into fields ({error}); check its quotes") from error
        lines = [line for line in lines if line.fields]
        margin = min((next(c for c, f in enumerate(line.fields) if f) for line in lines[len(lines) // 2 :]), default=0)
        # A column that the header names is no margin, though it may be empty.
        if any(any(line.fields[:margin]) and len(line.fields) > margin for line in lines):
            margin = 0
        if margin:
            lines = [line if any(line.fields[:margin]) else Line(line.number, line.fields[margin:]) for line in lines]
        later = [line.fields for line in lines[len(lines) // 2 :]]
        width = statistics.mode(map(len, later)) if later else 0
        columns = zip(*(fields for fields in later if len(fields) == width), strict=True)
        numeric = [2 * sum(map(is_number, column)) > len(column) for column in columns]
        # With numbers in the first column, no line that starts with a mark can be data.
        if numeric[:1] == [True]:
            marked = [line for line in lines if _MARKED.match(line.fields[0])]
            lines = [line for line in lines if line not in marked] or lines
            comments += [b" ".join(line.fields).lstrip(b"%#") for line in marked if line.number < lines[0].number]
        quoted = frozenset(number for number, text in texts if text.startswith(b'"'))
        return cls(file, lines, comments, separator, complete, width, numeric, quoted, margin)

    def refusal(self, problem: str, remedies: Sequence[tuple[str, str]]) -> InputError:
        """An error that shows the first lines. Each remedy is flags, and the case in which they are right."""
        lines = self.lines[:_SHOWN_LINES]
        width = min(_SHOWN_COLUMNS, max((len(line.fields) for line in lines), default=0))
        rows = [["column", *(str(column + 1) for column in range(width))]]
        for line in lines:
            cells = [printable(field[:20].decode(errors="replace")) for field in line.fields[:width]]
            rows.append([f"line {line.number}", *cells, *["…"] * (len(line.fields) > width)])
        sizes = [max(map(len, column)) for column in itertools.zip_longest(*rows, fillvalue="")]
        table = ["  " + "  ".join(map(str.ljust, row, sizes)).rstrip() for row in rows]
        advice = [f"If {case}, pass {flags}" for flags, case in remedies]
        return self.file.request.error("\n".join([f"{problem}:", *table, *advice]))

    def grammar(self, roles: list[int], description: str, body: list[Line], header: Sequence[bytes] = ()) -> Grammar:
        columns = [column for column, role in enumerate(roles) if role in (scanner.VALUE, scanner.COUNT)]
        values = [line.fields[c] for line in body for c in columns if c < len(line.fields)]
        return Grammar(
            [scanner.SKIP] * self.margin + roles,
            description,
            self.separator,
            _decimal_mark(values, self.file.request),
            comments=scanner.SPACED_COMMENT if scanner.NAME in roles else scanner.ANY_COMMENT,
            on_comma="if that is a decimal comma, pass --decimal comma",
            header=[b""] * self.margin + list(header) if header else (),
        )


def _separator(texts: list[bytes]) -> bytes:
    bare = [re.sub(rb'"[^"]*"', b"0", text) for text in texts]

    def mostly(test: Callable[..., object]) -> bool:
        return 2 * sum(bool(test(text)) for text in bare) > len(bare)

    def is_spaced_numbers(text: bytes) -> bool:
        words = text.split()
        return len(words) > 1 and all(is_number(word) and word.strip(b",") == word for word in words)

    # Numbers between blanks need no other separator, whatever commas are inside them. Tabs separate
    # unless they only align, or are mixed with the spaces that do.
    if mostly(is_spaced_numbers) and not mostly(lambda text: re.search(rb"\d,\d*,", text) and b"\t" not in text):
        tabs = mostly(lambda text: text.count(b"\t") > (b" " in text) and not re.search(rb"^\t|\t\t.*\d", text))
        return b"\t" if tabs else b"\0"
    for separator in (b"\t", b";", b"|", b","):
        # In "a b 0,5" the comma is within the last field.
        if mostly(
            lambda text, mark=separator: mark in text and not re.fullmatch(rb"[^,]+ [^,]+ [+-]?\d+,\d+\s*", text)
        ):
            return separator
    return b"\0"


def _decimal_mark(values: list[bytes], request: Request) -> bytes:
    if request.options.decimal:
        return b"," if request.options.decimal == "comma" else b"."
    commas = [value for value in values if _WITH_COMMA.fullmatch(value)]
    if not commas or any(b"." in value for value in values):
        return b"."
    if all(_THOUSANDS.fullmatch(value) for value in commas):
        raise request.error(
            f"has numbers like {shown(commas[0])}, whose comma may mark decimals or thousands; "
            "pass --decimal comma, or remove the thousands marks"
        )
    request.note(f"the comma in numbers like {shown(commas[0])} is read as a decimal mark (--decimal)")
    return b","


def skip_titles(lines: list[Line], request: Request) -> None:
    """Say that these lines, which come before the data, are left out."""
    for line in lines:
        request.note(f"line {line.number}, {shown(b' '.join(line.fields))}, is skipped as a title")
