"""A basis from block Lanczos, with the relation A V = H V that it keeps through restarts.

A step is the three-term recurrence alone, on three resident blocks. The stored vectors are read only every so many
steps, when their predicted overlaps have grown; those made since are then orthogonalised together, and H is changed to
match. So the work on the basis is in matrix products, and the relation stays exact to rounding.
"""

import functools
from collections.abc import Callable

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import Snapshot
from ...linalg.algebra import Algebra, row_norms
from ...linalg.sets import VectorSet
from ...operators.protocols import EPSILON, Multiplier
from .overlaps import Overlaps

# Overlaps at which the recent vectors are orthogonalised, and at which a new block is too poor to be kept as it is.
_CLEAN_AT, _CAREFUL_AT = 1e-6, 1e-3
# Below this share of its squared length, what is left of a product cannot be measured by subtracting squares.
_CANCELLED = 1e-7
# Recent vectors with less than this of their squared length left would carry their rounding into the relation.
_INDEPENDENT = 1e-4


def window_vectors(width: int) -> int:
    """The three resident blocks of the recurrence."""
    return 3 * width


def _projection(gram: Floats, following: int, width: int) -> tuple[Floats, Floats]:
    """From the window's Gram matrix: one block's weights on each block, and the Gram matrix of what is left of it.

    In its own place stands its own Gram matrix. The other two are only nearly orthonormal. Taking them to be so would
    multiply their error by about (α / β)² at every step, which is large for a spectrum that lies away from zero.
    """
    is_own = np.arange(3 * width) // width == following
    others, local = gram[np.ix_(~is_own, ~is_own)], gram[is_own]
    # After a restart the previous block is zero.
    others += np.diag(others.diagonal() == 0)
    overlaps = local[:, ~is_own]
    local[:, ~is_own] = np.linalg.solve(others, overlaps.T).T
    return local.reshape(width, 3, width).swapaxes(0, 1), local[:, is_own] - local[:, ~is_own] @ overlaps.T


