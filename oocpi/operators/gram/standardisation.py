"""From a panel as it is stored to its part of Z, the matrix with its features chosen, centred and scaled.

With B the lines less whatever is subtracted outright, Z = diag(weights) (B − lifts offsetsᵀ) diag(factors).
Only sparse data has lifts and offsets, which is how it stays sparse.
A feature that is to be scaled by an extreme deviation is first brought near 1 by a power of two of its own.
"""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...core.arrays import Array, Floats, Integers
from ...core.compiled import compiled
from ...core.sizes import MIB
from ...kernels.forming import GramSum
from ...kernels.packed import GenotypeKernel, count_dosages, sample_mask
from ...kernels.panels import DenseKernel, SparseKernel
from ...matrix.panels import DensePanel, PackedPanel, Panel, PanelBlock, SparsePanel
from .moments import Moments, combined, safe_units, units_needed

# A mean this many deviations from zero would cancel digits if it were taken off after the product. Such a feature
# has fewer than 1% zeros, so centring it outright costs next to nothing.
_HEAVY = 10
# The last digit of a mean of this many deviations would show in small components, so it is taken off in two steps.
REMOTE = 1e3
# Statistics of lines are kept up to this size. The rest are taken again in each pass.
REMEMBERED_BYTES = 8 * MIB


@dataclass(frozen=True)
class Standardisation:
    """What is done to the entries. The features are the lines if `along`, and otherwise the places in a line.

    `kept` is a mask over the features. Entries are multiplied by `unit`, a power of two, before anything else.
    `mean`, `remainder`, `deviation` and `heavy` are those of the kept features; lines without them find their own.
    `founders` are the samples that give allele frequencies.
    """

    along: bool
    centre: bool = False
    scale: bool = False
    kept: Array | None = None
    unit: float = 1.0
    mean: Floats | None = None
    deviation: Floats | None = None
    heavy: Array | None = None
    founders: Array | None = None
    remainder: Floats | None = None


class Statistics(NamedTuple):
    """For some features. Each one's part of ‖Z‖² is (n − 1)·`spread`², before it is scaled.

    `remainder` is what the mean lacks of the exact one, if that matters for any feature.
    """

    mean: Floats
    deviation: Floats
    spread: Floats
    remainder: Floats | None = None

    @classmethod
    def of(cls, parts: list[Moments], samples: int, units: Floats | None = None) -> "Statistics":
        """The moments are those of the features times their `units`."""
        mean, remainder, squares = combined(parts, samples)
        deviation = np.sqrt(squares / max(samples - 1, 1))
        if units is not None:
            mean, remainder, deviation = mean / units, remainder / units, deviation / units
        remainder[np.abs(mean) / REMOTE <= deviation] = 0
        return cls(mean, deviation, deviation, remainder if remainder.any() else None)

    @property
    def heavy(self) -> Array:
        return np.abs(self.mean) / _HEAVY > self.deviation


def inverse(deviation: Floats) -> Floats:
    """A feature without spread adds nothing to Z."""
    return np.divide(1.0, deviation, out=np.zeros_like(deviation), where=deviation > 0)


class PanelKernel(Protocol):
    """B, with vectors of the short side in the layout of its kernel, and those of the long side as (lines, count)."""

    def forward(self, x: Floats, count: int) -> Floats:
        """B x"""

    def backward(self, t: Floats, y: Floats) -> None:
        """y += Bᵀ t"""

    def add_gram(self, weights: Floats | None, gram: GramSum) -> None:
        """gram += Bᵀ diag(weights)² B"""


@dataclass(frozen=True)
class StandardisedPanel:
    """Lines `start` to `stop` of Z. One with `offsets` of its own serves only for products Z x.

    `stored` has the lines before they are centred and scaled.
    """

    start: int
    stop: int
    lines: PanelKernel
    weights: Floats | None = None
    correction: Floats | None = None
    statistics: Statistics | None = None
    offsets: Floats | None = None
    stored: Panel | None = None


