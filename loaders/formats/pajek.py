"""Pajek networks: *Vertices, and then sections of *Edges, *Arcs, *Edgeslist, *Arcslist or a *Matrix."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from oocpi.core.arrays import Array
from oocpi.matrix.labels import Labels

from ..sources import Entries, Request, SparseSource
from ..symmetry import tolerance_of_text
from ..text.edges import DirectedGraph
from ..text.excerpts import Excerpt
from ..text.files import TextFile, shown
from ..text.ragged import Punctuation, no_such_node, node_numbers, node_pairs, read_rows
from ..text.records import Grammar, read_records
from ..text.scanner import INDEX, VALUE
from .preview import Preview

OPTIONS = ("dataset", "weight", "decimal")
_START = re.compile(rb"(?:\A|[\r\n])[ \t]*\*vertices[ \t]+\d", re.IGNORECASE)
_HEADING = re.compile(rb"\n[ \t]*\*(\w*)([^\n]*)")
_VERTEX = re.compile(rb'\s*(\d{1,18})(?:\s+(?:"(.*?)"(?!\S)|(\S+))|\s*$)')
_RELATION = re.compile(rb'\s*:\s*(\d+)\s*"?([^"]*)')
_BLANK_LINE = re.compile(rb"\n[ \t\x1a]*(?=\n)")
# In place of a value: how to draw the line, as in "c Blue", or when it is present, as in "[1-5]".
_NO_VALUE = re.compile(rb"(\n[ \t]*\d+[ \t]+\d+)[ \t]+(?:(?!nan?\b|inf)[a-z]\w*[ \t]+\S|[\[%])[^\n]*", re.IGNORECASE)
_LINKS = ("edges", "arcs", "edgeslist", "arcslist", "matrix")
# A project file has these after its network, each with a *Vertices of its own.
_EXTRAS = ("partition", "vector", "permutation", "cluster", "hierarchy")


@dataclass
class _PajekSection:
    """`rest` follows the keyword on line `line`, and `stop` is the line of the next keyword."""

    keyword: str
    rest: bytes
    line: int
    stop: int | None = None


def recognises(preview: Preview) -> bool:
    options = preview.request.options
    return options.nodes is None and options.skip is None and _START.search(preview.text) is not None


def _sections(file: TextFile) -> list[_PajekSection]:
    """Those of the network, starting with its vertices."""
    found: list[_PajekSection] = []
    line = 0
    for text in Excerpt(file, 1).chunks(task="counting"):
        text, at = b"\n" + text[:-1], 0
        for match in _HEADING.finditer(text) if b"*" in text else ():
            line, at = line + text.count(b"\n", at, match.end()), match.end()
            if found:
                found[-1].stop = line
            found.append(_PajekSection(match[1].decode().lower(), match[2], line))
        line += text.count(b"\n", at)
    sections, inside = [], True
    for section in found:
        if section.keyword in ("network", *_EXTRAS):
            inside = section.keyword == "network"
        elif inside:
            sections.append(section)
    if not sections or sections[0].keyword != "vertices":
        raise file.request.error("has no Pajek network, which starts with a line such as '*Vertices 5'")
    for section in sections[1:]:
        if section.keyword == "vertices":
            raise file.request.error("a second network starts here; save the one you want as a .net file", section.line)
        if section.keyword not in _LINKS:
            raise file.request.error(
                f"oocpi does not read *{section.keyword}; save the network with *Edges or *Arcs", section.line
            )
    return sections


def _one_relation(sections: list[_PajekSection], request: Request) -> list[_PajekSection]:
    """A network may have several kinds of link, marked as in `*Arcs :2 "likes"`."""
    marks = [_RELATION.match(section.rest) for section in sections]
    numbers = [mark[1].decode() if mark else "0" for mark in marks]
    names = dict.fromkeys(numbers, "")
    names |= {mark[1].decode(): mark[2].strip().decode(errors="replace") for mark in marks if mark and mark[2].strip()}
    wanted = request.options.dataset
    if wanted is None and len(names) < 2:
        return sections
    chosen = [number for number, name in names.items() if wanted in (number, name)]
    if len(chosen) != 1:
        # In an archive, the same flag has named the file.
        if len(names) < 2 and not any(marks):
            return sections
        listing = ", ".join(f"{number} ({name})" if name else number for number, name in names.items())
        problem = "holds several relations" if wanted is None else f"has no relation {wanted!r}"
        raise request.error(f"{problem}; name one with --dataset: {listing}")
    return [section for section, number in zip(sections, numbers, strict=True) if number == chosen[0]]


def _names(file: TextFile, section: _PajekSection, nodes: int) -> list[bytes] | None:
    """Vertices may be listed in any order, or not at all."""
    request, names, number = file.request, None, 0
    for text in Excerpt(file, section.line + 1, section.stop).chunks():
        lines = text.split(b"\n")[:-1]
        for place, line in enumerate(lines, number + 1):
            if not line.strip(b" \t\x1a") or line.lstrip().startswith((b"%", b"#")):
                continue
            if not (vertex := _VERTEX.match(line)):
                raise request.error(f"expected the number and label of a vertex but found {shown(line)}", place)
            if not 1 <= int(vertex[1]) <= nodes:
                raise no_such_node(request, int(vertex[1]), nodes, place)
            if names is None:
                # A short name is an object of 48 bytes, and the list points to it.
                request.budget.require(request.held + 80 * nodes, f"for the names of {nodes:,} nodes")
                names, size = [b""] * nodes, 80 * nodes
            names[int(vertex[1]) - 1] = name = vertex[2] or vertex[3] or b""
            size += 2 * len(name)
        number += len(lines)
        if names is not None:
            request.budget.require(request.held + size, f"for the names of {nodes:,} nodes", "; they may need more")
    return names


def _labels(names: list[bytes] | None, start: int, stop: int, request: Request) -> Labels | None:
    if names is None:
        return None
    labels = Labels.of(names[node] or node + 1 for node in range(start, stop))
    request.hold(labels.data.nbytes, f"for the names of {len(names):,} nodes")
    return labels


def _with_values(text: bytes) -> bytes:
    """Put a 1 after every pair, which is read as its value only where it has none."""
    text = _BLANK_LINE.sub(b"\n%", b"\n" + text)
    if text.translate(None, b"0123456789.eE+- \t\n"):
        text = _NO_VALUE.sub(rb"\1", text)
    return text[1:].replace(b"\n", b" 1\n")


@dataclass
class _Network:
    """In a two-mode network, `first_mode` counts the vertices of the first kind. Otherwise it is 0."""

    file: TextFile
    nodes: int
    first_mode: int
    digits: int = 0

    def links(self, section: _PajekSection) -> Iterator[Entries]:
        if section.keyword == "matrix":
            return self._matrix(section)
        return self._lists(section) if section.keyword.endswith("list") else self._pairs(section)

    @property
    def _punctuation(self) -> Punctuation:
        return Punctuation(decimal=b"," if self.file.request.options.decimal == "comma" else b".")

    def _pairs(self, section: _PajekSection) -> Iterator[Entries]:
        grammar = Grammar(
            (INDEX, INDEX, VALUE),
            "two vertices and perhaps a value",
            decimal=self._punctuation.decimal,
            open_ended=True,
            on_comma="if that is a decimal comma, pass --decimal comma",
        )
        for records in read_records(Excerpt(self.file, section.line + 1, section.stop, _with_values), 0, grammar):
            self.digits = max(self.digits, records.digits)
            yield Entries(*node_pairs(records, self.nodes, self.file.request), records.values[:, 0])

    def _lists(self, section: _PajekSection) -> Iterator[Entries]:
        for part in read_rows(Excerpt(self.file, section.line + 1, section.stop), self._punctuation):
            (nodes, bad), (rows, places) = node_numbers(part.values, self.nodes), part.places()
            if bad is not None:
                raise no_such_node(self.file.request, part.values[bad], self.nodes, part.lines[rows[bad]])
            later = np.flatnonzero(places)
            yield Entries(nodes[later - places[later]], nodes[later], None)

    def _matrix(self, section: _PajekSection) -> Iterator[Entries]:
        height, width, seen = self.first_mode or self.nodes, self.nodes - self.first_mode, 0
        for part in read_rows(Excerpt(self.file, section.line + 1, section.stop), self._punctuation):
            present = np.flatnonzero(part.values)
            rows, columns = np.divmod(seen + present, width)
            seen, self.digits = seen + len(part.values), max(self.digits, part.digits)
            if seen > height * width:
                break
            yield Entries(rows, columns + self.first_mode, part.values[present])
        if seen != height * width:
            raise self.file.request.error(
                f"expected a matrix of {height}×{width} numbers but found {'more' if seen > height * width else seen}; "
                "it is cut short, or the number of vertices is wrong",
                section.line,
            )

    def between_modes(self, entries: Entries, section: _PajekSection) -> Entries:
        """As entries of the table of the first mode by the second."""
        rows, columns = np.minimum(entries.rows, entries.columns), np.maximum(entries.rows, entries.columns)
        within: Array = (rows >= self.first_mode) | (columns < self.first_mode)
        if within.any():
            at = within.argmax()
            raise self.file.request.error(
                f"this section joins {rows[at] + 1} and {columns[at] + 1}, which are of the same mode; "
                "if the network has only one, remove the second number after *Vertices",
                section.line,
            )
        return Entries(rows, columns - self.first_mode, entries.values)


def load(preview: Preview, request: Request) -> SparseSource:
    file, weight = TextFile(preview.path, request), request.options.weight
    if weight is not None and str(weight).lower() not in ("none", "3"):
        raise request.error(f"has no weight column {weight!r}; --weight can be 3 or none")
    vertices, *sections = _sections(file)
    counts = re.fullmatch(rb"\s*(\d{1,18})(?:\s+(\d{1,18}))?\s*(%.*)?", vertices.rest)
    if not counts or int(counts[2] or 0) > int(counts[1]):
        raise request.error(
            f"expected the number of vertices, and perhaps that of the first mode, but found {shown(vertices.rest)}",
            vertices.line,
        )
    if not sections:
        raise request.error("has vertices but no *Edges, *Arcs or *Matrix; it is cut short, or is not a network")
    nodes, sections = int(counts[1]), _one_relation(sections, request)
    network = _Network(file, nodes, int(counts[2] or 0) % max(nodes, 1))
    as_table = not request.expected.is_hermitian and network.first_mode > 0
    height, offset = (network.first_mode, network.first_mode) if as_table else (nodes, 0)
    request.declare((height, nodes - offset))
    names = _names(file, vertices, nodes)
    unweighted = str(weight or "").lower() == "none"

    def batches() -> Iterator[Entries]:
        for section in sections:
            both_ways = section.keyword.startswith("edges") or (section.keyword == "matrix" and network.first_mode)
            for entries in network.links(section):
                rows, columns, values = entries = entries._replace(values=None) if unweighted else entries
                yield network.between_modes(entries, section) if as_table else entries
                if both_ways and not as_table:
                    apart = rows != columns
                    yield Entries(columns[apart], rows[apart], None if values is None else values[apart])
        source.tolerance = tolerance_of_text(network.digits)

    # Arcs are read as an edge list's are, but a matrix must be symmetric as it stands.
    undirected = request.expected.is_hermitian and any(section.keyword.startswith("arcs") for section in sections)
    source = (DirectedGraph if undirected else SparseSource)(
        rows=height,
        columns=nodes - offset,
        tolerance=0.0,
        labels=_labels(names, 0, height, request),
        column_labels=_labels(names, offset, nodes, request) if as_table else None,
        origin=1,
        batches=batches(),
        mirrored=undirected,
        pattern=unweighted,
        is_graph=undirected,
    )
    return source
