"""The one kind of matrix that readers and stores yield, views compose, and operators multiply by."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ..core.arrays import Integers
from ..core.errors import InputError
from .blocks import BlockReader
from .bounds import SpectralBounds
from .labels import Labels
from .panels import DensePanel, PackedPanel, PanelBlock
from .pedigree import Pedigree

ROWS, COLUMNS = 0, 1


class View(Protocol):
    """A way of making one matrix of another, without reading or copying it. It is a small value that can be pickled."""

    @property
    def keeps_zeros(self) -> bool: ...

    @property
    def keeps_symmetry(self) -> bool: ...

    def changes(self, matrix: "Matrix") -> dict[str, Any]:
        """The fields in which the view of `matrix` differs from it."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Matrix:
    """Entries in blocks, which are cut along the `major_axis`. `kind` is dense, sparse or genotypes.

    `blocks` reads them as they are stored, and says what each costs. With `in_panels` it gives a `PanelBlock` of whole
    rows or columns, which `panel` turns into the view's own. Otherwise it gives a `Block` of a Hermitian matrix, whose
    triangle serves for both halves.
    """

    name: str
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    kind: str
    blocks: BlockReader
    # The stored entries, before any view.
    entries: int
    is_hermitian: bool = False
    in_panels: bool = True
    major_axis: int = ROWS
    # The names along an axis, read into memory, or into a scratch file in the given folder.
    read_labels: Callable[[int, Path | None], Labels | None] = lambda axis, folder: None
    read_pedigree: Callable[[], Pedigree | None] = lambda: None
    # What tells the stored matrix from every other, if that is known without reading it.
    identity: str | None = None
    # The store that holds it, which other processes may open too.
    path: str | None = None

    # These serve as proofs, so a view drops them unless it can derive its own. Reader n has the first n + 1 levels.
    spectral_bounds: SpectralBounds | None = None
    quantised: BlockReader | None = None
    levels: Sequence[BlockReader] = ()

    # Memory: what it holds throughout, what its labels add once they are read, and what each thread needs for `panel`.
    held_bytes: int = 0
    label_bytes: int = 0
    thread_bytes: int = 0

    # How the blocks become the view's: the matrix that it is a view of, and by which views.
    base: "Matrix | None" = None
    views: tuple[View, ...] = ()
    panel: Callable[[PanelBlock], PanelBlock] = lambda block: block
    own_bounds: Integers | None = None
    # From an entry's major and minor index to the matrix that stores it, and its indices there.
    trace: Callable[[int, int], tuple["Matrix", int, int]] | None = None
    # The number that the source gives its first row and column.
    origin: int = 0

    @property
    def stored(self) -> "Matrix":
        return self.base or self

    @property
    def bounds(self) -> Integers:
        """Block i runs from bounds[i] to bounds[i + 1] on the major axis. A view may leave a block empty."""
        return self.blocks.bounds if self.own_bounds is None else self.own_bounds

    @property
    def major_size(self) -> int:
        return self.shape[self.major_axis]

    @property
    def minor_size(self) -> int:
        return self.shape[1 - self.major_axis]

    @functools.cached_property
    def labels(self) -> Labels | None:
        return self.read_labels(ROWS, None)

    @functools.cached_property
    def column_labels(self) -> Labels | None:
        return self.read_labels(COLUMNS, None)

    @functools.cached_property
    def pedigree(self) -> Pedigree | None:
        return self.read_pedigree()

    def viewed(self, *views: View) -> "Matrix":
        matrix = self
        for view in views:
            if matrix.kind == "sparse" and not view.keeps_zeros:
                raise InputError(f"{self.name} is sparse, and would become dense; use a map that leaves zero as it is")
            fields = {name: getattr(matrix, name) for name in self.__dataclass_fields__}
            fields |= {"spectral_bounds": None, "quantised": None, "levels": (), "trace": matrix.stored_entry}
            fields |= {"base": matrix.stored, "views": (*matrix.views, view)}
            fields["is_hermitian"] &= view.keeps_symmetry
            matrix = Matrix(**fields | view.changes(matrix))
        return matrix

    def stored_entry(self, major: int, minor: int) -> tuple["Matrix", int, int]:
        return self.trace(major, minor) if self.trace else (self, major, minor)

    def largest_entry(self, block: PanelBlock) -> float:
        """The largest magnitude in one of its own panels. An entry that is not finite is refused by its place."""
        panel = block.panel
        if isinstance(panel, PackedPanel):
            return 2.0
        values = panel.values
        largest = float(np.maximum(values.max(initial=0), -values.min(initial=0)))
        if np.isfinite(largest):
            return largest
        at = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        if isinstance(panel, DensePanel):
            major, minor = at
        else:
            major, minor = np.searchsorted(panel.pointers, at[0], side="right") - 1, panel.indices[at[0]]
        stored, *indices = self.stored_entry(block.start + int(major), int(minor))
        row, column = (
            repr(names[index]) if names else index + stored.origin
            for index, names in zip(
                indices[:: -1 if stored.major_axis else 1], (stored.labels, stored.column_labels), strict=True
            )
        )
        raise InputError(
            f"{stored.name} is not finite: entry ({row}, {column}) is {float(values[at])!r}; "
            "replace missing and infinite values first"
        )


def in_hand(rows: Labels | None, columns: Labels | None) -> Callable[[int, Path | None], Labels | None]:
    """`read_labels` for labels that have been read already."""
    return lambda axis, folder: (rows, columns)[axis]
