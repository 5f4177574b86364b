"""The buffers that the default solver holds at its peak. Each part states its own, beside its allocation."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ...core.arrays import bytes_of
from ...linalg.algebra import slab_numbers
from ...linalg.disk import Panels
from ...matrix.bounds import SpectralBounds
from ...operators.memory import SWEEP_COPIES, product_copies
from ...planning.protocols import Buffers, peak
from ..criterion import ENDS
from ..davidson.basis import basis_vectors
from ..davidson.jacobi import DECIDING_VECTORS, jacobi_vectors
from ..davidson.low_precision import low_precision_vectors
from ..davidson.quantised import model_vectors
from ..lanczos.krylov import window_vectors
from ..problem import Problem
from ..ritz import projected_numbers
from ..spectrum import one_ended
from ..verification.fused import fused_vectors
from ..verification.lanczos import verification_vectors
from ..verification.perron import POSITIVE_START_VECTORS
from .best import best_vectors
from .configuration import DefaultConfiguration, Tuning
from .whole_space import whole_space_vectors

# Every plan gives each thread the memory to sweep this many vectors.
_FEW = 4

Counts = dict[str, int]


@dataclass(frozen=True)
class DefaultBuffers:
    problem: Problem
    rows: int
    spectral_bounds: SpectralBounds | None
    tuning: Tuning
    dtype: DTypeLike = np.float64

    @property
    def ends(self) -> int:
        """The ends of the spectrum that must be verified."""
        problem, bounds = self.problem, self.spectral_bounds
        return len(ENDS[one_ended(problem.which, bounds, problem.k) if bounds else problem.which])

    @property
    def is_small(self) -> bool:
        """Whether there are too few rows for Lanczos."""
        return self.rows < max(self.tuning.lanczos_min_rows, 8 * (self.problem.k + 4))

    def buffers(self, configuration: DefaultConfiguration) -> Buffers:
        stages = self._davidson_stages(configuration) if configuration.basis else []
        stages += self._lanczos_stages(configuration) if configuration.lanczos_basis else []
        vectors = peak(*stages) | {
            # Only Davidson holds the vectors of a start.
            "start and callback": self.problem.caller_vectors if configuration.basis else 1,
            "whole space": whole_space_vectors(self.rows) * configuration.whole_space,
        }
        largest = max(configuration.basis + configuration.quantised_basis, configuration.lanczos_basis)
        swept = 0 if self.is_small else max(0, configuration.width - _FEW)
        numbers = {name: self.rows * count for name, count in vectors.items()} | {
            "projected matrices": projected_numbers(min(largest, self.rows * (1 + configuration.uses_quantised))),
            "slabs": slab_numbers(configuration.threads),
            "sweeps": configuration.threads * SWEEP_COPIES * configuration.block_height * swept,
        }
        panels = self.panels(configuration.lanczos_basis).memory_bytes if configuration.scratch_bytes else 0
        return {name: bytes_of(count, self.dtype) for name, count in numbers.items()} | {"panels": panels}

    def thread_bytes(self, height: int) -> int:
        swept = self.problem.k + 1 if self.is_small else min(self.problem.k + 1, _FEW)
        return bytes_of(SWEEP_COPIES * height * swept, self.dtype)

    def panels(self, basis: int) -> Panels:
        return Panels(basis, self.rows, self.problem.k)

    def _davidson_stages(self, configuration: DefaultConfiguration) -> list[Counts]:
        """The vectors that are held during the search, and during the verification after it."""
        k, width = self.problem.k, configuration.davidson_width or self.problem.k
        throughout = {
            "preconditioner": jacobi_vectors(k, configuration.verification_width) * configuration.preconditions,
            "best pairs": best_vectors(k) * configuration.keeps_best,
            "positive start": POSITIVE_START_VECTORS * configuration.keeps_positive_start,
        }
        searching = {
            "basis": basis_vectors(configuration.basis),
            "quantised model": model_vectors(configuration.quantised_basis, width) * configuration.uses_quantised,
            "low-precision solve": low_precision_vectors(width) * bool(configuration.levels),
        }
        suspended = {"basis": basis_vectors(configuration.basis, has_products=False)}
        return [
            throughout | searching | self._product(configuration, width),
            throughout | suspended | self._verification(configuration),
        ]

    def _lanczos_stages(self, configuration: DefaultConfiguration) -> list[Counts]:
        width = configuration.lanczos_width
        throughout = {
            "basis": 0 if configuration.scratch_bytes else configuration.lanczos_basis,
            "preconditioner": DECIDING_VECTORS * configuration.preconditions,
        }
        return [
            throughout | {"recurrence": window_vectors(width)} | self._product(configuration, width),
            throughout | self._verification(configuration),
        ]

    def _product(self, configuration: DefaultConfiguration, width: int) -> Counts:
        """What a search's product of `width` vectors takes beside them."""
        starts = configuration.verification_width * configuration.fuses_verification
        fused = fused_vectors(self.problem.k, starts, width) if starts else 0
        return {"fused product": fused, "sums of threads": self._copies(configuration, width + starts)}

    def _verification(self, configuration: DefaultConfiguration) -> Counts:
        starts = configuration.verification_width
        # It may also use the vector that is held for a callback.
        own = verification_vectors(starts, self.ends) - 1
        return {"verification": own, "sums of threads": self._copies(configuration, starts)}

    def _copies(self, configuration: DefaultConfiguration, width: int) -> int:
        return width * product_copies(configuration.threads, self.spectral_bounds, is_interleaved=width > 1)
