"""METIS and Chaco graphs: a line of counts, and then a line for each node that lists its neighbours."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from oocpi.core.arrays import Integers
from oocpi.core.errors import BudgetError, InputError
from oocpi.storage.manifest import MAX_ROWS

from ..sources import Entries, Request, SparseSource
from ..symmetry import tolerance_of_text
from ..text.delimited import Sample
from ..text.excerpts import Excerpt
from ..text.files import TextFile, shown
from ..text.ragged import Punctuation, no_such_node, node_numbers, read_rows
from .preview import Preview
from .sample_ids import COMPRESSED

OPTIONS = ()
_HEADER = re.compile(rb"(\d{1,18}) (\d{1,18})(?: 0*([01]{1,3})(?: (\d{1,9}))?)?")


class _MetisHeader(NamedTuple):
    """Each line starts with `leading` numbers about its node: a size and weights, which are no part of the matrix."""

    line: int
    nodes: int
    edges: int
    leading: int
    weighted: bool
    multigraph: bool = False


def _first_line(preview: Preview) -> tuple[int, bytes]:
    """The first that is not a comment, with one blank between its fields."""
    split = Punctuation.of(preview.text[:4096], preview.request).fields
    for number, line in TextFile(preview.path, preview.request).lines():
        if (fields := split(line)) and not fields[0].startswith((b"%", b"#")):
            return number, b" ".join(fields)
    return 1, b""


def _readings(number: int, line: bytes) -> list[_MetisHeader]:
    if not (match := _HEADER.fullmatch(line)):
        return []
    sized, node_weights, weighted = (digit == ord("1") for digit in (match[3] or b"").rjust(3, b"0"))
    leading = sized + node_weights * max(1, int(match[4] or 1))
    header = _MetisHeader(number, int(match[1]), int(match[2]), leading, weighted)
    # The tenth DIMACS challenge gave the code 100 to multigraphs, and METIS 5 gave it to node sizes.
    return [header, header._replace(leading=0, multigraph=True)] if match[3] == b"100" else [header]


def recognises(preview: Preview) -> bool:
    """The name is enough if the lines are uneven, as an edge list's are not. Otherwise the counts must prove it."""
    options = preview.request.options
    if options.nodes is not None or options.skip is not None or preview.sample is None:
        return False
    readings = [header for header in _readings(*_first_line(preview)) if 0 < header.nodes <= MAX_ROWS]
    if re.search(rf"\.(metis|chaco){COMPRESSED}", preview.name) and not _is_edge_list(preview.sample, readings):
        return True
    if readings and re.search(rf"\.m?graph{COMPRESSED}", preview.name):
        lines = [line.split() for line in preview.text.splitlines()[readings[0].line :]]
        if len({len(fields) for fields in lines if fields and fields[0].isdigit()}) > 1:
            return True
    return any(header.edges and _is_proved(preview, header) for header in readings)


def _is_edge_list(sample: Sample, readings: list[_MetisHeader]) -> bool:
    """Whether the lines are as even as edges, and the first cannot be the count of the nodes in the others."""
    if min(sample.width, len(sample.lines)) < 2 or any(len(line.fields) != sample.width for line in sample.lines):
        return False
    ids = [field for line in sample.lines[1:] for field in line.fields[:1] if field.isdigit() and len(field) < 20]
    return all(max(map(int, ids), default=0) > header.nodes and not header.leading for header in readings)


def _is_proved(preview: Preview, header: _MetisHeader) -> bool:
    """Whether the file has the header's nodes and edges, with each edge listed at both its ends."""
    if not header.multigraph and 2 * header.edges > header.nodes * (header.nodes - 1):
        return False
    balance = 0
    try:
        for (rows, columns, _), _ in _neighbours(preview, header, None):
            if not header.multigraph and np.any(rows == columns):
                return False
            balance += _checksum(rows, columns) - _checksum(columns, rows)
    except InputError as error:
        if isinstance(error, BudgetError):
            raise
        return False
    return balance % 2**64 == 0


def _checksum(rows: Integers, columns: Integers) -> int:
    """The same for the same pairs in any order. The odd factor and the shift keep it from being linear."""
    mixed = ((rows << 32) | columns).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(29)
    return int((mixed * mixed).sum())


def load(preview: Preview, request: Request) -> SparseSource:
    number, line = _first_line(preview)
    readings = _readings(number, line)
    if not readings:
        raise request.error(
            f"expected METIS's numbers of nodes and edges, and perhaps a code such as 011, but found {shown(line)}; "
            "if it is an edge list, pass --format edges",
            number,
        )
    rows = request.declare((readings[0].nodes,) * 2)
    header = readings[0]
    if len(readings) > 1 and not _is_proved(preview, header) and _is_proved(preview, readings[1]):
        header = readings[1]

    def batches() -> Iterator[Entries]:
        most = 0
        for entries, digits in _neighbours(preview, header, "reading"):
            most = max(most, digits)
            yield entries
        source.tolerance = tolerance_of_text(most)

    source = SparseSource(rows=rows, tolerance=0.0, origin=1, batches=batches())
    return source


def _neighbours(preview: Preview, header: _MetisHeader, task: str | None) -> Iterator[tuple[Entries, int]]:
    """Entries and the most digits among their weights, checked against the header's counts."""
    request, step = preview.request, 1 + header.weighted
    file = Excerpt(TextFile(preview.path, request), header.line + 1)
    nodes = listed = loops = 0
    for part in read_rows(file, Punctuation.of(preview.text, request), task):
        left = max(0, header.nodes - nodes)
        if part.counts[left:].any():
            raise request.error(
                f"there are more lines than the {header.nodes:,} nodes that line {header.line} calls for, a blank "
                "line being a node without neighbours; if this is not a METIS graph, name its --format",
                int(part.lines[left + np.flatnonzero(part.counts[left:])[0]]),
            )
        free = part.counts[:left] - header.leading
        if len(wrong := np.flatnonzero((free < 0) | (free % step != 0))):
            what = "neighbours, each with a weight" if header.weighted else "neighbours"
            raise request.error(
                f"expected {header.leading} numbers about the node and then its {what}, as the code on line "
                f"{header.line} says; correct one of the two lines",
                int(part.lines[wrong[0]]),
            )
        values = part.values[part.places()[1] >= header.leading] if header.leading else part.values
        rows = np.repeat(np.arange(nodes, nodes + len(free)), free // step)
        columns, bad = node_numbers(values[::step], header.nodes)
        if bad is not None:
            raise no_such_node(request, values[bad * step], header.nodes, part.lines[rows[bad] - nodes])
        nodes, listed, loops = nodes + len(free), listed + len(rows), loops + int(np.sum(rows == columns))
        if listed > 2 * header.edges:
            break
        yield Entries(rows, columns, values[1::2] if header.weighted else None), part.digits
    # Editors drop the blank lines of lone nodes at the end, so it is the edges that show a file to be whole.
    if 2 * header.edges not in (listed, listed + loops) and not (header.multigraph and header.edges == listed):
        found = "more" if listed > 2 * header.edges else f"{listed:,}"
        raise request.error(
            f"{header.edges:,} edges call for {2 * header.edges:,} neighbours, but the file lists {found}; "
            "it is cut short, or this line is wrong",
            header.line,
        )
