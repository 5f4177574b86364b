"""How the default solver spends a budget: it picks a search, and grows the least configuration that runs it."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import bytes_of
from ...core.sizes import MIB
from ...planning.protocols import Allowance, MemoryModel, Workload, total
from ..davidson.basis import basis_vectors
from . import whole_space
from .configuration import DefaultConfiguration
from .costs import StepCosts, useful_levels
from .memory import DefaultBuffers

# Starts of an exact verification. Four of them take about half the steps of one, and more gain little.
_MOST_STARTS = 4
# Memory that is not worth saving.
_SLACK = MIB
# A tight cluster needs about ARPACK's least basis, which a matrix gets while that takes an eighth of the slack.
_CLUSTER_BASIS = 20
# Pairs that Davidson follows beyond the wanted ones, where passes are expensive.
_GUARDS = 2
# Verification is fused with the search where a pass costs as much as this many vectors.
_FUSING_RATIO = 1.2


@dataclass(frozen=True)
class DefaultMemory(DefaultBuffers, MemoryModel):
    """With `spares_passes`, the search is Davidson's if that fits, whatever it costs in time."""

    spares_passes: bool = False

    method = "davidson"

    @property
    def uses_quantised(self) -> bool:
        return self.tuning.uses_quantised

    @property
    def width(self) -> int:
        return self.problem.k + self._guards + _MOST_STARTS

    def product_width(self, configuration: DefaultConfiguration) -> int:
        return configuration.width

    def least(self) -> DefaultConfiguration:
        if self.is_small or self.tuning.on_disk == "never":
            return self.least_resident()
        return min(self.least_resident(), self._on_disk(), key=self._size)

    def least_resident(self) -> DefaultConfiguration:
        if self.is_small:
            return self._least_davidson()
        return min(self._least_davidson(), self._least_lanczos(), key=self._size)

    def choose(self, allowance: Allowance) -> DefaultConfiguration:
        workload, k, tuning = allowance.workload, self.problem.k, self.tuning
        if tuning.on_disk == "always":
            return self._on_disk()
        usual = DefaultConfiguration(threads=allowance.useful_threads, lanczos_basis=2 * k + 10, lanczos_width=1)
        resident = allowance.spare_beside(usual)
        costs = tuning.costs or StepCosts.of(workload, resident, self.dtype)
        has_quantised = self.uses_quantised and bool(workload.quantised or workload.quantised_to_build)
        gains_by_quantised = has_quantised and (k <= tuning.quantised_pairs or resident < workload.triangle_bytes)
        # Davidson's steps gain from sweeps, and cost several times the work on the basis.
        gains_by_width = costs.ratio >= (tuning.perron_ratio if self._is_perron else tuning.davidson_ratio * k)
        prefers_davidson = self._must_be_davidson or gains_by_quantised or gains_by_width
        fits_lanczos = not self.is_small and allowance.fits(self._least_lanczos())
        if self.is_small or (allowance.fits(self._sweeping(workload)) and (prefers_davidson or not fits_lanczos)):
            return self._grow_davidson(allowance, costs, has_quantised)
        if not fits_lanczos:
            return allowance.grow(self._on_disk(), "threads", allowance.useful_threads)
        return self._on_disk() if tuning.on_disk == "if lanczos" else self._grow_lanczos(allowance, costs)

    def _grow_davidson(self, allowance: Allowance, costs: StepCosts, has_quantised: bool) -> DefaultConfiguration:
        k, workload, grow, upgrade = self.problem.k, allowance.workload, allowance.grow, allowance.upgrade
        chosen = self._capped(grow(self._sweeping(workload), "basis", 3 * k))
        if has_quantised:
            chosen = upgrade(chosen, basis=max(chosen.basis, 4 * k + 2), quantised_basis=4 * k + 2)
        chosen = grow(chosen, "threads", allowance.useful_threads)
        wants_few_passes = chosen.uses_quantised or self._must_be_davidson
        if self._is_perron and not wants_few_passes:
            chosen = upgrade(chosen, keeps_positive_start=True)
        if wants_few_passes or (costs.ratio >= _FUSING_RATIO and not self._is_perron):
            chosen = upgrade(chosen, fuses_verification=True)
        if chosen.uses_quantised:
            forced = self.tuning.levels
            levels = useful_levels(workload, allowance.spare_beside(chosen)) if forced is None else forced
            chosen = upgrade(chosen, levels=min(levels, len(workload.levels)))
        chosen = self._capped(grow(chosen, "basis", 4 * k + 2))
        chosen = upgrade(chosen, preconditions=self._may_have_strong_diagonal)
        if self._must_be_davidson and not chosen.uses_quantised:
            width = min(k + self._guards, self.rows)
            chosen = upgrade(chosen, davidson_width=width, basis=max(chosen.basis, 4 * width + 2))
        if wants_few_passes or costs.ratio >= _MOST_STARTS:
            chosen = grow(chosen, "verification_width", min(_MOST_STARTS, chosen.davidson_width + _GUARDS))
        chosen = upgrade(chosen, keeps_best=True)
        ample = 20 + 6 * chosen.davidson_width
        if chosen.uses_quantised:
            chosen = grow(chosen, "quantised_basis", ample)
            # The quantised copy's basis does the searching, and leaves this one a few steps.
            ample = 10 + 6 * k
        # Each basis vector is read several times in a step and takes the place of resident blocks, so a
        # large basis pays only where vectors are small beside the matrix.
        worthwhile = max(workload.triangle_bytes // 12, 4 * MIB) // bytes_of(self.rows, self.dtype)
        chosen = self._capped(grow(chosen, "basis", min(ample, worthwhile)))
        left = allowance.spare_beside(dataclasses.replace(chosen, whole_space=True))
        return upgrade(chosen, whole_space=self.rows <= whole_space.MAX_ROWS and left > 4 * workload.triangle_bytes)

    def _grow_lanczos(self, allowance: Allowance, costs: StepCosts) -> DefaultConfiguration:
        k, grow, upgrade = self.problem.k, allowance.grow, allowance.upgrade
        chosen = grow(self._least_lanczos(), "threads", allowance.useful_threads)
        chosen = grow(chosen, "lanczos_basis", 2 * k + 8)
        # Kernels take vectors in twos and fours. A block needs a basis of many blocks.
        for width in (2, 4, 8, 12, 16, 24, 32):
            if width <= min(1.4 * costs.best_width(k), k) and 8 * (k + 8 * width) <= self.rows:
                basis = max(chosen.lanczos_basis, 2 * k + 8 * width)
                chosen = upgrade(chosen, lanczos_width=width, lanczos_basis=basis)
        if costs.ratio >= _FUSING_RATIO:
            chosen = upgrade(chosen, fuses_verification=True)
        chosen = grow(chosen, "verification_width", min(_MOST_STARTS, costs.together))
        if costs.ratio >= _MOST_STARTS:
            chosen = grow(chosen, "verification_width", min(_MOST_STARTS, chosen.lanczos_width))
        chosen = grow(chosen, "lanczos_basis", min(2 * k + 12 + 12 * chosen.lanczos_width, self.rows // 2))
        if self._may_have_strong_diagonal:
            # Davidson takes over if the diagonal proves useful. The two bases are never held together.
            for basis in (3 * k + 1, 4 * k + 8):
                chosen = upgrade(chosen, basis=basis, davidson_width=k, preconditions=True)
        return chosen

    def _least_davidson(self) -> DefaultConfiguration:
        k = self.problem.k
        # Verification takes the memory of the products, and needs a vector more for a second end.
        least = DefaultConfiguration(basis=2 * (k + self.ends - 1) + 1, davidson_width=k)
        # That basis cannot keep the step before, and crawls on a hard spectrum.
        affordable = _SLACK // 8 // bytes_of(basis_vectors(1) * self.rows, self.dtype)
        basis = max(4 * k + 2, min(_CLUSTER_BASIS, affordable))
        larger = self._capped(dataclasses.replace(least, basis=basis, preconditions=self._may_have_strong_diagonal))
        return larger if self.is_small and self._size(larger) - self._size(least) <= _SLACK else least

    def _sweeping(self, workload: Workload) -> DefaultConfiguration:
        """The least for Davidson, now that the height of the blocks is known."""
        return dataclasses.replace(self._least_davidson(), block_height=int(np.diff(workload.matrix.bounds).max()))

    def _least_lanczos(self) -> DefaultConfiguration:
        k = self.problem.k
        return DefaultConfiguration(lanczos_basis=k + max(6, k // 2), lanczos_width=1)

    def _on_disk(self) -> DefaultConfiguration:
        """Restarts are what writes to the disk, and a large basis has few."""
        basis = min(2 * self.problem.k + 24, self.rows // 2)
        return DefaultConfiguration(lanczos_basis=basis, lanczos_width=1, scratch_bytes=self.panels(basis).disk_bytes)

    def _capped(self, configuration: DefaultConfiguration) -> DefaultConfiguration:
        """A basis has no more vectors than rows, beside those for a step's residuals and for missed vectors."""
        most = self.rows + configuration.davidson_width + 3
        return dataclasses.replace(configuration, basis=min(configuration.basis, most))

    def _size(self, configuration: DefaultConfiguration) -> int:
        return total(self.buffers(configuration))

    @property
    def _must_be_davidson(self) -> bool:
        return self.spares_passes or self.is_small

    @property
    def _guards(self) -> int:
        """Under a limit, each given vector has a random one beside it, in case it is not a wanted one."""
        return max(_GUARDS, self.problem.start_count * self.spares_passes)

    @property
    def _is_perron(self) -> bool:
        problem, bounds = self.problem, self.spectral_bounds
        is_leading = problem.k == 1 and problem.which != "SA"
        return bool(bounds and bounds.nonnegative) and is_leading and not problem.start_count

    @property
    def _may_have_strong_diagonal(self) -> bool:
        """Gershgorin's bounds are each other's negatives where the diagonal is zero, as in a graph."""
        bounds = self.spectral_bounds
        return bounds is None or bounds.lowest != -bounds.highest or bounds.highest == math.inf
