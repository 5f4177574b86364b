"""The public jobs `solve` and `plan`."""

import contextlib
import dataclasses
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..core.arrays import Floats
from ..core.blas import limit_blas
from ..core.events import Note
from ..core.mapped import fetch, gather
from ..core.sizes import MIB
from ..engine.checkpoint import Checkpoint
from ..engine.loop import Engine
from ..engine.runs import CONVERGED, Pairs, Run, Status
from ..loaders.sources import Request
from ..operators.protocols import Scale, rounding_floor
from ..planning.plan import Allocation, Plan
from ..planning.resources import is_in_memory, peak_memory, release_memory, vector_folder
from ..solvers.accuracy.run import AccuracyRun, Resources
from ..solvers.accuracy.state import Assessment
from ..solvers.criterion import Criterion
from ..solvers.default.solver import DavidsonSolver
from ..solvers.spectrum import one_ended
from ..sources.choice import find_source
from ..sources.embedding import Embedding, KnownPairs
from ..sources.protocol import MatrixSource, OpenMatrix
from ..sources.transforms import TRANSFORMS, TransformedMatrix, TransformedSolver
from .jobs import begin_solving, open_checkpoint, warn_of_scratch
from .options import SolveOptions, taking
from .remarks import remark_on
from .result import Interrupted, Result
from .signs import stable_sign, tie_widths

# What a small matrix's further work may take of the plan's allowance for small things.
_SLACK = MIB


def _find_matrix(source: Any, options: SolveOptions, request: Request) -> MatrixSource:
    solver, identify = options.solver, options.checkpoint is not None
    if options.transform is None:
        return find_source(source, solver, request, options, identify)
    transform = TRANSFORMS[options.transform]
    planned = TransformedSolver(solver, transform, options)
    plain = find_source(source, planned, request, options, identify, transform.takes_distances)
    return TransformedMatrix(plain, transform, options, request, solver.is_sampled, options.rule is None, identify)


@taking(SolveOptions)
def plan(source: Any, options: SolveOptions) -> Plan:
    """Where `solve` would spend its budget, given the same arguments. A file may be converted to find out."""
    return _plan(source, options)


def _plan(source: Any, options: SolveOptions) -> Plan:
    with contextlib.ExitStack() as cleanup:
        request = begin_solving(source, options, cleanup, _plan)
        planned = _find_matrix(source, options, request).layout(None).plan
        request.announce(request.description.of_symmetric(planned.rows))
        warn_of_scratch(planned, options, request)
        return planned


@taking(SolveOptions)
def solve(source: Any, options: SolveOptions) -> Result:
    """The dominant eigenpairs of a store, a file that `convert` reads, an array or a linear operator.

    `memory` bounds what the call adds to the process. A run that does not converge returns its best result
    with `converged` false. docs/python.md describes the arguments.
    """
    return solve_with(source, options)


def solve_with(source: Any, options: SolveOptions) -> Result:
    started = time.perf_counter()
    checkpoint = open_checkpoint(source, options)
    with contextlib.ExitStack() as cleanup:
        request = begin_solving(source, options, cleanup, _plan)
        request.require_scratch = lambda size: size and vector_folder(options.scratch, size)
        matrix = _find_matrix(source, options, request)
        engine = Engine(options, options.solver.default_pass_limit, started)
        outcome = _run(matrix, request, options, engine, checkpoint)
        labels = outcome.matrix.labels()
    folder = outcome.folder
    pairs = outcome.known.before(outcome.pairs, folder) if outcome.known else outcome.pairs
    assert pairs
    assert pairs.errors is not None
    error_bounds = outcome.scale.undone(pairs.errors)
    # The solver's own vectors make room for the coordinates.
    outcome = dataclasses.replace(outcome, pairs=None)
    values, embedding, status = outcome.scale.undone(pairs.values) + 0.0, outcome.embedding, outcome.status
    if np.isinf(values).any():
        raise request.error("has an eigenvalue beyond the range of a 64-bit float; scale it down")
    pairs = _standardised(pairs, tie_widths(values, pairs.residuals), folder)
    if embedding and status.name == "converged" and (remark := embedding.remark(pairs.values)):
        request.note(remark)
    counters = engine.counters
    result = Result(
        eigenvalues=values,
        eigenvectors=pairs.vectors.T,
        residuals=pairs.residuals,
        error_bounds=error_bounds,
        status=status.name,
        reason=status.reason,
        method=options.method_name,
        steps=engine.steps,
        passes=round(counters.passes, 9),
        sketch_passes=counters.sketch_passes,
        bytes_read=counters.bytes_read,
        peak_memory=peak_memory(),
        seconds=time.perf_counter() - started,
        source=outcome.line,
        labels=labels,
        history=engine.history,
        plan=outcome.plan,
        cluster=engine.cluster,
        transform=options.transform,
        coordinates=embedding.coordinates(values, pairs.vectors, folder).T if embedding else None,
        explained_variance_ratio=embedding.shares(pairs.values) if embedding else None,
        _first_axis=int(bool(embedding and embedding.has_trivial_axis)),
    )
    if status.name == "interrupted":
        raise Interrupted(result)
    return result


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


