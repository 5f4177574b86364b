"""Harwell-Boeing and Rutherford-Boeing files: compressed columns in fixed-width Fortran fields."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oocpi.core.arrays import Array
from oocpi.core.sizes import KIB, ceil_div

from ..arrays import compressed_batches, skew_batches
from ..sources import Entries, Request, SparseSource
from ..symmetry import tolerance_of_text
from ..text.files import TextFile, shown
from ..text.records import Grammar, scan_text
from ..text.scanner import INDEX, VALUE
from .fortran import Format, parse_formats
from .preview import Preview

OPTIONS = ()

_TYPE_LINE = re.compile(rb"\s*([rcpiq][suhzr][ae])\s+(\d{1,19})\s+(\d{1,19})\s+(\d{1,19})(\s+\d+)?\s*", re.IGNORECASE)
# Fortran leaves the letter out of an exponent of three digits.
_BARE_EXPONENT = re.compile(rb"(?<=[0-9.])(?=[+-])")


def recognises(preview: Preview) -> bool:
    lines = [line for line in preview.text.splitlines()[:80] if line.strip()]
    return any(_TYPE_LINE.fullmatch(a) and b.lstrip().startswith(b"(") for a, b in itertools.pairwise(lines[1:]))


class _Section:
    """A run of `size` numbers after `skip` lines that are not blank. Slices must follow one another."""

    def __init__(self, file: TextFile, skip: int, size: int, form: Format, noun: str, role: int) -> None:
        self.shape, self.lines, self.digits = (size,), ceil_div(size, form.count), 0
        self._request, self._form, self._noun = file.request, form, noun
        self._grammar = Grammar((role,), noun)
        self._source = itertools.islice(_lines(file), skip, None)
        self._unread, self._shifted = size, False
        self._ready: Array = np.empty(0, float if role == VALUE else np.int64)
        self._offset = 1 if role == INDEX else 0

    def __getitem__(self, span: slice) -> Array:
        count = len(range(*span.indices(self.shape[0])))
        while len(self._ready) < count:
            self._ready = np.append(self._ready, self._read(ceil_div(count - len(self._ready), self._form.count)))
        taken, self._ready = self._ready[:count], self._ready[count:]
        return taken - self._offset

    def _read(self, lines: int) -> Array:
        form, fields, numbers = self._form, [], []
        for number, line in itertools.islice(self._source, min(lines, 4 * KIB)):
            count = min(form.count, self._unread)
            # Some writers keep blanks between the numbers but not the width that they declare.
            found = line.split()
            if len(found) != count:
                spans = (form.first if self._unread == self.shape[0] else form.later)[:count]
                found = [line[span].replace(b" ", b"") for span in spans]
                if not all(found) or line[spans[-1].stop : 72].strip():
                    width = spans[0].stop - spans[0].start
                    raise self._request.error(f"expected {count} {self._noun} in fields of {width} characters", number)
            fields += found
            numbers.append(number)
            self._unread -= count
        if not fields:
            raise self._request.error(f"is cut short: {self._unread:,} {self._noun} are missing at its end")
        records = scan_text(_BARE_EXPONENT.sub(b"E", b"\n".join(fields)) + b"\n", self._grammar)
        if len(records) != len(fields):
            bad = next(place for place, field in enumerate(fields) if place >= len(records) or field[:1] in b"%#\x1a")
            raise self._request.error(
                f"expected {self._noun} but found {shown(fields[bad])}", numbers[bad // form.count]
            )
        self.digits = max(self.digits, records.digits)
        return records.integers[:, 0] if self._offset else self._as_fortran(records.values[:, 0], fields)

    def _as_fortran(self, values: Array, fields: list[bytes]) -> Array:
        form, texts = self._form, np.array(fields)
        shifts = form.decimals * (np.strings.find(texts, b".") < 0)
        if form.scale:
            shifts += form.scale * np.array([not re.search(rb"[\d.][EeDd+-]", field) for field in fields])
        if not self._shifted and np.any((shifts != 0) & (values != 0)):
            self._shifted = True
            self._request.note("some values have no decimal point or exponent, and are scaled as their format says")
        with np.errstate(all="ignore"):
            return values / 10.0**shifts


@dataclass(frozen=True)
class _PairedValues:
    """Complex numbers, from a section in which real and imaginary parts alternate."""

    parts: _Section

    def __getitem__(self, span: slice) -> Array:
        return self.parts[2 * span.start : 2 * span.stop].view(complex)


def _lines(file: TextFile) -> Iterator[tuple[int, bytes]]:
    """The title, which may be blank, and then all lines that are not."""
    lines = itertools.chain.from_iterable(chunk.splitlines() for chunk in file.chunks(64 * KIB))
    return ((number, line) for number, line in enumerate(lines, 1) if number == 1 or line.strip(b" \t\x1a"))


def load(preview: Preview, request: Request) -> SparseSource:
    file = TextFile(preview.path, request)
    header = list(itertools.islice(_lines(file), 40))
    place = next((place for place, (_, line) in enumerate(header[:-1]) if place > 1 and _TYPE_LINE.fullmatch(line)), 0)
    match = _TYPE_LINE.fullmatch(header[place][1]) if place else None
    if not match:
        raise request.error("expected a matrix type and its sizes, such as 'RSA 48 48 224 0'", 3)
    kind, entries = match[1].decode().upper(), int(match[4])
    if kind[2] == "E" or kind[0] == "Q":
        raise request.error(f"has the type {kind}, which is not an assembled matrix with its values; assemble it")
    rows, columns = shape = int(match[2]), int(match[3])
    request.declare(shape)
    if kind[1] in "SHZ" and rows != columns:
        raise request.error(f"has the type {kind}, which is square, but the size {rows} × {columns}; correct one")
    if kind[1] == "Z" and request.expected.is_hermitian:
        raise request.error(f"is unsymmetric: its type, {kind}, is skew-symmetric; use --general")
    forms = _formats(*header[place + 1], 2 if kind[0] == "P" else 3, request)
    # A count of right-hand-side lines brings a fifth line of header.
    skip = place + 2 + any(count.strip(b"0") for count in header[place - 1][1].split()[4:5])
    file.expect_readers(len(forms))
    pointers = _Section(file, skip, columns + 1, forms[0], "column pointers", INDEX)
    indices = _Section(file, skip + pointers.lines, entries, forms[1], "row indices", INDEX)
    skip += pointers.lines + indices.lines
    parts = {"P": 0, "C": 2}.get(kind[0], 1)
    numbers = _Section(file, skip, parts * entries, forms[2], "values", VALUE) if parts else None

    def batches() -> Iterator[Entries]:
        values = _PairedValues(numbers) if numbers and parts == 2 else numbers
        yield from compressed_batches(request, shape, pointers, indices, values, by_columns=True, origin=1)
        source.tolerance = tolerance_of_text(numbers.digits) if numbers else 0.0

    source = SparseSource(
        rows=rows,
        columns=columns,
        tolerance=0.0,
        origin=1,
        batches=skew_batches(request, batches()) if kind[1] == "Z" else batches(),
        mirrored=kind[1] in "SH",
        pattern=not parts and kind[1] != "Z",
    )
    return source


def _formats(number: int, line: bytes, count: int, request: Request) -> list[Format]:
    try:
        return parse_formats(line.decode(), count)
    except ValueError as error:
        raise request.error(
            f"expected {count} Fortran formats such as (16I5) (4E20.12) but found {shown(line)}", number
        ) from error
