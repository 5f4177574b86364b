"""What a search by Davidson's method remembers beside its basis."""

import math
from dataclasses import dataclass, field

# So many failures end the use of the quantised copy, or of its finer levels.
FAILURES = 2


@dataclass
class QuantisedState:
    failures: float = 0.0
    # The search's residual ratio before the last round on the quantised copy, and how much that round's failure counts.
    ratio_before_round: float = 0.0
    failure_weight: float = 0.0
    # The model's unwanted Ritz values, which know the spectrum better than a basis of few exact steps does.
    others: list[float] = field(default_factory=list)


@dataclass
class SearchState:
    steps: int = 0
    norm: float = 0.0
    # Whether every product in the basis came straight from the matrix, in one pass.
    is_fresh: bool = False
    # The first rows of the basis that wait for such a pass, and the directions after them that wait for their own.
    unmultiplied: int = 0
    waiting: int = 0
    # The Ritz vectors that the verification is using.
    suspended: int = 0
    # Steps in a row that added nothing to the basis.
    empty_steps: int = 0
    least_ratio: float = math.inf
    least_ratio_step: int = 0
    sweeps_failed: bool = False
    quantised: QuantisedState = field(default_factory=QuantisedState)
