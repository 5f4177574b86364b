"""Matrices made of matrices. A view works on each block as it is used, so the blocks are kept as they are stored."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Array, Bytes, Floats, Integers
from ..core.errors import InputError
from .blocks import Kernel
from .bounds import SpectralBounds
from .labels import Labels
from .matrix import Matrix
from .panels import PanelBlock, SparsePanel
from .pedigree import Pedigree


@dataclass(frozen=True)
class Transpose:
    """The blocks stay as they are, and the axes change their parts. It does not conjugate."""

    keeps_zeros = keeps_symmetry = True

    def changes(self, matrix: Matrix) -> dict[str, Any]:
        if matrix.pedigree:
            raise InputError(f"{matrix.name} holds genotypes, whose samples are known; drop --transpose")
        _require_panels(matrix, self)
        return {
            "shape": matrix.shape[::-1],
            "major_axis": 1 - matrix.major_axis,
            "read_labels": lambda axis, folder: matrix.read_labels(1 - axis, folder),
        }


@dataclass(frozen=True, eq=False)
class Select:
    """The rows or columns that `mask` marks, in their own order. A block with none of them is never read."""

    axis: int
    mask: Array

    keeps_zeros, keeps_symmetry = True, False

    def changes(self, matrix: Matrix) -> dict[str, Any]:
        _require_panels(matrix, self)
        mask, is_major, shape = self.mask, self.axis == matrix.major_axis, list(matrix.shape)
        shape[self.axis], bounds = int(np.count_nonzero(mask)), matrix.bounds
        if is_major:
            counts = [np.count_nonzero(mask[start:stop]) for start, stop in itertools.pairwise(bounds.tolist())]
            bounds = np.append(0, np.cumsum(counts))
        kept = functools.cache(lambda: np.flatnonzero(mask))
        numbers = functools.cache(lambda: np.cumsum(mask, dtype=np.uint32))

        def panel(stored: PanelBlock) -> PanelBlock:
            block = matrix.panel(stored)
            if not is_major and isinstance(block.panel, SparsePanel):
                return dataclasses.replace(block, panel=block.panel.minor_where(mask, numbers()))
            if not is_major:
                return dataclasses.replace(block, panel=block.panel.minor_subset(kept()))
            own = np.flatnonzero(mask[block.start : block.stop])
            is_whole = len(own) == block.stop - block.start
            return PanelBlock.at(bounds, block.index, block.panel if is_whole else block.panel.major_subset(own))

        def read_labels(axis: int, folder: Path | None) -> Labels | None:
            labels = matrix.read_labels(axis, folder)
            return labels.where(mask) if labels and axis == self.axis else labels

        def trace(major: int, minor: int) -> tuple[Matrix, int, int]:
            return matrix.stored_entry(*((int(kept()[major]), minor) if is_major else (major, int(kept()[minor]))))

        return {
            "shape": tuple(shape),
            "own_bounds": bounds,
            "panel": panel,
            "trace": trace,
            "read_labels": read_labels,
            "read_pedigree": lambda: matrix.pedigree and matrix.pedigree.where(self.axis, mask),
            # The mask and its indices; and a subset of a panel, with the copy that SciPy makes on the way.
            "held_bytes": matrix.held_bytes + 9 * len(mask),
            "thread_bytes": matrix.thread_bytes + 2 * int(matrix.blocks.sizes(True).max()),
        }


@dataclass(frozen=True)
class Map:
    """`function` of each stored entry, in float64. It takes an array, and must leave it as it is.

    `bounds` derives the spectral bounds from those of the entries themselves. `kernel` multiplies by a Hermitian
    matrix's piece and maps it on the way, with no copy. It must take the quantised copy's pieces too, which then stay.
    """

    function: Callable[[Array], Floats]
    bounds: Callable[[SpectralBounds], SpectralBounds] | None = None
    kernel: Kernel | None = None

    keeps_symmetry = True

    @property
    def keeps_zeros(self) -> bool:
        with np.errstate(all="ignore"):
            return bool(self.function(np.zeros(1))[0] == 0)

    def changes(self, matrix: Matrix) -> dict[str, Any]:
        if matrix.kind == "genotypes":
            raise InputError(f"{matrix.name} holds packed genotypes, whose entries cannot be mapped")

        def panel(stored: PanelBlock) -> PanelBlock:
            block: Any = matrix.panel(stored)
            values = self.function(block.panel.values)
            return dataclasses.replace(block, panel=dataclasses.replace(block.panel, values=values))

        # A mapped copy of a block, unless the kernel needs none.
        copy = 8 * int(matrix.blocks.sizes(True).max()) // matrix.dtype.itemsize
        is_fused = self.kernel is not None and not matrix.in_panels and not matrix.views
        changes = {"dtype": np.dtype(np.float64), "panel": panel}
        changes |= {"thread_bytes": matrix.thread_bytes + copy * (not is_fused)}
        if self.bounds and matrix.spectral_bounds:
            changes["spectral_bounds"] = self.bounds(matrix.spectral_bounds)
        return changes | ({"quantised": matrix.quantised, "levels": matrix.levels} if is_fused else {})


@dataclass(frozen=True)
class Concat:
    """A matrix with `others` after it on the axis along which they are all cut, each read where it lies."""

    others: Sequence[Matrix]

    keeps_zeros, keeps_symmetry = True, False

    def changes(self, matrix: Matrix) -> dict[str, Any]:
        parts, axis = [matrix, *self.others], matrix.major_axis
        for part in parts:
            _require_panels(part, self)
            _require_fit(matrix, part)
        blocks = _JoinedBlocks(parts)
        starts = np.cumsum([0, *(part.major_size for part in parts)])
        bounds = np.concatenate([[0], *(part.bounds[1:] + start for part, start in zip(parts, starts, strict=False))])

        def panel(stored: PanelBlock) -> PanelBlock:
            part, index = blocks.owner(stored.index)
            own = part.panel(PanelBlock.at(part.blocks.bounds, index, stored.panel))
            return PanelBlock.at(bounds, stored.index, own.panel)

        def read_labels(along: int, folder: Path | None) -> Labels | None:
            if along != axis:
                return matrix.read_labels(along, folder)
            labels = [part.read_labels(axis, folder) for part in parts]
            return Labels.joined([own for own in labels if own]) if all(labels) else None

        def trace(major: int, minor: int) -> tuple[Matrix, int, int]:
            number = int(np.searchsorted(starts, major, side="right")) - 1
            return parts[number].stored_entry(major - int(starts[number]), minor)

        identities = [part.identity for part in parts]
        return {
            "name": f"{matrix.name} and {len(self.others)} more",
            "shape": (int(starts[-1]), matrix.minor_size)[:: -1 if axis else 1],
            "dtype": np.result_type(*(part.dtype for part in parts)),
            "blocks": blocks,
            "entries": sum(part.entries for part in parts),
            "own_bounds": bounds,
            "panel": panel,
            "trace": trace,
            "read_labels": read_labels,
            "read_pedigree": lambda: matrix.pedigree and Pedigree.joined([p.pedigree for p in parts if p.pedigree]),
            "identity": " ".join(map(str, identities)) if all(identities) else None,
            "held_bytes": sum(part.held_bytes for part in parts),
            "label_bytes": sum(part.label_bytes for part in parts),
            "thread_bytes": max(part.thread_bytes for part in parts),
            # No one store holds it, and so it is its own base.
            "path": None,
            "base": None,
            "views": (),
        }


class _JoinedBlocks:
    def __init__(self, parts: Sequence[Matrix]) -> None:
        self._parts, readers = parts, [part.blocks for part in parts]
        self._firsts = np.cumsum([0, *(len(reader.bounds) - 1 for reader in readers)])
        self.bounds = np.append(0, np.cumsum(np.concatenate([np.diff(reader.bounds) for reader in readers])))
        self.scratch = max(reader.scratch for reader in readers)

    def owner(self, index: int) -> tuple[Matrix, int]:
        number = int(np.searchsorted(self._firsts, index, side="right")) - 1
        return self._parts[number], index - int(self._firsts[number])

    def sizes(self, whole: bool) -> Integers:
        return np.concatenate([part.blocks.sizes(whole) for part in self._parts])

    def footprints(self, whole: bool) -> Integers:
        return np.concatenate([part.blocks.footprints(whole) for part in self._parts])

    def read(self, index: int, whole: bool, buffer: Bytes) -> PanelBlock:
        part, own = self.owner(index)
        return PanelBlock.at(self.bounds, index, part.blocks.read(own, whole, buffer).panel)


def _require_panels(matrix: Matrix, view: object) -> None:
    if not matrix.in_panels:
        raise InputError(f"{matrix.name} is read as a triangle, and {type(view).__name__} needs its whole rows")


def _require_fit(first: Matrix, part: Matrix) -> None:
    for what, name in (("kind", "kind"), ("major_axis", "the axis of its blocks"), ("minor_size", "its other side")):
        if (ours := getattr(first, what)) != (theirs := getattr(part, what)):
            raise InputError(f"{part.name} differs from {first.name} in {name}: {theirs}, not {ours}")
