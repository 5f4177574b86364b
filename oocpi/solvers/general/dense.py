"""A small matrix, which one pass forms and LAPACK solves. A second pass gives the true residuals."""

import math

import numpy as np
import scipy.linalg

from ...core.arrays import Floats
from ...engine.runs import Estimate, Snapshot, Status
from ...linalg.algebra import Algebra
from ...operators.protocols import EPSILON, Multiplier
from .pairs import GeneralPairs, true_residuals
from .ranking import Wanted
from .schur import Eigenvectors, Schur

# LAPACK's backward error, in roundings of the norm.
_ROUNDINGS = 8


class DenseRun:
    """It is too short to be worth saving, so a resumed one starts again."""

    why_stagnant = ""

    def __init__(self, operator: Multiplier, rows: int, wanted: Wanted) -> None:
        self._operator, self._wanted = operator, wanted
        self._vectors = np.zeros((2 * wanted.count + 2, rows))
        self._values, self._sensitivities, self._norm = np.empty(0, complex), np.empty((0, 2)), 0.0
        self._residuals = np.empty(0)
        self.steps = 0
        self.status: Status | None = None

    @property
    def estimate(self) -> Estimate:
        if not self.steps:
            return Estimate(math.nan, math.nan, False)
        return Estimate(float(self._values[0].real), float(self.conclude(0).residuals.max()), self.steps > 1)

    def cost(self) -> float:
        return 1.0

    def advance(self) -> None:
        if self.steps:
            vectors, space = np.split(self._vectors[: 2 * len(self._values)], 2)
            self._operator.product(vectors, space)
            self._residuals = true_residuals(self._values, np.eye(len(vectors)), vectors, space, Algebra())
            self.status = self.conclude(0).verdict(self._wanted.tolerance)
        else:
            identity = np.eye(self._vectors.shape[1])
            self._operator.product(identity, columns := np.empty_like(identity))
            self._solve(columns.T)
        self.steps += 1

    def _solve(self, matrix: Floats) -> None:
        # Balancing permutes and scales by powers of two. That changes no value, and makes most of them less sensitive.
        balanced, low, high, _, _ = scipy.linalg.lapack.dgebal(matrix, scale=1, permute=1)
        with np.errstate(invalid="ignore"):
            _, similarity = scipy.linalg.matrix_balance(matrix)
        inner = slice(low, high + 1)
        self._norm = float(np.linalg.norm(matrix, 2))
        rounding = _ROUNDINGS * EPSILON * float(np.linalg.norm(balanced[inner, inner]))
        # Outside of `inner` the balanced matrix is triangular, so its values there are exact.
        core, turn = Schur.of(balanced[inner, inner], rounding), np.eye(len(matrix))
        turn[inner, inner] = core.vectors
        triangle = turn.T @ balanced @ turn
        triangle[inner, inner] = core.triangle
        form = Schur(triangle, turn)
        chosen = self._wanted.best(form.values)
        self._values, self._residuals = form.values[chosen], np.full(len(chosen), np.nan)
        vectors = Eigenvectors(form).packed(chosen, rounding) @ similarity.T
        # The two rows of a pair share their scale.
        peaks = np.abs(vectors).max(axis=1)
        peaks = np.maximum(peaks, peaks[np.arange(len(peaks)) + np.sign(self._values.imag).astype(int)])
        self._vectors[: len(chosen)] = vectors / peaks[:, None]
        of_core = Eigenvectors(core)
        self._sensitivities = np.array(
            [
                of_core.sensitivity(index - low - int(value.imag < 0), rounding)
                if low <= index <= high > low
                else (1, 0)
                for index, value in zip(chosen, self._values, strict=True)
            ],
            float,
        )

    def current(self) -> Floats:
        return self._vectors[0].copy()

    def conclude(self, passes_left: float) -> GeneralPairs:
        return GeneralPairs.of(self._values, self._vectors, self._residuals, self._sensitivities, self._norm)

    def snapshot(self) -> Snapshot:
        return {}

    def restore(self, snapshot: Snapshot) -> None:
        pass
