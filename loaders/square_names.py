"""Whether row i and column i of a labelled square matrix are the same node."""

import re

import numpy as np

from ..core.arrays import bytes_of
from ..core.errors import printable
from ..matrix.labels import Labels
from .sources import Request


def require_aligned_names(rows: Labels | None, columns: Labels | None, size: int, request: Request) -> None:
    """Rows and columns that share no name, such as 1, 2, 3 and V1, V2, V3, are matched by position."""
    if rows is columns:
        return
    if rows is None or columns is None:
        # A frame's 0, 1, 2, ... are not kept as names, but they are names if the other side has them shuffled.
        if request.description.kind != "a data frame":
            return
        counted = Labels.of(range(size))
        rows, columns = rows or counted, columns or counted
        if set(rows) != set(columns):
            return
    differing = (
        (place, row, column)
        for place, (row, column) in enumerate(zip(rows, columns, strict=True), 1)
        if row != column and _as_in_r(row) != _as_in_r(column)
    )
    if (first := next(differing, None)) and _share_a_name(rows, columns, request):
        place, row, column = first
        raise request.error(
            f"names its rows and its columns differently: row {place} is {printable(row[:60])!r} but column {place} "
            f"is {printable(column[:60])!r}. Give both the same names in the same order; in pandas, "
            "`names = frame.index.union(frame.columns)` and `frame.reindex(index=names, columns=names, fill_value=0)`"
        )


def _plain(name: str) -> str:
    """1.0 is the same name as 1."""
    return re.sub(r"^(-?\d+)\.0*$", r"\1", name.strip())


def _as_in_r(name: str) -> str:
    """R puts an X before a column's name that starts with no letter, and dots for its spaces and signs."""
    return re.sub(r"^X(?=[\d._])", "", re.sub(r"\W", ".", _plain(name)))


def _share_a_name(rows: Labels, columns: Labels, request: Request) -> bool:
    # Hashes take far less memory than sets of names.
    request.require(bytes_of(6 * len(rows)), "to compare the names of its rows and columns")
    hashes = [np.fromiter((hash(_plain(name)) for name in side), np.int64, len(side)) for side in (rows, columns)]
    return bool(np.isin(hashes[0], hashes[1]).any())
