"""Text tables of any shape, as SVD and PCA take them: samples by features, with or without names."""

import io
import itertools
import re
from collections.abc import Iterator

import numpy as np

from oocpi.storage.common.arrays import Array, Floats, raw_bytes
from oocpi.storage.files import fill
from oocpi.storage.labels import Labels

from ..raw import spill_values
from ..sources import DenseSource, Request
from ..text.columns import chosen_nodes
from ..text.delimited import Line, Sample, is_integer, is_number, is_units, skip_titles
from ..text.files import shown
from ..text.records import read_records
from ..text.scanner import NAME, VALUE

_ROW_NAMES = re.compile(rb"(?i:|#?[if]?id|index|name|sample|unnamed: 0|row.?names?|.*[ _.]id)|.*[a-z]I[Dd]")
MARGIN = re.compile(rb"\(?(all|sum|(grand )?totals?)\)?", re.IGNORECASE)
# Printed totals are rounded.
_TOTAL_ERROR = 1e-3
# Fewer numbers than these count upwards by chance.
_LONG_RUN = 8


def _counts(fields: list[bytes]) -> bool:
    return all(field.isdigit() for field in fields) and all(int(b) - int(a) == 1 for a, b in itertools.pairwise(fields))


def _split(sample: Sample) -> tuple[list[bytes], list[Line]]:
    """The header's fields, if there is one, and the rows."""
    request, lines, width = sample.file.request, sample.lines, sample.width
    wanted = request.options.header

    def is_title(line: Line) -> bool:
        return len(line.fields) < max(width - 1, min(width, 2)) and not all(map(is_number, line.fields[-2:]))

    titles = list(itertools.takewhile(is_title, lines[:-1]))
    skip_titles(titles, request)
    first, *rest = lines[len(titles) :]
    words = [not is_number(field) for field, numeric in zip(first.fields, sample.numeric, strict=False) if numeric]
    short = len(first.fields) == width - 1 and not sample.numeric[0] and not is_number(first.fields[0])
    named = 2 * sum(words) >= max(1, len(words)) or short or not first.fields[0] or (sample.numeric[0] and words[0])
    if wanted is None and not named and rest:
        start = not sample.numeric[0]
        numbered = len(first.fields) > start + 2 and _counts(first.fields[start:])
        if (numbered and not _counts(rest[0].fields[start:])) or (start and _ROW_NAMES.fullmatch(first.fields[0])):
            raise sample.refusal(
                f"may have the names of its columns on line {first.number}, or a row",
                [("--header", "they are names"), ("--no-header", "it is a row")],
            )
    if not (named if wanted is None else wanted):
        return [], [first, *rest]
    if len(rest) > 1 and is_units(rest[0], sample.numeric):
        request.note(f"line {rest[0].number} is skipped as a row of units")
        rest = rest[1:]
    if not rest:
        raise request.error("has a header but no rows; check how it was written")
    if len(first.fields) not in (width - 1, width):
        raise request.error(f"expected the names of {width} columns but found {len(first.fields)}", first.number)
    # R leaves out the field above the names of the rows.
    return [b""] * (width - len(first.fields)) + first.fields, rest


def _name_columns(sample: Sample, header: list[bytes], body: list[Line]) -> list[int]:
    """The columns that name the rows."""
    request = sample.file.request
    if request.options.nodes is not None:
        return [] if request.options.nodes == "none" else sorted(chosen_nodes(sample, header, sample.width, 1)[0])
    if [name.lstrip(b"#") for name in header[:2]] == [b"FID", b"IID"]:
        return [0, 1]
    if not sample.numeric[0] or (header and not header[0]):
        return [0]
    firsts = [line.fields[0] for line in body]
    if header and _ROW_NAMES.fullmatch(header[0]) and all(map(is_integer, firsts)):
        request.note(f"column 1, {shown(header[0])}, is taken for the names of the rows (--nodes none)")
        return [0]
    if len(firsts) >= _LONG_RUN and firsts[0] in (b"0", b"1") and _counts(firsts):
        raise sample.refusal(
            "counts its rows in column 1", [("--nodes 1", "it names the rows"), ("--nodes none", "it is data")]
        )
    return []


