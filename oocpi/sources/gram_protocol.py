"""What SVD and PCA ask of a source. Its matrix Z has `major_size` rows of length `minor_size`, in blocks."""

import contextlib
from dataclasses import dataclass
from typing import Protocol

from ..operators.gram.opened import OpenDataSource
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.protocols import Workload


@dataclass(frozen=True)
class Dimensions:
    """Z's size, with the `height` of its tallest block. `kind` is dense, sparse, genotypes or operator.

    On a cluster, a product is held `copies_in_transit` times more as it is sent and received.
    """

    kind: str
    major_size: int
    minor_size: int
    height: int
    copies_in_transit: int = 0
    is_centred: bool = False


class DataSource(Protocol):
    @property
    def dimensions(self) -> Dimensions: ...

    def workload(self, on_long_side: bool) -> Workload:
        """What the planner knows of ZᵀZ, or of ZZᵀ."""

    def is_better_formed(self, count: int) -> bool:
        """Whether forming ZᵀZ takes less time than searching for `count` pairs by products."""

    def open(self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenDataSource: ...
