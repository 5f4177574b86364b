"""Reading the edges of a file whose layout is known."""

import contextlib
import itertools
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from oocpi.core.arrays import Array, raw_bytes
from oocpi.matrix.labels import Labels

from ..sources import Entries, Request, SparseSource
from ..symmetry import tolerance_of_text
from .columns import RUN
from .delimited import Sample, is_integer, is_number, split
from .excerpts import lines_from
from .files import shown
from .headers import named_ends, names_mutual_pairs, plain
from .layout import EdgeLayout
from .nodes import IntegerNodes, NamedNodes, Nodes
from .preamble import check_size_line
from .printouts import is_drawing
from .records import BadField, Grammar, Records, read_records
from .scanner import COUNT, ID, SKIP, VALUE, WORD

_FOOTER = re.compile(r"'(totals?|sum|count|end|eof|\(?\d+ rows?\)?|\(\d+)\b", re.IGNORECASE)
_TOTAL = re.compile(rb"(grand total|total( edges| rows)?:|total(?=\W+\d+$))\W*[\d.,]+", re.IGNORECASE)
_PLACEHOLDER = re.compile(rb"|[-.?]|\{\}|\\N|null|none|nil|missing", re.IGNORECASE)
# So many lines are looked at again, from one that does not fit the sample.
_SECOND_LOOK = 100
_COUNT = struct.Struct("q")


@dataclass(kw_only=True)
class DirectedGraph(SparseSource):
    """Edges that their file calls directed, so that mirroring them deserves a warning."""


def read_edges(sample: Sample, layout: EdgeLayout) -> SparseSource:
    try:
        return _with_any_nodes(sample, layout)
    except BadField as error:
        if error.role == WORD:
            column = error.field - sample.margin
            _check_late_numbers(sample, layout, column, error)
            return read_edges(sample, replace(layout, words=tuple(c for c in layout.words if c != column)))
        _check_footer(sample, _lines_at(sample, error.line)[0], error.line)
        if not (sample.konect and layout.width == 2 and sample.file.request.options.weight is None):
            raise
    # KONECT may give a number of edges on some lines only, which may all lie beyond the sample.
    return _with_any_nodes(sample, replace(layout, weight=2, width=4, counted=True))


def _with_any_nodes(sample: Sample, layout: EdgeLayout) -> SparseSource:
    request, (source, target) = sample.file.request, layout.ends
    two_spaces, order = bool(sample.konect and sample.konect[0] == b"bip"), sorted({*source, *target})
    weight = COUNT if layout.counted else VALUE
    roles = [ID if c in order else weight if c == layout.weight else SKIP for c in range(layout.width)]
    roles = [WORD if c in layout.words else role for c, role in enumerate(roles)]
    grammar = sample.grammar(roles, f"{layout.width} fields, like the other lines", layout.body, layout.header)
    ids = [line.fields[end] for line in layout.body for end in order if end < len(line.fields)]
    if len(source) == 1 and 2 * sum(map(is_integer, ids)) > len(ids):
        try:
            return _read(sample, layout, grammar, IntegerNodes(request, two_spaces), source > target)
        except BadField as error:
            if error.role != ID:
                raise
            if _FOOTER.match(error.example) and request.options.nodes is None:
                raise request.error(
                    f"has {error.example} among nodes that are numbers; remove that line if it is a footer, or pass "
                    f"--nodes {source[0] + 1},{target[0] + 1} if it is an edge"
                ) from error
            _check_late_names(sample, layout, error)
            request.note(f"the nodes are read as names, since {error.example} is not a plain whole number")
    parts = [[order.index(column) for column in end] for end in layout.ends]
    # An id that a header qualifies, by family or by position, is label enough where it is unique.
    shorten = request.options.nodes is None and not all(map(is_integer, layout.body[0].fields[source[-1] :][:1]))
    named = NamedNodes(request, two_spaces, parts if len(source) > 1 else None, shorten)
    return _read(sample, layout, grammar.with_names(), named, len(source) == 1 and source > target)


