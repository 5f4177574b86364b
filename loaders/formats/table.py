"""Dense matrices as text tables, with or without labels, a title and a count line."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from oocpi.core.arrays import Floats
from oocpi.matrix.labels import Labels

from ..raw import raw_source, spill_values
from ..sources import DenseSource, Request
from ..symmetry import tolerance_of_text
from ..text.delimited import Line, Sample, is_integer, is_number, is_units, skip_titles
from ..text.files import shown
from ..text.layout import ends_with_times, has_wide_nodes, refuse_other_kinds, starts_with_named_nodes
from ..text.records import Grammar, read_records
from ..text.scanner import NAME, SKIP, SPACED_COMMENT, VALUE
from ..text.table_header import are_truths, has_doubtful_header
from . import data_table
from .edge_list import announces_edges
from .preview import Preview
from .table_layout import plink_export

OPTIONS = ("nodes", "skip", "header", "decimal", "drop")
# An edge list that does not name its columns has at most two nodes, a weight and a time.
_WIDEST_EDGE = 4
_IF_EDGES = "If it is an edge list, pass --format edges; if it is a data matrix, use `oocpi svd` or `oocpi pca`"


def recognises(preview: Preview) -> bool:
    """Whether this is a table rather than an edge list, which is asked next and takes any other text."""
    sample, request = preview.sample, preview.request
    if sample is None or not sample.width:
        return False
    drops = request.options.drop is not None
    if plink_export(sample.lines[0].fields) or (drops and sample.width > _WIDEST_EDGE):
        return True
    if announces_edges(preview):
        return False
    refuse_other_kinds(sample)
    if request.options.nodes is not None or drops:
        return True
    if request.expected.is_graph and 1 < sample.width <= _WIDEST_EDGE:
        is_square = _is_small_square(sample, request)
        if is_square is not None or sample.width < _WIDEST_EDGE:
            return bool(is_square)
    is_data = not (request.expected.is_hermitian or request.expected.is_graph)
    if is_data and _may_be_edges(sample):
        readings = [("--format table", "each line is a row of the matrix"), ("--format edges", "each line is an edge")]
        if has_doubtful_header(sample):
            readings[:1] = [
                ("--format table --header", "it is a table whose first line names the columns"),
                ("--format table --no-header", "each line is a row of the matrix"),
            ]
        raise sample.refusal(f"has {sample.width} columns, and may be a table or an edge list", readings)
    if is_data or (len(sample.lines) == 1 and sample.width > _WIDEST_EDGE):
        return True
    if sample.width > _WIDEST_EDGE:
        return 2 * sum(sample.numeric) > sample.width + 2 * _WIDEST_EDGE or (
            all(sample.numeric[1:]) and not has_wide_nodes(sample)
        )
    before, body = _split(sample)
    if not body or not all(sample.numeric[1:] or sample.numeric):
        return False
    nodes = [field for line in body for field in line.fields[:2]]
    if sample.width == 1 or any(is_number(field) and not is_integer(field) for field in nodes):
        return True
    # What is left is narrow, and starts with whole numbers.
    labelled = len(body) == sample.width - 1 and (not sample.numeric[0] or _names_the_rows(before, body))
    if not sample.complete or not (labelled or len(body) == sample.width):
        return False
    if labelled and (_names_the_rows(before, body) or (before[-1:] and before[-1].fields == [b"%d" % len(body)])):
        return True
    cells = [line.fields[labelled:] for line in body]
    if cells == [list(column) for column in zip(*cells, strict=False)] or request.options.symmetrize:
        raise request.error(
            f"can be read as a {len(body)}×{len(body)} table or as {len(body)} edges; "
            "pass --format table or --format edges"
        )
    request.note(f"it is read as {len(body)} edges, since as a table it would be unsymmetric (--format)")
    return False


def _is_small_square(sample: Sample, request: Request) -> bool | None:
    """For text as narrow as an edge list, whose matrix need not be symmetric. None if it has not a square's shape."""
    before, body = _split(sample)
    size, labelled = len(body), len(body) == sample.width - 1
    cells = [line.fields[labelled:] for line in body]
    if not sample.complete or size < 2 or not all(len(row) == size and all(map(is_number, row)) for row in cells):
        return None
    nodes = [field for line in body for field in line.fields[:2]]
    if any(is_number(field) and not float(field.replace(b",", b".")).is_integer() for field in nodes):
        return True
    if labelled:
        header, names = before[-1].fields if before else [], [line.fields[0] for line in body]
        return header[:1] == [b""] or sorted(header[-size:]) == sorted(names) or None
    # Few edge lists have a fourth column without a header, more edges than nodes, or ids like 1.0.
    is_symmetric = cells == [list(column) for column in zip(*cells, strict=True)]
    if (
        is_symmetric
        or (size == _WIDEST_EDGE and not ends_with_times(sample))
        or len(set(nodes)) < size
        or not all(map(is_integer, nodes))
    ):
        raise request.error(
            f"can be read as a {size}×{size} table or as {size} edges; pass --format table or --format edges"
        )
    request.note(f"it is read as {size} edges, not as a {size}×{size} table (--format)")
    return False


