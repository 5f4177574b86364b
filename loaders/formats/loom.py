"""Loom files. Their matrix and its layers are genes × cells on disk, and the cells are the samples."""

import html
from typing import Any

from oocpi.matrix.labels import Labels
from oocpi.matrix.pedigree import has_repeats

from ..arrays import sliced_source
from ..candidates import Candidate
from ..datasets import is_group_of, stored_values
from ..description import Axis
from ..sources import DenseSource, Request

# The format prescribes no attribute for the names. These are those of loompy, AnnData and loomR.
_NAMES = {
    "col_attrs": ("CellID", "obs_names", "cell_names"),
    "row_attrs": ("Gene", "var_names", "gene_names", "Accession"),
}


def candidate(name: str, node: Any, request: Request) -> Candidate | None:
    is_layer = name == "matrix" or name.startswith("layers/")
    if request.expected.is_hermitian or not is_layer or len(getattr(node, "shape", None) or ()) != 2:
        return None
    if not is_group_of(getattr(node, "file", None), "matrix", *_NAMES):
        return None

    def load() -> DenseSource:
        # --transpose says that the samples are the file's columns, which they are. It must not turn them twice.
        order = -1 if request.expected.samples_are_columns else 1
        if request.expected.samples_are_columns:
            request.warn(
                "a loom file's cells are the samples with or without --transpose; for genes as samples, "
                "run `oocpi convert --general` and pass --transpose with the store"
            )
        else:
            request.note("the file is genes × cells, and is read as cells × genes; a store of it needs no --transpose")
        source = sliced_source(node, request, transposed=not request.expected.samples_are_columns)
        genes, cells = node.shape
        names = _names(node.file, "col_attrs", cells, request), _names(node.file, "row_attrs", genes, request)
        source.labels, source.column_labels = names[::order]
        request.description.rows, request.description.columns = (Axis("cells"), Axis("genes"))[::order]
        return source

    return Candidate(name, node.shape[::-1], load, is_main=name == "matrix")


def _names(file: Any, side: str, count: int, request: Request) -> Labels | None:
    """A customary attribute, or else the first one of text that has no repeats."""
    columns = {key: column for key, column in file[side].items() if getattr(column, "shape", None) == (count,)}

    def is_unique(column: Any) -> bool:
        return not has_repeats(stored_values(column, request), count)

    column = next((columns[key] for key in _NAMES[side] if key in columns), None)
    column = column or next((text for text in columns.values() if text.dtype.kind in "OS" and is_unique(text)), None)
    if column is None:
        return None
    # Before version 3, characters beyond ASCII were written as XML's references.
    return request.labels(
        html.unescape(name.decode(errors="replace")) if isinstance(name, bytes) else name
        for name in stored_values(column, request)
    )