class Krylov:
    """A V[:size] = relation @ V[:size + width], except for the residuals that were `dropped` from some rows.

    `fill` gives random vectors, for when the recurrence runs out of directions.
    """

    def __init__(
        self, vectors: VectorSet, rows: int, width: int, algebra: Algebra, fill: Callable[[Floats], None]
    ) -> None:
        self.vectors, self.rows, self.width = vectors, rows, width
        self._algebra, self._fill = algebra, fill
        self.relation, self.dropped = np.empty((0, width)), np.empty(0)
        # The vectors before this one are orthonormal to rounding.
        self._clean = 0
        # Whether the last block is coupled to all the others, as after a restart, and not only to the one before.
        self._is_restarted = True
        self._overlaps = Overlaps.none(width)
        self._window: Floats | None = None
        # Between `clean` and `restart`: the first vector that is still stored as it was, and what would clean them.
        self._put_off: tuple[int, Floats] | None = None
        self._is_loaded = False
        # Whether the overlaps have outrun their prediction, as they may if the products are inexact.
        self._has_broken_down = False

    @property
    def size(self) -> int:
        return len(self.relation)

    def work_space(self) -> Floats:
        """Three blocks for the caller to use until the next step."""
        if self._window is None:
            self._window = np.zeros((3, self.width, self.rows))
        self._is_loaded = False
        return self._window

    def release(self) -> None:
        self._window, self._is_loaded = None, False

    def _slots(self) -> tuple[int, int, int]:
        """Where the previous, the current and the next block are in the window."""
        turn = self.size // self.width
        return (turn - 1) % 3, turn % 3, (turn + 1) % 3

    def _loaded_window(self) -> Floats:
        if not self._is_loaded:
            window, (previous, current, _) = self.work_space(), self._slots()
            self.vectors.read(self.size, window[current])
            if self._is_restarted:
                window[previous] = 0
            else:
                self.vectors.read(self.size - self.width, window[previous])
            self._is_loaded = True
        assert self._window is not None
        return self._window

    def step(self, operator: Multiplier, norm: float) -> None:
        size, width, window = self.size, self.width, self._loaded_window()
        # The caller learns the norm from Ritz values, and takes none in the first steps.
        norm = max(norm, float(np.abs(self.relation).max(initial=0.0)))
        previous, current, following = self._slots()
        block, flat = window[following], window.reshape(3 * width, -1)
        operator.product(window[current], block)
        row = np.zeros((width, size + 2 * width))
        if self._is_restarted:
            row[:, :size] = self.relation[:, size:].T
            self.vectors.subtract(row[:, :size], block)
        local, left = _projection(self._algebra.inner(flat, flat), following, width)
        shares, axes = np.linalg.eigh(left)
        squared_length = float(local[following].diagonal().max())
        overlaps = None
        if shares[0] > _CANCELLED * squared_length and not self._has_broken_down:
            inverse = axes.T / np.sqrt(shares)[:, None]
            # Subtracting squares leaves the block this far from orthonormal, which the next product passes on.
            rounding = EPSILON * max(norm, np.sqrt(squared_length)) * np.sqrt(squared_length / shares[0])
            noise = rounding + np.append(self.dropped, np.zeros(width))
            overlaps = self._overlaps.stepped(self.relation[:, :size], local[current], local[previous], inverse, noise)
        if overlaps is None or overlaps.largest > _CAREFUL_AT:
            return self._step_carefully(row, block, norm)
        weights = -inverse @ local
        weights[following] = inverse
        self._algebra.combine(np.hstack(list(weights)), flat, block)
        if not self._is_restarted:
            row[:, size - width : size] = local[previous]
        row[:, size : size + width], row[:, size + width :] = local[current], axes * np.sqrt(shares)
        self._append(row, block)
        self._overlaps = overlaps
        if overlaps.largest > _CLEAN_AT:
            self.clean()

    def _step_carefully(self, row: Floats, block: Floats, norm: float) -> None:
        """Orthogonalise a product against everything. `row` has what was taken out of it already."""
        stop = self.size + self.width
        triangle = self.clean()
        if len(triangle) < stop:
            return
        # The product was that of the block as it stood before it was cleaned.
        taken = row[:, :stop] @ triangle
        on_basis, own = self._orthonormalise(block, stop, norm)
        row[:, :stop], row[:, stop:] = taken + on_basis, own
        row[:, :stop] -= triangle[self.size :, : self.size] @ self.relation
        row[:] = np.linalg.solve(triangle[self.size :, self.size :], row)
        self._append(row, block)
        self._clean, self._is_loaded = self.size + self.width, False

    def _append(self, row: Floats, block: Floats) -> None:
        self.vectors.write(self.size + self.width, block)
        self.relation = np.vstack([np.pad(self.relation, ((0, 0), (0, self.width))), row])
        self.dropped, self._is_restarted = np.append(self.dropped, np.zeros(self.width)), False

    def _orthonormalise(self, block: Floats, count: int, norm: float) -> tuple[Floats, Floats]:
        """Make `block` orthonormal, to the first `count` vectors too. It was on_basis @ V + own @ block."""
        on_basis, own = np.zeros((self.width, count)), np.eye(self.width)
        for _ in range(12):
            lengths = row_norms(block)
            # A direction that is no more than rounding says that the span is invariant. Any other will do.
            for place in np.flatnonzero(lengths * np.linalg.norm(own, axis=0) <= EPSILON * norm + 1e-150):
                self._fill(block[place : place + 1])
                own[:, place], lengths[place] = 0, 1
            block /= lengths[:, None]
            own = own * lengths
            known = self.vectors.inner(block, count)
            self.vectors.subtract(known, block)
            on_basis += own @ known
            shares, axes = np.linalg.eigh(self._algebra.inner(block, block))
            roots = np.sqrt(np.maximum(shares, 1e-12))
            self._algebra.combine(axes.T / roots[:, None], block, block)
            own = own @ axes * roots
            if shares[0] > 0.3:
                break
        return on_basis, own

    def clean(self, before_restart: bool = False) -> Floats:
        """Orthonormalise the recent vectors. Returns T, where the vectors were T @ V.

        If `restart` comes next, it changes the stored vectors for both, which saves a trip over them.
        Recent vectors that have become dependent are given up, and the basis is then smaller than it was.
        """
        first, stop, size = self._clean, self.size + self.width, self.size
        triangle = np.eye(stop)
        if first < stop:
            overlaps = self.vectors.overlaps(first, stop)
            known = overlaps[:, :first]
            new = overlaps[:, first:] - known @ known.T
            if np.linalg.eigvalsh(new)[0] < _INDEPENDENT:
                return self._give_up_recent()
            triangle[first:] = np.hstack([known, np.linalg.cholesky(new)])
            inverse = np.linalg.inv(triangle).astype(np.float64)
            if before_restart:
                self._put_off = first, inverse
            else:
                self.vectors.replace(first, inverse[first:])
            self.relation = inverse[:size, :size] @ self.relation @ triangle
            self._clean, self._is_loaded = stop, False
        self._overlaps = Overlaps.none(self.width)
        return triangle

    def _give_up_recent(self) -> Floats:
        """Go back to the clean vectors, and orthogonalise in full from now on."""
        size = self._clean - self.width
        self.relation, self.dropped = self.relation[:size, : self._clean], self.dropped[:size]
        self._is_restarted, self._is_loaded, self._has_broken_down = True, False, True
        self._overlaps = Overlaps.none(self.width)
        return np.eye(self._clean)

    def residuals(self, weights: Floats) -> tuple[Floats, Floats]:
        """For Ritz vectors with these weights: the part of each residual that steps reduce, and the dropped part."""
        return np.linalg.norm(weights @ self.relation[:, self.size :], axis=1), np.sqrt(weights**2 @ self.dropped**2)

    def restart(self, values: Floats, weights: Floats) -> None:
        """Keep these Ritz pairs of a clean basis, and the last block."""
        size, kept = self.size, len(values)
        # A pair that has converged to rounding is locked: its vector is neither read nor written.
        weights = weights * np.where(weights.diagonal() < 0, -1, 1)[:, None]
        moving = np.abs(weights - np.eye(kept, size)).max(axis=1) > 4 * EPSILON
        locked = int(np.argmax(np.append(moving, True)))
        change = np.zeros((kept + self.width, size + self.width))
        change[:kept, :size], change[kept:, size:] = weights, np.eye(self.width)
        if self._put_off is None:
            self.vectors.replace(locked, change[locked:, locked:], locked)
        else:
            (first, inverse), self._put_off = self._put_off, None
            locked = min(locked, first)
            self.vectors.replace(locked, change[locked:, locked:] @ inverse[locked:])
        # What locking has left out of the projected matrix is dropped too.
        left_out = np.linalg.norm(weights @ self.relation[:, :size] - values[:, None] * weights, axis=1)
        self.dropped = np.hypot(self.residuals(weights)[1], left_out)
        self._reset(values, weights @ self.relation[:, size:])

    def continue_from(self, values: Floats, residuals: Floats, block: Floats) -> None:
        """Keep the first vectors, which are Ritz vectors with these values and residuals, and go on from `block`."""
        self._orthonormalise(block, len(values), 1.0)
        self.vectors.write(len(values), block)
        self.dropped = residuals
        self._reset(values, np.zeros((len(values), self.width)))

    def _reset(self, values: Floats, couplings: Floats) -> None:
        self.relation = np.hstack([np.diag(values), couplings])
        self._clean, self._is_restarted, self._is_loaded = self.size + self.width, True, False
        self._overlaps = Overlaps.none(self.width)

    def snapshot(self) -> Snapshot:
        def vector(number: int) -> Floats:
            out = self.work_space()[0, :1] if self._window is not None else np.empty((1, self.rows))
            self.vectors.read(number, out)
            return out

        snapshot: Snapshot = {"relation": self.relation, "dropped": self.dropped} | vars(self._overlaps)
        snapshot |= {"clean": self._clean, "is_restarted": self._is_restarted}
        return snapshot | {f"vector {n}": functools.partial(vector, n) for n in range(self.size + self.width)}

    def restore(self, snapshot: Snapshot) -> None:
        self.relation, self.dropped = snapshot["relation"].load(), snapshot["dropped"].load()
        self._overlaps = Overlaps(snapshot["current"].load(), snapshot["previous"].load())
        self._clean, self._is_restarted = snapshot["clean"], snapshot["is_restarted"]
        for number in range(self.size + self.width):
            self.vectors.write(number, snapshot[f"vector {number}"].load())
