"""The memory that an update rule needs, and how many blocks a step takes."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from ...core.arrays import bytes_of
from ...matrix.bounds import SpectralBounds
from ...operators.memory import product_copies
from ...planning.protocols import Allowance, Buffers, Configuration, MemoryModel
from ..problem import Problem
from .options import PartialOptions
from .run import run_vectors


@dataclass(frozen=True)
class PartialConfiguration(Configuration):
    blocks_per_step: int = 0

    def blocks_in_step(self, blocks: int) -> int:
        return self.blocks_per_step or blocks


@dataclass(frozen=True)
class PartialMemory(MemoryModel):
    problem: Problem
    options: PartialOptions
    replicas: int
    rows: int
    spectral_bounds: SpectralBounds | None
    dtype: DTypeLike = np.float64

    @property
    def method(self) -> str:
        return self.options.method_name

    @property
    def is_sampled(self) -> bool:
        return self.options.is_sampled

    @property
    def width(self) -> int:
        return max(self.replicas, self.problem.k)

    def least(self) -> PartialConfiguration:
        return PartialConfiguration()

    def buffers(self, configuration: PartialConfiguration) -> Buffers:
        vectors = {
            "start and callback": self.problem.caller_vectors,
            "iteration": run_vectors(self.problem, self.replicas),
            "sums of threads": product_copies(configuration.threads, self.spectral_bounds) * self.width,
        }
        return {name: bytes_of(self.rows * count, self.dtype) for name, count in vectors.items()}

    def choose(self, allowance: Allowance) -> PartialConfiguration:
        options, blocks = self.options, allowance.workload.blocks
        configuration = allowance.grow(self.least(), "threads", allowance.useful_threads)
        if options.sampler is not None:
            count = round(options.sampler.fraction(blocks) * blocks)
        elif options.fraction is not None:
            count = round(sum(options.fractions) / 2 * blocks)
        else:
            count = allowance.whole_blocks_beside(configuration) if self.is_sampled else blocks
        return dataclasses.replace(configuration, blocks_per_step=min(max(count, 1), blocks))

    def steps_are_partial(self, configuration: PartialConfiguration, blocks: int) -> bool:
        return self.is_sampled and (configuration.blocks_per_step < blocks or len(set(self.options.fractions)) > 1)
