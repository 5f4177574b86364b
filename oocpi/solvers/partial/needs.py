"""The memory that an update rule needs, and how many blocks a step takes."""

import dataclasses
from dataclasses import dataclass

from ...matrix.bounds import Facts
from ...operators.protocols import Scale
from ...planning.needs import Choices, Room
from ..problem import Problem
from .options import PartialOptions


@dataclass(frozen=True)
class PartialNeeds:
    problem: Problem
    options: PartialOptions
    replicas: int
    rows: int
    facts: Facts | None

    uses_sketch = False

    @property
    def method(self) -> str:
        return self.options.method_name

    @property
    def is_sampled(self) -> bool:
        return self.options.is_sampled

    @property
    def width(self) -> int:
        return max(self.replicas, self.problem.k)

    def least(self) -> Choices:
        return Choices()

    least_resident = least

    def vector_bytes(self, choices: Choices) -> int:
        # The state and the temporaries of an update; the pairs found; the recurrence that confirms them.
        own = 7 * self.replicas + 4 * self.problem.k + 3
        # A step towards the end nearest zero adds a shift, through a mask and a masked copy.
        own += (self.problem.which != "LM") * (1 + 2 * self.replicas)
        copies = choices.lanes - 1 + Scale.may_apply(self.facts)
        return 8 * self.rows * (self.problem.caller_vectors + own + copies * self.width)

    def lane_bytes(self, height: int) -> int:
        return 0

    def choose(self, room: Room) -> Choices:
        options, blocks = self.options, room.shape.blocks
        choices = room.grow(self.least(), "lanes", room.useful_lanes)
        if options.sampler is not None:
            count = round(options.sampler.fraction(blocks) * blocks)
        elif options.fraction is not None:
            count = round(sum(options.fractions) / 2 * blocks)
        else:
            count = room.whole_blocks_beside(choices) if self.is_sampled else blocks
        return dataclasses.replace(choices, blocks_per_step=min(max(count, 1), blocks))

    def steps_are_partial(self, choices: Choices, blocks: int) -> bool:
        return self.is_sampled and (choices.blocks_per_step < blocks or len(set(self.options.fractions)) > 1)
