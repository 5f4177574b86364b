"""PLINK's matrices of samples: .rel, .king, .mibs, .mdist and .dist, as text or .bin, with an .id file.

Each may be a square, a square with zeros above the diagonal, or a lower triangle. Nothing in the file says
which, nor whether it is float32 or float64, so both follow from its size and the number of ids.
"""

import dataclasses
import math
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from oocpi.core.arrays import Array, Floats
from oocpi.matrix.labels import Labels

from ..raw import raw_source, spill_stream, spill_values
from ..sources import DenseSource, Request
from ..symmetry import tolerance_of_text
from ..text.files import TextFile, decompressed
from ..text.ragged import Opening, read_rows
from .preview import Preview
from .sample_ids import COMPRESSED, id_file, is_read_as_pairs, point_to_solve, read_ids

OPTIONS = ("header", "decimal")
_SQUARE, _TRIANGLE, _STRICT = "a square", "a triangle", "a triangle without its diagonal"


class _Kind(NamedTuple):
    """The triangles that occur, and what a sample has with itself where that is left out."""

    triangles: tuple[str, ...]
    diagonal: float = math.nan


_KINDS = {
    "rel": _Kind((_TRIANGLE,)),
    "king": _Kind((_STRICT,), 0.5),
    "mibs": _Kind((_TRIANGLE, _STRICT), 1.0),
    "mdist": _Kind((_STRICT,), 0.0),
    "dist": _Kind((_STRICT,), 0.0),
}
_NAME = re.compile(rf"\.({'|'.join(_KINDS)})(\.bin)?{COMPRESSED}")
_NUMBER = re.compile(rb"([-+]|\xe2\x88\x92)?([\d.,]+(e[-+]?\d+)?|nan|inf)", re.IGNORECASE)


class _Triangle(NamedTuple):
    shape: str
    rows: int
    dtype: np.dtype[Any]


def recognises(preview: Preview) -> bool:
    """Other programs use these suffixes too, so text must also look the part."""
    name = _NAME.search(preview.name)
    if not name or not preview.magic or name[2]:
        return bool(name and preview.magic)
    if is_read_as_pairs(preview.request):
        return False
    opening = Opening.of(preview.text, preview.request)
    lines = opening.rows[:4]
    if not lines or not all(_NUMBER.fullmatch(field) for line in lines for field in line):
        return False
    widths, has_ids = list(map(len, lines)), os.path.isfile(id_file(preview.path))
    if widths == [1, 2, 3, 4][: len(widths)]:
        # Without ids, a .dist may be another program's, with a count on its first line.
        return has_ids or name[1] != "dist"
    padded = widths[0] > 4 and set(lines[0][1:]) == {b"0"} and name[1] != "dist"
    # A square below a line of names is a table like any other.
    return len(set(widths)) == 1 and (has_ids or padded) and not opening.titles


def load(preview: Preview, request: Request) -> DenseSource:
    name = _NAME.search(preview.name)
    if name is None:
        suffixes = ", ".join(f".{kind}" for kind in _KINDS)
        raise request.error(f"must keep PLINK's suffix, which says what its diagonal is: {suffixes}, or one with .bin")
    kind, ids = _KINDS[name[1]], id_file(preview.path)
    point_to_solve(request, distances=kind.diagonal == 0)
    labels, tolerance = read_ids(ids, request), None
    if name[2]:
        path = _unpacked(preview) if name[3] else preview.path
        size = os.path.getsize(path)
        shapes = [(shape, np.dtype(code)) for shape in (_SQUARE, *kind.triangles) for code in ("<f8", "<f4")]
        layouts = [_Triangle(shape, rows, dtype) for shape, dtype in shapes if (rows := _rows(shape, size, dtype))]
        if not layouts:
            raise request.error(
                f"has {size:,} bytes, which make no square or triangle of float32 or float64 values; it is cut "
                "short, or is one of the pieces that --parallel writes, which must be joined first"
            )
    else:
        path, layouts, tolerance = _parse(preview, kind, request)
    layout = _settled(layouts, labels, ids, request)
    request.declare((layout.rows,) * 2, layout.dtype.itemsize)
    source = _source(path, layout, kind, request)
    source.origin, source.labels = 1, labels
    source.tolerance = source.tolerance if tolerance is None else tolerance
    source.lasting = path == preview.path and source.triangle is None
    return source


