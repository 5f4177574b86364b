"""A data matrix that is read in panels: what it declares to the planner, and its products."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Integers, bytes_of
from ..core.sizes import MIB
from ..kernels.packed import fastest_kernels
from ..matrix.blocks import BlockSizes
from ..matrix.bounds import SpectralBounds
from ..matrix.matrix import Matrix
from ..matrix.panels import PanelBlock
from ..operators.cache import BlockCache
from ..operators.gram.opened import OpenDataSource
from ..operators.gram.products import PanelProducts
from ..operators.gram.sides import nominal_bounds
from ..operators.gram.standardisation import REMEMBERED_BYTES, Standardisation, Standardiser
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.protocols import Costs, Workload
from .gram_survey import survey
from .protocol import Dimensions
from .stores import open_threads

# What is known of a Gram matrix before its data has been seen.
GRAM_BOUNDS = SpectralBounds(False, 1.0, 0.0, math.inf)
# Nominal seconds for an entry on two cores: once in a pass, and for each vector. Kernels on genotypes give their own.
_EACH_PASS = {"dense": 6e-10, "sparse": 1.2e-9, "genotypes": 1.5e-11}
_EACH_VECTOR = {"dense": 4e-11, "sparse": 2e-10}
# Nominal seconds for a pair of entries in a row of a dense or a sparse panel, and for the minor size cubed in LAPACK.
_DENSE_PAIR, _SPARSE_PAIR, _TRIDIAGONAL = 2e-11, 3e-10, 5e-11
# Nominal seconds to unpack a genotype, and for a step's work on one entry of one pair.
_UNPACKING, _BASIS_ENTRY = 2e-9, 2e-8
# Genotypes as they are unpacked for a formed Gram matrix.
_UNPACKED_BYTES = 6 * MIB
# Python's own time for a block, and the passes that a search takes on a usual spectrum.
_BLOCK_SECONDS, _USUAL_PASSES = 1e-4, 25


@dataclass(frozen=True)
class _Resized:
    """A matrix's blocks, with the `bounds` of the operator that the solver sees."""

    blocks: BlockSizes
    bounds: Integers

    @property
    def scratch(self) -> int:
        return self.blocks.scratch

    def sizes(self, whole: bool) -> Integers:
        return self.blocks.sizes(whole)

    def footprints(self, whole: bool) -> Integers:
        return self.blocks.footprints(whole)


class PanelDataSource:
    """With `identify`, the matrix must be told from every other. `held` is what the job keeps beside it."""

    def __init__(
        self,
        matrix: Matrix,
        standardisation: Standardisation,
        identify: bool = False,
        held: int = 0,
        warn: Callable[[str], None] = lambda text: None,
    ) -> None:
        self.matrix, self._identify, self._held, self._warn = matrix, identify, held, warn
        self.standardiser, height = Standardiser(matrix, standardisation), int(np.diff(matrix.bounds).max())
        self.dimensions = Dimensions(
            matrix.kind, matrix.major_size, matrix.minor_size, height, is_centred=standardisation.centre
        )

    def workload(self, on_long_side: bool) -> Workload:
        matrix, standardisation, minor = self.matrix, self.standardiser.standardisation, self.dimensions.minor_size
        blocks = len(matrix.blocks.bounds) - 1
        bounds = self.standardiser.bounds if on_long_side else nominal_bounds(minor, blocks)
        panel, height = int(matrix.blocks.sizes(True).max()), int(np.diff(matrix.blocks.bounds).max())
        # A dense panel in float64, perhaps twice; a sparse one as SciPy centres it; the last few variants, padded.
        working = {
            "dense": bytes_of(2 * height * minor),
            "sparse": 5 * panel,
            "genotypes": bytes_of(minor) + _UNPACKED_BYTES,
        }
        per_thread = working[matrix.kind] + matrix.thread_bytes + 256 * height
        tables = matrix.held_bytes + self._held + 1024 * blocks
        if standardisation.centre and standardisation.features_are_major:
            tables += min(32 * matrix.stored.major_size, REMEMBERED_BYTES) + 24 * minor
        elif standardisation.centre and standardisation.mean is None:
            # The moments of each thread, and the statistics that they are combined into.
            tables, per_thread = tables + 112 * minor, per_thread + (184 if matrix.kind == "dense" else 56) * minor
        elif standardisation.centre and matrix.kind == "sparse":
            # The means that are taken off a panel outright, and the rest.
            per_thread += 24 * minor
        resized = _Resized(matrix.blocks, bounds)
        return Workload(resized, GRAM_BOUNDS, tables, per_thread=per_thread, costs=self._costs())

    def _costs(self) -> Costs:
        matrix = self.matrix
        each_pass = _EACH_PASS[matrix.kind] * matrix.entries + _BLOCK_SECONDS * (len(matrix.blocks.bounds) - 1)
        if matrix.kind != "genotypes":
            return Costs(_EACH_VECTOR[matrix.kind] * matrix.entries, each_pass)
        kernels = fastest_kernels()
        return Costs(kernels.call_seconds / kernels.together * matrix.entries, each_pass, kernels.together)

    def is_better_formed(self, count: int) -> bool:
        matrix, minor, costs = self.matrix.stored, self.dimensions.minor_size, self._costs()
        if matrix.kind == "sparse":
            # Rows differ in length, which about doubles the pairs.
            row_entries = matrix.entries / matrix.major_size * minor / matrix.minor_size
            forming = _SPARSE_PAIR * row_entries**2 * matrix.major_size
        else:
            unpacking = _UNPACKING * matrix.entries if matrix.kind == "genotypes" else 0.0
            forming = _DENSE_PAIR * matrix.major_size * minor**2 / 2 + unpacking
        step = costs.each_pass + costs.each_vector * (count + 4) + _BASIS_ENTRY * minor * count
        return forming + _TRIDIAGONAL * minor**3 <= _USUAL_PASSES * step

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenDataSource:
        threads, cache = open_threads(allocation, monitor, cleanup), self._cache(allocation)
        seen = survey(self.matrix, self.standardiser.standardisation, cache, threads, self._identify)
        monitor.counters.bytes_read += threads.bytes_read
        if seen.unscalable:
            self._warn(
                f"{seen.unscalable:,} of the variants vary only outside the founders, and count as zero (plink2 stops "
                "at such a variant); pass --nonfounders to take allele frequencies from all samples"
            )
        products = PanelProducts(cache, threads, seen.standardiser, monitor.counters)
        standardisation = seen.standardiser.standardisation
        sizes, views = (seen.spectral_bounds, seen.total, seen.mean_norm), seen.standardiser.matrix.views
        return OpenDataSource(
            products, products, standardisation, *sizes, seen.identity, views, is_nonnegative=seen.is_nonnegative
        )

    def unseen(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> PanelProducts:
        """The products with no survey, for a standardisation that has its means already."""
        threads = open_threads(allocation, monitor, cleanup)
        return PanelProducts(self._cache(allocation), threads, self.standardiser, monitor.counters)

    def require_finite(self, allocation: Allocation, monitor: Monitor) -> None:
        """Refuse the first entry that is not finite, by its position."""

        def check(thread: int, block: PanelBlock) -> None:
            self.matrix.largest_entry(self.matrix.panel(block))

        with contextlib.ExitStack() as cleanup:
            blocks = np.flatnonzero(np.diff(self.standardiser.bounds))
            open_threads(allocation, monitor, cleanup).run(self._cache(allocation), blocks, False, check)

    def _cache(self, allocation: Allocation) -> BlockCache:
        return BlockCache(self.matrix.blocks, allocation.pinned, allocation.pin_whole)
