"""The memory that the default solver needs, and how it spends more."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.sizes import MIB
from ...linalg.algebra import RUN
from ...linalg.disk import Panels
from ...matrix.bounds import SpectralBounds
from ...operators.protocols import Scale
from ...planning.protocols import Allowance, Configuration, Workload
from ..criterion import ENDS
from ..davidson.low_precision import draft_basis
from ..problem import Problem
from ..spectrum import one_ended
from . import whole_space
from .costs import StepCosts, useful_levels

# On fewer rows Python's own time outweighs the arithmetic, and the fewest steps are the fastest.
LANCZOS_MIN_ROWS = 4096
# Up to this many pairs, a quantised copy is faster than exact products even where those need no disk.
_QUANTISED_PAIRS = 12
# Starts of an exact probe. Four of them take about half the steps of one, and more gain little.
_MOST_STARTS = 4
_SLACK = MIB
# A tight cluster needs about ARPACK's least basis, which a matrix gets while that takes an eighth of a little slack.
_CLUSTER_BASIS = 20
# Pairs that a wide step follows beyond the wanted ones, where passes are expensive.
_GUARDS = 2
# Bytes for each row of a block and each vector in a sweep, and the vectors for which every plan has them.
_SWEEP_BYTES, _FEW = 4 * 8, 4
# Steps are wide where a pass costs as much as this many vectors for each pair, and a probe rides on them where it
# costs as much as the second number in all.
_DAVIDSON_RATIO, _FUSING_RATIO = 1.2, 1.2
# They pay sooner where they may prove their value from the positive start, and so need no probe.
_PERRON_RATIO = 0.6


@dataclass(frozen=True)
class DavidsonMemory:
    """With `spares_passes`, every step is wide if that fits, whatever it costs in time."""

    problem: Problem
    rows: int
    spectral_bounds: SpectralBounds | None
    spares_passes: bool = False

    method = "davidson"
    is_sampled = False
    uses_quantised = True

    @property
    def _ends(self) -> int:
        problem = self.problem
        return len(
            ENDS[one_ended(problem.which, self.spectral_bounds, problem.k) if self.spectral_bounds else problem.which]
        )

    @property
    def _must_be_davidson(self) -> bool:
        return self.spares_passes or self._is_small

    @property
    def _is_small(self) -> bool:
        return self.rows < max(LANCZOS_MIN_ROWS, 8 * (self.problem.k + 4))

    @property
    def width(self) -> int:
        return self.problem.k + self._guards + _MOST_STARTS

    @property
    def _guards(self) -> int:
        """Under a limit, each given vector has a random one beside it, in case it is not a wanted one."""
        return max(_GUARDS, self.problem.start_count * self.spares_passes)

    def least(self) -> Configuration:
        if self._is_small:
            return self._least_davidson()
        return min(self.least_resident(), self._on_disk(), key=self.vector_bytes)

    def least_resident(self) -> Configuration:
        if self._is_small:
            return self._least_davidson()
        return min(self._least_davidson(), self._least_lanczos(), key=self.vector_bytes)

    def _on_disk(self) -> Configuration:
        """Restarts are what writes to the disk, and a large basis has few."""
        basis = min(2 * self.problem.k + 24, self.rows // 2)
        scratch_bytes = Panels(basis, self.rows, self.problem.k).disk_bytes
        return Configuration(lanczos_basis=basis, lanczos_width=1, scratch_bytes=scratch_bytes)

    def _least_davidson(self) -> Configuration:
        k = self.problem.k
        # A probe takes the memory of the products, and needs a vector more for a second end.
        least = Configuration(basis=2 * (k + self._ends - 1) + 1, davidson_width=k)
        # That basis has no room for the step before, and crawls on a hard spectrum. It is not worth a little slack
        # saved.
        basis = max(4 * k + 2, min(_CLUSTER_BASIS, _SLACK // 8 // (16 * self.rows)))
        roomy = Configuration(basis=basis, davidson_width=k, preconditions=self._may_have_strong_diagonal)
        roomy = self._capped(roomy)
        return roomy if self._is_small and self.vector_bytes(roomy) - self.vector_bytes(least) <= _SLACK else least

    def _capped(self, configuration: Configuration) -> Configuration:
        """A basis has no more vectors than rows, beside the places for a step's residuals and a probe's witnesses."""
        return dataclasses.replace(
            configuration, basis=min(configuration.basis, self.rows + configuration.davidson_width + 3)
        )

    def _wide(self, shape: Workload) -> Configuration:
        return dataclasses.replace(self._least_davidson(), block_height=int(np.diff(shape.matrix.bounds).max()))

    def _least_lanczos(self) -> Configuration:
        k = self.problem.k
        return Configuration(lanczos_basis=k + max(6, k // 2), lanczos_width=1)

    def vector_bytes(self, configuration: Configuration) -> int:
        k, verifications = self.problem.k, configuration.verification_width
        wide = configuration.davidson_width or (k if configuration.basis else 0)
        # A probe's two vectors and their product; and for one that is not riding, a witness at each end.
        suspended = verifications * (3 + self._ends)

        def copies(width: int) -> int:
            """Of a product's vectors: the sums of each further thread, or of all if interleaved, and a scaled copy."""
            is_interleaved = configuration.threads > 1 and width > 1
            return (configuration.threads - 1 + is_interleaved + Scale.may_apply(self.spectral_bounds)) * width

        def searching(width: int) -> int:
            """What a product of this width takes beside its own vectors."""
            fused = k + 2 * verifications + 2 * (width + verifications) if configuration.fuses_verification else 0
            return fused + copies(width + verifications * configuration.fuses_verification)

        probing = suspended + copies(verifications)
        counts = []
        if configuration.basis:
            # The model's basis, its temporaries, and a copy of the probe that rides on it.
            model = 2 * configuration.quantised_basis + 3 * wide + 4 if configuration.quantised_basis else 0
            # The basis of a draft, and its answer.
            model += (2 * draft_basis(wide) + wide) * bool(configuration.levels)
            # The diagonal, its distances with a temporary, and a probe's scaled vectors.
            jacobi = (4 + verifications + 2 * k + 2) * configuration.preconditions
            # The probe may also use the vector that is held for a callback.
            work = max(configuration.basis + model + searching(wide), probing - 1)
            counts.append(
                configuration.basis + work + jacobi + k * configuration.keeps_best + configuration.keeps_positive_start
            )
        if configuration.lanczos_basis:
            work = max(3 * configuration.lanczos_width + searching(configuration.lanczos_width), probing - 1)
            counts.append(
                (0 if configuration.scratch_bytes else configuration.lanczos_basis)
                + work
                + 3 * configuration.preconditions
            )
        # The projected matrices, and LAPACK's work space for them.
        most = self.rows * (2 if configuration.quantised_basis else 1)
        projected = min(max(configuration.basis + configuration.quantised_basis, configuration.lanczos_basis), most)
        counts = [count + whole_space.COPIES * self.rows * configuration.whole_space for count in counts]
        slabs = (configuration.threads - 1) * RUN
        panels = Panels(configuration.lanczos_basis, self.rows, k).memory_bytes if configuration.scratch_bytes else 0
        sweeping = (
            0
            if self._is_small
            else configuration.threads * _SWEEP_BYTES * configuration.block_height * max(0, configuration.width - _FEW)
        )
        # Only Davidson's method holds the vectors of a start.
        callers = self.problem.caller_vectors if configuration.basis else 1
        return panels + sweeping + 8 * (self.rows * (callers + max(counts)) + 12 * projected**2 + slabs)

    def thread_bytes(self, height: int) -> int:
        """A sweep keeps four copies of a block's rows of the vectors. Those of a wide step count as vectors."""
        return _SWEEP_BYTES * height * (self.problem.k + 1 if self._is_small else min(self.problem.k + 1, _FEW))

    def choose(self, room: Allowance) -> Configuration:
        shape, k = room.shape, self.problem.k
        resident = room.spare_beside(
            Configuration(threads=room.useful_threads, lanczos_basis=2 * k + 10, lanczos_width=1)
        )
        costs = StepCosts.of(shape, resident)
        has_quantised = bool(shape.quantised or shape.quantised_to_build)
        gains_by_quantised = has_quantised and (k <= _QUANTISED_PAIRS or resident < shape.triangle_bytes)
        # Davidson's steps gain from sweeps, and cost several times the work on the basis.
        gains_by_width = costs.ratio >= (_PERRON_RATIO if self._is_perron else _DAVIDSON_RATIO * k)
        is_davidson = self._must_be_davidson or gains_by_quantised or gains_by_width
        fits_lanczos = not self._is_small and room.fits(self._least_lanczos())
        if self._is_small or (room.fits(self._wide(shape)) and (is_davidson or not fits_lanczos)):
            return self._choose_davidson(room, costs, has_quantised)
        return (
            self._choose_lanczos(room, costs)
            if fits_lanczos
            else room.grow(self._on_disk(), "threads", room.useful_threads)
        )

    def _choose_davidson(self, room: Allowance, costs: StepCosts, has_quantised: bool) -> Configuration:
        k = self.problem.k
        configuration = self._capped(room.grow(self._wide(room.shape), "basis", 3 * k))
        if has_quantised:
            configuration = _if_fits(
                room, configuration, basis=max(configuration.basis, 4 * k + 2), quantised_basis=4 * k + 2
            )
        configuration = room.grow(configuration, "threads", room.useful_threads)
        if self._is_perron and not (configuration.quantised_basis or self._must_be_davidson):
            configuration = _if_fits(room, configuration, keeps_positive_start=True)
        if (
            configuration.quantised_basis
            or self._must_be_davidson
            or (costs.ratio >= _FUSING_RATIO and not self._is_perron)
        ):
            configuration = _if_fits(room, configuration, fuses_verification=True)
        if configuration.quantised_basis:
            configuration = _if_fits(
                room, configuration, levels=useful_levels(room.shape, room.spare_beside(configuration))
            )
        configuration = self._capped(room.grow(configuration, "basis", 4 * k + 2))
        configuration = _if_fits(room, configuration, preconditions=self._may_have_strong_diagonal)
        if self._must_be_davidson and not configuration.quantised_basis:
            width = min(k + self._guards, self.rows)
            configuration = _if_fits(
                room, configuration, davidson_width=width, basis=max(configuration.basis, 4 * width + 2)
            )
        if self._must_be_davidson or configuration.quantised_basis or costs.ratio >= _MOST_STARTS:
            configuration = room.grow(
                configuration, "verification_width", min(_MOST_STARTS, configuration.davidson_width + _GUARDS)
            )
        configuration = _if_fits(room, configuration, keeps_best=True)
        ample = 20 + 6 * configuration.davidson_width
        if configuration.quantised_basis:
            configuration = room.grow(configuration, "quantised_basis", ample)
            # The quantised copy's basis does the searching, and leaves this one a few steps.
            ample = 10 + 6 * k
        # Each basis vector is read several times in a step and takes the place of resident blocks, so a
        # large basis pays only where vectors are small beside the matrix.
        worthwhile = max(room.shape.triangle_bytes // 12, 4 * MIB) // (8 * self.rows)
        configuration = self._capped(room.grow(configuration, "basis", min(ample, worthwhile)))
        with_whole_space = dataclasses.replace(configuration, whole_space=True)
        is_spare = (
            self.rows <= whole_space.MAX_ROWS and room.spare_beside(with_whole_space) > 4 * room.shape.triangle_bytes
        )
        return with_whole_space if is_spare and room.fits(with_whole_space) else configuration

    def _choose_lanczos(self, room: Allowance, costs: StepCosts) -> Configuration:
        k = self.problem.k
        configuration = room.grow(self._least_lanczos(), "threads", room.useful_threads)
        configuration = room.grow(configuration, "lanczos_basis", 2 * k + 8)
        # Kernels take vectors in twos and fours. A block needs a basis of many blocks.
        for width in (2, 4, 8, 12, 16, 24, 32):
            if width <= min(1.4 * costs.best_width(k), k) and 8 * (k + 8 * width) <= self.rows:
                basis = max(configuration.lanczos_basis, 2 * k + 8 * width)
                configuration = _if_fits(room, configuration, lanczos_width=width, lanczos_basis=basis)
        if costs.ratio >= _FUSING_RATIO:
            configuration = _if_fits(room, configuration, fuses_verification=True)
        configuration = room.grow(configuration, "verification_width", min(_MOST_STARTS, costs.together))
        if costs.ratio >= _MOST_STARTS:
            configuration = room.grow(
                configuration, "verification_width", min(_MOST_STARTS, configuration.lanczos_width)
            )
        ample = min(2 * k + 12 + 12 * configuration.lanczos_width, self.rows // 2)
        configuration = room.grow(configuration, "lanczos_basis", ample)
        if self._may_have_strong_diagonal:
            # Davidson's method takes over if the diagonal proves useful. The two bases are never held together.
            for basis in (3 * k + 1, 4 * k + 8):
                configuration = _if_fits(room, configuration, basis=basis, davidson_width=k, preconditions=True)
        return configuration

    @property
    def _is_perron(self) -> bool:
        problem = self.problem
        return (
            bool(self.spectral_bounds and self.spectral_bounds.nonnegative)
            and problem.k == 1
            and problem.which != "SA"
            and not problem.start_count
        )

    @property
    def _may_have_strong_diagonal(self) -> bool:
        """Gershgorin's bounds are each other's negatives where the diagonal is zero, as in a graph."""
        return (
            self.spectral_bounds is None
            or self.spectral_bounds.lowest != -self.spectral_bounds.highest
            or self.spectral_bounds.highest == math.inf
        )

    def steps_are_partial(self, configuration: Configuration, blocks: int) -> bool:
        return False


def _if_fits(room: Allowance, configuration: Configuration, **changes: Any) -> Configuration:
    changed = dataclasses.replace(configuration, **changes)
    return changed if room.fits(changed) else configuration
