"""What a source and a solver declare to the planner. Sizes are in bytes."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from ..core.arrays import Integers
from ..matrix.blocks import BlockSizes
from ..matrix.bounds import SpectralBounds

# The bytes of the arrays that are held at one time, by name.
Buffers = dict[str, int]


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
    """The part of a plan that affects the arithmetic, and so must be the same when a run is resumed.

    This is what the planner and the sources know of it. A solver's subclass adds the settings that are its own.
    """

    threads: int = 1
    # The most finer levels of the quantised copy that a product may take.
    levels: int = 0
    # Not zero if the solver's vectors live in scratch files.
    scratch_bytes: int = 0

    @classmethod
    def of(cls, other: "Configuration") -> Self:
        """Those settings of `other` that this class has."""
        names = {field.name for field in dataclasses.fields(cls)}
        return cls(**{name: value for name, value in other.settings().items() if name in names})

    def settings(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @property
    def width(self) -> int:
        """The vectors that the configuration has set aside for one product."""
        return 1

    @property
    def uses_quantised(self) -> bool:
        return False

    @property
    def uses_sweeps(self) -> bool:
        return False

    @property
    def reported_basis(self) -> int:
        return 0

    def blocks_in_step(self, blocks: int) -> int:
        return blocks


@dataclass(frozen=True)
class SavedConfiguration(Configuration):
    """One from a checkpoint, before the solver that can read it is known."""

    saved: dict[str, Any] = field(default_factory=dict)

    def settings(self) -> dict[str, Any]:
        return self.saved


Own = TypeVar("Own", bound=Configuration)


class Allowance(Protocol):
    """The budget, as a solver sees it while it chooses its configuration."""

    workload: Workload
    # The most threads that the machine and the matrix can keep busy.
    useful_threads: int

    def fits(self, configuration: Configuration) -> bool: ...

    def spare_beside(self, configuration: Configuration) -> int:
        """The bytes that would be left for resident blocks."""

    def whole_blocks_beside(self, configuration: Configuration) -> int:
        """How many whole blocks the budget could hold besides, whichever blocks they are."""

    def upgrade(self, configuration: Own, **changes: Any) -> Own:
        """Make the changes if they fit."""
        changed = dataclasses.replace(configuration, **changes)
        return changed if self.fits(changed) else configuration

    def grow(self, configuration: Own, name: str, most: int) -> Own:
        """Raise one setting as near to `most` as fits."""
        for value in range(most, getattr(configuration, name), -1):
            if (grown := self.upgrade(configuration, **{name: value})) is not configuration:
                return grown
        return configuration


class MemoryModel(Protocol):
    """What one solver needs for one matrix. It is only ever given configurations of the class that `least` returns.

    A solver inherits from it, and overrides the defaults that do not suit it.
    """

    @property
    def method(self) -> str: ...

    @property
    def width(self) -> int:
        """The most vectors in one product, whatever the configuration."""

    def buffers(self, configuration: Any) -> Buffers:
        """All that grows with the number of rows, at the peak of a run."""

    @property
    def is_sampled(self) -> bool:
        """Whether steps take some of the blocks, which are then read whole and not as a triangle."""
        return False

    @property
    def uses_quantised(self) -> bool:
        """Whether some configuration reads the quantised copy."""
        return False

    def least(self) -> Configuration:
        return Configuration()

    def least_resident(self) -> Configuration:
        """The least that needs no scratch files."""
        return self.least()

    def choose(self, allowance: Allowance) -> Configuration:
        """Spend the budget, in the order of what each use gains."""
        return allowance.grow(self.least(), "threads", allowance.useful_threads)

    def product_width(self, configuration: Any) -> int:
        """The most vectors in one product."""
        return self.width

    def thread_bytes(self, height: int) -> int:
        """What each thread needs to work on a block of this many rows."""
        return 0

    def steps_are_partial(self, configuration: Any, blocks: int) -> bool:
        """Whether some step leaves blocks out."""
        return False


def total(buffers: Buffers) -> int:
    return sum(buffers.values())


def peak(*stages: Buffers) -> Buffers:
    """The largest of several stages, each of which frees its buffers before the next."""
    return max(stages, key=total)
