"""The part that each column plays in an edge list. A file with a column that is not accounted for is refused."""

import itertools
import re
from dataclasses import dataclass

from .columns import chosen_nodes, column_of
from .delimited import Line, Sample, is_integer
from .headers import NO_WEIGHT, Ends, named_ends, named_weight, plain
from .preamble import find_body

# Years, dates like 20240131, and Unix times from 1980 to 2096 in seconds, milli-, micro- and nanoseconds.
_TIMES = [(1900, 2100), (19000101, 21001231), *((3.2e8 * 1000**power, 4e9 * 1000**power) for power in range(4))]
# Fewer lines than this count upwards, or repeat a word, by chance.
_RUN = 4
_MARKUP = re.compile(rb"[{\[(][^\])}]*$|\{\x22|<[?!]|<\w+(>|$)|\[\[")


@dataclass(frozen=True)
class Layout:
    """`body` is the sample from the first edge on. With `counted`, a line without a weight has the weight 1."""

    header: list[bytes]
    body: list[Line]
    ends: Ends
    weight: int | None
    width: int
    counted: bool = False


class _Columns:
    """The sample's body, column by column."""

    def __init__(self, sample: Sample, body: list[Line], width: int) -> None:
        self.cells = [[line.fields[c] for line in body if line.fields[c : c + 1] > [b""]] for c in range(width)]
        self.distinct = [set(cells) for cells in self.cells]
        self.numeric = [c < sample.width and sample.numeric[c] for c in range(width)]
        self.lines, self.width = len(body), width

    def are_whole(self, column: int) -> bool:
        return self.numeric[column] and all(map(is_integer, self.distinct[column]))

    def may_be_nodes(self, column: int) -> bool:
        return bool(self.cells[column]) and (not self.numeric[column] or self.are_whole(column))

    def are_times(self, column: int) -> bool:
        cells = self.distinct[column]
        if not cells or not all(re.fullmatch(rb"\d+(\.\d*)?(e\+\d+)?", cell) for cell in cells):
            return False
        low, high = min(map(float, cells)), max(map(float, cells))
        spans = _TIMES if self.are_whole(column) and low < high else _TIMES[2:]
        return any(first <= low and high <= last for first, last in spans)

    def steps(self, column: int) -> list[float]:
        numbers = map(float, self.cells[column]) if self.are_whole(column) else iter(())
        return [after - before for before, after in itertools.pairwise(numbers)]

    def rise(self, column: int) -> bool:
        steps = self.steps(column)
        return len(steps) >= 2 * _RUN and min(steps) >= 0 < max(steps)

    def count_upwards(self, column: int) -> bool:
        steps = self.steps(column)
        return len(steps) >= _RUN - 1 and set(steps) == {1}

    def is_one_word(self, column: int) -> bool:
        return not self.numeric[column] and len(self.distinct[column]) == 1 and self.lines > 1

    def overlap(self, one: int, other: int) -> bool:
        return not self.distinct[one].isdisjoint(self.distinct[other])

    def span(self) -> int:
        """The columns of a node, if the first ones repeat like chromosome and position; otherwise 1."""
        for span in (3, 2):
            if self.width >= 2 * span and self.numeric[:span] == self.numeric[span : 2 * span]:
                same = sum(a == b for a, b in zip(self.cells[0], self.cells[span], strict=False))
                shared = 2 * same > self.lines >= _RUN if self.numeric[0] else self.overlap(0, span)
                if shared and all(map(self.may_be_nodes, range(2 * span))):
                    return span
        return 1


def has_wide_nodes(sample: Sample) -> bool:
    """Whether a file too long to be a square table starts with two nodes of several columns each."""
    return len(sample.lines) > sample.width + 2 and _Columns(sample, sample.lines[1:], sample.width).span() > 1


def ends_with_times(sample: Sample) -> bool:
    columns = _Columns(sample, sample.lines, sample.width)
    return columns.may_be_nodes(0) and columns.may_be_nodes(1) and columns.are_times(sample.width - 1)


