"""GCTA's genomic relationship matrices, which PLINK writes too. NAME.grm.id names the rows.

NAME.grm.bin is a float32 lower triangle. NAME.grm.gz, or NAME.grm, has that triangle as lines of row, column,
markers and value, counted from 1. NAME.grm.sp has some of it as row, column and value, counted from 0.
"""

import math
import os
import re
from collections.abc import Iterator

import numpy as np

from oocpi.core.arrays import Floats

from ..raw import raw_source, spill_values
from ..sources import DenseSource, Entries, Request, SparseSource
from ..symmetry import tolerance_of_text
from ..text.files import TextFile
from ..text.ragged import Opening
from ..text.records import Grammar, Records, read_records
from ..text.scanner import INDEX, SKIP, VALUE
from .preview import Preview
from .sample_ids import COMPRESSED, id_file, is_read_as_pairs, point_to_solve, read_ids

OPTIONS = ("header", "decimal")
_AS_PAIRS = "To read the pairs that it has, pass --nodes 1,2 --weight"


def _binary_ids(path: str) -> str:
    return os.path.splitext(path)[0] + ".id"


def _triangle_rows(entries: float) -> int | None:
    rows = math.isqrt(int(2 * entries))
    return rows if rows * (rows + 1) == 2 * entries else None


def _is_listed(preview: Preview) -> bool:
    """Lines of four numbers. A few of them may be a small square, unless they start as a triangle's do."""
    rows = Opening.of(preview.text, preview.request).rows
    if rows and [row[:2] for row in rows[:3]] == [[b"1", b"1"], [b"2", b"1"], [b"2", b"2"]][: len(rows)]:
        return len(rows[0]) == 4
    return sum(len(row) == 4 and row[0][:1].isdigit() for row in rows) > max(4, len(rows) // 2)


def _is_sparse(preview: Preview) -> bool:
    return re.search(rf"\.grm\.sp{COMPRESSED}", preview.name) is not None


def recognises(preview: Preview) -> bool:
    """No form has a signature: the name gives it away, or the content together with the file beside it."""
    if preview.name.endswith((".grm.bin", ".grm.n.bin")):
        return True
    if not preview.magic or preview.name.endswith(".id"):
        return False
    as_pairs, has_ids = is_read_as_pairs(preview.request), os.path.isfile(id_file(preview.path))
    if _is_sparse(preview):
        opening = Opening.of(preview.text, preview.request)
        return has_ids and not as_pairs and not opening.titles and {len(row) for row in opening.rows[:3]} == {3}
    if re.search(rf"\.grm(\.txt)?{COMPRESSED}", preview.name) and _is_listed(preview):
        return not as_pairs
    beside = os.path.isfile(_binary_ids(preview.path)) and not preview.name.endswith((".gz", ".zst"))
    return beside and max(preview.magic) > 127 and _triangle_rows(os.path.getsize(preview.path) / 4) is not None


def load(preview: Preview, request: Request) -> DenseSource | SparseSource:
    if preview.name.endswith(".grm.n.bin") and not request.options.format:
        raise request.error("holds the numbers of markers, not the relationships; pass the .grm.bin file")
    point_to_solve(request)
    if _is_sparse(preview):
        return _sparse(preview, request)
    if not preview.name.endswith(".bin") and _is_listed(preview):
        return _listed(preview, request)
    rows, ids = _triangle_rows(os.path.getsize(preview.path) / 4), _binary_ids(preview.path)
    if rows is None:
        raise request.error("is not a whole triangle of float32 values; it is cut short, so write or copy it again")
    return _triangle(preview.path, rows, np.dtype("<f4"), ids, request)


def _triangle(path: str, rows: int, dtype: np.dtype[np.floating], ids: str, request: Request) -> DenseSource:
    labels = read_ids(ids, request)
    if labels is not None and len(labels) != rows:
        raise request.error(
            f"has {rows} rows but {ids} names {len(labels)}; the two files do not belong together, or one is cut short"
        )
    request.declare((rows, rows), dtype.itemsize)
    source = raw_source(request, path, 0, rows, dtype, "lower")
    source.origin, source.labels = 1, labels
    return source


def _records(preview: Preview, roles: tuple[int, ...], description: str) -> Iterator[Records]:
    opening = Opening.of(preview.text, preview.request)
    last, punctuation = preview.text.rstrip().rpartition(b"\n")[2], opening.punctuation
    separator = next((mark for mark in (b";", b",") if mark in last and mark in punctuation.separators), b"\0")
    grammar = Grammar(
        roles, description, separator, punctuation.decimal, on_comma="pass --decimal comma if that is meant"
    )
    return read_records(opening.body(TextFile(preview.path, preview.request)), 0, grammar)


def _listed(preview: Preview, request: Request) -> DenseSource:
    chunks = _records(preview, (INDEX, INDEX, SKIP, VALUE), "a row, a column, a number of markers and a value")
    seen = 0

    def values() -> Iterator[Floats]:
        nonlocal seen
        for records in chunks:
            row, column = records.integers.T
            misplaced = (
                (column < 1) | (column > row) | (row * (row - 1) // 2 + column - 1 - seen != np.arange(len(row)))
            )
            if misplaced.any():
                at = int(misplaced.argmax())
                raise request.error(
                    f"the pair ({row[at]}, {column[at]}) is out of turn; a GRM lists every pair of its lower "
                    f"triangle, row by row. {_AS_PAIRS} 4",
                    records.line_of(at),
                )
            seen += len(records)
            yield records.values

    path = spill_values(request, values())
    if (rows := _triangle_rows(seen)) is None:
        raise request.error(f"ends within a row, after {seen:,} pairs; it is cut short, so write or copy it again")
    return _triangle(path, rows, np.dtype(np.float64), id_file(preview.path), request)


def _sparse(preview: Preview, request: Request) -> SparseSource:
    ids = id_file(preview.path)
    if (labels := read_ids(ids, request)) is None:
        raise request.error(f"needs {ids} for its number of rows. {_AS_PAIRS} 3 --format edges")
    rows = request.declare((len(labels),) * 2)
    chunks = _records(preview, (INDEX, INDEX, VALUE), "a row, a column and a value")

    def batches() -> Iterator[Entries]:
        digits = 0
        for records in chunks:
            pairs = records.integers
            if pairs.min() < 0 or pairs.max() >= rows:
                record, field = np.argwhere((pairs < 0) | (pairs >= rows))[0]
                raise request.error(
                    f"the index {pairs[record, field]} is out of range; expected 0 to {rows - 1} for the samples "
                    f"of {ids}. {_AS_PAIRS} 3",
                    records.line_of(record),
                )
            digits = max(digits, records.digits)
            yield Entries(pairs[:, 0], pairs[:, 1], records.values[:, 0])
        source.tolerance = tolerance_of_text(digits)

    source = SparseSource(rows=rows, tolerance=0.0, labels=labels, batches=batches(), mirrored=True)
    return source