class Standardiser:
    """`bounds` and `width` count only the kept features. Safe to share between threads."""

    def __init__(self, standardisation: Standardisation, kind: str, bounds: Integers, width: int) -> None:
        self.standardisation, self.kind, self.bounds, self.width = standardisation, kind, bounds, width
        kept = standardisation.kept
        self._places = None if kept is None or standardisation.along else np.flatnonzero(kept)
        if self._places is not None:
            self.width = len(self._places)
        elif kept is not None:
            self.bounds = np.append(0, np.cumsum(np.add.reduceat(kept, bounds[:-1], dtype=np.int64)))
        self.factors = self.offsets = self._units = None
        self._mean = standardisation.mean
        if not standardisation.along and standardisation.mean is not None and standardisation.deviation is not None:
            self._units, self._mean, self.factors = self._scaling(standardisation.mean, standardisation.deviation)
        if kind == "sparse" and standardisation.along and standardisation.centre:
            self.offsets = np.ones(width)
        elif kind == "sparse" and self._mean is not None:
            self.offsets = (
                self._mean if standardisation.heavy is None else np.where(standardisation.heavy, 0.0, self._mean)
            )
        if standardisation.founders is not None:
            self._masks = [sample_mask(mask) for mask in (standardisation.founders, np.ones(width, bool))]
        self._remembered: dict[int, Statistics] = {}
        self._own = threading.local()

    def _scaling(self, mean: Floats, deviation: Floats) -> tuple[Floats | None, Floats, Floats | None]:
        """The features' own units if they need any, and in those units their means and what they are multiplied by."""
        if not self.standardisation.scale:
            return None, mean, None
        if (units := safe_units(deviation)) is None:
            return None, mean, inverse(deviation)
        return units, mean * units, inverse(deviation * units)

    def chosen(self, block: PanelBlock) -> tuple[Array | range, Array | range]:
        """The stored numbers of a block's kept lines, and of the kept places in each."""
        kept = self.standardisation.kept
        if kept is not None and self.standardisation.along:
            return block.start + np.flatnonzero(kept[block.start : block.stop]), range(self.width)
        return range(block.start, block.stop), range(self.width) if self._places is None else self._places

    def select(self, block: PanelBlock) -> Panel:
        panel, (lines, places) = block.panel, self.chosen(block)
        index: Any = None
        if len(lines) < block.stop - block.start:
            index = np.asarray(lines) - block.start
        elif self._places is not None:
            index = (slice(None), places)
        if index is None:
            return panel
        if isinstance(panel, SparsePanel):
            return SparsePanel.of(panel.to_scipy()[index])
        if isinstance(panel, PackedPanel):
            return PackedPanel(panel.codes[index], panel.width)
        return DensePanel(panel.values[index])

    def in_units(self, panel: Panel) -> Panel:
        return panel if self.standardisation.unit == 1 else _multiplied(panel, self.standardisation.unit)

    def in_own_units(self, panel: Panel, units: Floats | None) -> Panel:
        """Each feature times its number in `units`."""
        if units is None:
            return panel
        if isinstance(panel, SparsePanel):
            return _multiplied(panel, units[self._features(panel)])
        return _multiplied(panel, units[:, None] if self.standardisation.along else units)

    def _features(self, panel: SparsePanel) -> Array:
        """The feature of each entry."""
        if not self.standardisation.along:
            return panel.indices
        return np.repeat(np.arange(len(panel.pointers) - 1, dtype="u4"), np.diff(panel.pointers))

    def add_moments(self, panel: Panel, moments: Moments) -> Moments:
        if isinstance(panel, SparsePanel):
            moments.add_sparse(self._features(panel), panel.values)
        elif isinstance(panel, DensePanel):
            moments.add_dense(panel.values.T if self.standardisation.along else panel.values)
        return moments

    @np.errstate(all="ignore")
    def line_statistics(self, index: int, panel: Panel) -> Statistics:
        """Those of a selected panel whose lines are the features."""
        standardisation, (start, stop) = self.standardisation, self.bounds[index : index + 2]
        if standardisation.mean is not None and standardisation.deviation is not None:
            return Statistics(standardisation.mean[start:stop], standardisation.deviation[start:stop], np.empty(0))
        if index in self._remembered:
            return self._remembered[index]
        if isinstance(panel, PackedPanel):
            statistics = self._allele_statistics(panel)
        else:
            moments = self.add_moments(panel, Moments(stop - start))
            if (units := units_needed([moments])) is not None:
                moments = self.add_moments(self.in_own_units(panel, units), Moments(stop - start))
            statistics = Statistics.of([moments], self.width, units)
        if 32 * stop <= REMEMBERED_BYTES:
            self._remembered[index] = statistics
        return statistics

    def _allele_statistics(self, panel: PackedPanel) -> Statistics:
        """The mean is 2p and the deviation √(2p(1 − p)), as Hardy and Weinberg would have it."""
        founders = everyone = count_dosages(panel, self._masks[0])
        if not np.array_equal(self._masks[0], self._masks[1]):
            everyone = count_dosages(panel, self._masks[1])
        copies, called = np.arange(3.0), founders.sum(axis=1)
        # Where no founder has a call, PLINK takes p to be a half.
        mean = np.divide(founders @ copies, called, out=np.ones(len(called)), where=called > 0)
        squares = (everyone * (copies - mean[:, None]) ** 2).sum(axis=1)
        return Statistics(mean, np.sqrt(mean * (1 - mean / 2)), np.sqrt(squares / max(self.width - 1, 1)))

    def part(self, block: PanelBlock) -> StandardisedPanel:
        """It is valid until the same thread asks for another."""
        standardisation, (start, stop) = self.standardisation, map(int, self.bounds[block.index : block.index + 2])
        panel = stored = self.in_units(self.select(block))
        units, mean, heavy, weights, statistics = self._units, self._mean, standardisation.heavy, None, None
        if standardisation.along and standardisation.centre:
            statistics = self.line_statistics(block.index, panel)
            units, mean, weights = self._scaling(statistics.mean, statistics.deviation)
            heavy = statistics.heavy if standardisation.mean is None else None
        panel = self.in_own_units(panel, units)
        remainder = statistics.remainder if statistics else standardisation.remainder
        remainder = remainder if remainder is None or units is None else remainder * units
        if isinstance(panel, PackedPanel):
            assert mean is not None
            return StandardisedPanel(start, stop, GenotypeKernel(panel, mean), weights, None, statistics)
        if isinstance(panel, DensePanel):
            values = self._centred(panel.values, mean)
            if remainder is not None:
                values -= remainder[:, None] if standardisation.along else remainder
            return StandardisedPanel(start, stop, DenseKernel(values), weights, None, statistics, None, stored)
        if mean is None:
            return StandardisedPanel(start, stop, SparseKernel(panel))
        # Means that are given are another matrix's, and say nothing of this one's zeros.
        marks = (
            _mostly_near(self._features(panel), panel.values, mean, self._samples(panel)) if heavy is None else heavy
        )
        outright, offsets = np.zeros(1), None
        if marks.any():
            outright, ones = np.where(marks, mean, 0.0), np.ones(self._samples(panel))
            for part in (outright,) if remainder is None else (outright, remainder):
                panel = _less_outer(panel, *((part, ones) if standardisation.along else (ones, part)))
            offsets = mean - outright if heavy is None and not standardisation.along else None
        correction = mean - outright if standardisation.along else np.ones(stop - start)
        return StandardisedPanel(start, stop, SparseKernel(panel), weights, correction, statistics, offsets, stored)

    def _samples(self, panel: SparsePanel) -> int:
        return self.width if self.standardisation.along else len(panel.pointers) - 1

    def _centred(self, values: Array, mean: Floats | None) -> Floats:
        if mean is None and values.dtype == np.float64:
            return values
        # Fresh memory would cost a page fault for every 512 entries.
        if not hasattr(self._own, "space"):
            self._own.space = np.empty(int(np.diff(self.bounds).max()) * self.width)
        order = "F" if values.strides[0] < values.strides[1] else "C"
        out: Floats = self._own.space[: values.size].reshape(values.shape, order=order)
        out[:] = values
        if mean is not None:
            out -= mean[:, None] if self.standardisation.along else mean
        return out


def _multiplied(panel: Panel, factors: Floats | float) -> Panel:
    if isinstance(panel, PackedPanel):
        return panel
    values = np.multiply(panel.values, factors, dtype=np.float64)
    if isinstance(panel, DensePanel):
        return DensePanel(values)
    return SparsePanel(panel.pointers, panel.indices, values, panel.width)


@compiled
def _mostly_near(features: Array, values: Array, mean: Floats, samples: int) -> Array:
    """Marks the features in which most samples would lose digits to the mean. Centring those at most doubles them."""
    near = np.zeros(len(mean), np.uint32)
    for entry in range(len(values)):
        own = mean[features[entry]]
        if _HEAVY * abs(values[entry] - own) < abs(own):
            near[features[entry]] += 1
    return near > samples // 2


def _less_outer(panel: SparsePanel, down: Floats, across: Floats) -> SparsePanel:
    from scipy.sparse import csr_array

    return SparsePanel.of(panel.to_scipy() - csr_array(down[:, None]) @ csr_array(across[None]))
