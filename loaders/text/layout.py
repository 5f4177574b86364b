"""The part that each column plays in an edge list. A file with a column that is not accounted for is refused."""

import itertools
import re
from dataclasses import dataclass

from oocpi.core.errors import InputError

from .columns import RUN, Columns, are_amounts, chosen_nodes, column_of
from .delimited import Line, Sample, is_number
from .headers import DOUBTFUL, NO_WEIGHT, Ends, named_ends, named_weight, plain
from .preamble import find_body

_MARKUP = re.compile(rb"[{\[(][^\])}]*$|\{\x22|<[?!]|<\w+(>|$)|\[\[")
_UNWEIGHTED = ("--weight none", "the graph is unweighted")


@dataclass(frozen=True)
class EdgeLayout:
    """`body` is the sample from the first edge on. With `counted`, a line without a weight has the weight 1.

    `words` are the columns that are ignored only because the sample has no numbers in them.
    """

    header: list[bytes]
    body: list[Line]
    ends: Ends
    weight: int | None
    width: int
    counted: bool = False
    words: tuple[int, ...] = ()


def has_wide_nodes(sample: Sample) -> bool:
    """Whether a file too long to be a square table starts with two nodes of several columns each."""
    return len(sample.lines) > sample.width + 2 and Columns(sample, sample.lines[1:], sample.width).span() > 1


def ends_with_times(sample: Sample) -> bool:
    columns = Columns(sample, sample.lines, sample.width)
    return columns.may_be_nodes(0) and columns.may_be_nodes(1) and columns.are_times(sample.width - 1)


def starts_with_named_nodes(sample: Sample) -> bool:
    """Whether the first two columns draw on one set of names."""
    if sample.width < 2 or any(sample.numeric[:2]):
        return False
    columns = Columns(sample, sample.lines, 2)
    return columns.overlap(0, 1) and columns.cells[0] != columns.cells[1]


def refuse_other_kinds(sample: Sample) -> None:
    """Refuse markup and adjacency lists, whose lines could pass for edges or rows."""
    request, lines = sample.file.request, sample.lines
    if not lines or sample.konect or request.options.nodes is not None:
        return
    # A title may be in brackets, but markup goes on.
    marked = [bool(_MARKUP.match(line.fields[0])) for line in lines]
    titled = len(lines) > 1 and not any(marked[1:]) and not lines[-1].fields[-1].endswith((b">", b"]", b"}", b")"))
    if marked[0] and not titled and (len(lines[0].fields) < 3 or marked[-1]):
        raise sample.refusal("looks like markup or JSON; write its edges as lines of two nodes and a weight", [])
    rest = lines[1:]
    firsts, widths = {line.fields[0] for line in rest}, [len(line.fields) for line in rest]
    if len(rest) < RUN - 1 or len(firsts) < len(rest) or (not request.expected.is_hermitian and sample.width > RUN):
        return
    if len(rest) > RUN and {after - before for before, after in itertools.pairwise(widths)} in ({1}, {-1}):
        raise sample.refusal(
            "looks like one triangle of a table; write the whole square, or one pair and its value on each line", []
        )
    # The rows of a data table differ in length if only some end with a remark.
    if (
        not request.expected.is_hermitian
        and len(numbers := {sum(map(is_number, line.fields)) for line in rest}) == 1
        and min(numbers) > 1
    ):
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


def find_layout(sample: Sample, name: str) -> EdgeLayout:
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
    columns = Columns(sample, body, width)
    # A first column without a name is a data frame's index. Two are the levels of a stacked matrix.
    start = int(header[:1] == [b""] and width > 2 and (header[1:2] != [b""] or named_ends(header) is not None))
    if options.nodes is not None:
        source, target = chosen_nodes(sample, header, width, 2)
        ends = source, target
    elif re.search(r"\.sif(\.\w+)?$", name) and width == 3 and not header:
        ends = (0,), (2,)
    elif (named := named_ends(header)) is None:
        ends = (start,), (start + 1,)
        _check_index(sample, columns, start)
        _check_ends(sample, header, columns, start)
    else:
        ends = named
    others = [column for column in range(start, width) if column not in ends[0] + ends[1]]
    if options.weight is not None:
        return EdgeLayout(header, body, ends, _asked_weight(sample, header, others), width)
    weight = _find_weight(sample, header, columns, ends, others)
    names = plain(header) + [b""] * width
    words = [c for c in others if weight is None and not columns.numeric[c] and not NO_WEIGHT.fullmatch(names[c])]
    if (column := next((c for c in words if are_amounts(columns.distinct[c])), None)) is not None:
        raise sample.refusal(
            f"has numbers with a currency or a unit in column {column + 1}; if they are weights, write them bare",
            [_UNWEIGHTED],
        )
    return EdgeLayout(header, body, ends, weight, width, words=tuple(words))


def _konect_layout(sample: Sample, body: list[Line]) -> EdgeLayout:
    """Two nodes, a weight or a number of edges, and a time."""
    assert sample.konect
    kind, width = sample.konect[1], max(len(line.fields) for line in body)
    if sample.file.request.options.weight is not None:
        weight = _asked_weight(sample, [], list(range(2, width)))
    else:
        weight = None if kind == b"unweighted" and width == 2 else 2
    counted = weight == 2 and (kind in (b"unweighted", b"positive") or width == 2)
    return EdgeLayout([], body, ((0,), (1,)), weight, width if weight is None else max(width, 4), counted)


def _flag(ends: Ends) -> str:
    return "--nodes " + ",".join("+".join(str(column + 1) for column in end) for end in ends)


