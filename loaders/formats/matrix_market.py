"""MatrixMarket files, coordinate and array, with the liberties that real ones take."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oocpi.core.arrays import Array, Floats

from ..arrays import skew_batches
from ..raw import raw_source, spill_values
from ..sources import DenseSource, Entries, Request, SparseSource
from ..symmetry import complex_matrix, tolerance_of_text
from ..text.files import TextFile, shown
from ..text.records import Grammar, Records, read_records
from ..text.scanner import INDEX, VALUE
from .preview import Preview

OPTIONS = ()
_EXAMPLE = "'%%MatrixMarket matrix coordinate real symmetric'"
_WORDS = {
    "object": ("matrix", "vector"),
    "format": ("coordinate", "array"),
    "field": ("real", "double", "integer", "unsigned-integer", "pattern", "complex"),
    "symmetry": ("general", "symmetric", "hermitian", "skew-symmetric"),
}


def recognises(preview: Preview) -> bool:
    """A banner below a title counts too: as an edge list, the file would get its size line for an edge."""
    banner = re.search(rb"\A\s*%%|%matrixmarket\s", preview.text[:4096], re.IGNORECASE)
    return bool(banner or re.search(r"\.mtx(\.\w+)?$", preview.name))


@dataclass(frozen=True)
class Header:
    """`count` is the number of lines of entries that follow line `line`."""

    coordinate: bool
    field: str
    symmetry: str
    rows: int
    columns: int
    count: int
    line: int

    @property
    def value_roles(self) -> tuple[int, ...]:
        return (VALUE,) * {"pattern": 0, "complex": 2}.get(self.field, 1)

    def coordinates(self, numbers: Array) -> tuple[Array, Array]:
        """The rows and columns of an array's values, which run down the stored part of each column."""
        if self.symmetry == "general":
            return numbers % self.rows, numbers // self.rows
        tallest = self.rows - (self.symmetry == "skew-symmetric")
        ends = np.cumsum(np.arange(tallest, 0, -1))
        columns = np.searchsorted(ends, numbers, side="right")
        return self.rows - (ends[columns] - numbers), columns


def load(preview: Preview, request: Request) -> DenseSource | SparseSource:
    _warn_of_10x_folder(preview)
    return load_file(preview.path, request)


def load_file(path: str, request: Request) -> DenseSource | SparseSource:
    file = TextFile(path, request)
    header = _read_header(file, request)
    if header.coordinate:
        return _coordinate_source(file, header, request)
    return (_skew_array_source if header.symmetry == "skew-symmetric" else _array_source)(file, header, request)


def _warn_of_10x_folder(preview: Preview) -> None:
    """The matrix in Cell Ranger's folder is genes × cells, the other way round from what pca takes."""
    request, path = preview.request, re.fullmatch(r"(.*)matrix\.mtx(\.gz)?", preview.path)
    has_barcodes = path and any(os.path.isfile(f"{path[1]}barcodes.tsv{end}") for end in ("", ".gz"))
    if request.expected.is_hermitian or not has_barcodes:
        return
    request.description.rows.name, request.description.columns.name = "genes", "cells"
    if not request.expected.samples_are_columns:
        request.warn(
            "this file of a 10x folder has genes for rows, so they are the samples; for cells as samples, with their "
            f"names, give the folder {os.path.dirname(os.path.abspath(preview.path))}, or add --transpose"
        )


