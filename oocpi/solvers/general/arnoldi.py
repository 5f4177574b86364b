"""A Krylov decomposition, with the operations that keep it one."""

import math

import numpy as np

from ...core.arrays import Floats
from ...linalg.algebra import Algebra
from ...operators.protocols import EPSILON, Multiplier
from .schur import Schur

# A vector that orthogonalisation shrinks below this share is orthogonalised again.
_CANCELLATION = 0.05


class Arnoldi:
    """A V = V H + v bᵀ, where V is the first `size` of the `vectors`, v the next, and b row `size` of `projected`.

    The first `locked` vectors span an invariant subspace, to the tolerance, and their part of H is in Schur form.
    The others are the active ones. `norm` is the longest product so far.
    """

    def __init__(self, operator: Multiplier, rows: int, basis: int, algebra: Algebra) -> None:
        self._operator, self.algebra = operator, algebra
        self.vectors, self.projected = np.zeros((basis, rows)), np.zeros((basis, basis))
        # VᵀV − I. Allowing for it keeps the errors of one round of Gram–Schmidt from growing, and so spares a second.
        self.overlaps = np.zeros((basis, basis))
        self.size = self.locked = 0
        self.norm = 0.0

    @property
    def room(self) -> int:
        """The most active vectors."""
        return len(self.vectors) - 1 - self.locked

    @property
    def is_full(self) -> bool:
        return self.size == len(self.vectors) - 1

    @property
    def active(self) -> slice:
        return slice(self.locked, self.size)

    @property
    def couplings(self) -> Floats:
        """The active part of b. It is zero if the vectors span an invariant subspace."""
        return self.projected[self.size, self.active]

    def begin(self) -> None:
        """Go on from the vector that the caller has put after the locked ones."""
        self.size, vector, locked = self.locked, self.vectors[self.locked][None], self.vectors[: self.locked]
        for _ in range(2):
            self.algebra.subtract(self.algebra.inner(vector, locked), locked, vector)
        vector /= np.linalg.norm(vector)
        self.projected[self.size :] = self.projected[:, self.size :] = 0

    def expand(self) -> None:
        last, algebra = self.size, self.algebra
        known, new = self.vectors[: last + 1], self.vectors[last + 1 : last + 2]
        self._operator.product(known[last:], new)
        overlaps, weights = algebra.inner(self.vectors[last : last + 2], known)
        overlaps[last] -= 1
        self.overlaps[last, : last + 1] = self.overlaps[: last + 1, last] = overlaps
        weights -= self.overlaps[: last + 1, : last + 1] @ weights
        algebra.subtract(weights[None], known, new)
        length = math.sqrt(new[0] @ new[0])
        whole = math.hypot(length, np.linalg.norm(weights))
        self.norm = max(self.norm, whole)
        if length < _CANCELLATION * whole:
            algebra.subtract(rest := algebra.inner(new, known), known, new)
            weights, length = weights + rest[0], math.sqrt(new[0] @ new[0])
        if length > 4 * EPSILON * whole:
            new *= 1 / length
        else:
            length = 0.0
        self.projected[: last + 2, last] = [*weights, length]
        self.size += 1

    def truncate(self, first: int, kept: Schur) -> None:
        """Replace the vectors from number `first` on by an invariant subspace of their part of H."""
        old, size, turn = slice(first, self.size), first + len(kept.triangle), kept.vectors
        new, projected, overlaps = slice(first, size), np.zeros_like(self.projected), self.overlaps
        self.algebra.combine(turn.T, self.vectors[old], self.vectors[new])
        self.vectors[size] = self.vectors[self.size]
        projected[:first, :first], projected[new, new] = self.projected[:first, :first], kept.triangle
        projected[:first, new] = self.projected[:first, old] @ turn
        projected[size, new] = self.projected[self.size, old] @ turn
        overlaps[:, new] = overlaps[:, old] @ turn
        overlaps[new] = turn.T @ overlaps[old]
        self.projected, self.size = projected, size
