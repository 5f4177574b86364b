"""Sources that can also be read where they lie, a panel at a time."""

from dataclasses import dataclass
from typing import Any

from oocpi.matrix.pedigree import Pedigree as Pedigree

from .sources import DenseSource, SparseSource


@dataclass(kw_only=True)
class CompressedSource(SparseSource):
    """The three arrays of a CSR matrix, or of a CSC one if `by_columns`. They can be sliced, and last."""

    pointers: Any
    indices: Any
    values: Any
    by_columns: bool


def compressed(source: SparseSource, pointers: Any, indices: Any, values: Any, by_columns: bool) -> SparseSource:
    """`source`, with the arrays behind it if they hold plain numbers."""
    if values.dtype.kind not in "iuf" or indices.dtype.kind not in "iu":
        return source
    return CompressedSource(**vars(source), pointers=pointers, indices=indices, values=values, by_columns=by_columns)


@dataclass(kw_only=True)
class GenotypeSource(DenseSource):
    """Samples × variants, whose packed codes lie in the file `path` from `offset` on, a variant at a time."""

    path: str
    offset: int
    pedigree: Pedigree
