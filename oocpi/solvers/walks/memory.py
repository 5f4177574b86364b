"""The memory of a walk's solver. Under a tight budget, the acceleration shrinks to nothing."""

from dataclasses import dataclass

from ...core.arrays import bytes_of
from ...linalg.algebra import slab_numbers
from ...operators.walks import block_vectors
from ...planning.protocols import Allowance, Buffers, Configuration, MemoryModel
from . import anderson

# The sweeps that are mixed. A walk that mixes slowly has more slow modes to cancel.
_DEPTH, _SLOW_DEPTH = 5, 12


@dataclass(frozen=True)
class WalkConfiguration(Configuration):
    """`depth` is the number of sweeps that are mixed; 1 is no acceleration."""

    depth: int = 1

    @property
    def reported_basis(self) -> int:
        return anderson.held_vectors(self.depth)


@dataclass(frozen=True)
class WalkMemory(MemoryModel):
    """`others` are the vectors that the job holds beside the solver's."""

    nodes: int
    others: int
    is_slow: bool

    method = "async"
    width = 1

    def least(self) -> WalkConfiguration:
        return WalkConfiguration()

    def buffers(self, configuration: WalkConfiguration) -> Buffers:
        return {
            "acceleration": bytes_of(self.nodes * anderson.held_vectors(configuration.depth)),
            "others": bytes_of(self.nodes * self.others + slab_numbers(configuration.threads)),
        }

    def thread_bytes(self, height: int) -> int:
        return bytes_of(block_vectors() * height)

    def choose(self, allowance: Allowance) -> WalkConfiguration:
        configuration = allowance.grow(self.least(), "depth", 3)
        configuration = allowance.grow(configuration, "threads", allowance.useful_threads)
        return allowance.grow(configuration, "depth", _SLOW_DEPTH if self.is_slow else _DEPTH)
