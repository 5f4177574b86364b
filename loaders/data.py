"""A matrix of any shape, ready to be read in panels."""

from dataclasses import dataclass

import numpy as np

from oocpi.core.arrays import Array, Integers
from oocpi.core.errors import InputError
from oocpi.core.sizes import ceil_div
from oocpi.matrix.blocks import BlockReader
from oocpi.matrix.labels import Labels
from oocpi.matrix.panels import DensePanel, PackedPanel, Panel
from oocpi.storage.dense import MIN_BLOCKS

from .panel_sources import Pedigree

# A block's share of the long side's vectors is held while it is worked on, so blocks are no taller than this.
TALLEST = 2**13
# Entries of a sparse matrix are counted in at most this many bins of lines.
_BINS = 2**16


@dataclass(kw_only=True)
class Data:
    """`reader` gives a `PanelBlock` of rows, or of columns if `by_columns`.

    `kind` is dense, sparse or genotypes. `held` is the bytes that it keeps. Messages count from `origin`.
    `identity` is known for a store.
    """

    name: str
    reader: BlockReader
    kind: str
    shape: tuple[int, int]
    by_columns: bool
    entries: int
    labels: Labels | None = None
    column_labels: Labels | None = None
    pedigree: Pedigree | None = None
    held: int = 0
    origin: int = 0
    identity: str | None = None

    @property
    def lines(self) -> int:
        return self.shape[self.by_columns]

    @property
    def width(self) -> int:
        return self.shape[not self.by_columns]

    def largest_entry(self, panel: Panel, lines: Array | range, places: Array | range) -> float:
        """The largest magnitude in a panel of these lines and places along them. Refuses what is not finite."""
        if isinstance(panel, PackedPanel):
            return 2.0
        values = panel.values
        largest = float(np.maximum(values.max(initial=0), -values.min(initial=0)))
        if np.isfinite(largest):
            return largest
        at = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        if isinstance(panel, DensePanel):
            line, place = at
        else:
            line, place = np.searchsorted(panel.pointers, at[0], side="right") - 1, panel.indices[at[0]]
        pair = int(lines[int(line)]), int(places[int(place)])
        row, column = (
            repr(names[number]) if names else number + self.origin
            for number, names in zip(
                pair[::-1] if self.by_columns else pair, (self.labels, self.column_labels), strict=True
            )
        )
        raise InputError(
            f"{self.name} is not finite: entry ({row}, {column}) is {float(values[at])!r}; "
            "replace missing and infinite values first"
        )


def bin_lines(lines: int, block_rows: int | None) -> int:
    """The lines in each of the bins that sparse blocks are made of."""
    return block_rows or min(ceil_div(lines, _BINS), TALLEST)


def sparse_bounds(before: Integers, lines: int, block_rows: int | None, most: int) -> tuple[Integers, Integers]:
    """The bounds of blocks of up to `most` entries, and the entries before each. `before` has those of the bins."""
    step, bins = bin_lines(lines, block_rows), len(before) - 1
    share, edges = min(most, ceil_div(int(before[-1]), MIN_BLOCKS)), [0]
    while (first := edges[-1]) < bins:
        last = first if block_rows else int(np.searchsorted(before, before[first] + share, side="right")) - 1
        edges.append(max(first + 1, min(last, first + TALLEST // step)))
    return np.minimum(np.array(edges, np.int64) * step, lines), before[edges]
