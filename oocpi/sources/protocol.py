"""What stands between a source and the engine: something that can plan, and then give an operator."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..core.arrays import Floats
from ..core.errors import printable
from ..loaders.sources import Request
from ..matrix.blocks import Piece
from ..matrix.labels import Labels
from ..matrix.matrix import Matrix
from ..operators.protocols import Monitor, Multiplier, Operator, Scale
from ..planning.plan import Allocation
from ..planning.protocols import Configuration, Workload
from ..solvers.problem import Problem
from .embedding import Embedding, KnownPairs

if TYPE_CHECKING:
    from ..operators.gram.opened import OpenDataSource

# Shown each stored piece of the triangle, and whether it stands for its mirror image too.
Observer = Callable[[Piece, bool], None]


@dataclass(frozen=True)
class OpenSource:
    """`identity` changes whenever the matrix does. `report` gives the counts of a cluster.

    `observed` gives the same operator with an observer, where the entries pass through this process. `matrix` is the
    one whose entries are multiplied, if there is one. A transform adds its `embedding`, and the `known` pairs that its
    operator leaves out.
    """

    operator: Operator
    scale: Scale
    identity: str
    quantised: Multiplier | None = None
    report: Callable[[], dict[str, int]] = dict
    observed: Callable[[Observer], Multiplier] | None = None
    matrix: Matrix | None = None
    embedding: Embedding | None = None
    known: KnownPairs | None = None
    # Shows an observer the entries, in a read that is not a pass. Only a matrix that is quickly read has it.
    inspect: Callable[[Observer], None] | None = None

    def row_sums(self, observer: Observer | None = None) -> Floats:
        """One pass, which `observer` sees if it can."""
        ones, sums = np.ones((1, self.operator.bounds[-1])), np.empty((1, self.operator.bounds[-1]))
        (self.observed(observer) if self.observed and observer else self.operator).product(ones, sums)
        return sums[0]


@dataclass(frozen=True)
class TransformContext:
    """What a transform is told of the job.

    With `can_reduce`, the solver takes only whole products, and may be spared the pairs that are known.
    A run that `is_saved` has a checkpoint.
    """

    problem: Problem
    request: Request
    labels: Callable[[], Labels | None]
    is_sampled: bool
    can_reduce: bool
    is_saved: bool

    def row_name(self, row: int) -> str:
        labels = self.labels()
        return f"row {row + 1}" + (f" ({printable(labels[row][:60])})" if labels else "")


class MatrixSource(Protocol):
    def allocate(self, saved: Configuration | None) -> Allocation: ...

    def open(
        self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack
    ) -> "OpenSource | MatrixSource":
        """The operator, or another source if this one turns out not to serve."""

    def labels(self) -> Labels | None: ...


@dataclass(frozen=True)
class Dimensions:
    """Of a data matrix Z: `major_size` rows of length `minor_size`, in blocks of at most `height` rows.

    `kind` is dense, sparse, genotypes or operator.
    On a cluster, a product is held `copies_in_transit` times more as it is sent and received.
    """

    kind: str
    major_size: int
    minor_size: int
    height: int
    copies_in_transit: int = 0
    is_centred: bool = False


class DataSource(Protocol):
    """What SVD and PCA ask of a source. They allocate for it, since their last passes share the budget."""

    @property
    def dimensions(self) -> Dimensions: ...

    def workload(self, on_long_side: bool) -> Workload:
        """What the planner knows of ZᵀZ, or of ZZᵀ."""

    def is_better_formed(self, count: int) -> bool:
        """Whether forming ZᵀZ takes less time than searching for `count` pairs by products."""

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> "OpenDataSource": ...