def _read_header(file: TextFile, request: Request) -> Header:
    lines = ((number, line.strip()) for number, line in file.lines() if line.strip(b" \t\x1a"))
    number, banner = next(lines, (1, b""))
    layout, field, symmetry = _read_banner(number, banner, request)
    coordinate = layout == "coordinate"
    comment = None
    for number, line in lines:
        if not line.startswith((b"%", b"#")):
            break
        comment = number, line.lstrip(b"%#")
    else:
        raise request.error("expected a size line, but the file ends; it is cut short", number + 1)
    first_entry = line
    if coordinate and comment and _is_commented_size(comment[1], line, field, not request.expected.is_hermitian):
        number, line = comment
        request.note(f"the size line is commented out; line {number} is taken for it")
    else:
        first_entry = next((entry for _, entry in lines if not entry.startswith(b"%")), b"")
    sizes = _read_sizes(number, line, 2 + coordinate, request)
    rows, columns = request.declare((sizes[0], sizes[1]), 0 if coordinate else 8), sizes[1]
    if symmetry != "general" and rows != columns:
        raise request.error(f"a {symmetry} matrix cannot be {rows} × {columns}; correct this or the banner", number)
    if symmetry == "skew-symmetric" and request.expected.is_hermitian:
        raise request.error(
            f"is unsymmetric: its banner says skew-symmetric, so the entry {shown(first_entry)} is mirrored "
            "with the opposite sign. Such a matrix has no real eigenvalues but 0; for its complex ones, use --general"
        )
    triangle = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    count = sizes[2] if coordinate else rows * columns if symmetry == "general" else triangle
    return Header(coordinate, field, symmetry, rows, columns, count, number)


def _read_banner(number: int, banner: bytes, request: Request) -> tuple[str, str, str]:
    words = banner.decode(errors="replace").lower().split()
    # Early versions of STARsolo wrote no more than this.
    if words == ["%%"]:
        request.note("the banner is only '%%'; the file is read as a general matrix of coordinates and values")
        return "coordinate", "real", "general"
    if not words or words[0] not in ("%%matrixmarket", "%matrixmarket"):
        remedy = "correct it" if banner.startswith(b"%%") else "add one, or for an edge list pass --format edges"
        raise request.error(f"expected a banner such as {_EXAMPLE} but found {shown(banner)}; {remedy}", number)
    for position, (name, choices) in enumerate(_WORDS.items(), 1):
        if position >= len(words):
            raise request.error(f"the banner is cut short: it has no {name}; expected the like of {_EXAMPLE}", number)
        if words[position] not in choices:
            found = shown(words[position].encode())
            raise request.error(f"the banner's {name} is {found}; expected one of {', '.join(choices)}", number)
    if words[1] == "vector":
        raise request.error("holds a vector, not a matrix; oocpi needs rows and columns")
    if words[2:4] == ["array", "pattern"]:
        raise request.error("an array cannot have the field 'pattern'; expected real or integer", number)
    return words[2], words[3], words[4]


def _is_commented_size(comment: bytes, line: bytes, field: str, any_shape: bool) -> bool:
    """Whether the last comment reads as a size line, and the line after it does not."""

    def is_size(text: bytes) -> bool:
        fields = text.split()[:3]
        return len(fields) == 3 and all(map(bytes.isdigit, fields)) and (any_shape or fields[0] == fields[1])

    sizes, fields = comment.split(), line.split()
    if not is_size(comment) or len(sizes) != 3 or len(fields) != {"pattern": 2, "complex": 4}.get(field, 3):
        return False
    # "1 1 4" may be either. As the first entry it is far likelier than as a second size line.
    return not is_size(line) or (fields[0] == b"1" and sizes[0] != b"1")


def _read_sizes(number: int, line: bytes, count: int, request: Request) -> list[int]:
    fields = [field.removeprefix(b"+") for field in line.split()]
    expected = "rows, columns and entries" if count == 3 else "rows and columns"
    if len(fields) < count or not all(field.isdigit() for field in fields[:count]):
        raise request.error(
            f"expected a size line of {expected}, each a whole number that is not negative, but found {shown(line)}",
            number,
        )
    if any(len(field.lstrip(b"0")) > 19 for field in fields[:count]):
        raise request.error(f"the size in {shown(line)} is too large; check the size line", number)
    if len(fields) > count:
        request.note(f"line {number}: {shown(b' '.join(fields[count:]))} after the {expected} is ignored")
    return [int(field.lstrip(b"0") or b"0") for field in fields[:count]]


