"""From a panel to its part of Z, the matrix with its features centred and scaled.

With B the rows less whatever is subtracted outright, Z = diag(weights) (B − correction offsetsᵀ) diag(factors).
Only sparse data has that rank-one term, which is how it stays sparse.
A feature that is to be scaled by an extreme deviation is first brought near 1 by a power of two of its own.
"""

import threading
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...core.arrays import Array, Floats
from ...core.compiled import compiled
from ...core.sizes import MIB
from ...kernels.forming import GramSum
from ...kernels.packed import GenotypeKernel
from ...kernels.panels import DenseKernel, SparseKernel
from ...matrix.matrix import Matrix
from ...matrix.panels import DensePanel, PackedPanel, Panel, PanelBlock, SparsePanel
from .alleles import AlleleFrequencies
from .moments import LARGE_MEAN, Moments, Statistics, safe_units, units_needed

# Statistics of features on the major axis are kept up to this size. The rest are taken again in each pass.
REMEMBERED_BYTES = 8 * MIB


@dataclass(frozen=True)
class Standardisation:
    """What is done to the entries. With `features_are_major`, the features lie on the major axis.

    `unit` is the power of two by which a view has multiplied the entries. Features on the major axis find their own
    `mean`, `remainder` and `deviation` in each panel, unless those are given. `large_means` is as in `Statistics`.
    `founders` are the samples that give allele frequencies.
    """

    features_are_major: bool
    centre: bool = False
    scale: bool = False
    unit: float = 1.0
    mean: Floats | None = None
    deviation: Floats | None = None
    large_means: Array | None = None
    founders: Array | None = None
    remainder: Floats | None = None


def inverse(deviation: Floats) -> Floats:
    """A feature without spread adds nothing to Z."""
    return np.divide(1.0, deviation, out=np.zeros_like(deviation), where=deviation > 0)


class PanelKernel(Protocol):
    """B, with vectors of the short side in the layout of its kernel, and those of the long side as (rows, count)."""

    def forward(self, x: Floats, count: int) -> Floats:
        """B x"""

    def backward(self, t: Floats, y: Floats) -> None:
        """y += Bᵀ t"""

    def add_gram(self, weights: Floats | None, gram: GramSum) -> None:
        """gram += Bᵀ diag(weights)² B"""


@dataclass(frozen=True)
class StandardisedPanel:
    """Rows `start` to `stop` of Z. One with `offsets` of its own serves only for products Z x.

    `stored` has the rows before they are centred and scaled.
    """

    start: int
    stop: int
    kernel: PanelKernel
    weights: Floats | None = None
    correction: Floats | None = None
    statistics: Statistics | None = None
    offsets: Floats | None = None
    stored: Panel | None = None


