"""Tables as SQL shells draw them and edges as networkx prints them, rewritten as plain fields."""

import itertools
import re
from collections.abc import Callable

_DASH = "(?:[-=]|─)"
_JOINT = "(?:[+|:, \t]|┌|┬|┐|├|┼|┤|└|┴|┘)"
_RULE = f"{_JOINT}*+{_DASH}{{2}}(?:{_DASH}|{_JOINT})*+".encode()
_ROW_COUNT = rb"\(\d+ rows?(?: affected)?\)|\d+ rows? (?:selected\.|in set\b.*)"
_DRAWING = re.compile(rb"^(?:%s|%s) *$" % (_RULE, _ROW_COUNT), re.MULTILINE)
_WEIGHTED = re.compile(
    rb"\{(?:[^{}\n]*, )?'weight': (?:np\.\w+\()?([^,(){}\s]+)\)?(?:, [^{}\n]*)?\}[ \t]*$", re.MULTILINE
)
# A title, a frame and a header come before the rule at most.
_HEAD = 4


def is_drawing(line: bytes) -> bool:
    """Whether this is a rule, or the count of rows below a query's result."""
    return _DRAWING.fullmatch(line.strip()) is not None


def underlined(texts: list[tuple[int, bytes]]) -> int | None:
    """The number of the line, among the first of these, that has a rule below it."""
    pairs = itertools.pairwise(texts[:_HEAD])
    return next((number for (number, text), (_, below) in pairs if is_drawing(below) and not is_drawing(text)), None)


def plain_form(texts: list[tuple[int, bytes]]) -> Callable[[bytes], bytes] | None:
    """How to rewrite a file that starts with these numbered lines, if it needs that."""
    if underlined(texts):
        return _without_drawing
    if all(text.rstrip().endswith(b"}") for _, text in texts) and any(_WEIGHTED.search(text) for _, text in texts):
        return _with_bare_weights
    return None


def _without_drawing(text: bytes) -> bytes:
    return _DRAWING.sub(b"", text).replace("│".encode(), b"|")


def _with_bare_weights(text: bytes) -> bytes:
    """To networkx, an edge without attributes has the weight 1."""
    return re.sub(rb"\{\}[ \t]*\n", b"1\n", _WEIGHTED.sub(rb"\1", text))