def _may_be_edges(sample: Sample) -> bool:
    timed = sample.width == _WIDEST_EDGE and ends_with_times(sample)
    return (
        sample.width in (2, 3)
        or timed
        or (starts_with_named_nodes(sample) and not are_truths(sample.lines[-1].fields[:2]))
    )


def _names_the_rows(before: list[Line], body: list[Line]) -> bool:
    header = before[-1].fields if before else []
    return header[-len(body) :] == [line.fields[0] for line in body] or (header[:1] == [b""] and len(header) > 3)


def _split(sample: Sample) -> tuple[list[Line], list[Line]]:
    """The lines before the first row of numbers, and the rest."""

    def is_not_a_row(line: Line) -> bool:
        numbers = sum(map(is_number, line.fields[1:] or line.fields))
        return (
            not line.fields[0] or len(line.fields) != sample.width or 2 * numbers < len(line.fields) - 1 + (not numbers)
        )

    before = list(itertools.takewhile(is_not_a_row, sample.lines))
    return before, sample.lines[len(before) :]


def load(preview: Preview, request: Request) -> DenseSource:
    sample = preview.sample
    if not request.expected.is_hermitian and sample and sample.width:
        return data_table.load(preview, request)
    if sample and sample.lines and plink_export(sample.lines[0].fields):
        raise request.error("holds genotypes, not a symmetric matrix; use `oocpi pca`, or `oocpi svd`")
    before, body = _split(sample) if sample else ([], [])
    if sample is None or not body:
        raise request.error(f"has no whole row of numbers, so it is not a table. {_IF_EDGES}")
    if request.options.nodes is not None:
        raise request.error(
            "is read as a square table, whose rows are named by its first column; drop --nodes, "
            "or give two columns for an edge list"
        )
    if len(before) > 1 and len(before[-2].fields) >= sample.width - 1 > 1 and is_units(before[-1], sample.numeric):
        names_above, below = before[-2].fields, before[-1].fields
        if len(set(below)) < len(set(names_above)) - 1 or all(field[:1] in b"[(" for field in below):
            request.note(f"line {before.pop().number} is skipped as a row of units")
    counting = Grammar(
        [SKIP] * sample.margin + [NAME], "a row", sample.separator, open_ended=True, comments=SPACED_COMMENT
    )
    chunks = read_records(sample.file, body[0].number - 1, counting, "counting")
    # More first fields than these are only counted, since such a table is not square.
    names = (name for records in chunks for name in records.names() if not (sample.numeric[0] and name[:1] in b"%#"))
    firsts = list(itertools.islice(names, sample.width + 2))
    rows = len(firsts) + sum(1 for _ in names)
    headed = bool(before) and len(before[-1].fields) >= max(2, sample.width - 1)
    labelled = not all(map(is_number, firsts[1:]))
    named_first = not is_number(firsts[0]) and rows == sample.width
    if (
        not headed
        and request.options.header is not False
        and len(body) > 1
        and (
            request.options.header
            or named_first
            or (rows == sample.width + 1 and not labelled)
            or (labelled and rows == sample.width)
        )
    ):
        request.note(f"line {body[0].number} is taken for the names of the columns (--no-header)")
        before, body, firsts, rows, headed = [*before, body[0]], body[1:], firsts[1:], rows - 1, True
    if not labelled and sample.width == rows + 1:
        labelled = True
        if not (headed and _names_the_rows(before, body)):
            request.note("the first column is taken for the names of the rows, as there is one column too many")
    labelled |= not is_number(firsts[0]) and sample.width == rows + 1
    _check_preamble(before[: -1 if headed else None], rows, request)
    if rows > sample.width:
        odd = next((field for line in body for field in line.fields[:2] if not is_integer(field)), None)
        why = f", and numbers like {shown(odd)} where an edge list has ids" if odd and is_number(odd) else ""
        raise request.error(f"is not square: it has {rows} rows of {sample.width} fields{why}. {_IF_EDGES}")
    request.declare((rows, sample.width - labelled), 8)
    columns = before[-1].fields[-rows:] if headed else []
    if headed and len(before[-1].fields) not in (rows, rows + 1):
        raise request.error(
            f"expected the names of {rows} columns but found {len(before[-1].fields)}", before[-1].number
        )
    for taken, line in ((columns, before[-1:]), (firsts if labelled else [], body)):
        if taken and all(map(is_number, taken)) and not _could_be_ids(taken) and not request.options.header:
            raise request.error(
                "numbers stand where names are expected, so a row or a column is incomplete or extra; "
                "if they are names, pass --header",
                line[0].number,
            )
    if labelled and columns and columns != firsts and sorted(columns) == sorted(firsts):
        raise request.error("names its rows and its columns in different orders; sort them alike")
    grammar = sample.grammar([NAME] * labelled + [VALUE] * rows, f"{'a name and ' * labelled}{rows} numbers", body)
    if request.options.format is None and data_table.MARGIN.fullmatch((firsts if labelled else columns or [b""])[-1]):
        _check_margins(sample, body[0], grammar)
    digits = 0

    def values() -> Iterator[Floats]:
        nonlocal digits
        for records in read_records(sample.file, body[0].number - 1, grammar):
            digits = max(digits, records.digits)
            yield records.values

    source = raw_source(request, spill_values(request, values()), 0, rows, np.dtype(float))
    source.origin, source.tolerance = 1, tolerance_of_text(digits)
    source.labels = Labels.of(firsts if labelled else columns) if labelled or columns else None
    return source


def _check_margins(sample: Sample, first: Line, grammar: Grammar) -> None:
    """Refuse a last column that sums the others, since such a table is still square and symmetric."""
    with contextlib.closing(read_records(sample.file, first.number - 1, grammar, None)) as chunks:
        rows = next(chunks).values
    # The tolerance allows for totals that were rounded apart from their terms.
    if np.allclose(rows[:, -1], rows[:, :-1].sum(axis=1), rtol=0.02):
        raise sample.refusal(
            "ends with a row and a column of totals; remove them", [("--format table", "they belong to the matrix")]
        )


def _could_be_ids(names: list[bytes]) -> bool:
    return all(map(is_integer, names)) and len(set(names)) == len(names)


def _check_preamble(lines: list[Line], rows: int, request: Request) -> None:
    """Lines of numbers before the table must be its count; anything else there is a title."""
    for line in lines:
        if not all(map(is_number, line.fields)):
            skip_titles([line], request)
        elif set(line.fields) != {b"%d" % rows} or len(line.fields) > 2:
            raise request.error(
                f"{shown(b' '.join(line.fields))} is neither a whole row nor the count of the {rows} rows that "
                "follow; a table must be square and complete",
                line.number,
            )
