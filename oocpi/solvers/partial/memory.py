"""The memory that an update rule needs, and how many blocks a step takes."""

import dataclasses
from dataclasses import dataclass

from ...matrix.bounds import SpectralBounds
from ...operators.protocols import Scale
from ...planning.protocols import Allowance, Configuration
from ..problem import Problem
from .options import PartialOptions


@dataclass(frozen=True)
class PartialMemory:
    problem: Problem
    options: PartialOptions
    replicas: int
    rows: int
    spectral_bounds: SpectralBounds | None

    uses_quantised = False

    @property
    def method(self) -> str:
        return self.options.method_name

    @property
    def is_sampled(self) -> bool:
        return self.options.is_sampled

    @property
    def width(self) -> int:
        return max(self.replicas, self.problem.k)

    def least(self) -> Configuration:
        return Configuration()

    least_resident = least

    def vector_bytes(self, configuration: Configuration) -> int:
        # The state and the temporaries of an update; the pairs found; the recurrence that confirms them.
        own = 7 * self.replicas + 4 * self.problem.k + 3
        # A step towards the end nearest zero adds a shift, through a mask and a masked copy.
        own += (self.problem.which != "LM") * (1 + 2 * self.replicas)
        copies = configuration.threads - 1 + Scale.may_apply(self.spectral_bounds)
        return 8 * self.rows * (self.problem.caller_vectors + own + copies * self.width)

    def thread_bytes(self, height: int) -> int:
        return 0

    def choose(self, room: Allowance) -> Configuration:
        options, blocks = self.options, room.shape.blocks
        configuration = room.grow(self.least(), "threads", room.useful_threads)
        if options.sampler is not None:
            count = round(options.sampler.fraction(blocks) * blocks)
        elif options.fraction is not None:
            count = round(sum(options.fractions) / 2 * blocks)
        else:
            count = room.whole_blocks_beside(configuration) if self.is_sampled else blocks
        return dataclasses.replace(configuration, blocks_per_step=min(max(count, 1), blocks))

    def steps_are_partial(self, configuration: Configuration, blocks: int) -> bool:
        return self.is_sampled and (configuration.blocks_per_step < blocks or len(set(self.options.fractions)) > 1)
