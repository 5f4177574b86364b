"""The first look at a data matrix: check it, and learn its means, deviations and size."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ...loaders.general.data import Data
from ...operators.cache import BlockCache
from ...operators.gram.moments import Moments
from ...operators.gram.standard import Standard, Standardiser, Statistics, inverse
from ...operators.lanes import Lanes
from ...storage.blocks import Block
from ...storage.general.panels import DensePanel, PackedPanel, PanelBlock
from ...storage.manifest import Facts
from .identity import entry_hash

# The solver squares the entries of ZᵀZ, so entries beyond 2 to this power, up or down, are brought near 1.
_EXTREME = 60


@dataclass(frozen=True)
class Survey:
    """`total` is ‖Z‖², over all entries. `hidden` is the norm of the means that are taken off after each product."""

    standardiser: Standardiser
    total: float
    hidden: float
    identity: str

    @property
    def facts(self) -> Facts:
        """Those of ZᵀZ and ZZᵀ, which have no negative eigenvalue and none above their trace."""
        # The solver takes the largest entry for the level of rounding, which means taken off late would raise.
        largest = max(self.total / self.standardiser.width, self.hidden * min(self.hidden, math.sqrt(self.total)))
        return Facts(False, largest, 0.0, self.total * (1 + 1e-6))


def survey(data: Data, standard: Standard, cache: BlockCache, lanes: Lanes, identify: bool) -> Survey:
    """With `identify`, it also takes a checksum, by which a checkpoint knows the matrix."""
    standardiser = Standardiser(standard, data.kind, data.reader.bounds, data.width)
    blocks = np.flatnonzero(np.diff(standardiser.bounds))
    peaks, totals, hidden = np.zeros((3, len(standardiser.bounds)))
    sums = np.zeros(len(peaks), np.uint64)
    across = standard.centre and not standard.along
    moments = [Moments(standardiser.width if across else 0) for _ in range(lanes.count)]

    def measure(statistics: Statistics, samples: int) -> tuple[float, float]:
        weights = inverse(statistics.deviation) if standard.scale else 1.0
        late = np.where(statistics.heavy, 0, statistics.mean * weights) if data.kind == "sparse" else np.zeros(0)
        return float((statistics.squares * weights * weights).sum()), samples * float(late @ late)

    @np.errstate(all="ignore")
    def work(lane: int, block: Block) -> None:
        assert isinstance(block, PanelBlock)
        index, panel = block.index, standardiser.select(block)
        peaks[index] = data.largest_entry(panel, *standardiser.chosen(block))
        if identify and not data.identity:
            sums[index] = entry_hash(panel, int(standardiser.bounds[index]))
        panel = standardiser.in_units(panel)
        if isinstance(panel, PackedPanel) or (standard.centre and standard.along):
            totals[index], hidden[index] = measure(standardiser.line_statistics(index, panel), data.width)
        elif not across:
            values = panel.values if isinstance(panel, DensePanel) else panel.values[None]
            totals[index] = np.einsum("ij,ij->", values, values, dtype=np.float64)
        elif isinstance(panel, DensePanel):
            moments[lane].add_dense(panel.values)
        else:
            moments[lane].add_sparse(panel.indices, panel.values)

    lanes.run(cache, blocks, False, work)
    exponent = math.frexp(peaks.max())[1]
    if standard.unit == 1 and abs(exponent) > _EXTREME:
        unit = math.ldexp(1.0, min(-exponent, 1022))
        return survey(data, dataclasses.replace(standard, unit=unit), cache, lanes, identify)
    if across:
        statistics = Statistics.of(moments, data.lines)
        totals[0], hidden[0] = measure(statistics, data.lines)
        mean, deviation, _ = statistics
        standard = dataclasses.replace(standard, mean=mean, deviation=deviation, heavy=statistics.heavy)
        standardiser = Standardiser(standard, data.kind, data.reader.bounds, data.width)
    identity = data.identity or f"{int(sums.sum()):016x}"
    return Survey(standardiser, float(totals.sum()), math.sqrt(hidden.sum()), identity)
