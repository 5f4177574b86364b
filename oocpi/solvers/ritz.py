"""The Ritz pairs of a projected matrix."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, Floats
from ..operators.protocols import rounding_floor
from .criterion import Criterion

# Ritz values within this share of the level of rounding are copies of one value.
_SAME = 0.4
# A basis vector is locked while its coupling to the rest is below that, or this share of the smallest residual that is
# asked for. It is then a Ritz vector as it stands, and rounding in the eigensolver cannot mix a poorer one into it.
_LOCKED = 0.05


@dataclass(frozen=True)
class Ritz:
    """All Ritz values, best first, with their weights as rows."""

    values: Floats
    weights: Floats
    norm: float

    @classmethod
    def of(cls, projected: Floats, criterion: Criterion, norm: float) -> "Ritz":
        """Only the lower triangle is read. `norm` is the best guess at ‖A‖ so far."""
        values, columns = projected.diagonal().copy(), np.eye(len(projected))
        free = np.flatnonzero(~_locked(projected, criterion, norm))
        values[free], columns[np.ix_(free, free)] = np.linalg.eigh(projected[np.ix_(free, free)])
        norm = max(norm, float(np.abs(values).max()))
        order = criterion.order(values, norm)
        values, weights = values[order], columns.T[order]
        for copies in _repeated(values, criterion.count, _SAME * rounding_floor(norm)):
            values[copies], weights[copies] = values[copies].mean(), _oldest_first(weights[copies])
        return cls(values, weights, norm)

    def restart_weights(self, followed: int, previous: Floats, capacity: int) -> Floats:
        """Orthonormal weights of a smaller basis: the `followed` pairs, their neighbours, and the step before.

        Keeping the previous Ritz vectors gives the recurrence of conjugate gradients across the restart.
        """
        spare = capacity - followed
        previous = previous[: max(0, spare - followed)]
        kept = max(followed, min(capacity * 3 // 5, spare - followed) - len(previous))
        dropped = self.weights[kept:]
        # In the coordinates of the dropped vectors, so that orthogonality to the kept ones is exact.
        steps = previous @ dropped[:, : previous.shape[1]].T
        lengths = np.linalg.norm(steps, axis=1)
        steps = steps[lengths > 0] / lengths[lengths > 0, None]
        axes = np.linalg.qr(steps.T)[0].T if steps.size else np.empty((0, len(dropped)))
        return np.vstack([self.weights[:kept], axes @ dropped])


def _locked(projected: Floats, criterion: Criterion, norm: float) -> Array:
    squares = np.square(np.tril(projected, -1))
    couplings, share = (
        np.sqrt(squares.sum(axis=0) + squares.sum(axis=1)),
        _LOCKED * criterion.tolerance_factor * criterion.tolerance,
    )
    negligible = _SAME * rounding_floor(norm)
    if ((couplings > negligible) & (couplings <= share * np.abs(projected.diagonal()))).any():
        values = np.linalg.eigvalsh(projected).astype(np.float64)
        negligible = max(
            negligible, share * float(np.abs(values[criterion.order(values, norm)[: criterion.count]]).min())
        )
    return couplings <= negligible


def _repeated(values: Floats, count: int, spread: float) -> Iterator[slice]:
    """The runs of equal values that begin among the first `count`."""
    stop = 0
    for first in np.flatnonzero(np.abs(np.diff(values[: count + 1])) <= spread).tolist():
        if first >= stop:
            stop = first + int(np.argmax(np.append(np.abs(values[first:] - values[first]) > spread, True)))
            yield slice(first, stop)


def _oldest_first(weights: Floats) -> Floats:
    """The same span, in the vectors that are nearest to the basis's own, in its order.

    LAPACK mixes the copies of a value at random, and so would spoil a converged one with each that is still coming in.
    A restart puts the converged ones first in the basis.
    """
    lengths = np.linalg.norm(weights, axis=0)
    major = np.argsort(lengths < 0.7 * lengths.max(), kind="stable")[: len(weights)]
    return np.linalg.qr(weights[:, major])[0].T @ weights


def projected_numbers(size: int) -> int:
    """The projected matrices of a basis of `size` vectors, and LAPACK's work space for them."""
    return 12 * size**2
