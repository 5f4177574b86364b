"""The default solver's settings: those that a plan fixes, and the thresholds by which it chooses them."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal, Self

from ...planning.protocols import Configuration
from .costs import StepCosts


@dataclass(frozen=True)
class DefaultConfiguration(Configuration):
    """Bases and widths are numbers of vectors. With both bases, Lanczos begins and may hand over to Davidson."""

    basis: int = 0
    davidson_width: int = 0
    quantised_basis: int = 0
    lanczos_basis: int = 0
    lanczos_width: int = 0
    verification_width: int = 1
    fuses_verification: bool = False
    preconditions: bool = False
    keeps_best: bool = False
    keeps_positive_start: bool = False
    whole_space: bool = False
    # The rows in a block, on which the memory of a sweep depends.
    block_height: int = 0

    @property
    def width(self) -> int:
        searching = max(self.davidson_width, self.lanczos_width)
        return max(searching + self.fuses_verification * self.verification_width, self.verification_width)

    @property
    def uses_quantised(self) -> bool:
        return self.quantised_basis > 0

    @property
    def uses_sweeps(self) -> bool:
        return self.basis > 0

    @property
    def reported_basis(self) -> int:
        return self.lanczos_basis or self.basis

    def for_derived_matrix(self) -> Self:
        """Without what holds only for the stored matrix: its quantised copy, and the signs of its entries."""
        return dataclasses.replace(self, quantised_basis=0, levels=0, keeps_positive_start=False)


@dataclass(frozen=True)
class Tuning:
    """Not public. Tests and tools change it to send a small matrix the way that a large one would go."""

    # On fewer rows Python's own time outweighs the arithmetic, and the fewest steps are the fastest.
    lanczos_min_rows: int = 4096
    # Davidson is chosen where a pass costs as much as this many vectors for each pair.
    davidson_ratio: float = 1.2
    # It pays sooner where the positive start may prove its value, so that no verification is needed.
    perron_ratio: float = 0.6
    # Up to this many pairs, a quantised copy is faster than exact products even where those need no disk.
    quantised_pairs: int = 12
    uses_quantised: bool = True
    uses_sweeps: bool = True
    on_disk: Literal["never", "if needed", "if lanczos", "always"] = "if needed"
    # These two take the place of estimates from the matrix's size.
    costs: StepCosts | None = None
    levels: int | None = None

    @classmethod
    def for_lanczos(cls, pass_cost: float, on_disk: bool = False) -> Self:
        """Lanczos wherever it can run, planned as if a pass cost as much as `pass_cost` vectors."""
        costs = StepCosts(pass_cost, 1)
        return cls(0, math.inf, math.inf, 0, on_disk="if lanczos" if on_disk else "if needed", costs=costs)


_TUNING: ContextVar[Tuning] = ContextVar("tuning")


def current_tuning() -> Tuning:
    return _TUNING.get(Tuning())


@contextlib.contextmanager
def tuned(tuning: Tuning) -> Iterator[None]:
    """Give `tuning` to the solvers that the public functions make meanwhile, in this thread."""
    token = _TUNING.set(tuning)
    try:
        yield
    finally:
        _TUNING.reset(token)
