"""What a step costs, by arithmetic on sizes, and so how many vectors it should take. Nothing here is timed."""

import math
from dataclasses import dataclass

from numpy.typing import DTypeLike

from ...core.arrays import bytes_of
from ...planning.protocols import Workload

# Nominal rates, in bytes a second, of a disk and of memory.
_DISK, _MEMORY = 3e9, 25e9
# Nominal seconds of kernel time for an entry of the triangle and one vector, and of Python for a block.
_DENSE_ENTRY, _SPARSE_ENTRY, _BLOCK = 4e-11, 8e-10, 1.5e-5
# A stored sparse entry takes 4 to 12 bytes. The first vector of a walk over them costs about twice a further one.
_SPARSE_BYTES = 5
# Lanczos moves about this many vectors through memory for each that it multiplies.
_VECTOR_TRAFFIC = 20
# With k pairs and blocks of b vectors, Lanczos takes about 1 + _PER_PAIR × k / b times the steps of one pair.
_PER_PAIR = 0.25
# Blocks that are elsewhere cost a round trip, and the vectors' way there and back.
_ROUND_TRIP = 10


def useful_levels(workload: Workload, spare: int) -> int:
    """How many finer levels make a shorter read than an exact pass, with `spare` bytes for resident blocks.

    They save about three such passes for six reads of a level, so none is used unless a pass reads more than two.
    """
    quantised = int(workload.quantised.sizes(False).sum()) if workload.quantised else 0
    streamed = workload.triangle_bytes - max(0, spare - quantised)
    sizes = [int(levels.sizes(False).sum()) for levels in workload.levels]
    return sum(size + sizes[0] < streamed for size in sizes)


@dataclass(frozen=True)
class StepCosts:
    """Nominal seconds of a step: `fixed` + width × `each_vector`. Fewer vectors than `together` cost as much."""

    fixed: float
    each_vector: float
    together: int = 1

    @classmethod
    def of(cls, workload: Workload, resident_bytes: int, dtype: DTypeLike) -> "StepCosts":
        size, basis_work = workload.triangle_bytes, _VECTOR_TRAFFIC * bytes_of(workload.rows, dtype) / _MEMORY
        reading = max(0, size - resident_bytes) / _DISK + _BLOCK * workload.blocks
        if workload.costs:
            return cls(
                reading + workload.costs.each_pass, workload.costs.each_vector + basis_work, workload.costs.together
            )
        if not size:
            return cls(_ROUND_TRIP * basis_work + reading, basis_work)
        if size >= 2 * workload.rows**2:
            return cls(reading + size / _MEMORY, _DENSE_ENTRY * workload.rows**2 / 2 + basis_work)
        walk = _SPARSE_ENTRY * size / _SPARSE_BYTES
        return cls(reading + walk, walk + basis_work)

    @property
    def ratio(self) -> float:
        """How many vectors cost as much as the pass that carries them."""
        return self.fixed / self.each_vector

    def best_width(self, pairs: int) -> float:
        """The b at which (fixed + b × each_vector) × (1 + _PER_PAIR × k / b) is least."""
        return max(self.together, math.sqrt(_PER_PAIR * pairs * self.ratio))
