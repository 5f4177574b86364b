"""Edge lists: SNAP, KONECT, Network Repository, CSV and TSV. The graph is undirected."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oocpi.storage.common.arrays import Array, raw_bytes
from oocpi.storage.labels import Labels

from ..sources import Entries, Request, SparseSource
from ..symmetry import tolerance_of_text
from ..text.delimited import Line, Sample, is_integer, is_number, skip_titles
from ..text.files import shown
from ..text.nodes import IntegerNodes, NamedNodes, Nodes
from ..text.records import BadField, Grammar, read_records
from ..text.scanner import ID, SKIP, VALUE
from .probe import Probe

OPTIONS = ("weight", "header", "decimal")

_SOURCE = re.compile(rb"(source|src|from|start|head)(node)?(id)?|u|i|row|(node|id|vertex|gene|protein|user)(1|a)")
_TARGET = re.compile(
    rb"(target|tgt|dst|dest|destination|to|end|tail)(node)?(id)?|v|j|col|column|(node|id|vertex|gene|protein|user)(2|b)"
)
_WEIGHT = re.compile(rb"(edge)?weights?|w|wt|value|count|strength|(combined)?score")
_NO_WEIGHT = re.compile(rb".*(time|date|year|stamp|type|label|key|id).*|ts?")
_KONECT = re.compile(rb"(sym|asym|bip)\s+(\w+)", re.IGNORECASE)
# Titles and a header take no more lines than this.
_PREAMBLE = 20
_COUNT = struct.Struct("q")


def recognises(probe: Probe) -> bool:
    return probe.sample is not None


def _plain(fields: list[bytes]) -> list[bytes]:
    return [re.sub(rb"[^a-z0-9]", b"", field.lower()) for field in fields]


def _node_columns(fields: list[bytes]) -> tuple[int, int] | None:
    """The columns that a header names as the two ends of an edge."""
    names = _plain(fields)
    found = [next((c for c, name in enumerate(names) if end.fullmatch(name)), None) for end in (_SOURCE, _TARGET)]
    return None if found[0] is None or found[1] is None else (found[0], found[1])


def _konect(sample: Sample) -> tuple[bytes, bytes] | None:
    match = _KONECT.fullmatch(sample.comments[0]) if sample.comments else None
    return match and (match[1].lower(), match[2].lower())


def announces_edges(probe: Probe) -> bool:
    """Whether the file's name, comments or header, or an option, says that it is an edge list."""
    sample = probe.sample
    assert sample
    headers = [line.fields for line in sample.lines[:3] if len(line.fields) < 50] + [c.split() for c in sample.comments]
    return bool(
        probe.request.options.weight is not None
        or re.search(r"\.(edges|edgelist|el|ncol)(\.\w+)?$", probe.name)
        or _konect(sample)
        or any(
            _node_columns(fields) and not set(fields) & {line.fields[0] for line in sample.lines[3:]}
            for fields in headers
        )
    )


@dataclass(frozen=True)
class _Columns:
    """`body` is the sample from the first edge on. `ends` are the two columns of nodes."""

    body: list[Line]
    ends: tuple[int, int]
    weight: int | None
    width: int


def _find_body(sample: Sample, request: Request) -> tuple[list[bytes], list[Line]]:
    """The header's fields, if there is one, and the lines from the first edge on."""
    lines, wanted = sample.lines, request.options.header

    def nodes_after(line: Line) -> set[bytes]:
        return {field for later in lines if later.number > line.number for field in later.fields[:2]}

    def is_edge(line: Line) -> bool:
        pairs = list(zip(line.fields, sample.numeric, strict=False))
        numbers = [is_number(field) for field, numeric in pairs if numeric]
        # A line of numbers is data even if it is the wrong length, and is then refused with its number.
        if all(map(is_number, line.fields)) or set(line.fields[:2]) <= nodes_after(line):
            return True
        return len(line.fields) == sample.width and not _node_columns(line.fields) and (any(numbers) or not numbers)

    first = (
        0
        if wanted is False
        else next((place for place, line in enumerate(lines[:_PREAMBLE]) if is_edge(line)), len(lines))
    )
    named = [place for place, line in enumerate(lines[:first]) if _node_columns(line.fields)]
    first = named[0] + 1 if named else first
    if wanted and not (first and len(lines[first - 1].fields) >= sample.width):
        first += 1
    if first >= len(lines) or sample.width < 2:
        raise request.error(
            "has no line that reads as an edge or as a row of a table; an edge list has two nodes on each line. "
            "If it is in another format, name that with --format"
        )
    headed = first > 0 and len(lines[first - 1].fields) >= sample.width
    header = lines[first - 1].fields if headed else []
    skip_titles(lines[: first - headed], request)
    if headed and not _node_columns(header) and not wanted:
        request.note(f"line {lines[first - 1].number}, {shown(b' '.join(header))}, is taken for a header (--no-header)")
    elif not headed and wanted is None and not any(sample.numeric):
        line = lines[first]
        request.note(f"line {line.number}, {shown(b' '.join(line.fields))}, is taken for an edge (--header)")
    commented = sample.comments[-1].replace(sample.separator, b" ").split() if sample.comments else []
    return header or (commented if len(commented) == sample.width and _node_columns(commented) else []), lines[first:]


