"""The lines before a file's first edge. Each is a title, a header or a row of units, or the file is refused."""

import re

from .delimited import Line, Sample, is_integer, is_number, is_units, skip_titles
from .files import shown
from .headers import named_ends

# Titles and a header take no more lines than this.
_PREAMBLE = 20
# With fewer lines than this, names fail to recur by chance.
_ENOUGH = 8
_COLUMN_WORD = re.compile(
    rb"(name|node|person|parent|child|friend|follow|sender|receiver|recipient|origin|actor|item|user|first|second|"
    rb"left|right|citing|cited|regulator|ego|alter|bait|prey)(e[er]|s)?[ _]?(id|name|[12])?|(V|Var)[12]",
    re.IGNORECASE,
)
_SPELLINGS = [re.compile(mark) for mark in (rb"\d", rb"^[^a-z]*$", rb"^[A-Z]", rb"^[^A-Z]", rb"^.$")]
HEADER_OR_EDGE = [("--header", "it names the columns"), ("--no-header", "it is an edge")]


def find_body(sample: Sample) -> tuple[list[bytes], list[Line]]:
    """The header's fields, if there is one, and the lines from the first edge on."""
    request, lines, width = sample.file.request, sample.lines, sample.width
    wanted = request.options.header
    first = 0 if wanted is False else _first_edge(sample)
    named = [place for place, line in enumerate(lines[:first]) if named_ends(line.fields)]
    first = named[0] + 1 if named else first
    if wanted is not False:
        first = max(first, _below_rule(sample))
    short = 0 < first < len(lines) and _is_one_short(sample, lines[first - 1], lines[first:])
    if wanted and not short and not (first and len(lines[first - 1].fields) >= width):
        first += 1
    if first >= len(lines) or width < 2:
        raise sample.refusal(
            "has no line that reads as an edge or as a row of a table; an edge list has two nodes on each line",
            [("--format NAME", "it is in another format")],
        )
    headed = short or (first > 0 and len(lines[first - 1].fields) >= width and not _is_problem(lines[first - 1]))
    header, body = [b""] * short + lines[first - 1].fields if headed else [], lines[first:]
    _check_titles(sample, lines[: first - headed], body)
    if headed and len(body) > 1 and is_units(body[0], sample.numeric):
        request.note(f"line {body[0].number} is skipped as a row of units")
        body = body[1:]
    if headed and not named_ends(header) and not wanted:
        request.note(f"line {lines[first - 1].number}, {shown(b' '.join(header))}, is taken for a header (--no-header)")
    elif not headed and wanted is None:
        _check_first_edge(sample, body)
    commented = sample.comments[-1].replace(sample.separator, b" ").split() if sample.comments else []
    useful = named_ends(commented) or request.options.nodes is not None
    return header or (commented if len(commented) == width and useful else []), body


def _below_rule(sample: Sample) -> int:
    """The place of the line below an underlined header or title, or 0."""
    for place, line in enumerate(sample.lines[:_PREAMBLE]):
        if line.number == sample.underlined and not all(map(is_number, line.fields)):
            others = _nodes([other for other in sample.lines if other.fields != line.fields])
            return place + 1 if others.isdisjoint(line.fields[:2]) else 0
    return 0


def _is_problem(line: Line) -> bool:
    return re.fullmatch(rb"p [a-z]\S* \d+ \d+", b" ".join(line.fields)) is not None


def _nodes(lines: list[Line]) -> set[bytes]:
    return {field for line in lines for field in line.fields[:2]}


def _first_edge(sample: Sample) -> int:
    lines = sample.lines

    def is_edge(place: int) -> bool:
        fields = lines[place].fields
        numbers = [is_number(field) for field, numeric in zip(fields, sample.numeric, strict=False) if numeric]
        if named_ends(fields) and (any(sample.numeric[:2]) or [line.fields for line in lines].count(fields) > 1):
            return False
        # A line of numbers is data even if it is the wrong length, and is then refused with its number.
        if all(map(is_number, fields)) or set(fields[:2]) <= _nodes(lines[place + 1 :]):
            return True
        if _is_problem(lines[place]) or (not fields[0] and lines[-1].fields[0]):
            return False
        # A third word that never recurs either leaves little doubt.
        if not numbers and len(fields) > 2 and _looks_like_header(lines[place], lines[place + 1 :]):
            return False
        return len(fields) == sample.width and not named_ends(fields) and (any(numbers) or not numbers)

    return next(filter(is_edge, range(min(_PREAMBLE, len(lines)))), len(lines))


def _is_one_short(sample: Sample, line: Line, body: list[Line]) -> bool:
    """Whether this is a header as R writes it, with no field above the names of the rows."""
    firsts = {later.fields[0] for later in body}
    if len(line.fields) != sample.width - 1 or sample.width < 3 or len(firsts) < len(body) or _is_problem(line):
        return False
    options = sample.file.request.options
    if {line.number, body[0].number} <= sample.quoted or (options.nodes is not None and options.header is not False):
        return True
    # Without quotes, it may be a title or a header that leaves out the weights. The columns then decide.
    return bool(named_ends(line.fields)) and (sample.width > 3 or not sample.numeric[2]) and sample.numeric[0]