def _read(sample: Sample, layout: EdgeLayout, grammar: Grammar, nodes: Nodes, swapped: bool) -> SparseSource:
    file, request, skip = sample.file, sample.file.request, layout.body[0].number - 1
    weighted, digits, edges, path = layout.weight is not None, 0, 0, request.folder / "edges.spill"
    with open(path, "wb") as spill:
        for records in read_records(file, skip, grammar):
            spill.writelines(
                (_COUNT.pack(len(records)), raw_bytes(nodes.number(records)).data, records.values.tobytes())
            )
            digits, edges = max(digits, records.digits), edges + len(records)
    if not edges:
        raise request.error("has no edges; check that its lines are not all comments")
    if isinstance(nodes, NamedNodes):
        _check_last_edge(sample, layout, records)
    if not layout.header:
        check_size_line(sample, layout.body, edges)
    renumbered, labels = nodes.finish()
    rows = labels.data.size - int(np.count_nonzero(labels.data))
    request.hold(labels.data.nbytes + 4 * rows, f"for the names of {rows:,} nodes")
    if isinstance(nodes, NamedNodes):
        _check_repeated_header(layout, labels, request)
    sides, kind = sample.konect or (b"", b"")
    shape, row_labels, column_labels = (rows, rows), labels, None
    if not request.expected.is_hermitian and sides == b"bip":
        renumbered, row_labels, column_labels = _two_sides(renumbered, labels, rows, request)
        shape, request.description.is_bipartite = (len(row_labels), len(column_labels)), True
    request.declare(shape)
    first, second = (1, 0) if swapped else (0, 1)
    # Each line of an undirected multigraph is one more edge, whichever way round it is written.
    folded = sides == b"sym" and weighted and (layout.counted or kind == b"dynamic" or kind.startswith(b"multi"))

    def batches() -> Iterator[Entries]:
        size = path.stat().st_size
        with open(path, "rb") as spill:
            while prefix := spill.read(_COUNT.size):
                (count,) = _COUNT.unpack(prefix)
                pairs: Array = np.fromfile(spill, np.uint32, 2 * count).reshape(count, 2)
                pairs = pairs if renumbered is None else renumbered.take(pairs)
                ends = pairs[:, first], pairs[:, second]
                ends = (np.maximum(*ends), np.minimum(*ends)) if folded else ends
                yield Entries(*ends, np.fromfile(spill, float, count) if weighted else None)
                request.progress("numbering", spill.tell(), size)
        path.unlink()

    def find(row: int, column: int) -> int | None:
        wanted = [labels[row].encode(), labels[column].encode()]
        for records in read_records(file, skip, grammar, None):
            names = nodes.labels_in(records)
            for edge in range(len(records)):
                if [names[2 * edge + first], names[2 * edge + second]] == wanted:
                    return records.line_of(edge)
        return None

    return (DirectedGraph if _is_directed(sample, layout) else SparseSource)(
        rows=shape[0],
        columns=shape[1],
        tolerance=tolerance_of_text(digits),
        labels=row_labels,
        column_labels=column_labels,
        batches=batches(),
        mirrored=request.expected.is_hermitian or _is_undirected(sample, layout),
        pattern=not weighted,
        is_graph=True,
        find=find,
    )


def _is_directed(sample: Sample, layout: EdgeLayout) -> bool:
    """Whether the file says so: in KONECT's or SNAP's comments, or in Gephi's column of types."""
    if sample.konect:
        return sample.konect[0] == b"asym"
    said = any(re.match(rb"(?i)(a |weighted,? )*(directed|digraph)\b(?!\W*(false|no|0))", c) for c in sample.comments)
    return said or b"directed" in _types(layout)


def _types(layout: EdgeLayout) -> set[bytes]:
    columns = [column for column, name in enumerate(plain(layout.header)) if name == b"type"]
    return {cell.lower() for line in layout.body for c in columns[:1] for cell in line.fields[c : c + 1]}


def _is_undirected(sample: Sample, layout: EdgeLayout) -> bool:
    """Whether the file says so: in KONECT's or SNAP's comments, in Gephi's column of types, or by its header."""
    if sample.konect:
        return sample.konect[0] == b"sym"
    if any(comment.lower().startswith(b"undirected graph") for comment in sample.comments):
        return True
    if {b"directed", b"undirected"} <= (types := _types(layout)):
        raise sample.refusal(
            "has both directed and undirected edges; list each undirected one both ways, and drop the types", []
        )
    return b"undirected" in types or names_mutual_pairs(layout.header)


def _lines_at(sample: Sample, number: int) -> list[bytes]:
    with contextlib.closing(lines_from(sample.file, number)) as lines:
        return list(itertools.islice(lines, _SECOND_LOOK))