def refuse_other_kinds(sample: Sample) -> None:
    """Refuse markup and adjacency lists, whose lines could pass for edges or rows."""
    request, lines = sample.file.request, sample.lines
    if not lines or sample.konect or request.options.nodes is not None:
        return
    if _MARKUP.match(lines[0].fields[0]) and (len(lines[0].fields) < 3 or _MARKUP.match(lines[-1].fields[0])):
        raise sample.refusal("looks like markup or JSON; write its edges as lines of two nodes and a weight", [])
    rest = lines[1:]
    firsts, widths = {line.fields[0] for line in rest}, [len(line.fields) for line in rest]
    if len(rest) < _RUN - 1 or len(firsts) < len(rest) or (request.general and sample.width > _RUN):
        return
    uneven = max(widths) > 2 and 5 * sum(width != sample.width for width in widths) > len(widths)
    if uneven or all(first.endswith(b":") for first in firsts):
        nodes = {field for line in lines for field in line.fields[:2]}
        later = [field for line in rest for field in line.fields[2:]]
        known = sum(field in nodes or (field.isdigit() and not sample.complete) for field in later)
        if 2 * known > len(later) or not uneven:
            raise sample.refusal(
                "looks like an adjacency list, with a node and all its neighbours on each line. Convert it with "
                "networkx.write_edgelist(networkx.read_adjlist(FILE), NEW, data=False)",
                [("--format metis", "it is a METIS graph")],
            )


def find_layout(sample: Sample, name: str) -> Layout:
    options = sample.file.request.options
    refuse_other_kinds(sample)
    header, body = find_body(sample)
    if any(field.startswith((b"{'", b'{"')) for line in body for field in line.fields):
        raise sample.file.request.error(
            "holds dictionaries of attributes; write it with networkx.write_weighted_edgelist"
        )
    width = max(sample.width, len(header))
    if sample.konect and options.nodes is None:
        return _konect_layout(sample, body)
    columns = _Columns(sample, body, width)
    # A first column without a name is a data frame's index.
    start = int(header[:1] == [b""] and width > 2)
    if options.nodes is not None:
        source, target = chosen_nodes(sample, header, width, 2)
        ends = source, target
    elif re.search(r"\.sif(\.\w+)?$", name) and width == 3 and not header:
        ends = (0,), (2,)
    elif (named := named_ends(header)) is None:
        ends = (start,), (start + 1,)
        _check_ends(sample, header, columns, start)
    else:
        ends = named
    others = [column for column in range(start, width) if column not in ends[0] + ends[1]]
    if options.weight is not None:
        return Layout(header, body, ends, _asked_weight(sample, header, others), width)
    return Layout(header, body, ends, _find_weight(sample, header, columns, ends, others), width)


def _konect_layout(sample: Sample, body: list[Line]) -> Layout:
    """Two nodes, a weight or a number of edges, and a time."""
    assert sample.konect
    kind, width = sample.konect[1], max(len(line.fields) for line in body)
    if sample.file.request.options.weight is not None:
        weight = _asked_weight(sample, [], list(range(2, width)))
    else:
        weight = None if kind == b"unweighted" and width == 2 else 2
    counted = weight == 2 and (kind in (b"unweighted", b"positive") or width == 2)
    return Layout([], body, ((0,), (1,)), weight, width if weight is None else max(width, 4), counted)


def _flag(ends: Ends) -> str:
    return "--nodes " + ",".join("+".join(str(column + 1) for column in end) for end in ends)