def _ends_with_total(path: str, shape: tuple[int, int], axis: int) -> bool:
    """Whether the last row (axis 0) or column (axis 1) of a spilled table is the sum of the others."""
    rows, columns = shape
    height, excess, peak = max(1, 2**16 // columns), np.zeros(columns), 0.0
    for first in range(0, rows, height):
        band = np.fromfile(path, float, height * columns, offset=8 * first * columns).reshape(-1, columns)
        if axis == 0:
            excess += band.sum(axis=0)
        else:
            excess[0] = max(excess[0], np.abs(band.sum(axis=1) - 2 * band[:, -1]).max())
            peak = max(peak, np.abs(band[:, -1]).max())
    if axis == 0:
        excess, peak = excess - 2 * band[-1], np.abs(band[-1]).max()
    return bool(np.abs(excess).max() < _TOTAL_ERROR * peak)


def load(sample: Sample, request: Request) -> DenseSource:
    header, body = _split(sample)
    naming, width = _name_columns(sample, header, body), sample.width
    for column in range(width):
        cells = (line.fields[column] for line in body if len(line.fields) == width and line.fields[column])
        if column not in naming and not sample.numeric[column] and not is_number(example := next(cells, b"0")):
            name = f", {shown(header[column])}," if header else ""
            joined = "+".join(str(place + 1) for place in sorted([*naming, column]))
            raise request.error(
                f"has text in column {column + 1}{name} such as {shown(example)}; remove that column, or make it "
                f"part of the names of the rows with --nodes {joined}"
            )
    columns = width - len(naming)
    roles = [NAME if column in naming else VALUE for column in range(width)]
    grammar = sample.grammar(roles, f"{'a name and ' * bool(naming)}{columns} numbers", body, header)
    rows, names = 0, bytearray()

    def values() -> Iterator[Floats]:
        nonlocal rows
        for records in read_records(sample.file, body[0].number - 1, grammar):
            rows += len(records)
            if naming:
                parts = [iter(records.names())] * len(naming)
                text = b"\0".join(b":".join(name).replace(b"\0", b"") for name in zip(*parts, strict=True)) + b"\0"
                # Looking a name up takes a mask of its bytes and an offset. The chunks shrink no further.
                request.budget.require(
                    2 * len(names) + 8 * rows + min(request.memory // 2, 2**25),
                    f"even for the names of the first {rows:,} rows",
                    "; the whole table may need more",
                )
                names.extend(text)
            yield records.values

    path = spill_values(request, values())
    request.hold(len(names), f"for the names of {rows:,} rows")
    request.declare((rows, columns), 8)
    last_names = bytes(names[names.rfind(b"\0", 0, -1) + 1 : -1]), header[-1] if header else b""
    for axis, (noun, last) in enumerate(zip(("row", "column"), last_names, strict=True)):
        if not request.options.format and MARGIN.fullmatch(last) and _ends_with_total(str(path), (rows, columns), axis):
            raise request.error(
                f"has totals in its last {noun}, {shown(last)}; remove it, or pass --format table if it is data"
            )

    def read(start: int, stop: int, out: Array) -> None:
        direct = out.dtype == np.float64 and out.shape[1] == columns and out.flags.c_contiguous
        data = out if direct else np.empty((stop - start, columns))
        with io.FileIO(path) as file:
            fill(file, 8 * start * columns, raw_bytes(data), data.nbytes)
        if not direct:
            out[:] = data[:, : out.shape[1]]

    return DenseSource(
        rows=rows,
        columns=columns,
        labels=Labels(np.frombuffer(names, np.uint8)) if naming else None,
        column_labels=Labels.of(name for c, name in enumerate(header) if c not in naming) if header else None,
        tolerance=0.0,
        origin=1,
        dtype=np.dtype(float),
        read=read,
        raw=(path, 0),
    )
