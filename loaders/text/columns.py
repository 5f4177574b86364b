"""The columns that --nodes and --weight name."""

from itertools import chain

from .delimited import Sample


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
    for part, column in zip(chain(*parts), chain(*found), strict=True):
        if not 0 <= column < width:
            raise sample.refusal(f"has no column {part!r}; give --nodes names from the header, or numbers from 1", [])
    return found
