"""A data matrix Z that is ready to be multiplied by."""

from collections.abc import Callable
from dataclasses import dataclass

from ...matrix.bounds import SpectralBounds
from ...matrix.matrix import View
from .products import Factor, Passing
from .standardisation import Standardisation


@dataclass(frozen=True)
class OpenDataSource:
    """`factor` serves the search, perhaps from a cluster, and `passing` the last passes, on this machine.

    `spectral_bounds` are those of ZᵀZ and ZZᵀ. `total` is ‖Z‖² over all entries, and `mean_norm` the norm of the means
    that are taken off after each product. `report` gives the counts of a cluster.
    """

    factor: Factor
    passing: Passing
    standardisation: Standardisation
    spectral_bounds: SpectralBounds
    total: float
    mean_norm: float
    identity: str
    # From the stored matrix to the one that is standardised.
    views: tuple[View, ...] = ()
    report: Callable[[], dict[str, int]] = dict
    # Known only of a square matrix that is read as it is stored.
    is_nonnegative: bool = False
