"""What a search from a random vector, beside the locked ones, shows about the locked values.

Let y be a left eigenvector with the value z, r the random unit vector, and v the next vector of the search. Multiplying
the Krylov decomposition by y gives y·r = (y·Q) @ sums(z) + remainder(z) × y·v, where Q is the locked vectors.

- If z was missed, y·Q is zero, so |y·r| ≤ |remainder| ‖y‖. But |y·r| is about ‖y‖ / √N. So a remainder well below
  1 / √N shows that z is unlikely to be a missed value, or a missed copy of one.
- If z is locked, the sums then give y·r, and √N times that samples the length of y outside Q. That is the condition of
  the value, without any product with Aᵀ (statistical condition estimation, after Kenney and Laub).
"""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...engine.runs import Snapshot
from .arnoldi import Arnoldi
from .schur import Schur

# Limits on √N × the remainder, which bounds the chance of a miss. The first is for what only this search can find. The
# second is for what an earlier search from a random vector would have had to miss as well.
_STRICT_LIMIT, _LIMIT = 1e-5, 0.1
# One sample in four is below a third of the length that it samples.
_SAFETY = 3


@dataclass(frozen=True)
class Probe:
    """`points` are the locked values, and then others at which to look. `sums` has a column for each locked value."""

    points: Array
    remainders: Array
    sums: Array

    @classmethod
    def at(cls, locked: Array, others: Array) -> "Probe":
        points = np.append(locked, others).astype(complex)
        return cls(points, np.ones_like(points), np.zeros((len(locked), len(locked)), complex))

    @np.errstate(all="ignore")
    def after(self, arnoldi: Arnoldi, form: Schur, entry: int, least_gap: float) -> "Probe":
        """With the steps since the last restart, when v was vector number `entry`. `form` is of the active part."""
        locked = arnoldi.locked
        solutions = form.solve_shifted(self.points, entry - locked, least_gap)
        terms = arnoldi.projected[:locked, arnoldi.active] @ solutions[:, :locked] * self.remainders[:locked]
        return Probe(self.points, self.remainders * (arnoldi.couplings @ solutions), self.sums + terms)

    def is_conclusive(self, rows: int, needs_copies: Array, is_only_random_search: bool) -> bool:
        limits = np.full(len(self.points), _STRICT_LIMIT if is_only_random_search else _LIMIT)
        limits[np.flatnonzero(needs_copies)] = _STRICT_LIMIT
        return bool((math.sqrt(rows) * np.abs(self.remainders) <= limits).all())

    def outside(self, index: int, rows: int) -> Array:
        """For `Eigenvectors.sensitivity`."""
        return _SAFETY * math.sqrt(rows) * self.sums[:, index]

    def snapshot(self) -> Snapshot:
        return {
            name: np.stack([array.real, array.imag], axis=-1).ravel().tolist() for name, array in vars(self).items()
        }

    @classmethod
    def restored(cls, snapshot: Snapshot) -> "Probe":
        points, remainders, sums = (np.array(snapshot[name], float).view(complex) for name in cls.__dataclass_fields__)
        return cls(points, remainders, sums.reshape(2 * [math.isqrt(len(sums))]))
