"""Data frames, as pandas and Polars have them: numbers with names for the columns, and perhaps the rows."""

from typing import Any

import numpy as np

from oocpi.storage.common.arrays import Array
from oocpi.storage.labels import Labels

from .sources import Request


def is_frame(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("columns", "dtypes", "to_numpy"))


def frame_values(frame: Any, request: Request) -> Array:
    """The numbers, without a copy if all columns have one type."""
    request.declare(frame.shape)
    names = list(frame.columns)

    def column(place: int) -> Array:
        # In pandas two columns may share a name.
        return np.asarray(frame.iloc[:, place] if hasattr(frame, "iloc") else frame[names[place]])

    alike = len(set(frame.dtypes)) == 1 and column(0).dtype.kind in "biufc"
    if alike and (values := np.asarray(frame)).dtype.kind in "biufc":
        return values
    dtype = np.dtype(complex if any(getattr(kind, "kind", "") == "c" for kind in frame.dtypes) else float)
    request.hold(dtype.itemsize * len(frame) * len(names), "to copy a data frame whose columns differ in type")
    values = np.empty(frame.shape, dtype, order="F")
    for place, name in enumerate(names):
        given = column(place)
        try:
            if given.dtype.kind not in "biufc" and (given.dtype != object or any(map(_is_text, given))):
                raise TypeError(given.dtype)
            values[:, place] = given
        except (TypeError, ValueError) as error:
            raise request.error(
                f"has the column {name!r}, which holds text, dates or missing values; "
                "drop it, make it the index, or fill it in with numbers"
            ) from error
    return values


def _is_text(value: object) -> bool:
    return isinstance(value, str | bytes)


def axis_labels(names: Any, request: Request) -> Labels | None:
    """None for no names, or for the 0, 1, 2, ... that pandas puts in their place."""
    if names is None or all(str(name) == str(place) for place, name in enumerate(names)):
        return None
    labels = Labels.of(names)
    request.hold(labels.data.nbytes, f"for the {len(names):,} names of a data frame")
    return labels
