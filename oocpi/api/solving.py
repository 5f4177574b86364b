"""The job `solve`: eigenpairs of a symmetric matrix."""

import contextlib
import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from ..core.arrays import Floats, bytes_of
from ..core.blas import limit_blas
from ..core.mapped import fetch, gather
from ..engine.runs import CONVERGED, Pairs, Status, UnsavedRun
from ..loaders.sources import Request
from ..planning.plan import Allocation, Plan
from ..planning.protocols import Configuration
from ..solvers.accuracy.stage import FinishedSearch, with_errors
from ..sources.embedding import KnownPairs
from ..sources.hermitian import hermitian_source
from ..sources.protocol import MatrixSource, OpenSource, TransformContext
from ..sources.transforms import TRANSFORMS, TransformedSolver, TransformedSource
from .driver import Driver, Job, run_job
from .jobs import job_named
from .options import SolveOptions, taking
from .remarks import remark_on
from .results import Result
from .signs import stable_sign, tie_widths

AnyRun = TypeVar("AnyRun", bound=UnsavedRun)


@taking(SolveOptions)
def solve(source: Any, options: SolveOptions) -> Result:
    """The dominant eigenpairs of a store, a file that `convert` reads, an array or a linear operator.

    `memory` bounds what the call adds to the process. A run that does not converge returns its best result
    with `converged` false. With `general`, the matrix need not be symmetric. docs/python.md describes the arguments.
    """
    return run_job(job_named("solve", options.general), source, options)


class SolveJob(Job[Result]):
    options_type, result_type = SolveOptions, Result

    def __init__(self, source: Any, options: SolveOptions, request: Request) -> None:
        self._options, self._request = options, request
        self._matrix = _find_matrix(source, options, request)
        self._allocation: Allocation | None = None

    def describe(self) -> str | None:
        return self._request.description.of_symmetric(self._allocation.plan.rows) if self._allocation else None

    def plan(self, saved: Configuration | None) -> Plan:
        self._allocation = self._matrix.allocate(saved)
        return self._allocation.plan

    def default_pass_limit(self) -> float:
        return self._options.solver.default_pass_limit

    def run(self, driver: Driver) -> None:
        self._pairs, self._status = self._solve(driver)
        # The names take the memory that the buffers and the basis have left.
        self._labels = self._matrix.labels()

    def _open(self, driver: Driver, buffers: contextlib.ExitStack) -> tuple[OpenSource, Allocation]:
        while True:
            assert self._allocation
            if driver.checkpoint and driver.folder:
                plan = driver.plan
                driver.checkpoint.require_room(bytes_of(plan.rows * plan.basis), driver.folder, plan.scratch_bytes)
            opened = self._matrix.open(self._allocation, driver.engine, buffers)
            if isinstance(opened, OpenSource):
                return opened, self._allocation
            self._matrix = opened
            driver.plan_again()

    def _solve(self, driver: Driver) -> tuple[Pairs | None, Status]:
        """The pairs that were not known beforehand, if any, in the operator's scale."""
        options, engine = self._options, driver.engine
        with contextlib.ExitStack() as buffers:
            opened, allocation = self._open(driver, buffers)
            self._scale, self._embedding, self._known = opened.scale, opened.embedding, opened.known
            # The default solver shares out its own work, and BLAS's idle threads would spin beside it.
            buffers.enter_context(limit_blas(allocation.plan.threads if options.rule else 1))
            driver.identify(allocation.configuration, matrix=opened.identity)
            buffers.enter_context(engine.deferring_signals())
            pairs, status = None, CONVERGED
            if remaining := _remaining(opened, options):
                run = remaining.solver.begin(allocation.configuration, opened.operator, opened.quantised)
                pairs, status = engine.drive(driver.resume(_expanding(run, opened)), opened.scale, driver.checkpoint)
                del run
                known = opened.known.vectors.count if opened.known else 0
                search = FinishedSearch(remaining, remaining.solver, opened.operator, allocation, engine.steps, known)
                pairs, status = with_errors(
                    pairs, status, search, lambda run: engine.drive(_expanding(run, opened), opened.scale, None)
                )
            if pairs and status.name == "converged":
                remark_on(pairs, opened, options, self._request)
            engine.cluster = opened.report()
        return pairs, status

    def result(self, driver: Driver) -> Result:
        embedding, folder = self._embedding, driver.folder
        pairs = self._known.before(self._pairs, folder) if self._known else self._pairs
        # The solver's own vectors give way to the coordinates.
        self._pairs = None
        assert pairs
        assert pairs.errors is not None
        values, error_bounds = self._scale.undone(pairs.values) + 0.0, self._scale.undone(pairs.errors)
        if np.isinf(values).any():
            raise self._request.error("has an eigenvalue beyond the range of a 64-bit float; scale it down")
        pairs = _standardised(pairs, tie_widths(values, pairs.residuals), folder)
        if embedding and self._status.name == "converged" and (remark := embedding.remark(pairs.values)):
            self._request.note(remark)
        return Result(
            eigenvalues=values,
            eigenvectors=pairs.vectors.T,
            residuals=pairs.residuals,
            error_bounds=error_bounds,
            method=self._options.method_name,
            steps=driver.engine.steps,
            labels=self._labels,
            transform=self._options.transform,
            coordinates=embedding.coordinates(values, pairs.vectors, folder).T if embedding else None,
            explained_variance_ratio=embedding.shares(pairs.values) if embedding else None,
            _first_axis=int(bool(embedding and embedding.has_trivial_axis)),
            **driver.solver_report(self._status),
        )


