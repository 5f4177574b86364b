"""The survey of a data matrix: check it, and learn its means, deviations and size."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..core.errors import InputError
from ..matrix.bounds import SpectralBounds
from ..matrix.matrix import Matrix
from ..matrix.panels import DensePanel, PackedPanel, PanelBlock
from ..matrix.views import Map
from ..operators.cache import BlockCache
from ..operators.gram.moments import Moments, Statistics, units_needed
from ..operators.gram.standardisation import Standardisation, Standardiser
from ..operators.threads import WorkerThreads
from .identity import entry_hash

# The solver squares the entries of ZᵀZ, so entries beyond 2 to this power, up or down, are brought near 1.
_EXTREME = 60
# No entry may be taken beyond 2 to the first power, nor the largest deviation left below 2 to the second.
_HIGHEST, _LOWEST = 1020, -200


@dataclass(frozen=True)
class DataSurvey:
    """`total` is ‖Z‖², over all entries. `mean_norm` is the norm of the means that are taken off after each product.

    `unscalable` counts the variants that vary, but not among the founders. Only a square matrix is checked to
    see whether it `is_nonnegative`.
    """

    standardiser: Standardiser
    total: float
    mean_norm: float
    identity: str
    unscalable: int
    is_nonnegative: bool = False

    @property
    def spectral_bounds(self) -> SpectralBounds:
        """Those of ZᵀZ and ZZᵀ, which have no negative eigenvalue and none above their trace."""
        # The solver takes the largest entry for the level of rounding, which means taken off late would raise.
        largest = max(
            self.total / self.standardiser.minor_size, self.mean_norm * min(self.mean_norm, math.sqrt(self.total))
        )
        return SpectralBounds(False, largest, 0.0, self.total * (1 + 1e-6))


def survey(
    matrix: Matrix, standardisation: Standardisation, cache: BlockCache, threads: WorkerThreads, identify: bool
) -> DataSurvey:
    """With `identify`, it also takes a checksum, by which a checkpoint knows the matrix."""
    standardiser = Standardiser(matrix, standardisation)
    blocks = np.flatnonzero(np.diff(standardiser.bounds))
    peaks, deviations, totals, mean_squares, unscalable = np.zeros((5, len(standardiser.bounds)))
    sums, are_nonnegative = np.zeros(len(peaks), np.uint64), np.zeros(len(peaks), bool)
    across = standardisation.centre and not standardisation.features_are_major
    moments = [Moments(standardiser.minor_size if across else 0) for _ in range(threads.count)]
    units: Floats | None = None

    def measure(index: int, statistics: Statistics, samples: int) -> None:
        mean, deviation, spread, _ = statistics
        late = np.where(statistics.large_means, 0, mean) if matrix.kind == "sparse" else np.zeros(1)
        unscalable[index] = np.count_nonzero(spread[deviation == 0])
        if standardisation.scale:
            divisors = np.where(deviation > 0, deviation, np.inf)
            spread, late = spread / divisors, late / divisors
        deviations[index] = deviation.max()
        totals[index], mean_squares[index] = (samples - 1) * (spread @ spread), samples * (late @ late)

    @np.errstate(all="ignore")
    def work(thread: int, stored: PanelBlock) -> None:
        block = matrix.panel(stored)
        index, panel, peaks[block.index] = block.index, block.panel, matrix.largest_entry(block)
        if identify and not matrix.identity:
            sums[index] = entry_hash(panel, block.start)
        if across:
            standardiser.add_moments(standardiser.in_own_units(panel, units), moments[thread])
        elif isinstance(panel, PackedPanel) or standardisation.centre:
            measure(index, standardiser.panel_statistics(index, panel), matrix.minor_size)
        else:
            values = panel.values if isinstance(panel, DensePanel) else panel.values[None]
            totals[index] = np.einsum("ij,ij->", values, values, dtype=np.float64)
            are_nonnegative[index] = matrix.shape[0] == matrix.shape[1] and values.min(initial=0) >= 0

    threads.run(cache, blocks, False, work)
    if across:
        if (units := units_needed(moments)) is not None:
            for part in moments:
                part.sums[:] = 0
            threads.run(cache, blocks, False, work)
        with np.errstate(all="ignore"):
            statistics = Statistics.of(moments, matrix.major_size, units)
            measure(0, statistics, matrix.major_size)
    if np.isinf(deviations.max()):
        raise InputError(f"{matrix.name} has a deviation beyond the range of a 64-bit float; scale it down")
    identity = matrix.identity or f"{int(sums.sum()):016x}"
    is_as_stored = standardisation.unit == 1 and not standardisation.scale
    if is_as_stored and (unit := _unit(matrix, peaks.max(), deviations.max())) != 1:
        scaled = matrix.viewed(Map(functools.partial(np.multiply, unit, dtype=np.float64)))
        found = survey(scaled, dataclasses.replace(standardisation, unit=unit), cache, threads, identify=False)
        return dataclasses.replace(found, identity=identity)
    if across:
        mean, deviation, _, remainder = statistics
        standardisation = dataclasses.replace(
            standardisation, mean=mean, deviation=deviation, large_means=statistics.large_means, remainder=remainder
        )
        standardiser = Standardiser(matrix, standardisation)
    sizes = float(totals.sum()), math.sqrt(mean_squares.sum())
    return DataSurvey(standardiser, *sizes, identity, int(unscalable.sum()), bool(are_nonnegative[blocks].all()))


def _unit(matrix: Matrix, peak: float, deviation: float) -> float:
    """The power of two that brings Z near 1, given the largest entry and, if it is centred, the largest deviation."""
    top, spread = math.frexp(peak)[1], math.frexp(deviation)[1]
    exponent = top if abs(top) > _EXTREME else 0
    if deviation and spread - exponent < -_EXTREME:
        # The largest entries are constant, and centring leaves nothing of them.
        exponent = max(spread, top - _HIGHEST)
        if spread - exponent < _LOWEST:
            raise InputError(
                f"{matrix.name} has a constant feature of {peak:.3g} beside others that vary by only {deviation:.3g}, "
                "which is beyond the range of a 64-bit float; leave it out with --features, or pass --scale"
            )
    return math.ldexp(1.0, min(-exponent, 1022))
