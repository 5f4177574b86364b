"""The job `solve(general=True)`: eigenpairs of any real square matrix."""

import contextlib
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from ..core.arguments import PathLike
from ..core.arrays import Array, Floats
from ..engine.runs import Run
from ..loaders.sources import Request
from ..planning.plan import Plan
from ..planning.planner import allocate_budget
from ..planning.protocols import Configuration
from ..solvers.general.dense import DenseRun
from ..solvers.general.memory import GeneralConfiguration, GeneralMemory
from ..solvers.general.pairs import GeneralPairs
from ..solvers.general.ranking import Wanted
from ..solvers.general.run import PASS_LIMIT, KrylovSchurRun
from ..sources.square import square_source
from .driver import Driver, Job
from .options import SolveOptions
from .outputs import Contents
from .plotting import drawing_of, plot_convergence
from .results import Result

_RUN = 2**14
# An entry within this share of the largest ties with it, and the first that does is made positive.
_TIE = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GeneralResult(Result):
    """`eigenvalues` and `eigenvectors` are complex if any value is. A conjugate follows its partner, if k has room.

    Each vector has unit length, and its largest entry is real and positive. With `left`, they satisfy Aᵀy = λy.
    A residual does not bound an unsymmetric value's error, so there are no `error_bounds`. `error_estimates` are
    about the absolute residuals times the `conditions`. Both are NaN where a run ended early.
    """

    conditions: Floats = field(repr=False)
    error_estimates: Floats = field(repr=False)
    left: bool = field(default=False, repr=False)

    _NUMBERS = "imaginary_parts moduli residuals conditions error_estimates"
    _COUNTS = f"{Result._COUNTS} left"

    @property
    def imaginary_parts(self) -> Floats:
        return np.imag(self.eigenvalues)

    @property
    def moduli(self) -> Floats:
        return np.abs(self.eigenvalues)

    def to_dict(self) -> dict[str, Any]:
        reals = [value if np.isfinite(value) else None for value in np.real(self.eigenvalues).tolist()]
        return {"eigenvalues": reals} | super().to_dict()

    def _contents(self) -> Contents:
        arrays = self._given("eigenvalues eigenvectors residuals conditions error_estimates")
        columns: dict[str, Any] = {"eigenvector_": self.eigenvectors}
        return Contents(arrays, columns, self._given("labels"), attributes=self._given("converged left"))

    def plot(self, path: PathLike | None = None, axes: Any = None, draw: str | None = None) -> Any:
        """Draw the residual against passes. Returns the axes."""
        drawing_of(draw, None, len(self.eigenvalues))
        return plot_convergence(self.history, self.method, self.status, path, axes)


class GeneralJob(Job[GeneralResult]):
    options_type, result_type, has_serial_blas = SolveOptions, GeneralResult, True

    def __init__(self, source: Any, options: SolveOptions, request: Request) -> None:
        self._options, self._request = options, request
        identify, is_cut = options.checkpoint is not None, bool(options.largest_component)
        self._source = square_source(source, request, bool(options.left), options, identify, is_cut)
        options.require_rows(self._source.rows)
        options.require_start(self._source.rows)

    def describe(self) -> str:
        return self._request.description.of_square(self._source.rows)

    def plan(self, saved: Configuration | None) -> Plan:
        source, options, request = self._source, self._options, self._request
        self._memory = GeneralMemory(source.rows, options.k, int(options.callback is not None), source.thread_vectors)
        workload = source.workload(self._memory.width)
        self._allocation = allocate_budget(workload, self._memory, request.budget, request.threads, saved)
        return self._allocation.plan

    def default_pass_limit(self) -> float:
        return PASS_LIMIT

    def run(self, driver: Driver) -> None:
        options, engine, rows = self._options, driver.engine, self._source.rows
        configuration = GeneralConfiguration.of(self._allocation.configuration)
        with contextlib.ExitStack() as buffers:
            opened = self._source.open(self._allocation, engine, buffers)
            driver.identify(configuration, matrix=opened.identity)
            wanted = Wanted(options.k, options.which, options.tol, opened.is_nonnegative and options.which != "SR")
            run: Run
            if self._memory.is_dense:
                run = DenseRun(opened.operator, rows, wanted)
            else:
                run = KrylovSchurRun(opened.operator, rows, wanted, configuration, options.seed, options.start)
            pairs, self._status = engine.drive(driver.resume(run), opened.scale, driver.checkpoint)
            self._pairs, self._scale, engine.cluster = cast(GeneralPairs, pairs), opened.scale, opened.report()

    def result(self, driver: Driver) -> GeneralResult:
        pairs, count = self._pairs, self._options.k
        assert pairs.errors is not None

        def wanted(numbers: Floats, missing: float = np.nan) -> Floats:
            """A run that ended early may have fewer values."""
            return np.append(numbers, np.full(count, missing))[:count]

        reals, parts = self._scale.undone(wanted(pairs.values)), self._scale.undone(wanted(pairs.imaginary_parts, 0.0))
        if np.isinf(reals).any() or np.isinf(parts).any():
            raise self._request.error("has an eigenvalue beyond the range of a 64-bit float; scale it down")
        if parts[-1] > 0:
            self._request.note(f"the conjugate of value {count} is an eigenvalue too; -k {count + 1} would include it")
        vectors = _unpacked(pairs.vectors, parts, len(pairs.values))
        return GeneralResult(
            eigenvalues=cast(Floats, reals + 1j * parts) if parts.any() else reals + 0.0,
            eigenvectors=vectors.T,
            residuals=wanted(pairs.residuals),
            conditions=wanted(pairs.conditions),
            error_estimates=self._scale.undone(wanted(pairs.errors)),
            left=bool(self._options.left),
            method=driver.plan.method,
            steps=driver.engine.steps,
            labels=self._source.labels,
            **driver.solver_report(self._status),
        )


def _unpacked(rows: Floats, parts: Floats, found: int) -> Array:
    """Standardised vectors for values with these imaginary `parts`, in the memory of the rows of `GeneralPairs`."""
    count, length = len(parts), rows.shape[1]
    rows[found:count] = 0
    vectors: Array = rows[:count]
    if parts.any():
        # A complex vector takes two rows. From the last to the first, none overwrites a row that is still needed.
        *_, spare = vectors = rows[: 2 * count + 2].reshape(-1).view(complex).reshape(-1, length)
        for number in reversed(range(count)):
            first = number - int(parts[number] < 0)
            spare.real = rows[first]
            spare.imag = rows[first + 1] if parts[number] else 0.0
            vectors[number] = np.conjugate(spare, out=spare) if parts[number] < 0 else spare
    for vector in vectors[: min(count, found)]:
        runs = [vector[first : first + _RUN] for first in range(0, length, _RUN)]
        peaks = np.array([np.abs(run).max() for run in runs])
        tied = (1 - _TIE) * peaks.max()
        run = runs[int(np.argmax(peaks >= tied))]
        place = np.argmax(np.abs(run) >= tied)
        vector /= run[place]
        run[place] = 1
        vector /= np.sqrt(np.vdot(vector, vector).real)
    return vectors[:count]