def _counted(file: TextFile, header: Header, grammar: Grammar) -> Iterator[Records]:
    """The records, which must be as many as the header says."""
    seen, last = 0, None
    for last in read_records(file, header.line, grammar):
        if seen + len(last) > header.count:
            raise file.request.error(
                f"there are more entries than the {header.count:,} that line {header.line} calls for; "
                "correct the size line, or remove the extra entries",
                last.line_of(header.count - seen),
            )
        if header.field == "complex" and last.values[:, 1].any():
            record = int(np.argmax(last.values[:, 1] != 0))
            row, column = (
                last.integers[record] if header.coordinate else np.add(header.coordinates(np.array(seen + record)), 1)
            )
            raise complex_matrix(
                file.request,
                f"entry ({row}, {column}) on line {last.line_of(record)} is {complex(*last.values[record])}",
            )
        seen += len(last)
        yield last
    if seen < header.count:
        raise file.request.error(
            f"the file ends after {seen:,} entries, but line {header.line} calls for {header.count:,}; "
            "it is cut short, or its size line is wrong",
            last.line_of(len(last) - 1) if last else header.line,
        )


def _coordinate_source(file: TextFile, header: Header, request: Request) -> SparseSource:
    description = {
        "pattern": "a row and a column, since the banner says 'pattern'",
        "complex": "a row, a column, and a real and an imaginary part",
    }.get(header.field, "a row, a column and a value")
    grammar = Grammar((INDEX, INDEX, *header.value_roles), description)
    shape, pattern, skew = (header.rows, header.columns), header.field == "pattern", header.symmetry == "skew-symmetric"

    def batches() -> Iterator[Entries]:
        digits = 0
        for records in _counted(file, header, grammar):
            indices = records.integers
            if indices.min() < 1 or (indices.max() > min(shape) and (indices > shape).any()):
                record, field = np.argwhere((indices < 1) | (indices > shape))[0]
                raise request.error(
                    f"the {('row', 'column')[field]} index {indices[record, field]} is out of range; "
                    f"expected 1 to {shape[field]}, since MatrixMarket counts from 1",
                    records.line_of(record),
                )
            indices -= 1
            digits = max(digits, records.digits)
            yield Entries(indices[:, 0], indices[:, 1], None if pattern else records.values[:, 0])
        source.tolerance = tolerance_of_text(digits)

    def find(row: int, column: int) -> int | None:
        for records in read_records(file, header.line, grammar, None):
            for record in np.flatnonzero((records.integers == (row + 1, column + 1)).all(axis=1)):
                return records.line_of(int(record))
        return None

    source = SparseSource(
        rows=header.rows,
        columns=header.columns,
        tolerance=0.0,
        origin=1,
        batches=skew_batches(request, batches()) if skew else batches(),
        mirrored=header.symmetry in ("symmetric", "hermitian"),
        pattern=pattern and not skew,
        find=find,
    )
    return source


def _array_records(file: TextFile, header: Header) -> Iterator[Records]:
    description = "a real and an imaginary part" if header.field == "complex" else "one value"
    return _counted(file, header, Grammar(header.value_roles, description))


def _array_source(file: TextFile, header: Header, request: Request) -> DenseSource:
    digits = 0

    def values() -> Iterator[Floats]:
        nonlocal digits
        for records in _array_records(file, header):
            digits = max(digits, records.digits)
            yield records.values[:, 0]

    # The file runs down the columns, so its lower triangle is the upper one of what is read.
    path, triangle = spill_values(request, values()), None if header.symmetry == "general" else "upper"
    source = raw_source(
        request, path, 0, header.columns, np.dtype(float), triangle, columns=header.rows, transposed=True
    )
    source.origin, source.tolerance = 1, tolerance_of_text(digits)
    return source


def _skew_array_source(file: TextFile, header: Header, request: Request) -> SparseSource:
    def batches() -> Iterator[Entries]:
        seen = 0
        for records in _array_records(file, header):
            yield Entries(*header.coordinates(seen + np.arange(len(records))), records.values[:, 0])
            seen += len(records)

    return SparseSource(rows=header.rows, tolerance=0.0, origin=1, batches=skew_batches(request, batches()))
