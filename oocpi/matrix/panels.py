"""Panels: runs of whole rows, or of whole columns. Their first axis is the major one, and `width` the other's size."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array, Bytes, Integers
from ..core.sizes import ceil_div

# Copies of the first allele for each 2-bit code of a .bed file. Code 1 is a missing call.
DOSAGES = np.array([2, np.nan, 1, 0])


@dataclass(frozen=True, slots=True)
class DensePanel:
    """`values` may be in either order."""

    values: Array

    def major_subset(self, indices: Integers) -> "DensePanel":
        return DensePanel(self.values[indices])

    def minor_subset(self, indices: Integers) -> "DensePanel":
        return DensePanel(self.values[:, indices])


@dataclass(frozen=True, slots=True)
class SparsePanel:
    """Compressed lines. `pointers` start at 0, and each line's uint32 `indices` rise strictly."""

    pointers: Integers
    indices: Array
    values: Array
    width: int

    @classmethod
    def of(cls, matrix: Any) -> "SparsePanel":
        """From a SciPy sparse array, whose repeated entries add up."""
        lines = matrix.tocsr()
        lines.sum_duplicates()
        return cls(lines.indptr.astype(np.int64), lines.indices.astype(np.uint32), lines.data, lines.shape[1])

    def major_subset(self, indices: Integers) -> "SparsePanel":
        return SparsePanel.of(self.to_scipy()[indices])

    def minor_subset(self, indices: Integers) -> "SparsePanel":
        return SparsePanel.of(self.to_scipy()[:, indices])

    def minor_where(self, mask: Array, numbers: Array) -> "SparsePanel":
        """`minor_subset` in a time that does not grow with the width. `numbers` are the running counts of `mask`."""
        places = np.flatnonzero(mask[self.indices])
        indices = numbers[self.indices[places]]
        indices -= 1
        return SparsePanel(np.searchsorted(places, self.pointers), indices, self.values[places], int(numbers[-1]))

    def to_scipy(self) -> Any:
        from scipy.sparse import csr_array

        return csr_array((self.values, self.indices, self.pointers), shape=(len(self.pointers) - 1, self.width))


@dataclass(frozen=True, slots=True)
class PackedPanel:
    """A row of `codes` is a variant, with four samples in each byte from the low bits up. Padding may be set."""

    codes: Bytes
    width: int

    def major_subset(self, indices: Integers) -> "PackedPanel":
        return PackedPanel(self.codes[indices], self.width)

    def minor_subset(self, indices: Integers) -> "PackedPanel":
        codes = np.zeros((len(self.codes), ceil_div(len(indices), 4)), np.uint8)
        for slot in range(4):
            own = indices[slot::4]
            codes[:, : len(own)] |= (self.codes[:, own // 4] >> (2 * (own % 4)).astype(np.uint8) & 3) << 2 * slot
        return PackedPanel(codes, len(indices))

    def unpacked(self, first: int, last: int) -> Array:
        """The codes of some variants, a byte each."""
        packed = self.codes[first:last, :, None]
        return (packed >> np.arange(0, 8, 2, dtype=np.uint8) & 3).reshape(len(packed), -1)[:, : self.width]


Panel = DensePanel | SparsePanel | PackedPanel


@dataclass(frozen=True, slots=True)
class PanelBlock:
    """Block number `index`, which runs from `start` to `stop` on the major axis."""

    index: int
    start: int
    stop: int
    panel: Panel

    @classmethod
    def at(cls, bounds: Integers, index: int, panel: Panel) -> "PanelBlock":
        return cls(index, int(bounds[index]), int(bounds[index + 1]), panel)


def sections(panel: Panel) -> tuple[Array, ...]:
    """The arrays that hold a panel's entries."""
    if isinstance(panel, SparsePanel):
        return panel.pointers, panel.indices, panel.values
    return (panel.values if isinstance(panel, DensePanel) else panel.codes,)


def sparse_size(lines: Any, entries: Any, itemsize: int) -> Any:
    """Bytes of sparse panels, each section padded to a multiple of 8."""
    return 8 * (lines + 1) + (4 * entries + 7) // 8 * 8 + (itemsize * entries + 7) // 8 * 8


def sparse_in(buffer: Bytes, lines: int, entries: int, dtype: np.dtype[Any], width: int) -> SparsePanel:
    """The panel whose sections lie end to end in `buffer`."""
    indices_at = 8 * (lines + 1)
    values_at = indices_at + (4 * entries + 7) // 8 * 8
    return SparsePanel(
        buffer[:indices_at].view(np.int64),
        buffer[indices_at : indices_at + 4 * entries].view(np.uint32),
        buffer[values_at : values_at + dtype.itemsize * entries].view(dtype),
        width,
    )


def copied_to(buffer: Bytes, panel: SparsePanel) -> SparsePanel:
    copy = sparse_in(buffer, len(panel.pointers) - 1, len(panel.indices), panel.values.dtype, panel.width)
    for target, section in zip(sections(copy), sections(panel), strict=True):
        target[:] = section
    return copy