def _check_index(sample: Sample, columns: Columns, start: int) -> None:
    """Refuse a first column without a name that may hold nodes rather than a data frame's index."""
    if not start:
        return
    if columns.may_be_nodes(1) and columns.numeric[2] and not columns.are_whole(2):
        raise _unsettled(sample, columns, "column 3 holds fractions", [((0,), (1,)), ((1,), (2,))])
    if 2 * columns.steps(0).count(1) > columns.lines:
        return
    repeats = len(columns.distinct[0]) < columns.lines and columns.overlap(0, 1) and not columns.numeric[0]
    if repeats or columns.numeric[1] != columns.numeric[2] != columns.numeric[0]:
        raise _unsettled(sample, columns, "column 1 has no name", [((0,), (1,)), ((1,), (2,))])


def _check_ends(sample: Sample, header: list[bytes], columns: Columns, a: int) -> None:
    """Weigh the signs that the nodes are not in column `a` and the next."""
    b, c, asked = a + 1, a + 2, sample.file.request.options.weight
    if c >= columns.width or (asked is not None and column_of(str(asked), header) == c):
        return
    span, numeric, distinct = columns.span() if a == 0 else 1, columns.numeric, columns.distinct
    ends: Ends = (b,), (c,)
    alike = numeric[b] == numeric[c] and columns.may_be_nodes(b) and columns.may_be_nodes(c)
    # The second column of a path or a ring rises with the first.
    follows = 2 * columns.steps(b).count(1) > columns.lines
    unique = len(distinct[a]) == columns.lines >= RUN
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
    elif alike and columns.form_a_graph(b, c) and (columns.lie_outside(a, (b, c)) or _repeat(columns, a, (b, c))):
        sign = f"columns {b + 1} and {c + 1} look more like them"
    elif numeric[a] == numeric[c] and columns.form_a_graph(a, c) and _repeat(columns, a, (a, c)):
        sign, ends = f"columns {a + 1} and {c + 1} look more like them", ((a,), (c,))
    else:
        return
    raise _unsettled(sample, columns, sign, [ends, ((a,), (b,))])


def _repeat(columns: Columns, a: int, rivals: tuple[int, int]) -> bool:
    """Whether column `a` and the next give far fewer different edges than the `rivals` would."""
    return 3 * len(columns.pairs(a, a + 1)) <= 2 * len(columns.pairs(*rivals))


def _unsettled(sample: Sample, columns: Columns, sign: str, readings: list[Ends]) -> InputError:
    remedies = [(_flag(nodes) + _weight_flag(sample, columns, nodes), _reading(nodes)) for nodes in readings]
    # As `uniq -c` writes them.
    counted = columns.width == 3 and columns.numeric[0] and not (columns.rise(0) or columns.count_upwards(0))
    if counted and readings[0] == ((1,), (2,)) and sample.file.request.options.weight is None:
        remedies.insert(1, ("--nodes 2,3 --weight 1", "column 1 holds their weights"))
    return sample.refusal(f"does not say which columns hold the nodes, and {sign}", remedies)


def _is_relation(columns: Columns, a: int) -> bool:
    b, c = a + 1, a + 2
    if columns.overlap(a, b) or columns.overlap(b, c):
        return False
    few = len(columns.distinct[b]) < len(columns.distinct[c])
    return (columns.is_one_word(b) and few) or (columns.overlap(a, c) and (few or not columns.numeric[c]))


def _reading(ends: Ends) -> str:
    return "the nodes are columns " + " and ".join("+".join(str(column + 1) for column in end) for end in ends)


def _weight_flag(sample: Sample, columns: Columns, ends: Ends) -> str:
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


def _may_be_weights(columns: Columns, column: int) -> bool:
    different = len(columns.distinct[column])
    return not columns.are_whole(column) or (1 < different < columns.lines and not columns.rise(column))


def _find_weight(sample: Sample, header: list[bytes], columns: Columns, ends: Ends, others: list[int]) -> int | None:
    request = sample.file.request
    weight = named_weight(header, others)
    if weight is not None or not others:
        return weight
    names = plain(header) + [b""] * (columns.width - len(header))
    doubtful = [c for c in others if DOUBTFUL.fullmatch(names[c])]
    numbers = [c for c in others if columns.numeric[c] and (c in doubtful or not NO_WEIGHT.fullmatch(names[c]))]
    # After the weight, a column of times needs no name.
    numbers[1:] = [
        c for c in numbers[1:] if not (columns.are_times(c) or c in doubtful or (columns.rise(c) and not names[c]))
    ]
    if not numbers:
        request.note("the graph is read as unweighted, and its other columns are ignored (--weight)")
        return None
    column = numbers[0]
    remedies = [(f"--weight {c + 1}", f"the weights are in column {c + 1}") for c in reversed(numbers[-6:])]
    follows = column == min((c for c in others if c > max(ends[1])), default=None)
    # Before named nodes, a named column that neither counts the lines nor groups them is as good as one after.
    leads = others == [column] and named_ends(header) and names[column] and _may_be_weights(columns, column)
    if len(numbers) > 1 or not (follows or leads):
        raise sample.refusal("has columns of numbers that nothing explains", [*remedies, _UNWEIGHTED])
    unnamed = re.fullmatch(rb"(v|x|c|col|column)?\d*", names[column])
    if columns.are_times(column) or (unnamed and columns.order_the_lines(column, ends[0] + ends[1])):
        raise sample.refusal(f"has numbers like times in column {column + 1}", [_UNWEIGHTED, *remedies])
    if column in doubtful:
        raise sample.refusal(f"does not say whether column {column + 1} holds weights", [_UNWEIGHTED, *remedies])
    rest = "; the other columns are ignored" if len(others) > 1 else ""
    request.note(f"column {column + 1} is taken for the weights{rest} (--weight)")
    return column
