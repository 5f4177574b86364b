"""Singular vectors whose values are too small for one Gram matrix to tell apart.

A product with ZᵀZ errs by ε σ₁², which hides every σ below √ε σ₁. With the leading vectors projected out on both
sides it errs by only ε σ₁ σ, where σ is the largest value left. So the vectors are found a band of values at a time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...engine.runs import CONVERGED, Pairs, Verdict
from ...operators.gram.sides import ShortSide
from ...operators.protocols import EPSILON, rounding_floor
from ...storage.common.arrays import Floats
from ...storage.manifest import Facts
from .spool import Spool
from .triplets import Triplets, orthonormalise

# The ratio of the largest value in a band to the smallest.
_BAND = 8
# A value this many times what a search can tell from zero has its right place in the order.
_CLEAR = 30

# Finds, to rounding level, the leading pairs of an operator: one for each of the spool's vectors from a number on.
Search = Callable[[ShortSide, Spool, int], tuple[Pairs, Verdict]]


@dataclass(frozen=True)
class Accuracy:
    """What rounding allows for a Z of so many `lines`. `norm` is σ₁, or the norm of its means if that is larger."""

    norm: float
    lines: int

    @property
    def floor(self) -> float:
        """The residual that rounding can leave: at the foot of a band, and from the sums over lines."""
        return _BAND * rounding_floor(self.norm) + math.sqrt(self.lines) * EPSILON * self.norm

    def blur(self, level: float) -> float:
        """What a search among values up to `level` cannot tell from zero."""
        return math.sqrt(rounding_floor(self.norm * level))

    def meets(self, triplets: Triplets, tolerance: float) -> bool:
        return bool((triplets.errors <= np.maximum(tolerance * triplets.values, self.floor)).all())

    def is_clear(self, triplets: Triplets) -> bool:
        """Whether one search can have ranked these values. A small residual does not show that a value leads."""
        values = triplets.values
        return len(values) == triplets.short.rows or bool(values[-1] >= _CLEAR * self.blur(self.norm))

    def exact_count(self, triplets: Triplets) -> int:
        """The leading triplets that are exact to rounding, and so can be projected out. The last is never one."""
        is_exact = (triplets.errors <= self.floor) & (triplets.values >= _CLEAR * self.blur(self.norm))
        return int(np.argmin(np.append(is_exact[:-1], False)))


def refine(
    gram: ShortSide,
    vectors: Spool,
    done: int,
    level: float,
    accuracy: Accuracy,
    search: Search,
    rng: np.random.Generator,
) -> Verdict:
    """Improve the orthonormal `vectors` from number `done` on, whose values are at most `level`."""
    while done < vectors.count:
        level = max(level, rounding_floor(accuracy.norm))
        pairs, verdict = search(_deflated(gram, vectors, done, accuracy.norm * level), vectors, done)
        if verdict.status not in ("converged", "stalled"):
            return verdict
        vectors.take(pairs.vectors, done)
        found, blur = np.sqrt(np.maximum(pairs.values, 0)), accuracy.blur(level)
        del pairs
        orthonormalise(vectors, rng)
        if verdict.status == "stalled" or level <= _BAND * rounding_floor(accuracy.norm):
            return verdict
        settled = int((found >= max(level / _BAND, blur)).sum())
        done += settled
        level = min(max(found[settled:].max(initial=0), blur), level / 2)
    return CONVERGED


def _deflated(gram: ShortSide, vectors: Spool, count: int, size: float) -> ShortSide:
    """P ZᵀZ P, with the first `count` vectors moved to −size so that they cannot pass for null vectors."""
    locked = slice(0, count)

    def overlaps(x: Floats) -> Floats:
        return sum((x[:, a:b] @ vectors.read(a, b, locked) for a, b in vectors.runs()), np.zeros((len(x), count)))

    def subtract(weights: Floats, x: Floats) -> None:
        for start, stop in vectors.runs():
            x[:, start:stop] -= weights @ vectors.read(start, stop, locked).T

    def multiply(x: Floats, out: Floats) -> None:
        weights, projected = overlaps(x), x.copy()
        subtract(weights, projected)
        gram.product(projected, out)
        subtract(overlaps(out) + size * weights, out)

    return ShortSide(multiply if count else gram.multiply, gram.bounds, Facts(False, size, -size, gram.facts.highest))