def _find_columns(sample: Sample, request: Request) -> _Columns:
    header, body = _find_body(sample, request)
    if any(field.startswith((b"{'", b'{"')) for field in body[0].fields):
        raise request.error("holds dictionaries of attributes; write it with networkx.write_weighted_edgelist")
    # A first column without a name is a data frame's index.
    ends = _node_columns(header) or ((1, 2) if header[:1] == [b""] and sample.width > 2 else (0, 1))
    width = max(sample.width, len(header))
    others = [column for column in range(ends[0] if header[:1] == [b""] else 0, width) if column not in ends]
    names = _plain(header) + [b""] * (width - len(header))
    asked = request.options.weight
    if asked is not None:
        return _Columns(body, ends, _asked_weight(str(asked), header, others, request), width)
    konect = _konect(sample)
    weight = next((column for column in others if _WEIGHT.fullmatch(names[column])), None)
    if konect:
        weight = 2 if konect[1] != b"unweighted" and width > 2 else None
    elif weight is None and others:
        column = others[0]
        usable = sample.numeric[column : column + 1] == [True] and not _NO_WEIGHT.fullmatch(names[column])
        weight = column if usable else None
        if usable:
            rest = "; later columns are ignored" if len(others) > 1 else ""
            request.note(f"column {column + 1} is taken for the weights{rest} (--weight)")
        else:
            request.note("the graph is read as unweighted, and its other columns are ignored (--weight)")
    return _Columns(body, ends, weight, width)


def _asked_weight(asked: str, header: list[bytes], others: list[int], request: Request) -> int | None:
    names = [name.decode(errors="replace").lower() for name in header]
    if asked.lower() == "none":
        return None
    column = names.index(asked.lower()) if asked.lower() in names else int(asked) - 1 if asked.isdecimal() else -1
    if column not in others:
        choices = [repr(names[c]) if c < len(names) else str(c + 1) for c in others]
        raise request.error(f"has no weight column {asked!r}; --weight can be {', '.join([*choices, 'none'])}")
    return column


def load(probe: Probe, request: Request) -> SparseSource:
    sample = probe.sample
    if sample is None:
        raise request.error("is not text, so it is not an edge list; check --format")
    columns = _find_columns(sample, request)
    two_spaces = (_konect(sample) or (b"",))[0] == b"bip"
    roles = [VALUE if column == columns.weight else SKIP for column in range(columns.width)]
    description = f"{columns.width} fields, like the other lines"
    grammar = sample.grammar(
        [ID if c in columns.ends else role for c, role in enumerate(roles)], description, columns.body
    )
    ids = [line.fields[end] for line in columns.body for end in columns.ends if end < len(line.fields)]
    if 2 * sum(map(is_integer, ids)) > len(ids):
        try:
            return _read(sample, columns, grammar, IntegerNodes(request, two_spaces))
        except BadField as error:
            if error.role != ID:
                raise
            request.note(f"the nodes are read as names, since {error.example} is not a plain whole number")
    return _read(sample, columns, grammar.with_names(), NamedNodes(request, two_spaces))


def _read(sample: Sample, columns: _Columns, grammar: Grammar, nodes: Nodes) -> SparseSource:
    file, request, skip = sample.file, sample.file.request, columns.body[0].number - 1
    weighted, digits, path = columns.weight is not None, 0, request.folder / "edges.spill"
    with open(path, "wb") as spill:
        for records in read_records(file, skip, grammar):
            spill.writelines(
                (_COUNT.pack(len(records)), raw_bytes(nodes.number(records)).data, records.values.tobytes())
            )
            digits = max(digits, records.digits)
    if not path.stat().st_size:
        raise request.error("has no edges; check that its lines are not all comments")
    renumbered, labels = nodes.finish()
    rows = labels.data.size - int(np.count_nonzero(labels.data))
    request.hold(labels.data.nbytes + 4 * rows, f"for the names of {rows:,} nodes")
    konect = (_konect(sample) or (b"",))[0]
    shape, left, right = (rows, rows), labels, None
    if request.general and konect == b"bip":
        left, right = (Labels.of(n.partition(":")[2] for n in labels if n.startswith(s)) for s in ("left", "right"))
        shape = len(left), len(right)
        renumbered = (
            renumbered if renumbered is None else np.where(renumbered < shape[0], renumbered, renumbered - shape[0])
        )
    request.declare(shape)
    first, second = (0, 1) if columns.ends[0] < columns.ends[1] else (1, 0)

    def batches() -> Iterator[Entries]:
        size = path.stat().st_size
        with open(path, "rb") as spill:
            while prefix := spill.read(_COUNT.size):
                (count,) = _COUNT.unpack(prefix)
                pairs: Array = np.fromfile(spill, np.uint32, 2 * count).reshape(count, 2)
                pairs = pairs if renumbered is None else renumbered.take(pairs)
                yield Entries(pairs[:, first], pairs[:, second], np.fromfile(spill, float, count) if weighted else None)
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

    return SparseSource(
        rows=shape[0],
        columns=shape[1],
        column_labels=right,
        tolerance=tolerance_of_text(digits),
        labels=left,
        batches=batches(),
        mirrored=not request.general or konect == b"sym",
        pattern=not weighted,
        is_graph=True,
        find=find,
    )