def _find_matrix(source: Any, options: SolveOptions, request: Request) -> MatrixSource:
    solver, identify = options.solver, options.checkpoint is not None
    is_cut = bool(options.largest_component)
    if options.transform is None:
        return hermitian_source(source, request, solver, options, options.scratch, identify, (), is_cut)
    transform = TRANSFORMS[options.transform]
    planned = TransformedSolver(solver, transform, options)
    plain = hermitian_source(source, request, planned, options, options.scratch, identify, transform.views, is_cut)
    context = TransformContext(options, request, plain.labels, solver.is_sampled, options.rule is None, identify)
    return TransformedSource(plain, transform, context)


def _standardised(pairs: Pairs, ties: Floats, folder: Path | None) -> Pairs:
    """With unit vectors of a stable sign: changed in place, or in a new scratch file if there is a `folder`."""

    def standardise(vector: Floats, tie_width: float) -> Floats:
        vector /= np.linalg.norm(vector) * stable_sign(vector, tie_width)
        return vector

    if folder:
        vectors = gather(map(standardise, map(fetch, pairs.vectors), ties), pairs.vectors.shape, folder)
        return dataclasses.replace(pairs, vectors=vectors)
    for vector, tie_width in zip(pairs.vectors, ties, strict=True):
        standardise(vector, tie_width)
    return pairs


def _remaining(opened: OpenSource, options: SolveOptions) -> SolveOptions | None:
    """The options for the pairs that are not known, if there are any."""
    known = opened.known
    if known is None:
        return options
    left = options.k - known.vectors.count
    options.require_start(known.vectors.rows)
    start = known.reduced_start(options.start, left)
    return dataclasses.replace(options, k=left, start=start) if left else None


def _expanding(run: AnyRun, opened: OpenSource) -> AnyRun:
    return cast(AnyRun, _ReducedRun(run, opened.known)) if opened.known else run


@dataclass(frozen=True)
class _ReducedRun:
    """A run beside known pairs, whose callback still gets a vector with an entry for each row."""

    run: UnsavedRun
    known: KnownPairs

    def __getattr__(self, name: str) -> Any:
        return getattr(self.run, name)

    def current(self) -> Floats:
        return self.known.expanded(self.run.current())
