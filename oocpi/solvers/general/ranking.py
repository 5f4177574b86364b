"""Which of some complex eigenvalues are wanted, and in what order."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Floats, Integers

_BOUNDARY_POINTS = 128


@dataclass(frozen=True)
class Wanted:
    """The `count` values of largest modulus (LM), or of largest or smallest real part (LR, SR).

    A matrix without negative entries has a real value, the Perron root, that is both the largest in modulus and the
    rightmost. With `has_perron_root` it is sought by its real part, which no other value of a periodic graph shares.
    """

    count: int
    which: str
    tolerance: float
    has_perron_root: bool = False

    @property
    def is_perron_root_only(self) -> bool:
        return self.has_perron_root and self.count == 1

    def merits(self, values: Array) -> Floats:
        if self.which == "LM" and not self.is_perron_root_only:
            return np.abs(values)
        return -values.real if self.which == "SR" else values.real.copy()

    def tie_widths(self, values: Array) -> Floats:
        return min(max(10 * self.tolerance, 1e-11), 1e-6) * np.abs(values)

    def order(self, values: Array, head_start: Floats | float = 0.0) -> Integers:
        """Best first, for values in LAPACK's order, in which a conjugate follows its partner. It does so here too.

        Of values that tie, the rightmost comes first. `head_start` is added to the merits.
        """
        merits, reals, widths = self.merits(values) + head_start, values.real + head_start, self.tie_widths(values)
        leaders = np.flatnonzero(values.imag >= 0)
        leaders = leaders[np.argsort(-merits[leaders], kind="stable")]
        if not np.any(head_start):
            ties = np.cumsum(np.append(0, -np.diff(merits[leaders]) > widths[leaders[1:]]))
            leaders = leaders[np.lexsort((-reals[leaders], ties))]
        if self.has_perron_root:
            first = np.argmax(reals[leaders])
            leaders = np.append(leaders[first], np.delete(leaders, first))
        return np.array([index for at in leaders for index in range(at, at + 1 + (values[at].imag > 0))])

    def best(self, values: Array, head_start: Floats | float = 0.0) -> Integers:
        return leading(values, self.order(values, head_start), self.count)

    def boundary(self, found: Array, radius: float) -> Array:
        """Points on the edge of the region where a value would beat one of those `found`, on and above the axis."""
        if self.is_perron_root_only:
            return np.empty(0, complex)
        last, steps = found[np.argmin(self.merits(found))], np.linspace(0, 1, _BOUNDARY_POINTS)
        return abs(last) * np.exp(1j * np.pi * steps) if self.which == "LM" else last.real + 1j * radius * steps


def leading(values: Array, order: Integers, count: int) -> Integers:
    """The first `count` of an order, and one more rather than half of a conjugate pair."""
    return order[: count + int(0 < count <= len(order) and values[order[count - 1]].imag > 0)]
