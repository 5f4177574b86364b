"""The memory that Davidson's method needs, and how it spends more."""

import dataclasses
from dataclasses import dataclass

from ...operators.protocols import Scale
from ...planning.needs import Choices, Room
from ...storage.common.sizes import MIB
from ...storage.manifest import Facts
from ..problem import Problem
from ..spectrum import one_ended


@dataclass(frozen=True)
class DavidsonNeeds:
    problem: Problem
    rows: int
    facts: Facts | None

    method = "davidson"
    is_sampled = False
    uses_sketch = True

    @property
    def targets(self) -> int:
        """The pairs that are followed: the wanted ones and their rivals."""
        problem = self.problem
        which = one_ended(problem.which, self.facts, problem.k) if self.facts else problem.which
        return problem.k + (which == "LM") + bool(problem.start_count)

    @property
    def width(self) -> int:
        return max(self.targets, self.problem.k + self.problem.start_count)

    def least(self) -> Choices:
        return Choices(basis=2 * self.targets + 1)

    def vector_bytes(self, choices: Choices) -> int:
        bases = choices.basis + choices.sketch_basis
        copies = choices.lanes - 1 + Scale.may_apply(self.facts) + 3 * bool(choices.sketch_basis)
        count = self.problem.caller_vectors + 2 * bases + copies * self.width
        # The projected matrices, and LAPACK's work space for them.
        return 8 * (self.rows * count + 12 * min(bases, 2 * self.rows) ** 2)

    def lane_bytes(self, height: int) -> int:
        """A sweep keeps four copies of a block's rows of the vectors."""
        return 4 * 8 * height * self.width

    def choose(self, room: Room) -> Choices:
        shape, targets = room.shape, self.targets
        ample = 20 + 6 * targets
        choices = room.grow(self.least(), "basis", 4 * targets + 2)
        sketched = dataclasses.replace(choices, sketch_basis=4 * targets + 2)
        if (shape.sketch or shape.sketch_to_build) and room.fits(sketched):
            choices = sketched
        choices = room.grow(choices, "lanes", room.useful_lanes)
        if choices.sketch_basis:
            choices = room.grow(choices, "sketch_basis", ample)
            # The sketch's basis does the searching, and leaves this one a few steps.
            ample = 4 + 6 * targets
        # Each basis vector is read several times in a step and takes the place of resident blocks, so a
        # large basis pays only where vectors are small beside the matrix.
        worthwhile = max(shape.triangle_bytes // 12, 4 * MIB) // (8 * self.rows)
        return room.grow(choices, "basis", min(ample, worthwhile))

    def steps_are_partial(self, choices: Choices, blocks: int) -> bool:
        return False