def _unpacked(preview: Preview) -> str:
    with decompressed(preview.path, preview.request) as (stream, _):
        return spill_stream(preview.request, "values", stream)


def _rows(shape: str, size: int, dtype: np.dtype[Any]) -> int | None:
    """The rows of the matrix that takes `size` bytes in this shape."""
    side = math.isqrt(size // dtype.itemsize * (1 if shape == _SQUARE else 2))
    entries = side * side if shape == _SQUARE else side * (side + 1) // 2
    return side + (shape == _STRICT) if entries * dtype.itemsize == size else None


def _settled(layouts: list[_Triangle], labels: Labels | None, ids: str, request: Request) -> _Triangle:
    fitting = [layout for layout in layouts if labels is None or layout.rows == len(labels)]
    if len(fitting) == 1:
        return fitting[0]
    readings = " or ".join(f"{rows} rows ({shape}, {dtype.name})" for shape, rows, dtype in fitting or layouts)
    if labels is None:
        raise request.error(f"can be read as {readings}; put {ids} beside it, whose length settles that")
    if fitting:
        raise request.error(f"can be read as {readings}; write it again as a square")
    raise request.error(
        f"has {readings} but {ids} names {len(labels)}; the two files do not belong together, or one is cut short"
    )


def _parse(preview: Preview, kind: _Kind, request: Request) -> tuple[str, list[_Triangle], float]:
    """Text as a file of float64 values, with the layouts that it may have and its tolerance."""
    opening = Opening.of(preview.text, request)
    lines = width = digits = 0

    def values() -> Iterator[Floats]:
        nonlocal lines, width, digits
        for rows in read_rows(opening.body(TextFile(preview.path, request)), opening.punctuation):
            counts, numbers = rows.counts[rows.counts > 0], rows.lines[rows.counts > 0]
            width = width or int(counts[:1].sum())
            expected = np.full(len(counts), width) if width > 1 else lines + 1 + np.arange(len(counts))
            if len(wrong := np.flatnonzero(counts != expected)):
                at = wrong[0]
                raise request.error(
                    f"expected {expected[at]} numbers in this row of {_SQUARE if width > 1 else _TRIANGLE} but "
                    f"found {counts[at]}; the file is cut short or altered, so write or copy it again",
                    int(numbers[at]),
                )
            lines, digits = lines + len(counts), max(digits, rows.digits)
            yield rows.values

    path = spill_values(request, values())
    if width > 1 and lines != width:
        raise request.error(
            f"is not square: it has {lines} rows of {width} numbers. It is cut short, or is one of the pieces "
            "that --parallel writes, which must be joined first"
        )
    shapes = (_SQUARE,) if width > 1 else kind.triangles
    layouts = [_Triangle(shape, lines + (shape == _STRICT), np.dtype(float)) for shape in shapes]
    return path, layouts, tolerance_of_text(digits)


def _source(path: str, layout: _Triangle, kind: _Kind, request: Request) -> DenseSource:
    shape, rows, dtype = layout
    if shape == _TRIANGLE:
        return raw_source(request, path, 0, rows, dtype, "lower")
    if shape == _SQUARE:
        source = raw_source(request, path, 0, rows, dtype)
        if not request.options.symmetrize and _is_padded(source):
            source.triangle, source.raw = "lower", None
        return source
    # Without its diagonal, the triangle is a whole one of a row less, moved down by one.
    below = raw_source(request, path, 0, rows - 1, dtype, "lower")

    def read(start: int, stop: int, out: Array) -> None:
        top = int(start == 0)
        out[:top] = 0
        below.read(start + top - 1, stop - 1, out[top:])
        np.fill_diagonal(out[:, start:stop], kind.diagonal)

    return dataclasses.replace(below, rows=rows, columns=rows, read=read)


def _is_padded(source: DenseSource) -> bool:
    """Whether all is zero above the diagonal. A full square shows otherwise in its first row."""
    values = np.empty((1, source.rows), source.dtype)
    for row in range(source.rows):
        source.read(row, row + 1, values)
        if values[0, row + 1 :].any():
            return False
    return True
