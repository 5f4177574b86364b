"""What SVD and PCA ask of a source. Its matrix Z has `lines` rows of length `width`, in blocks."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ..matrix.bounds import SpectralBounds
from ..matrix.matrix import View
from ..operators.gram.products import Factor, Passing
from ..operators.gram.standardisation import Standardisation
from ..operators.protocols import Monitor
from ..planning.plan import Allocation
from ..planning.protocols import Workload


@dataclass(frozen=True)
class Dimensions:
    """Z's size, with the `height` of its tallest block. `kind` is dense, sparse, genotypes or operator.

    On a cluster, a product is held `copies_in_transit` times more as it is sent and received.
    """

    kind: str
    lines: int
    width: int
    height: int
    copies_in_transit: int = 0
    is_centred: bool = False


@dataclass(frozen=True)
class OpenData:
    """`factor` serves the search, perhaps from a cluster, and `passing` the last passes, on this machine.

    `spectral_bounds` are those of ZᵀZ and ZZᵀ. `total` is ‖Z‖² over all entries, and `hidden` the norm of the means
    that are taken off after each product. `report` gives the counts of a cluster.
    """

    factor: Factor
    passing: Passing
    standardisation: Standardisation
    spectral_bounds: SpectralBounds
    total: float
    hidden: float
    identity: str
    # From the stored matrix to the one that is standardised.
    views: tuple[View, ...] = ()
    report: Callable[[], dict[str, int]] = dict


class DataSource(Protocol):
    @property
    def dimensions(self) -> Dimensions: ...

    def shape(self, on_long_side: bool) -> Workload:
        """What the planner knows of ZᵀZ, or of ZZᵀ."""

    def is_better_formed(self, count: int) -> bool:
        """Whether forming ZᵀZ takes less time than searching for `count` pairs by products."""

    def open(self, layout: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenData: ...
