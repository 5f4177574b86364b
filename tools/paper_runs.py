"""The paper's experiments as runs of oocpi's engine: literal rules, single rows, and 50 steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.io

import oocpi

STEPS, ROWS = 50, 256
METHODS: dict[str, dict[str, Any]] = {
    "async": {"method": "async"},
    "zero-fill": {"method": "zero-fill"},
    "switch, exponential": {"method": "switch", "schedule": oocpi.ExponentialSchedule()},
    "switch, logistic": {"method": "switch", "schedule": oocpi.LogisticSchedule(0.3, 5)},
    "switch, step": {"method": "switch", "schedule": oocpi.StepSchedule(1)},
    "average": {"method": "average"},
}


@dataclass(frozen=True)
class Problem:
    """A matrix whose dominant eigenvalue is 1, as the literal rules need, and its eigenvector."""

    matrix: Any
    vector: np.ndarray


def planted(low: float, high: float, seed: int, rows: int = ROWS) -> Problem:
    rng = np.random.default_rng([1, seed])
    basis = np.linalg.qr(rng.normal(size=(rows, rows)))[0]
    matrix = (basis * np.append(1, rng.uniform(low, high, rows - 1))) @ basis.T
    return Problem((matrix + matrix.T) / 2, basis[:, 0])


def scaled(matrix: Any) -> Problem:
    result = oocpi.solve(matrix, tol=1e-12)
    return Problem(matrix / result.eigenvalues[0], result.eigenvectors[:, 0])


def covariance() -> Problem:
    data = np.random.default_rng(2).normal(size=(1024, 256))
    data -= data.mean(axis=0)
    return scaled(data @ data.T)


def network(path: Path) -> Problem:
    with TemporaryDirectory() as folder:
        oocpi.convert(path, Path(folder, "a.h5")).close()
        oocpi.export(Path(folder, "a.h5"), Path(folder, "a.mtx"))
        return scaled(scipy.io.mmread(Path(folder, "a.mtx")).tocsr())


def alignments(problems: Sequence[Problem], runs: int, fraction: float, **options: Any) -> np.ndarray:
    """|v₁ᵀx| for each run and step. Run r takes the problems in turn, and has one Gaussian start for all methods."""
    if options.get("schedule") == oocpi.ExponentialSchedule():
        # The paper's own rate, which the product's default departs from above a fraction of 0.5.
        options["schedule"] = oocpi.ExponentialSchedule((1 - fraction) / 2)
    found = np.zeros((runs, STEPS))
    for run, row in enumerate(found):
        problem = problems[run % len(problems)]

        def record(step: oocpi.Step, row: np.ndarray = row, problem: Problem = problem) -> None:
            row[step.number - 1 :] = abs(problem.vector @ step.vector)

        settings = {"literal": True, "block_rows": 1, "steps": STEPS, "memory": "1G"}
        oocpi.solve(problem.matrix, fraction=fraction, seed=run, callback=record, **settings, **options)
    return found
