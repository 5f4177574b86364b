"""The columns of a data table that are not features, whether it is text, Parquet or a data frame."""

import re
import shlex
from collections.abc import Collection, Sequence

from .sources import Request

# What pandas and Dask call an index without a name, once it has been written out or read back as a column.
INDEX_NAME = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__")
_LABEL_NAME = re.compile(
    r"(?i:#?(|[ifsu]?id|id[ _.].*|idx|index|level_\d|key|no\.?|row.?(names?|num(ber)?)?|name|zip|(zip|post).?code"
    r"|(sample|subject|patient|participant|record|case|cell|user|customer)(.?(id|no|number))?"
    r"|(.*[ _.])?(id|labels?|targets?|class|cluster)|classes|category|group|batch|fold|split|outcome|response"
    r"|diagnosis|species|pheno(type|\d)?|chr(om(osome)?)?|pos(ition)?|start|end"
    r"|(.*[ _.])?(date(time)?|timestamp)))|.*[a-z](I[Dd]|Label|Class)"
)
# A message names no more columns than this.
_NAMED = 5


def index_columns(names: Sequence[str]) -> list[int]:
    """The columns that hold a data frame's index: the first ones if they have no names, and any named as one."""
    unnamed = next((c for c, name in enumerate(names) if not re.fullmatch(r"(Unnamed: [\d.]+)?", name)), 0)
    return [column for column, name in enumerate(names) if column < unnamed or INDEX_NAME.fullmatch(name)]


def dropped_columns(names: Sequence[str], width: int, request: Request, index: int = 0) -> list[int]:
    """The columns that --drop gives. Its numbers count from 1, after the first `index` columns."""
    asked = request.options.drop
    if asked is None:
        return []
    if isinstance(asked, str):
        asked = [asked] if asked in names else [part.strip() for part in asked.split(",")]
    places: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        places.setdefault(name, []).append(column)
    found: set[int] = set()
    for part in map(str, asked if hasattr(asked, "__iter__") else [asked]):
        named = places.get(part) or [c for c, name in enumerate(names) if name.lower().lstrip("#") == part.lower()]
        if part.isdecimal() and len(part) < 20 and 1 <= int(part) <= width - index:
            column = index + int(part) - 1
            if named and named != [column]:
                request.warn(
                    f"--drop {part} counts from 1, and leaves out the column named {names[column]!r}; "
                    f"for the one named {part!r}, pass --drop {named[0] - index + 1}"
                )
            named = [column]
        if not named:
            choices = f"names such as {listed(range(index, width), names)}, or " if names else ""
            raise request.error(f"has no column {part!r}; --drop takes {choices}numbers from 1 to {width - index}")
        found.update(named)
    return sorted(found)


def listed(columns: Sequence[int], names: Sequence[str]) -> str:
    """Some columns for a message, by name where they have one."""
    shown = [repr(names[c][:40]) if names and names[c] else f"column {c + 1}" for c in columns[:_NAMED]]
    return ", ".join(shown) + (f" and {len(columns) - _NAMED:,} more" if len(columns) > _NAMED else "")


def drop_flag(columns: Sequence[int], names: Sequence[str], request: Request, index: int = 0) -> str:
    """The --drop that leaves out these columns too, as it can be typed in a shell."""
    given = request.options.drop
    parts = [] if given is None else list(map(str, [given] if isinstance(given, str | int) else given))
    for column in columns:
        is_plain = names and re.fullmatch(r"[^\W\d][\w.-]*", names[column])
        parts.append(names[column] if is_plain else str(column - index + 1))
    return f"--drop {shlex.quote(','.join(parts))}"


def say_left_out(columns: Sequence[int], names: Sequence[str], request: Request, why: str = "") -> None:
    if columns:
        verb = "is" if len(columns) == 1 else "are"
        request.description.columns.remarks.append(f"{listed(columns, names)} {verb} left out{why}")


def warn_of_labels(
    features: Sequence[int], names: Sequence[str], request: Request, codes: Collection[int] = (), index: int = 0
) -> None:
    """Warn of features that are named like an id or a class, and of those whose values look like `codes`."""
    if request.expected.are_features_chosen and not request.expected.samples_are_columns:
        return

    def is_label(name: str) -> bool:
        # Beside x, y is a coordinate.
        return bool(_LABEL_NAME.fullmatch(name)) or (name in ("y", "Y") and "x" not in names and "X" not in names)

    if suspects := [column for column in features if column in codes or (names and is_label(names[column]))]:
        one, noun = len(suspects) == 1, "sample" if request.expected.samples_are_columns else "feature"
        request.warn(
            f"{listed(suspects, names)} {f'is read as a {noun}' if one else f'are read as {noun}s'}, but may "
            f"identify or classify the rows; to leave {'it' if one else 'them'} out, pass "
            f"{drop_flag(suspects[: 4 * _NAMED], names, request, index)}"
        )
