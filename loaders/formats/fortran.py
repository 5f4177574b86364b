"""Fortran's FORMAT, as far as it lays out lines of numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

_ITEM = re.compile(
    r"(?P<scale>[+-]?\d{1,3})P|(?P<skip>\d{0,3})X|TR(?P<right>\d{1,3})|S[SP]?|BN|[,:]"
    r"|(?P<repeat>\d{0,4})(?P<letter>I|E[SN]?|D|F|G)(?P<width>\d{1,4})(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?"
)
_INNERMOST_GROUP = re.compile(r"(\d{0,4})\(([^()]*)\)")
_MAX_LENGTH = 2**17


@dataclass(frozen=True)
class Format:
    """The columns of each field on the first line and on later ones. `decimals` and `scale` act as in READ."""

    first: list[slice]
    later: list[slice]
    decimals: int
    scale: int

    @property
    def count(self) -> int:
        return len(self.first)


def _groups(text: str) -> Iterator[str]:
    """The outermost parentheses, each with the repeat count before it."""
    depth = start = 0
    for mark in re.finditer(r"\d*\(|\)", text):
        start = start if depth else mark.start()
        depth += -1 if mark[0] == ")" else 1
        if not depth:
            yield text[start : mark.end()]


def parse_formats(line: str, count: int) -> list[Format]:
    """The first `count` formats on a line. Raises ValueError if there are fewer, or one is not understood."""
    texts = list(_groups(line.upper().replace(" ", "")))[:count]
    if len(texts) < count:
        raise ValueError(line)
    return [_parse(text[text.index("(") + 1 : -1]) for text in texts]


def _parse(items: str) -> Format:
    first, readings, scale = _fields(items, 0)
    # On each new line Fortran goes back to the last group, or to the start if there is none.
    groups = list(_groups(items))
    later, later_readings, _ = _fields(items[items.rindex(groups[-1]) :] if groups else items, scale)
    if len(first) != len(later) or len(readings | later_readings) != 1:
        raise ValueError(items)
    return Format(first, later, *readings.pop())


def _fields(items: str, scale: int) -> tuple[list[slice], set[tuple[int, int]], int]:
    """The fields of one line, the (decimals, scale) with which they are read, and the scale at its end."""
    while group := _INNERMOST_GROUP.search(items):
        if len(items) + len(group[2]) * int(group[1] or 1) > _MAX_LENGTH:
            raise ValueError(items)
        items = items[: group.start()] + f",{group[2]}," * int(group[1] or 1) + items[group.end() :]
    fields: list[slice] = []
    readings, column = set(), 0
    if _ITEM.sub("", items):
        raise ValueError(items)
    for item in _ITEM.finditer(items):
        if item["scale"]:
            scale = int(item["scale"])
        elif item["skip"] is not None or item["right"]:
            column += int(item["skip"] or item["right"] or 1)
        elif item["letter"]:
            width, repeat = int(item["width"]), int(item["repeat"] or 1)
            if not width or len(fields) > _MAX_LENGTH:
                raise ValueError(items)
            fields += [slice(start, start + width) for start in range(column, column + repeat * width, width)]
            column += repeat * width
            readings.add((0, 0) if item["letter"] == "I" else (int(item["decimals"] or 0), scale))
    if not fields:
        raise ValueError(items)
    return fields, readings, scale
