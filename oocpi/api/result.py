"""What a solve returns."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..engine.steps import Step
from ..planning.plan import Plan
from ..storage.common.arrays import Floats
from .outputs import Eigenpairs, save
from .plotting import plot_convergence


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """Eigenvalues (k,), best first, and unit eigenvectors (N, k), each with its largest entry positive.

    `residuals` are ‖Ax − λx‖ / |λ| from exact products. `status` is "converged", "steps" (it ran the steps
    asked for), "limit", "stalled", "not-dominant" or "interrupted", and `reason` explains it.
    `peak_memory` is that of the whole process, in bytes. On a cluster, `cluster` counts the `workers` and the
    `late_tasks`, `repeated_tasks` and `dropped_tasks`.
    """

    eigenvalues: Floats
    eigenvectors: Floats = field(repr=False)
    residuals: Floats
    status: str
    reason: str
    method: str
    steps: int
    passes: float
    sketch_passes: int
    bytes_read: int
    peak_memory: int
    seconds: float
    labels: Sequence[str] | None = field(repr=False)
    history: Sequence[Step] = field(repr=False)
    plan: Plan = field(repr=False)
    cluster: dict[str, int] = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def rows(self) -> int:
        return len(self.eigenvectors)

    def to_dict(self) -> dict[str, Any]:
        """All but the vectors, as `--json` prints it. What is not known is None."""
        numbers = {
            name: [value if math.isfinite(value) else None for value in getattr(self, name).tolist()]
            for name in ("eigenvalues", "residuals")
        }
        names = "converged status reason rows method steps passes sketch_passes bytes_read peak_memory seconds"
        return numbers | {name: getattr(self, name) for name in names.split()} | self.cluster

    def largest_entries(self, count: int = 5) -> list[tuple[int, float]]:
        """(row, value) for the entries of the first eigenvector with the largest magnitude."""
        vector, rows = self.eigenvectors[:, 0], np.arange(0)
        for first in range(0, self.rows, 2**16):
            rows = np.append(rows, np.arange(first, min(first + 2**16, self.rows)))
            sizes = np.abs(vector[rows])
            rows = rows[sizes >= np.partition(sizes, -min(count, len(rows)))[-min(count, len(rows))]]
            rows = rows[np.argsort(-np.abs(vector[rows]), kind="stable")[:count]]
        return [(int(row), float(vector[row])) for row in rows]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write .npz, .npy, .mtx, .h5 or .csv, as the suffix says."""
        save(Eigenpairs(self.eigenvalues, self.eigenvectors, self.residuals, self.labels, self.converged), path)

    def plot(self, path: str | os.PathLike[str] | None = None, axes: Any = None) -> Any:
        """Draw the residual against passes, on `axes` if given, and save it if `path` is. Returns the axes."""
        title = f"λ = {self.eigenvalues[0]:.10g} ({self.status})"
        return plot_convergence(self.history, self.method, title, path, axes)


class Interrupted(KeyboardInterrupt):
    """A solve was interrupted. `result` has the best pairs so far; an unverified residual is NaN."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.reason)
        self.result = result
