"""Data frames, as pandas and Polars have them: numbers with names for the columns, and perhaps the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from oocpi.core.arrays import Array
from oocpi.matrix.labels import Labels

from .raw import first_rounded, warn_of_rounding
from .sources import Request


def is_frame(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("columns", "dtypes", "to_numpy"))


def frame_column(frame: Any, place: int) -> Array:
    # In pandas two columns may share a name.
    return np.asarray(frame.iloc[:, place] if hasattr(frame, "iloc") else frame[:, place])


def frame_values(frame: Any, request: Request, places: Sequence[int] | None = None) -> Array:
    """The numbers in these columns, without a copy if they are all the columns and have one type."""
    names = list(frame.columns)
    places = range(len(names)) if places is None else places
    request.declare((len(frame), len(places)))
    alike = len(places) == len(names) and len(set(frame.dtypes)) == 1 and frame_column(frame, 0).dtype.kind in "biufc"
    if alike and (values := np.asarray(frame)).dtype.kind in "biufc":
        return values
    dtype = np.dtype(complex if any(getattr(kind, "kind", "") == "c" for kind in frame.dtypes) else float)
    request.hold(dtype.itemsize * len(frame) * len(places), "to copy the columns of a data frame")
    values = np.empty((len(frame), len(places)), dtype, order="F")
    for feature, place in enumerate(places):
        given = frame_column(frame, place)
        if first_rounded(given):
            warn_of_rounding(request, repr(names[place]))
        try:
            if given.dtype.kind not in "biufc" and (given.dtype != object or any(map(_is_text, given))):
                raise TypeError(given.dtype)
            values[:, feature] = given
        except (TypeError, ValueError) as error:
            remedy = "drop it" if request.expected.is_hermitian else f"pass drop=[{str(names[place])!r}]"
            raise request.error(
                f"has the column {names[place]!r}, which holds text, dates or missing values; "
                f"{remedy}, make it the index, or fill it in with numbers"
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
