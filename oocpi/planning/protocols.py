"""What a source and a solver declare to the planner. Sizes are in bytes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..core.arrays import Integers
from ..matrix.blocks import BlockSizes
from ..matrix.bounds import SpectralBounds


@dataclass(frozen=True)
class Costs:
    """Nominal seconds of work in a product, beside reading: for `each_vector` in it, and once for `each_pass`.

    They are arithmetic on sizes, at the rates of two ordinary cores. Only their ratios matter. Where the kernel takes
    several vectors `together`, fewer cost as much, and `each_vector` is one's share.
    """

    each_vector: float
    each_pass: float = 0.0
    together: int = 1


@dataclass(frozen=True)
class Workload:
    """What the planner knows of a matrix. `spectral_bounds` is None for a source that is solved in place.

    `quantised` is the stored one, and `quantised_to_build` the size of one that the first pass could make.
    `tables` is what the source holds throughout, and `per_thread` what it adds for each thread. Without `costs`, a
    solver infers them from the sizes, and takes passes over blocks that are `Elsewhere` to be expensive.
    `labels` are read for the result, into memory or into a scratch file as its vectors are.
    """

    matrix: BlockSizes
    spectral_bounds: SpectralBounds | None
    tables: int = 0
    quantised: BlockSizes | None = None
    quantised_to_build: int = 0
    per_thread: int = 0
    costs: Costs | None = None
    # The first of the quantised copy's finer levels, the first two, and so on.
    levels: Sequence[BlockSizes] = ()
    labels: int = 0

    @property
    def rows(self) -> int:
        return int(self.matrix.bounds[-1])

    @property
    def blocks(self) -> int:
        return len(self.matrix.bounds) - 1

    @property
    def triangle_bytes(self) -> int:
        return int(self.matrix.sizes(False).sum())


@dataclass(frozen=True)
class Elsewhere:
    """The planner's view of blocks that take none of its memory: they are in it already, or with workers."""

    bounds: Integers
    scratch: int = 0

    def sizes(self, whole: bool) -> Integers:
        return np.zeros(len(self.bounds) - 1, np.int64)

    footprints = sizes


@dataclass(frozen=True)
class Configuration:
    """The parts of a plan that affect the arithmetic, and so must be the same when a run is resumed.

    Each solver sets its own, and the planner only reports them. A basis or a width is a number of vectors.
    """

    threads: int = 1
    basis: int = 0
    quantised_basis: int = 0
    blocks_per_step: int = 0
    davidson_width: int = 0
    lanczos_basis: int = 0
    lanczos_width: int = 0
    verification_width: int = 1
    fuses_verification: bool = False
    preconditions: bool = False
    keeps_best: bool = False
    whole_space: bool = False
    keeps_positive_start: bool = False
    # The most finer levels of the quantised copy that a product may take.
    levels: int = 0
    # The rows in a block, where a solver's memory depends on them.
    block_height: int = 0
    # Not zero if the basis lives in scratch files.
    scratch_bytes: int = 0

    @property
    def width(self) -> int:
        """The most vectors in one product of the default solver."""
        searching = max(self.davidson_width, self.lanczos_width)
        return max(searching + self.fuses_verification * self.verification_width, self.verification_width)


class Allowance(Protocol):
    """The budget, as a solver sees it while it makes its choices."""

    @property
    def shape(self) -> Workload: ...

    @property
    def useful_threads(self) -> int:
        """The most threads that the machine and the matrix can keep busy."""

    def fits(self, configuration: Configuration) -> bool: ...

    def grow(self, configuration: Configuration, name: str, most: int) -> Configuration:
        """Raise one of the choices as near to `most` as fits."""

    def spare_beside(self, configuration: Configuration) -> int:
        """The bytes that these choices would leave for resident blocks."""

    def whole_blocks_beside(self, configuration: Configuration) -> int:
        """How many whole blocks the budget could hold beside these choices, whichever blocks they are."""


class MemoryModel(Protocol):
    """What one solver needs for one matrix."""

    @property
    def method(self) -> str: ...

    @property
    def is_sampled(self) -> bool:
        """Whether steps take some of the blocks, which are then read whole and not as a triangle."""

    @property
    def uses_quantised(self) -> bool: ...

    @property
    def width(self) -> int:
        """The most vectors in one product."""

    def least(self) -> Configuration: ...

    def least_resident(self) -> Configuration:
        """The least that needs no scratch files."""

    def vector_bytes(self, configuration: Configuration) -> int:
        """All that grows with the number of rows."""

    def thread_bytes(self, height: int) -> int:
        """What each thread needs to work on a block of this many rows."""

    def choose(self, room: Allowance) -> Configuration:
        """Spend the budget, in the order of what each use gains."""

    def steps_are_partial(self, configuration: Configuration, blocks: int) -> bool:
        """Whether some step leaves blocks out."""