def _check_ends(sample: Sample, header: list[bytes], columns: _Columns, a: int) -> None:
    """Weigh the signs that the nodes are not in column `a` and the next."""
    b, c, asked = a + 1, a + 2, sample.file.request.options.weight
    if c >= columns.width or (asked is not None and column_of(str(asked), header) == c):
        return
    span, numeric, distinct = columns.span() if a == 0 else 1, columns.numeric, columns.distinct
    ends: Ends = (b,), (c,)
    alike = numeric[b] == numeric[c] and columns.may_be_nodes(b) and columns.may_be_nodes(c)
    # The second column of a path or a ring rises with the first.
    follows = 2 * columns.steps(b).count(1) > columns.lines
    unique = len(distinct[a]) == columns.lines >= _RUN
    above = [len(line.fields) for line in sample.lines[: -columns.lines][-1:]]
    if span > 1:
        sign, ends = "its first columns repeat", (tuple(range(span)), tuple(range(span, 2 * span)))
    elif not columns.may_be_nodes(c):
        return
    elif not numeric[b] and numeric[a] == numeric[c] and _is_relation(columns, a):
        sign, ends = f"column {b + 1} looks like a relation between its neighbours", ((a,), (c,))
    elif alike and columns.is_one_word(a) and (numeric[b] or columns.overlap(b, c)):
        sign = f"column {a + 1} repeats one word"
    elif (
        alike
        and header
        and NO_WEIGHT.fullmatch(plain(header)[a])
        and not NO_WEIGHT.fullmatch(plain(header)[c])
        and unique
    ):
        sign = f"column {a + 1} may name the lines"
    elif alike and numeric[a] and columns.are_times(a) and not columns.are_times(b):
        sign = f"column {a + 1} looks like times"
    elif alike and columns.count_upwards(a) and not follows and len(distinct[c]) > 1 and not columns.are_times(c):
        sign = f"column {a + 1} counts the lines"
    elif alike and (not numeric[c] or not numeric[a]) and columns.overlap(b, c) and (not numeric[c] or unique):
        sign = f"column {c + 1} holds nodes too"
    elif alike and not columns.may_be_nodes(a):
        sign = f"column {a + 1} holds fractions"
    elif alike and unique and not follows and not header and above == [columns.width - 1]:
        sign = "the line above the edges may be a header that is one field short"
    else:
        return
    readings = [ends, ((a,), (b,))]
    raise sample.refusal(
        f"does not say which columns hold the nodes, and {sign}",
        [(_flag(nodes) + _weight_flag(sample, columns, nodes), _reading(nodes)) for nodes in readings],
    )


def _is_relation(columns: _Columns, a: int) -> bool:
    b, c = a + 1, a + 2
    if columns.overlap(a, b) or columns.overlap(b, c):
        return False
    few = len(columns.distinct[b]) < len(columns.distinct[c])
    return (columns.is_one_word(b) and few) or (columns.overlap(a, c) and (few or not columns.numeric[c]))


def _reading(ends: Ends) -> str:
    return "the nodes are columns " + " and ".join("+".join(str(column + 1) for column in end) for end in ends)


def _weight_flag(sample: Sample, columns: _Columns, ends: Ends) -> str:
    """The --weight that goes with these nodes, where the rest of the line leaves one choice."""
    later = [c for c in range(max(ends[1]) + 1, columns.width) if columns.numeric[c] and not columns.are_times(c)]
    if sample.file.request.options.weight is not None or len(later) > 1:
        return ""
    return f" --weight {later[0] + 1 if later else 'none'}"


def _asked_weight(sample: Sample, header: list[bytes], others: list[int]) -> int | None:
    asked = str(sample.file.request.options.weight)
    if asked.lower() == "none":
        return None
    if (column := column_of(asked, header)) not in others:
        choices = [repr(header[c].decode(errors="replace")) if c < len(header) else str(c + 1) for c in others]
        raise sample.refusal(f"has no weight column {asked!r}; --weight can be {', '.join([*choices, 'none'])}", [])
    return column


def _find_weight(sample: Sample, header: list[bytes], columns: _Columns, ends: Ends, others: list[int]) -> int | None:
    request = sample.file.request
    weight = named_weight(header, others)
    if weight is not None or not others:
        return weight
    names = plain(header) + [b""] * (columns.width - len(header))
    numbers = [column for column in others if columns.numeric[column] and not NO_WEIGHT.fullmatch(names[column])]
    # After the weight, a column of times needs no name.
    numbers[1:] = [c for c in numbers[1:] if not (columns.are_times(c) or (columns.rise(c) and not names[c]))]
    if not numbers:
        request.note("the graph is read as unweighted, and its other columns are ignored (--weight)")
        return None
    column, unweighted = numbers[0], ("--weight none", "the graph is unweighted")
    remedies = [(f"--weight {c + 1}", f"the weights are in column {c + 1}") for c in reversed(numbers[-6:])]
    if len(numbers) > 1 or column < max(ends[1]) or column != min(c for c in others if c > max(ends[1])):
        raise sample.refusal("has columns of numbers that nothing explains", [*remedies, unweighted])
    if columns.are_times(column):
        raise sample.refusal(f"has numbers like times in column {column + 1}", [unweighted, *remedies])
    rest = "; the other columns are ignored" if len(others) > 1 else ""
    request.note(f"column {column + 1} is taken for the weights{rest} (--weight)")
    return column
