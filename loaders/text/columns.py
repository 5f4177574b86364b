"""What the columns of a sample hold, and which of them --nodes and --weight name."""

import itertools
import re

from .delimited import Line, Sample, is_integer

# Years, dates like 20240131, and Unix times from 1980 to 2096 in seconds, milli-, micro- and nanoseconds.
_TIMES = [(1900, 2100), (19000101, 21001231), *((3.2e8 * 1000**power, 4e9 * 1000**power) for power in range(4))]
# Fewer lines than this count upwards, or repeat a word, by chance.
RUN = 4
_AMOUNT = re.compile(r"([-+(]*(?:US|R)?[$€£¥₹] ?-?)[\d.,]+\)?|[-+]?[\d.,]+ ?([$€£¥₹%]|(?!st|nd|rd|th)[a-z]{1,3})")


def are_amounts(cells: set[bytes]) -> bool:
    """Whether these are numbers with one currency or unit, like $12.50 or 3 km."""
    matches = [_AMOUNT.fullmatch(cell.decode(errors="replace")) for cell in cells]
    units = {(match[1] or match[2]).strip("-+( ") if match else None for match in matches}
    return len(matches) > 1 and len(units) == 1 and None not in units


class Columns:
    """The sample's body, column by column."""

    def __init__(self, sample: Sample, body: list[Line], width: int) -> None:
        self.cells = [[line.fields[c] for line in body if line.fields[c : c + 1] > [b""]] for c in range(width)]
        self.distinct = [set(cells) for cells in self.cells]
        self.numeric = [c < sample.width and sample.numeric[c] for c in range(width)]
        self._rows = [line.fields for line in body]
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
        return len(steps) >= 2 * RUN and min(steps) >= 0 < max(steps)

    def order_the_lines(self, column: int, nodes: tuple[int, ...]) -> bool:
        """Whether the lines are sorted by these whole numbers, as events are by time, and not by their nodes."""
        if not self.rise(column) or len(self.distinct[column]) < 3:
            return False
        runs = {node: sum(1 for _ in itertools.groupby(self.cells[node])) for node in nodes}
        # Names have no order to go by, but those of a sorted column stand together.
        return not any(self.rise(n) if self.are_whole(n) else runs[n] == len(self.distinct[n]) for n in nodes)

    def pairs(self, one: int, other: int) -> set[tuple[bytes, bytes]]:
        return {(row[one], row[other]) for row in self._rows if max(one, other) < len(row)}

    def form_a_graph(self, one: int, other: int) -> bool:
        """Whether two columns draw on one set of ids, and never the same on a line, as weights would by chance."""
        ids, shared = self.distinct[one] | self.distinct[other], self.distinct[one] & self.distinct[other]
        recurring = 2 * self.lines >= 3 * len(ids) and 5 * len(shared) >= 2 * len(ids) >= 4 * RUN
        return recurring and all(a != b for a, b in self.pairs(one, other))

    def lie_outside(self, column: int, others: tuple[int, ...]) -> bool:
        """Whether most of a column's whole numbers are beyond the range of those in the others."""
        if not all(map(self.are_whole, (column, *others))):
            return False
        ids = [float(cell) for other in others for cell in self.distinct[other]]
        low, high = min(ids), max(ids)
        return 2 * sum(not low <= float(cell) <= high for cell in self.distinct[column]) > len(self.distinct[column])

    def count_upwards(self, column: int) -> bool:
        steps = self.steps(column)
        return len(steps) >= RUN - 1 and set(steps) == {1}

    def is_one_word(self, column: int) -> bool:
        return not self.numeric[column] and len(self.distinct[column]) == 1 and self.lines > 1

    def overlap(self, one: int, other: int) -> bool:
        return not self.distinct[one].isdisjoint(self.distinct[other])

    def span(self) -> int:
        """The columns of a node, if the first ones repeat like chromosome and position; otherwise 1."""
        for span in (3, 2):
            if self.width >= 2 * span and self.numeric[:span] == self.numeric[span : 2 * span]:
                same = sum(a == b for a, b in zip(self.cells[0], self.cells[span], strict=False))
                shared = 2 * same > self.lines >= RUN if self.numeric[0] else self.overlap(0, span)
                relation = self.is_one_word(1) and not self.overlap(1, 1 + span)
                if shared and not relation and all(map(self.may_be_nodes, range(2 * span))):
                    return span
        return 2 if self._are_degrees_of_freedom() else 1

    def _are_degrees_of_freedom(self) -> bool:
        """Whether a line is a mesh node and one of its few directions, twice, and a value."""
        if self.width != 5 or not all(map(self.are_whole, range(4))) or not self.overlap(0, 2):
            return False
        return self.distinct[1] == self.distinct[3] and 2 * len(self.pairs(0, 1)) <= self.lines


def column_of(asked: str, header: list[bytes]) -> int:
    """The column with this name or this number from 1; -1 if it is neither."""
    names = [name.decode(errors="replace") for name in header]
    # pandas names its columns 0, 1, 2. A number still counts from 1 there, as the refusals show it.
    if asked.isdecimal() and (int(asked) <= len(names) or asked not in names):
        return int(asked) - 1
    if asked in names:
        return names.index(asked)
    folded = [name.lower().lstrip("#") for name in names]
    return folded.index(plain) if (plain := asked.lower().lstrip("#")) in folded else -1


def chosen_nodes(sample: Sample, header: list[bytes], width: int, count: int) -> list[tuple[int, ...]]:
    """The columns of each of the `count` nodes that --nodes gives."""
    asked = sample.file.request.options.nodes
    assert asked is not None
    nodes = [str(node).strip() for node in (asked.split(",") if isinstance(asked, str) else asked)]
    parts = [[node] if column_of(node, header) >= 0 else node.split("+") for node in nodes]
    found = [tuple(column_of(part.strip(), header) for part in node) for node in parts]
    if len(found) != count or len(set(found)) != count or len(set(map(len, found))) != 1:
        form = "two different nodes of equally many columns, as in 1,2 or 1+2,3+4"
        raise sample.refusal(f"needs --nodes to give {form if count == 2 else 'the column that names the rows'}", [])
    for part, column in zip(itertools.chain(*parts), itertools.chain(*found), strict=True):
        if not 0 <= column < width:
            raise sample.refusal(f"has no column {part!r}; give --nodes names from the header, or numbers from 1", [])
    return found
