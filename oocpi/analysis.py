"""Exact moments of the paper's update rules, for matrices small enough to hold.

The rules are taken literally and without normalisation, with D the 0/1 diagonal matrix of a draw:

    async        x ← x + D (A − I) x
    zero-fill    x ← D A x / p
    switch       zero-fill with the schedule's chance, and otherwise async
    average      the mean of v₁ … v_k, where v ← A D v / p
    monte-carlo  the mean of several zero-fill runs
    power        x ← A x

No function forms anything larger than N×N. docs/methods.md gives the formulas.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .core.arguments import require_choice, require_count
from .core.arrays import Floats
from .core.errors import InputError
from .core.sizes import ceil_div
from .solvers.partial.options import RULES
from .solvers.partial.schedules import Schedule, as_schedule

__all__ = [
    "Sampling",
    "covariance_norm",
    "expected_iterate",
    "mapped_spectrum",
    "mean_square_rate",
    "mixture_spectrum",
    "second_moment",
    "step_covariance",
]

ScheduleLike = str | Schedule | Sequence[float] | None


@dataclass(frozen=True)
class Sampling:
    """`count` blocks of `block_rows` rows, drawn without replacement. A pair is a uniform range of counts."""

    rows: int
    count: int | tuple[int, int]
    block_rows: int = 1

    def __post_init__(self) -> None:
        require_count("rows", self.rows, 1)
        require_count("block_rows", self.block_rows, 1)
        if not (len(self._counts) and 1 <= self._counts[0] <= self._counts[-1] <= self.blocks):
            raise InputError(f"count must be from 1 to the {self.blocks} blocks, not {self.count!r}")

    @property
    def _counts(self) -> Floats:
        fewest, most = self.count if isinstance(self.count, Sequence) else (self.count, self.count)
        return np.arange(fewest, most + 1.0)

    @property
    def blocks(self) -> int:
        return ceil_div(self.rows, self.block_rows)

    @property
    def fraction(self) -> float:
        """p, the chance that a row is drawn."""
        return float(self._counts.mean()) / self.blocks

    def joint(self) -> Floats:
        """P, the (N, N) chances that two rows are drawn together."""
        block = np.arange(self.rows) // self.block_rows
        across = np.mean(self._counts * (self._counts - 1)) / max(1, self.blocks * (self.blocks - 1))
        return np.where(block[:, None] == block, self.fraction, across)


def mapped_spectrum(eigenvalues: Any, fraction: float) -> Floats:
    """1 + p (λ − 1): what one async step does to each eigenvector, in expectation."""
    return 1 + fraction * (np.asarray(eigenvalues, float) - 1)


def mixture_spectrum(eigenvalues: Any, fraction: float, zero_fill_steps: int, async_steps: int) -> Floats:
    """λ^k₁ (1 + p (λ − 1))^k₂: the expected factor after both kinds of step, in any order (Proposition 3)."""
    return np.asarray(eigenvalues, float) ** zero_fill_steps * mapped_spectrum(eigenvalues, fraction) ** async_steps


def mean_square_rate(eigenvalues: Any, fraction: float) -> float:
    """1 − p + p (λ₂ / λ₁)², with the eigenvalues ordered by modulus.

    An async step on A / λ₁ multiplies the mean square of the part of x orthogonal to v₁ by at most this.
    """
    moduli = np.sort(np.abs(np.append(np.asarray(eigenvalues, float), 0.0)))
    if not moduli[-1]:
        raise InputError("the rate needs a dominant eigenvalue that is not zero")
    return float(1 - fraction + fraction * (moduli[-2] / moduli[-1]) ** 2)


def _checked(matrix: Any, vector: Any, sampling: Sampling) -> tuple[Floats, Floats]:
    a, x = (
        np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float),
        np.asarray(vector, float),
    )
    if a.shape != (sampling.rows,) * 2 or x.shape != (sampling.rows,):
        raise InputError(f"shapes {a.shape} and {x.shape} do not match a sampling of {sampling.rows} rows")
    if not np.allclose(a, a.T, rtol=0, atol=1e-10 * np.abs(a).max()):
        raise InputError("the matrix must be symmetric and finite")
    return a, x


def _zero_fill_chances(method: str, steps: int, fraction: float, schedule: ScheduleLike) -> list[float]:
    require_choice("method", method, RULES)
    require_count("steps", steps, 1)
    if method == "switch":
        return [as_schedule(schedule)(step, fraction) for step in range(1, steps + 1)]
    return [float(method != "async")] * steps


def expected_iterate(
    matrix: Any, start: Any, sampling: Sampling, method: str, steps: int, schedule: ScheduleLike = None
) -> Floats:
    """E[x] after `steps` steps from `start`."""
    (a, x), p = _checked(matrix, start, sampling), sampling.fraction
    total = np.zeros_like(x)
    for chance in _zero_fill_chances(method, steps, p, schedule):
        x = x + (chance + (1 - chance) * p) * (a @ x - x)
        total += x
    return total / steps if method == "average" else x


def step_covariance(matrix: Any, vector: Any, sampling: Sampling, method: str) -> Floats:
    """The (N, N) covariance of one step of "async", "zero-fill" or "average" (its v) from `vector`."""
    require_choice("method", method, ("async", "zero-fill", "average"))
    (a, x), p = _checked(matrix, vector, sampling), sampling.fraction
    masked = {"async": a @ x - x, "zero-fill": a @ x / p, "average": x / p}[method]
    covariance = (sampling.joint() - p**2) * np.outer(masked, masked)
    return a @ covariance @ a if method == "average" else covariance


def covariance_norm(matrix: Any, sampling: Sampling, method: str) -> float:
    """The Frobenius norm of E[Q ⊗ Q] − E[Q] ⊗ E[Q], where Q is a step of "async" or "zero-fill"."""
    require_choice("method", method, ("async", "zero-fill"))
    a, p = _checked(matrix, np.zeros(sampling.rows), sampling)[0], sampling.fraction
    squares = np.square(a - np.eye(len(a)) if method == "async" else a / p).sum(axis=1)
    return float(np.sqrt(squares @ np.square(sampling.joint() - p**2) @ squares))


def second_moment(
    matrix: Any,
    start: Any,
    sampling: Sampling,
    method: str,
    steps: int,
    schedule: ScheduleLike = None,
    replicas: int = 1,
) -> Floats:
    """E[x xᵀ] after `steps` steps from `start`; with `replicas`, of the mean of so many independent runs."""
    require_count("replicas", replicas, 1)
    (a, x), p, joint = _checked(matrix, start, sampling), sampling.fraction, sampling.joint()
    chances, moment = _zero_fill_chances(method, steps, p, schedule), np.outer(x, x)
    if method == "average":
        # With s the sum of the v so far, these are E[s sᵀ] and E[s vᵀ].
        total, mixed = np.zeros_like(moment), np.zeros_like(moment)
        for _ in range(steps):
            moment, mixed = a @ (joint * moment) @ a / p**2, mixed @ a
            total, mixed = total + mixed + mixed.T + moment, mixed + moment
        moment = total / steps**2
    else:
        change = a - np.eye(len(a))
        for chance in chances:
            kept = moment + p * (change @ moment + moment @ change) + joint * (change @ moment @ change)
            filled = (1.0 if method == "power" else joint / p**2) * (a @ moment @ a)
            moment = chance * filled + (1 - chance) * kept
    mean = expected_iterate(a, x, sampling, method, steps, schedule)
    return moment / replicas + (1 - 1 / replicas) * np.outer(mean, mean)