class Standardiser:
    """Safe to share between threads."""

    def __init__(self, matrix: Matrix, standardisation: Standardisation) -> None:
        self.matrix, self.standardisation = matrix, standardisation
        self.kind, self.bounds, self.minor_size = matrix.kind, matrix.bounds, matrix.minor_size
        self._features_are_major = standardisation.features_are_major
        self.factors = self.offsets = self._units = None
        self._mean = standardisation.mean
        if not self._features_are_major and standardisation.mean is not None and standardisation.deviation is not None:
            self._units, self._mean, self.factors = self._scaling(standardisation.mean, standardisation.deviation)
        if self.kind == "sparse" and self._features_are_major and standardisation.centre:
            self.offsets = np.ones(self.minor_size)
        elif self.kind == "sparse" and self._mean is not None:
            large = standardisation.large_means
            self.offsets = self._mean if large is None else np.where(large, 0.0, self._mean)
        if standardisation.founders is not None:
            self._alleles = AlleleFrequencies(standardisation.founders)
        self._remembered: dict[int, Statistics] = {}
        self._own = threading.local()

    def _scaling(self, mean: Floats, deviation: Floats) -> tuple[Floats | None, Floats, Floats | None]:
        """The features' own units if they need any, and in those units their means and what they are multiplied by."""
        if not self.standardisation.scale:
            return None, mean, None
        if (units := safe_units(deviation)) is None:
            return None, mean, inverse(deviation)
        return units, mean * units, inverse(deviation * units)

    def in_own_units(self, panel: Panel, units: Floats | None) -> Panel:
        """Each feature times its number in `units`."""
        if units is None:
            return panel
        if isinstance(panel, SparsePanel):
            return _multiplied(panel, units[self._features(panel)])
        return _multiplied(panel, units[:, None] if self._features_are_major else units)

    def _features(self, panel: SparsePanel) -> Array:
        """The feature of each entry."""
        if not self._features_are_major:
            return panel.indices
        return np.repeat(np.arange(len(panel.pointers) - 1, dtype="u4"), np.diff(panel.pointers))

    def add_moments(self, panel: Panel, moments: Moments) -> Moments:
        if isinstance(panel, SparsePanel):
            moments.add_sparse(self._features(panel), panel.values)
        elif isinstance(panel, DensePanel):
            moments.add_dense(panel.values.T if self._features_are_major else panel.values)
        return moments

    @np.errstate(all="ignore")
    def panel_statistics(self, index: int, panel: Panel) -> Statistics:
        """Those of a panel whose rows are the features."""
        standardisation, (start, stop) = self.standardisation, self.bounds[index : index + 2]
        if standardisation.mean is not None and standardisation.deviation is not None:
            return Statistics(standardisation.mean[start:stop], standardisation.deviation[start:stop], np.empty(0))
        if index in self._remembered:
            return self._remembered[index]
        if isinstance(panel, PackedPanel):
            statistics = self._alleles.statistics(panel)
        else:
            moments = self.add_moments(panel, Moments(stop - start))
            if (units := units_needed([moments])) is not None:
                moments = self.add_moments(self.in_own_units(panel, units), Moments(stop - start))
            statistics = Statistics.of([moments], self.minor_size, units)
        if 32 * stop <= REMEMBERED_BYTES:
            self._remembered[index] = statistics
        return statistics

    def part(self, block: PanelBlock) -> StandardisedPanel:
        """It is valid until the same thread asks for another."""
        standardisation, (start, stop) = self.standardisation, map(int, self.bounds[block.index : block.index + 2])
        panel = stored = self.matrix.panel(block).panel
        units, mean, large_means, weights, statistics = self._units, self._mean, standardisation.large_means, None, None
        if self._features_are_major and standardisation.centre:
            statistics = self.panel_statistics(block.index, panel)
            units, mean, weights = self._scaling(statistics.mean, statistics.deviation)
            large_means = statistics.large_means if standardisation.mean is None else None
        panel = self.in_own_units(panel, units)
        remainder = statistics.remainder if statistics else standardisation.remainder
        remainder = remainder if remainder is None or units is None else remainder * units
        if isinstance(panel, PackedPanel):
            assert mean is not None
            return StandardisedPanel(start, stop, GenotypeKernel(panel, mean), weights, None, statistics)
        if isinstance(panel, DensePanel):
            values = self._centred(panel.values, mean)
            if remainder is not None:
                values -= remainder[:, None] if self._features_are_major else remainder
            return StandardisedPanel(start, stop, DenseKernel(values), weights, None, statistics, None, stored)
        if mean is None:
            return StandardisedPanel(start, stop, SparseKernel(panel))
        # Means that are given are another matrix's, and say nothing of this one's zeros.
        marks = large_means
        if marks is None:
            marks = _mostly_near(self._features(panel), panel.values, mean, self._samples(panel))
        outright, offsets = np.zeros(1), None
        if marks.any():
            outright, ones = np.where(marks, mean, 0.0), np.ones(self._samples(panel))
            for part in (outright,) if remainder is None else (outright, remainder):
                panel = _less_outer(panel, *((part, ones) if self._features_are_major else (ones, part)))
            offsets = mean - outright if large_means is None and not self._features_are_major else None
        correction = mean - outright if self._features_are_major else np.ones(stop - start)
        return StandardisedPanel(start, stop, SparseKernel(panel), weights, correction, statistics, offsets, stored)

    def _samples(self, panel: SparsePanel) -> int:
        return self.minor_size if self._features_are_major else len(panel.pointers) - 1

    def _centred(self, values: Array, mean: Floats | None) -> Floats:
        if mean is None and values.dtype == np.float64:
            return values
        # Fresh memory would cost a page fault for every 512 entries.
        if not hasattr(self._own, "space"):
            self._own.space = np.empty(int(np.diff(self.bounds).max()) * self.minor_size)
        order = "F" if values.strides[0] < values.strides[1] else "C"
        out: Floats = self._own.space[: values.size].reshape(values.shape, order=order)
        out[:] = values
        if mean is not None:
            out -= mean[:, None] if self._features_are_major else mean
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
        if LARGE_MEAN * abs(values[entry] - own) < abs(own):
            near[features[entry]] += 1
    return near > samples // 2


def _less_outer(panel: SparsePanel, down: Floats, across: Floats) -> SparsePanel:
    from scipy.sparse import csr_array

    return SparsePanel.of(panel.to_scipy() - csr_array(down[:, None]) @ csr_array(across[None]))
