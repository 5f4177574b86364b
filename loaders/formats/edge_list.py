"""Edge lists: SNAP, KONECT, Network Repository, CSV, TSV, SIF and LGL."""

import itertools
import re

from ..sources import Request, SparseSource
from ..text.delimited import Sample, is_integer, is_number
from ..text.edges import read_edges
from ..text.files import TextFile
from ..text.headers import named_ends
from ..text.layout import EdgeLayout, find_layout
from .preview import Preview

OPTIONS = ("nodes", "weight", "skip", "header", "decimal")
_LGL_SOURCE = re.compile(rb"# (\S+)\s*")


def recognises(preview: Preview) -> bool:
    return preview.sample is not None


def announces_edges(preview: Preview) -> bool:
    """Whether the file's name, comments or header, or an option, says that it is an edge list."""
    sample, options = preview.sample, preview.request.options
    assert sample
    headers = [line.fields for line in sample.lines[:3] if len(line.fields) < 50]
    headers += [comment.split() for comment in sample.comments]
    last = [comment.split(sample.separator) for comment in sample.comments[-1:]]
    headers += [fields for fields in last if len(fields) == sample.width]
    firsts = {line.fields[0] for line in sample.lines[3:]}
    return bool(
        options.weight is not None
        or (options.nodes is not None and (not isinstance(options.nodes, str) or "," in options.nodes))
        or re.search(r"\.(edges|edgelist|el|ncol|sif|lgl|kin0)(\.\w+)?$", preview.name)
        or sample.konect
        or any(re.match(rb"(Und|D)irected graph|Nodes: \d+ Edges: \d+", comment) for comment in sample.comments)
        or any(_names_nodes(sample, fields) and firsts.isdisjoint(fields) for fields in headers)
        or _looks_like_lgl(preview)
    )


def _names_nodes(sample: Sample, header: list[bytes]) -> bool:
    """Whether a header names the ends of edges. In a data table, columns such as u and v hold fractions."""
    ends = named_ends(header)
    if not ends or sample.file.request.expected.is_hermitian or len(header) != sample.width:
        return bool(ends)
    cells = [line.fields[end[-1]] for line in sample.lines for end in ends if len(line.fields) == sample.width]
    return 4 * sum(is_number(cell) and not is_integer(cell) for cell in cells) <= len(cells)


def _looks_like_lgl(preview: Preview) -> bool:
    """Whether lines like "# name" head several runs of lines of one or two fields."""
    assert preview.sample
    lines = preview.text.splitlines()
    marks = [bool(_LGL_SOURCE.fullmatch(line)) for line in lines if line.strip()]
    runs = sum(marked for marked, _ in itertools.groupby(marks))
    return preview.sample.width <= 2 and marks[:1] == [True] and runs > 2


def load(preview: Preview, request: Request) -> SparseSource:
    sample = preview.sample
    if sample is None:
        raise request.error("is not text, so it is not an edge list; check --format")
    if request.options.nodes is None:
        named = re.search(r"\.lgl(\.\w+)?$", preview.name)
        if named or (_looks_like_lgl(preview) and sample.numeric in ([True], [False], [False, True])):
            return _read_lgl(sample.file)
        if _looks_like_lgl(preview):
            raise sample.refusal(
                "may be in the LGL format, where a line with # names the source of those below; if so, give it a "
                "name that ends in .lgl",
                [("--nodes 1,2", "those lines are comments")],
            )
    return read_edges(sample, find_layout(sample, preview.name))


def _read_lgl(file: TextFile) -> SparseSource:
    """LGL is written out as weighted edges, in which a loop of weight 0 keeps a node that has no edge."""
    request, source = file.request, b""
    if request.options.weight is not None or request.options.skip:
        raise request.error("is in the LGL format, to which --weight and --skip do not apply; drop them")
    path = request.folder / "lgl.spill"
    with open(path, "wb") as spill:
        lines = (line for chunk in file.chunks(task="reading") for line in chunk.splitlines())
        for number, line in enumerate(lines, 1):
            fields = [b'"%s"' % field.replace(b'"', b'""') for field in line.split()]
            if _LGL_SOURCE.fullmatch(line):
                source = fields[-1]
                fields = [source, b"0"]
            elif len(fields) > 2 or (fields and not source):
                raise request.error("expected '# name', or below it a name and perhaps a weight, as in LGL", number)
            # Line for line, so that errors give the right number.
            spill.write(b" ".join([source, *fields, b"1"][:3]) + b"\n" if fields else b"\n")
    sample = Sample.of(TextFile(str(path), request))
    if not sample.lines:
        raise request.error("has no edges; check how it was written")
    return read_edges(sample, EdgeLayout([b"", b"", b"weight"], sample.lines, ((0,), (1,)), 2, 3))