@dataclass(frozen=True)
class _Outcome:
    """`pairs` are those that the solver found, in the operator's scale; None if all were `known`.

    `line` says what was read. `folder` is where the result goes, if the plan has no memory for it.
    """

    matrix: MatrixSource
    line: str
    plan: Plan
    scale: Scale
    embedding: Embedding | None
    known: KnownPairs | None
    pairs: Pairs | None
    status: Status
    folder: Path | None


def _run(
    matrix: MatrixSource, request: Request, options: SolveOptions, engine: Engine, checkpoint: Checkpoint | None
) -> _Outcome:
    """The buffers and the basis live only as long as this call."""
    with contextlib.ExitStack() as cleanup:
        line = ""
        while True:
            layout = matrix.layout(checkpoint.configuration if checkpoint else None)
            line = line or request.announce(request.description.of_symmetric(layout.plan.rows))
            folder = _require_disk(layout, options, checkpoint)
            opened = matrix.open(layout, engine, cleanup)
            if isinstance(opened, OpenMatrix):
                break
            matrix = opened
        # The default solver shares out its own work, and BLAS's idle threads would spin beside it.
        cleanup.enter_context(limit_blas(layout.plan.threads if options.rule else 1))
        if checkpoint:
            checkpoint.require_same({"matrix": opened.identity})
            checkpoint.configuration = layout.configuration
        cleanup.enter_context(engine.deferring_signals())
        pairs, status = None, CONVERGED
        if remaining := _remaining(opened, options):
            run = _expanding(remaining.solver.begin(layout.configuration, opened.operator, opened.quantised), opened)
            if checkpoint and checkpoint.resume(run, engine.counters):
                options.listener(Note(f"resuming from step {run.steps} of {checkpoint.path}"))
            pairs, status = engine.drive(run, opened.scale, checkpoint)
            del run
            pairs, status = _with_errors(pairs, status, opened, layout, remaining, engine)
        if pairs and status.name == "converged":
            remark_on(pairs, opened, options, request)
        engine.cluster = opened.report()
    return _Outcome(matrix, line, layout.plan, opened.scale, opened.embedding, opened.known, pairs, status, folder)


def _require_disk(layout: Allocation, options: SolveOptions, checkpoint: Checkpoint | None) -> Path | None:
    """The folder for vectors that do not fit the budget. A disk that is too small is refused before the first pass."""
    plan = layout.plan
    if not plan.scratch_bytes:
        return None
    folder = vector_folder(options.scratch, plan.scratch_bytes)
    if checkpoint:
        checkpoint.require_room(8 * plan.rows * plan.basis, folder, plan.scratch_bytes)
    if is_in_memory(folder):
        options.listener(Note(f"{folder} is in memory, so its scratch files take memory beyond the budget"))
    return folder


def _remaining(opened: OpenMatrix, options: SolveOptions) -> SolveOptions | None:
    """The options for the pairs that are not known, if there are any."""
    known = opened.known
    if known is None:
        return options
    left = options.k - known.vectors.count
    options.require_start(known.vectors.rows)
    start = known.reduced_start(options.start, left)
    return dataclasses.replace(options, k=left, start=start) if left else None


def _with_errors(
    pairs: Pairs, status: Status, opened: OpenMatrix, layout: Allocation, options: SolveOptions, engine: Engine
) -> tuple[Pairs, Status]:
    """Bound the errors. Pairs that the search left short of the tolerance are first measured, and refined."""
    operator, solver, plan = opened.operator, options.solver, layout.plan
    criterion = Criterion(options.k, one_ended(options.which, operator.spectral_bounds, options.k), options.tol)
    if status.name != "converged":
        # Some eigenvalue lies this near, though perhaps not the wanted one.
        return dataclasses.replace(pairs, errors=pairs.absolute_residuals() + rounding_floor(pairs.norm)), status
    assessment = Assessment.of(pairs, criterion)
    if not assessment.needs_measuring.any():
        return dataclasses.replace(pairs, errors=assessment.errors), status
    release_memory()
    memory_model = solver.memory_model(pairs.vectors.shape[1], operator.spectral_bounds)
    memory = memory_model.vector_bytes(layout.configuration) + plan.budget - plan.total + _SLACK
    resources = Resources(solver if isinstance(solver, DavidsonSolver) else None, layout.configuration, memory)
    known = opened.known.vectors.count if opened.known else 0
    run = AccuracyRun(operator, criterion, assessment, resources, engine.steps, known)
    pairs, later = engine.drive(_expanding(run, opened), opened.scale, None)
    return pairs, status if later == CONVERGED else later


def _expanding(run: Run, opened: OpenMatrix) -> Run:
    return cast(Run, _ReducedRun(run, opened.known)) if opened.known else run


@dataclass(frozen=True)
class _ReducedRun:
    """A run beside known pairs, whose callback still gets a vector with an entry for each row."""

    run: Run
    known: KnownPairs

    def __getattr__(self, name: str) -> Any:
        return getattr(self.run, name)

    def current(self) -> Floats:
        return self.known.expanded(self.run.current())
