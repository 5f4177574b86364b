"""A data frame as SVD and PCA take it: its index names the rows, and the columns that are kept are the features."""

from typing import Any

from ..arrays import sliced_source
from ..frames import axis_labels, frame_column, frame_values
from ..sources import DenseSource, Request
from ..table_columns import dropped_columns, index_columns, say_left_out, warn_of_labels


def load(frame: Any, request: Request) -> DenseSource:
    names = list(map(str, frame.columns))
    dropped = dropped_columns(names, len(names), request)
    # A file that was read without index_col has its index among the columns.
    naming = [column for column in index_columns(names) if column not in dropped]
    features = sorted(set(range(len(names))).difference(dropped, naming))
    source = sliced_source(frame_values(frame, request, features), request)
    source.labels = axis_labels(getattr(frame, "index", None), request)
    if naming and source.labels is None:
        levels = zip(*(frame_column(frame, column) for column in naming), strict=True)
        source.labels = axis_labels([":".join(map(str, row)) for row in levels], request)
    source.column_labels = axis_labels([names[column] for column in features], request)
    say_left_out(naming, names, request, " as an index")
    say_left_out(dropped, names, request)
    categories = {column for column, kind in enumerate(frame.dtypes) if str(kind) == "category"}
    warn_of_labels(features, names, request, categories)
    return source
