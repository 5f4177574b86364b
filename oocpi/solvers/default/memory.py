"""The memory that the default solver needs, and how it spends more."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.sizes import MIB
from ...linalg.algebra import RUN
from ...linalg.disk import Panels
from ...matrix.bounds import Facts
from ...operators.protocols import Scale
from ...planning.needs import Choices, Room, Shape
from ..davidson.drafts import draft_basis
from ..goal import ENDS
from ..problem import Problem
from ..spectrum import one_ended
from . import whole_space
from .costs import StepCosts, useful_layers

# On fewer rows Python's own time outweighs the arithmetic, and the fewest steps are the fastest.
NARROW_MIN_ROWS = 4096
# Up to this many pairs, a sketch is faster than exact products even where those need no disk.
_SKETCH_PAIRS = 12
# Starts of an exact probe. Four of them take about half the steps of one, and more gain little.
_MOST_PROBES = 4
_TRIFLE = MIB
# A tight cluster needs about ARPACK's least basis, which a matrix gets while that takes an eighth of a trifle.
_CLUSTER_BASIS = 20
# Pairs that a wide step follows beyond the wanted ones, where passes are dear.
_GUARDS = 2
# Bytes for each row of a block and each vector in a sweep, and the vectors for which every plan has them.
_SWEEP_BYTES, _FEW = 4 * 8, 4
# Steps are wide where a pass costs as much as this many vectors for each pair, and a probe rides on them where it
# costs as much as the second number in all.
_WIDE_RATIO, _RIDING_RATIO = 1.2, 1.2
# They pay sooner where they may prove their value from the positive start, and so need no probe.
_PERRON_RATIO = 0.6


@dataclass(frozen=True)
class DavidsonNeeds:
    """With `spares_passes`, every step is wide if that fits, whatever it costs in time."""

    problem: Problem
    rows: int
    facts: Facts | None
    spares_passes: bool = False

    method = "davidson"
    is_sampled = False
    uses_sketch = True

    @property
    def _ends(self) -> int:
        problem = self.problem
        return len(ENDS[one_ended(problem.which, self.facts, problem.k) if self.facts else problem.which])

    @property
    def _must_be_wide(self) -> bool:
        return self.spares_passes or self._is_small

    @property
    def _is_small(self) -> bool:
        return self.rows < max(NARROW_MIN_ROWS, 8 * (self.problem.k + 4))

    @property
    def width(self) -> int:
        return self.problem.k + self._guards + _MOST_PROBES

    @property
    def _guards(self) -> int:
        """Under a limit, each given vector has a random one beside it, in case it is not a wanted one."""
        return max(_GUARDS, self.problem.start_count * self.spares_passes)

    def least(self) -> Choices:
        if self._is_small:
            return self._least_wide()
        return min(self.least_resident(), self._on_disk(), key=self.vector_bytes)

    def least_resident(self) -> Choices:
        if self._is_small:
            return self._least_wide()
        return min(self._least_wide(), self._least_narrow(), key=self.vector_bytes)

    def _on_disk(self) -> Choices:
        """Restarts are what writes to the disk, and a large basis has few."""
        basis = min(2 * self.problem.k + 24, self.rows // 2)
        scratch_bytes = Panels(basis, self.rows, self.problem.k).disk_bytes
        return Choices(lanczos_basis=basis, lanczos_width=1, scratch_bytes=scratch_bytes)

    def _least_wide(self) -> Choices:
        k = self.problem.k
        # A probe takes the memory of the products, and needs a vector more for a second end.
        least = Choices(basis=2 * (k + self._ends - 1) + 1, davidson_width=k)
        # That basis has no room for the step before, and crawls on a hard spectrum. It is not worth a trifle saved.
        basis = max(4 * k + 2, min(_CLUSTER_BASIS, _TRIFLE // 8 // (16 * self.rows)))
        roomy = Choices(basis=basis, davidson_width=k, preconditions=self._may_have_strong_diagonal)
        roomy = self._capped(roomy)
        return roomy if self._is_small and self.vector_bytes(roomy) - self.vector_bytes(least) <= _TRIFLE else least

    def _capped(self, choices: Choices) -> Choices:
        """A basis has no more vectors than rows, beside the places for a step's residuals and a probe's witnesses."""
        return dataclasses.replace(choices, basis=min(choices.basis, self.rows + choices.davidson_width + 3))

    def _wide(self, shape: Shape) -> Choices:
        return dataclasses.replace(self._least_wide(), block_height=int(np.diff(shape.matrix.bounds).max()))

    def _least_narrow(self) -> Choices:
        k = self.problem.k
        return Choices(lanczos_basis=k + max(6, k // 2), lanczos_width=1)

    def vector_bytes(self, choices: Choices) -> int:
        k, probes = self.problem.k, choices.probe_width
        wide = choices.davidson_width or (k if choices.basis else 0)
        # A probe's two vectors and their product; and for one that is not riding, a witness at each end.
        parked = probes * (3 + self._ends)

        def copies(width: int) -> int:
            """Of a product's vectors: the sums of each further lane, or of all if interleaved, and a scaled copy."""
            is_interleaved = choices.lanes > 1 and width > 1
            return (choices.lanes - 1 + is_interleaved + Scale.may_apply(self.facts)) * width

        def searching(width: int) -> int:
            """What a product of this width takes beside its own vectors."""
            riding = k + 2 * probes + 2 * (width + probes) if choices.probe_rides else 0
            return riding + copies(width + probes * choices.probe_rides)

        probing = parked + copies(probes)
        counts = []
        if choices.basis:
            # The model's basis, its temporaries, and a copy of the probe that rides on it.
            model = 2 * choices.sketch_basis + 3 * wide + 4 if choices.sketch_basis else 0
            # The basis of a draft, and its answer.
            model += (2 * draft_basis(wide) + wide) * bool(choices.layers)
            # The diagonal, its distances with a temporary, and a probe's scaled vectors.
            jacobi = (4 + probes + 2 * k + 2) * choices.preconditions
            # The probe may also use the vector that is held for a callback.
            work = max(choices.basis + model + searching(wide), probing - 1)
            counts.append(choices.basis + work + jacobi + k * choices.keeps_best + choices.keeps_positive_start)
        if choices.lanczos_basis:
            work = max(3 * choices.lanczos_width + searching(choices.lanczos_width), probing - 1)
            counts.append((0 if choices.scratch_bytes else choices.lanczos_basis) + work + 3 * choices.preconditions)
        # The projected matrices, and LAPACK's work space for them.
        most = self.rows * (2 if choices.sketch_basis else 1)
        projected = min(max(choices.basis + choices.sketch_basis, choices.lanczos_basis), most)
        counts = [count + whole_space.COPIES * self.rows * choices.whole_space for count in counts]
        slabs = (choices.lanes - 1) * RUN
        panels = Panels(choices.lanczos_basis, self.rows, k).memory_bytes if choices.scratch_bytes else 0
        sweeping = (
            0 if self._is_small else choices.lanes * _SWEEP_BYTES * choices.block_height * max(0, choices.width - _FEW)
        )
        # Only Davidson's method holds the vectors of a start.
        callers = self.problem.caller_vectors if choices.basis else 1
        return panels + sweeping + 8 * (self.rows * (callers + max(counts)) + 12 * projected**2 + slabs)

    def lane_bytes(self, height: int) -> int:
        """A sweep keeps four copies of a block's rows of the vectors. Those of a wide step count as vectors."""
        return _SWEEP_BYTES * height * (self.problem.k + 1 if self._is_small else min(self.problem.k + 1, _FEW))

    def choose(self, room: Room) -> Choices:
        shape, k = room.shape, self.problem.k
        resident = room.spare_beside(Choices(lanes=room.useful_lanes, lanczos_basis=2 * k + 10, lanczos_width=1))
        costs = StepCosts.of(shape, resident)
        has_sketch = bool(shape.sketch or shape.sketch_to_build)
        gains_by_sketch = has_sketch and (k <= _SKETCH_PAIRS or resident < shape.triangle_bytes)
        # Davidson's steps gain from sweeps, and cost several times the work on the basis.
        gains_by_width = costs.ratio >= (_PERRON_RATIO if self._is_perron else _WIDE_RATIO * k)
        is_wide = self._must_be_wide or gains_by_sketch or gains_by_width
        fits_narrow = not self._is_small and room.fits(self._least_narrow())
        if self._is_small or (room.fits(self._wide(shape)) and (is_wide or not fits_narrow)):
            return self._choose_wide(room, costs, has_sketch)
        return (
            self._choose_narrow(room, costs) if fits_narrow else room.grow(self._on_disk(), "lanes", room.useful_lanes)
        )

    def _choose_wide(self, room: Room, costs: StepCosts, has_sketch: bool) -> Choices:
        k = self.problem.k
        choices = self._capped(room.grow(self._wide(room.shape), "basis", 3 * k))
        if has_sketch:
            choices = _if_fits(room, choices, basis=max(choices.basis, 4 * k + 2), sketch_basis=4 * k + 2)
        choices = room.grow(choices, "lanes", room.useful_lanes)
        if self._is_perron and not (choices.sketch_basis or self._must_be_wide):
            choices = _if_fits(room, choices, keeps_positive_start=True)
        if choices.sketch_basis or self._must_be_wide or (costs.ratio >= _RIDING_RATIO and not self._is_perron):
            choices = _if_fits(room, choices, probe_rides=True)
        if choices.sketch_basis:
            choices = _if_fits(room, choices, layers=useful_layers(room.shape, room.spare_beside(choices)))
        choices = self._capped(room.grow(choices, "basis", 4 * k + 2))
        choices = _if_fits(room, choices, preconditions=self._may_have_strong_diagonal)
        if self._must_be_wide and not choices.sketch_basis:
            width = min(k + self._guards, self.rows)
            choices = _if_fits(room, choices, davidson_width=width, basis=max(choices.basis, 4 * width + 2))
        if self._must_be_wide or choices.sketch_basis or costs.ratio >= _MOST_PROBES:
            choices = room.grow(choices, "probe_width", min(_MOST_PROBES, choices.davidson_width + _GUARDS))
        choices = _if_fits(room, choices, keeps_best=True)
        ample = 20 + 6 * choices.davidson_width
        if choices.sketch_basis:
            choices = room.grow(choices, "sketch_basis", ample)
            # The sketch's basis does the searching, and leaves this one a few steps.
            ample = 10 + 6 * k
        # Each basis vector is read several times in a step and takes the place of resident blocks, so a
        # large basis pays only where vectors are small beside the matrix.
        worthwhile = max(room.shape.triangle_bytes // 12, 4 * MIB) // (8 * self.rows)
        choices = self._capped(room.grow(choices, "basis", min(ample, worthwhile)))
        with_whole_space = dataclasses.replace(choices, whole_space=True)
        is_spare = (
            self.rows <= whole_space.MAX_ROWS and room.spare_beside(with_whole_space) > 4 * room.shape.triangle_bytes
        )
        return with_whole_space if is_spare and room.fits(with_whole_space) else choices

    def _choose_narrow(self, room: Room, costs: StepCosts) -> Choices:
        k = self.problem.k
        choices = room.grow(self._least_narrow(), "lanes", room.useful_lanes)
        choices = room.grow(choices, "lanczos_basis", 2 * k + 8)
        # Kernels take vectors in twos and fours. A block needs a basis of many blocks.
        for width in (2, 4, 8, 12, 16, 24, 32):
            if width <= min(1.4 * costs.best_width(k), k) and 8 * (k + 8 * width) <= self.rows:
                basis = max(choices.lanczos_basis, 2 * k + 8 * width)
                choices = _if_fits(room, choices, lanczos_width=width, lanczos_basis=basis)
        if costs.ratio >= _RIDING_RATIO:
            choices = _if_fits(room, choices, probe_rides=True)
        choices = room.grow(choices, "probe_width", min(_MOST_PROBES, costs.together))
        if costs.ratio >= _MOST_PROBES:
            choices = room.grow(choices, "probe_width", min(_MOST_PROBES, choices.lanczos_width))
        ample = min(2 * k + 12 + 12 * choices.lanczos_width, self.rows // 2)
        choices = room.grow(choices, "lanczos_basis", ample)
        if self._may_have_strong_diagonal:
            # Davidson's method takes over if the diagonal proves useful. The two bases are never held together.
            for basis in (3 * k + 1, 4 * k + 8):
                choices = _if_fits(room, choices, basis=basis, davidson_width=k, preconditions=True)
        return choices

    @property
    def _is_perron(self) -> bool:
        problem = self.problem
        return (
            bool(self.facts and self.facts.nonnegative)
            and problem.k == 1
            and problem.which != "SA"
            and not problem.start_count
        )

    @property
    def _may_have_strong_diagonal(self) -> bool:
        """Gershgorin's bounds are each other's negatives where the diagonal is zero, as in a graph."""
        return self.facts is None or self.facts.lowest != -self.facts.highest or self.facts.highest == math.inf

    def steps_are_partial(self, choices: Choices, blocks: int) -> bool:
        return False


def _if_fits(room: Room, choices: Choices, **changes: Any) -> Choices:
    changed = dataclasses.replace(choices, **changes)
    return changed if room.fits(changed) else choices
