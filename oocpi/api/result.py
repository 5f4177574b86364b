"""What a solve returns."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..core.mapped import fetch
from ..engine.steps import Step
from ..planning.plan import Plan
from ..solvers.accuracy.bounds import known_digits
from .outputs import Eigenpairs, save
from .plotting import drawing_of, plot_convergence, plot_coordinates


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """Eigenvalues (k,), best first, and unit eigenvectors (N, k), each with its largest entry positive.

    Where entries tie for largest to within the vector's error, the first of them is positive.

    `residuals` are ‖Ax − λx‖ / |λ| from exact products, and `error_bounds` are absolute bounds on the values.
    `status` is "converged", "steps" (it ran the steps asked for), "limit", "stalled", "imprecise" (rounding leaves a
    value too few digits), "not-dominant" or "interrupted", and `reason` explains it.
    `source` is the line that says what was read.
    `peak_memory` is that of the whole process, in bytes. On a cluster, `cluster` counts the `workers` and the
    `late_tasks`, `repeated_tasks` and `dropped_tasks`.

    Under a `transform`, values and residuals are those of the transformed matrix, and `coordinates` (N, k) place
    the rows. For pcoa, `explained_variance_ratio` is each value's share of the trace.

    If the basis was on disk, `eigenvectors` and `coordinates` are read-only maps of files that have no names, and
    that last as long as the arrays do.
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
    error_bounds: Floats | None = field(default=None, repr=False)
    source: str = field(default="", repr=False)
    transform: str | None = field(default=None, repr=False)
    coordinates: Floats | None = field(default=None, repr=False)
    explained_variance_ratio: Floats | None = field(default=None, repr=False)
    # The first coordinate that tells rows apart.
    _first_axis: int = field(default=0, repr=False)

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
            for name in ("eigenvalues", "residuals", "error_bounds", "explained_variance_ratio")
            if getattr(self, name) is not None
        }
        names = "converged status reason rows method steps passes sketch_passes bytes_read peak_memory seconds source"
        names += " transform" if self.transform else ""
        return numbers | {name: getattr(self, name) for name in names.split()} | self.cluster

    def largest_entries(self, count: int = 5) -> list[tuple[int, float]]:
        """(row, value) for the entries of the first eigenvector with the largest magnitude."""
        rows, entries = np.arange(0), np.empty(0)
        for first in range(0, self.rows, 2**16):
            run = fetch(self.eigenvectors[first : first + 2**16, 0])
            rows, entries = np.append(rows, first + np.arange(len(run))), np.append(entries, run)
            sizes, place = np.abs(entries), -min(count, len(rows))
            kept = np.flatnonzero(sizes >= np.partition(sizes, place)[place])
            kept = kept[np.argsort(-sizes[kept], kind="stable")[:count]]
            rows, entries = rows[kept], entries[kept]
        return list(zip(rows.tolist(), entries.tolist(), strict=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write .npz, .npy, .mtx, .h5 or .csv, as the suffix says."""
        pairs = self.eigenvalues, self.eigenvectors, self.residuals, self.labels, self.converged
        save(Eigenpairs(*pairs, self.coordinates, self.explained_variance_ratio, self.error_bounds), path)

    def plot(self, path: str | os.PathLike[str] | None = None, axes: Any = None, draw: str | None = None) -> Any:
        """Draw on `axes` if given, and save the picture if `path` is. Returns the axes.

        `draw` is "convergence", the residual against passes, or "coordinates", the first two that tell rows apart.
        The default is the coordinates where there are two.
        """
        count = len(self.eigenvalues)
        if drawing_of(draw, self.transform, count) == "coordinates":
            assert self.coordinates is not None
            first = min(self._first_axis, count - 2)
            shares = self.explained_variance_ratio
            names = [
                f"coordinate {n + 1}" + ("" if shares is None else f" ({shares[n]:.1%})") for n in (first, first + 1)
            ]
            title = f"{self.transform} ({self.status})"
            return plot_coordinates(self.coordinates[:, first : first + 2], names, self.labels, title, path, axes)
        digits = 10 if self.error_bounds is None else known_digits(self.eigenvalues, self.error_bounds)[0]
        title = f"λ = {self.eigenvalues[0]:.{min(digits, 10)}g} ({self.status})" if digits else self.status
        return plot_convergence(self.history, self.method, title, path, axes)


class Interrupted(KeyboardInterrupt):
    """A solve was interrupted. `result` has the best pairs so far; an unverified residual is NaN."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.reason)
        self.result = result