def _fields_at(sample: Sample, number: int, columns: tuple[int, ...]) -> list[list[bytes]]:
    """These columns of the lines from `number` on that have them."""
    rows = (split(line, sample.separator)[sample.margin :] for line in _lines_at(sample, number))
    return [[row[column] for column in columns] for row in rows if len(row) > max(columns)]


def _check_late_numbers(sample: Sample, layout: EdgeLayout, column: int, error: BadField) -> None:
    """Refuse an ignored column that turns out to hold weights. A stray number among words is one more word."""
    before = [cell for line in layout.body for cell in line.fields[column : column + 1] if not is_number(cell)]
    after = [cell for (cell,) in _fields_at(sample, error.line, (column,))]
    taken_over = len(after) >= RUN and 2 * sum(map(is_number, after)) > len(after)
    if taken_over or all(map(_PLACEHOLDER.fullmatch, before)) or not all(map(is_number, after[:1])):
        raise sample.refusal(
            f"has {error.example}, in a column that holds no weights on other lines; give every edge a bare weight",
            [("--weight none", "the graph is unweighted")],
        ) from error


def _check_late_names(sample: Sample, layout: EdgeLayout, error: BadField) -> None:
    """Refuse a header, or a list of the nodes' labels, that follows edges between numbers."""
    (source,), (target,) = layout.ends
    if sample.file.request.options.nodes is not None:
        return
    pairs = _fields_at(sample, error.line, (source, target))
    labels = len(pairs) >= RUN and all(
        len(set(cells)) == len(cells) and len(set(map(is_integer, cells))) == 1 for cells in zip(*pairs, strict=True)
    )
    if pairs and named_ends(pairs[0]):
        what = "a repeated header"
    elif labels and sum(map(is_integer, pairs[0])) == 1:
        what = "a list of labels"
    else:
        return
    raise sample.refusal(
        f"has {error.example} among nodes that are numbers; if that begins {what}, remove it",
        [(f"--nodes {source + 1},{target + 1}", "it is an edge")],
    ) from error


def _check_footer(sample: Sample, line: bytes, number: int) -> None:
    if is_drawing(line):
        raise sample.file.request.error(f"{shown(line)} is a footer or a rule, and no edge; remove it", number)


def _check_last_edge(sample: Sample, layout: EdgeLayout, records: Records) -> None:
    """Where the nodes are names, any two words pass for an edge."""
    line = records.text[int(records.starts[-1]) :].splitlines()[0].strip()
    number = records.line_of(len(records) - 1)
    if sample.file.request.options.nodes is None:
        _check_footer(sample, line, number)
        if _TOTAL.fullmatch(line) and not sample.numeric[layout.ends[1][0]]:
            raise sample.refusal(
                f"ends with {shown(line)} on line {number}; remove that line if it is a footer",
                [("--nodes 1,2", "it is an edge")],
            )


def _check_repeated_header(layout: EdgeLayout, labels: Labels, request: Request) -> None:
    """Files that were joined end to end have their headers among the edges."""
    names = [layout.header[end[0]] for end in layout.ends] if layout.header else []
    if names and not any(map(is_integer, names)) and request.options.header is None:
        text = b"\0" + labels.data.tobytes()
        if all(len(name) > 1 and b"\0%s\0" % name in text for name in names):
            raise request.error(
                f"has {shown(names[0])} and {shown(names[1])} both in its header and among its nodes; remove the "
                "repeated header, or pass --header if they are nodes"
            )


def _two_sides(renumbered: Array | None, labels: Labels, nodes: int, request: Request) -> tuple[Array, Labels, Labels]:
    """Number the left nodes as rows and the right nodes as columns, and drop the sides from their labels."""
    request.hold(labels.data.nbytes + 24 * nodes, f"for the names of {nodes:,} nodes")
    left = np.fromiter((name.startswith("left:") for name in labels), bool, nodes)
    places = np.where(left, np.cumsum(left, dtype=np.uint32), np.cumsum(~left, dtype=np.uint32)) - np.uint32(1)
    rows, columns = (
        Labels.of(name.removeprefix(side) for name in labels if name.startswith(side)) for side in ("left:", "right:")
    )
    return places if renumbered is None else places.take(renumbered), rows, columns