def _check_titles(sample: Sample, titles: list[Line], body: list[Line]) -> None:
    nodes = _nodes(body)
    for line in titles:
        words = sum(not is_number(field) for field in line.fields)
        starts_like_data = (is_number(line.fields[0]) and words < 3) or line.fields[0] in nodes - {b"c", b"p"}
        if starts_like_data or re.match(rb"\*[a-zA-Z]", line.fields[0]):
            raise sample.refusal(
                f"has something other than a title or an edge on line {line.number}",
                [(f"--skip {titles[-1].number}", "the lines up to there are no part of the matrix")],
            )
    skip_titles(titles, sample.file.request)


def _check_first_edge(sample: Sample, body: list[Line]) -> None:
    """Refuse a first line that reads as an edge but shows signs of being none."""
    first, rest = body[0], body[1:]
    fields, later = first.fields, _nodes(rest)
    if sample.konect:
        return
    if not rest:
        return _note_named_edge(first, sample)
    if all(field.isdigit() for field in fields) and all(len(line.fields) != len(fields) for line in rest):
        raise sample.refusal(
            f"has {len(fields)} fields on line {first.number}, and {sample.width} on the others",
            [(f"--skip {first.number}", "that line only gives the size")],
        )
    alone = later.isdisjoint(fields[:2])
    if fields == [b"%d" % column for column in range(sample.width)] and not sample.comments:
        # "0 1" is also the most common first edge, and pandas seldom writes blanks between its fields.
        delimited, weighted = sample.separator != b"\0", sample.width > 2
        # Without weights, a "0 1" that comes again leaves the same graph whichever it is.
        stands_out = (alone and len(rest) >= _ENOUGH) or (rest[0].fields[:2] == fields[:2] and weighted)
        fractions = weighted and all(b"." in line.fields[-1] for line in rest)
        if not all(sample.numeric[:2]) or (delimited and (weighted or _is_stray(rest))) or stands_out or fractions:
            raise sample.refusal(f"may have pandas' default header on line {first.number}", HEADER_OR_EDGE)
    if alone and any(sample.numeric) and _names_columns_but_for_numbers(sample, fields):
        raise sample.refusal(f"may have a header on line {first.number}", HEADER_OR_EDGE)
    if not any(sample.numeric) and _looks_like_header(first, rest):
        raise sample.refusal(f"may have a header on line {first.number}", HEADER_OR_EDGE)
    _note_named_edge(first, sample)


def _note_named_edge(first: Line, sample: Sample) -> None:
    if not any(sample.numeric):
        fields = shown(b" ".join(first.fields))
        sample.file.request.note(f"line {first.number}, {fields}, is taken for an edge (--header)")


def _is_stray(rest: list[Line]) -> bool:
    """Whether the edge "0,1" would be out of keeping with these, which follow it."""
    pairs = [tuple(map(int, line.fields)) for line in rest if all(f.isdigit() and len(f) < 20 for f in line.fields)]
    if len(pairs) < _ENOUGH or (0, 1) in pairs or (1, 0) in pairs:
        return False
    ids = {node for pair in pairs for node in pair}
    # A path or a tree may well start at a leaf, and a list in any order of its own goes on from 0 or 1.
    counted_from_one = 0 not in ids and 2 * len(pairs) > 3 * len(ids)
    return counted_from_one or min(pairs[0]) > 3


def _names_columns_but_for_numbers(sample: Sample, fields: list[bytes]) -> bool:
    """Whether this may be a header like "a,b,0" or "name1,name2,2020", whose last name passes for a weight."""
    names = fields[:2]
    words_above_numbers = all(sample.numeric[:2]) and not any(map(is_number, names))
    return all(map(is_integer, fields[2:3])) and (words_above_numbers or all(map(_COLUMN_WORD.fullmatch, names)))


def _looks_like_header(line: Line, rest: list[Line]) -> bool:
    """Whether a line's names occur nowhere else, and are words for columns or are spelled unlike the others."""
    names, later = line.fields[:2], _nodes(rest)
    if not {field for other in rest for field in other.fields}.isdisjoint(line.fields):
        return False
    return all(map(_COLUMN_WORD.fullmatch, names)) or (
        len(rest) >= _ENOUGH
        and any(all(map(mark.search, later)) and not any(map(mark.search, names)) for mark in _SPELLINGS)
    )


def check_size_line(sample: Sample, body: list[Line], edges: int) -> None:
    """Refuse a first edge that counts the others, which is known once all `edges` are read."""
    fields, rest = body[0].fields, edges - 1
    ids = _nodes(body[1:])
    if sample.file.request.options.header is not None or sample.konect or len(fields) > 3 or rest < 2:
        return
    if not all(field.isdigit() and len(field) < 20 for field in (*fields, *ids)):
        return
    numbers, largest = list(map(int, fields)), max(map(int, ids), default=0)
    # Nodes then edges, either way round, or rows, columns and entries. Edges may be listed both ways.
    readings = [numbers, numbers[::-1]] if len(numbers) == 2 else [[max(numbers[:2]), numbers[2]], numbers[:2]]
    for size, count in readings:
        if rest in (count, 2 * count) and largest <= size and (not sample.complete or size <= 2 * largest + 1):
            raise sample.refusal(
                f"has numbers on line {body[0].number} that count its nodes and its {rest:,} other lines",
                [(f"--skip {body[0].number}", "that line gives the size"), HEADER_OR_EDGE[1]],
            )
