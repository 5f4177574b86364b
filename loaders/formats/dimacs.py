"""DIMACS graphs: a line `p PROBLEM nodes edges`, and then arcs `a from to value` or edges `e one other`."""

import re
from collections.abc import Iterator

import numpy as np

from ..sources import Entries, Request, SparseSource
from ..symmetry import tolerance_of_text
from ..text.edges import DirectedGraph
from ..text.excerpts import Excerpt
from ..text.files import TextFile, shown
from ..text.ragged import node_pairs
from ..text.records import Grammar, read_records
from ..text.scanner import INDEX, NAME, SKIP, VALUE
from .preview import Preview

OPTIONS = ("weight", "decimal")
_PROBLEM = re.compile(rb"p\s+\S+\s+(\d{1,18})\s+(\d{1,18})(\s.*)?")
# Comments, and what is said of nodes and of how the graph was made.
_OTHER_TAGS = b"cndvx"
_OTHER_LINE = re.compile(rb"\n[ \t]*[%s]" % _OTHER_TAGS)


def _lines(preview: Preview) -> Iterator[tuple[int, bytes]]:
    """The problem line and the edges."""
    for number, line in TextFile(preview.path, preview.request).lines():
        if (line := line.strip(b" \t\x1a")) and line[0] not in _OTHER_TAGS + b"%#":
            yield number, line


def recognises(preview: Preview) -> bool:
    """Bare pairs below a problem line, as PACE has them, are left to be read as an edge list."""
    options = preview.request.options
    if options.nodes is not None or options.skip is not None:
        return False
    if not re.search(rb"(?:\A|[\r\n])[ \t]*p[ \t]+\S+[ \t]+\d+[ \t]+\d", preview.text):
        return False
    lines = _lines(preview)
    problem, edge = (next(lines, (0, b""))[1] for _ in range(2))
    return bool(_PROBLEM.fullmatch(problem) and (not edge or re.match(rb"[ae]\s+\d+\s+\d", edge)))


def _weight_column(request: Request, width: int, line: int) -> int | None:
    asked, choices = request.options.weight, [str(column) for column in range(4, width + 1)]
    if asked is None and width <= 4:
        return 3 if choices else None
    if str(asked or "").lower() == "none":
        return None
    if str(asked) not in choices:
        problem = (
            "an arc has several values, such as bounds and a cost" if asked is None else f"it has no value {asked}"
        )
        raise request.error(f"{problem}; --weight can be {', '.join([*choices, 'none'])}", line)
    return int(str(asked)) - 1


def load(preview: Preview, request: Request) -> SparseSource:
    lines = _lines(preview)
    number, line = next(lines, (1, b""))
    if not (problem := _PROBLEM.fullmatch(line)):
        raise request.error(f"expected a DIMACS problem line such as 'p edge 5 7' but found {shown(line)}", number)
    nodes, edges = request.declare((int(problem[1]),) * 2), int(problem[2])
    first, edge = next(lines, (number, b"e"))
    tag, width = edge[:1], max(3, len(edge.split()))
    if tag not in (b"a", b"e"):
        raise request.error(f"expected 'a' or 'e' but found {shown(edge)}; for bare pairs, pass --format edges", first)
    weight = _weight_column(request, width, first)
    grammar = Grammar(
        [NAME, INDEX, INDEX, *(VALUE if column == weight else SKIP for column in range(3, width))],
        f"{width} fields, like line {first}",
        decimal=b"," if request.options.decimal == "comma" else b".",
        on_comma="if that is a decimal comma, pass --decimal comma",
    )
    file = Excerpt(
        TextFile(preview.path, request), number + 1, rewrite=lambda text: _OTHER_LINE.sub(b"\n#", b"\n" + text)[1:]
    )

    def batches() -> Iterator[Entries]:
        seen = digits = 0
        for records in read_records(file, 0, grammar):
            starts, stops = records.spans.T
            other = (np.frombuffer(records.text, np.uint8)[starts] != tag[0]) | (stops - starts != 1)
            if other.any():
                raise request.error(
                    f"expected {shown(tag)}, as on line {first}; a graph has either arcs or edges",
                    records.line_of(int(other.argmax())),
                )
            seen, digits = seen + len(records), max(digits, records.digits)
            yield Entries(*node_pairs(records, nodes, request), None if weight is None else records.values[:, 0])
        # Published colouring instances list each edge both ways and count it once, or the reverse.
        if seen != edges and not (tag == b"e" and edges in (2 * seen, seen / 2)):
            raise request.error(
                f"this line calls for {edges:,} edges, but the file has {seen:,}; it is cut short, or the count "
                "is wrong",
                number,
            )
        source.tolerance = tolerance_of_text(digits)

    source = (DirectedGraph if tag == b"a" else SparseSource)(
        rows=nodes,
        tolerance=0.0,
        origin=1,
        batches=batches(),
        mirrored=tag == b"e" or request.expected.is_hermitian,
        pattern=weight is None,
        is_graph=tag == b"a",
    )
    return source
