"""The public jobs `solve` and `plan`."""

import contextlib
import dataclasses
import time
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..engine.checkpoint import Checkpoint
from ..engine.loop import Engine
from ..engine.runs import CONVERGED, Pairs, Run, Verdict
from ..loaders.sources import Request
from ..operators.protocols import Scale
from ..planning.blas import limit_blas
from ..planning.needs import Choices
from ..planning.plan import Plan
from ..planning.resources import peak_memory
from ..sources.choice import find_source
from ..sources.embedding import Embedding, KnownPairs
from ..sources.protocol import MatrixSource, OpenMatrix
from ..sources.transforms import TRANSFORMS, TransformedMatrix, TransformedSolver
from ..storage.common.arrays import Floats
from ..storage.common.events import Note
from ..storage.remote import is_url
from ..storage.staging import refuse_overlap, require_writable
from .jobs import begin_job, scratch_for
from .options import SolveOptions, taking
from .result import Interrupted, Result
from .signs import stable_sign, tie_widths


def _begin(source: Any, options: SolveOptions, cleanup: contextlib.ExitStack) -> tuple[MatrixSource, Request]:
    networked = is_url(source) or options.on_cluster
    request = begin_job(source, options, cleanup, lambda: scratch_for(source, options), networked)
    solver, identify = options.solver, options.checkpoint is not None
    if options.transform is None:
        return find_source(source, solver, request, options, identify), request
    transform = TRANSFORMS[options.transform]
    planned = TransformedSolver(solver, transform, options)
    plain = find_source(source, planned, request, options, identify, transform.takes_distances)
    return TransformedMatrix(plain, transform, options, request, solver.is_sampled, options.rule is None), request


@taking(SolveOptions)
def plan(source: Any, options: SolveOptions) -> Plan:
    """Where `solve` would spend its budget, given the same arguments. A file may be converted to find out."""
    with contextlib.ExitStack() as cleanup:
        return _begin(source, options, cleanup)[0].layout(None).plan


@taking(SolveOptions)
def solve(source: Any, options: SolveOptions) -> Result:
    """The dominant eigenpairs of a store, a file that `convert` reads, an array or a linear operator.

    `memory` bounds what the call adds to the process. A run that does not converge returns its best result
    with `converged` false. docs/python.md describes the arguments.
    """
    return solve_with(source, options)


def solve_with(source: Any, options: SolveOptions) -> Result:
    started = time.perf_counter()
    checkpoint = None
    if options.checkpoint is not None:
        refuse_overlap(source, options.checkpoint)
        require_writable(options.checkpoint)
        checkpoint = Checkpoint(options.checkpoint)
        checkpoint.require_same(options.signature())
    with contextlib.ExitStack() as cleanup:
        matrix, request = _begin(source, options, cleanup)
        engine = Engine(options, options.solver.default_pass_limit, started)
        outcome = _run(matrix, options, engine, checkpoint)
        labels = outcome.matrix.labels()
    pairs = outcome.known.before(outcome.pairs) if outcome.known else outcome.pairs
    assert pairs
    # The solver's own vectors make room for the coordinates.
    outcome = dataclasses.replace(outcome, pairs=None)
    values, embedding, verdict = outcome.scale.undone(pairs.values) + 0.0, outcome.embedding, outcome.verdict
    if np.isinf(values).any():
        raise request.error("has an eigenvalue beyond the range of a 64-bit float; scale it down")
    for vector, tie_width in zip(pairs.vectors, tie_widths(values, pairs.residuals), strict=True):
        vector /= np.linalg.norm(vector) * stable_sign(vector, tie_width)
    if embedding and verdict.status == "converged" and (remark := embedding.remark(pairs.values)):
        request.note(remark)
    counters = engine.counters
    result = Result(
        eigenvalues=values,
        eigenvectors=pairs.vectors.T,
        residuals=pairs.residuals,
        status=verdict.status,
        reason=verdict.reason,
        method=options.method_name,
        steps=engine.steps,
        passes=round(counters.passes, 9),
        sketch_passes=counters.sketch_passes,
        bytes_read=counters.bytes_read,
        peak_memory=peak_memory(),
        seconds=time.perf_counter() - started,
        labels=labels,
        history=engine.history,
        plan=outcome.plan,
        cluster=engine.cluster,
        transform=options.transform,
        coordinates=embedding.coordinates(values, pairs.vectors).T if embedding else None,
        explained_variance_ratio=embedding.shares(pairs.values) if embedding else None,
        _first_axis=int(bool(embedding and embedding.has_trivial_axis)),
    )
    if verdict.status == "interrupted":
        raise Interrupted(result)
    return result


@dataclass(frozen=True)
class _Outcome:
    """`pairs` are those that the solver found, in the operator's scale; None if all were `known`."""

    matrix: MatrixSource
    plan: Plan
    scale: Scale
    embedding: Embedding | None
    known: KnownPairs | None
    pairs: Pairs | None
    verdict: Verdict


def _run(matrix: MatrixSource, options: SolveOptions, engine: Engine, checkpoint: Checkpoint | None) -> _Outcome:
    """The buffers and the basis live only as long as this call."""
    with contextlib.ExitStack() as cleanup:
        while True:
            layout = matrix.layout(checkpoint.choices if checkpoint else None)
            opened = matrix.open(layout, engine, cleanup)
            if isinstance(opened, OpenMatrix):
                break
            matrix = opened
        cleanup.enter_context(limit_blas(layout.plan.threads))
        if checkpoint:
            checkpoint.require_same({"matrix": opened.identity})
            checkpoint.choices = layout.choices
        pairs, verdict = None, CONVERGED
        if run := _begin_run(opened, layout.choices, options):
            if checkpoint and checkpoint.resume(run, engine.counters):
                options.listener(Note(f"resuming from step {run.steps} of {checkpoint.path}"))
            pairs, verdict = engine.drive(run, opened.scale, checkpoint)
        engine.cluster = opened.report()
    return _Outcome(matrix, layout.plan, opened.scale, opened.embedding, opened.known, pairs, verdict)


def _begin_run(opened: OpenMatrix, choices: Choices, options: SolveOptions) -> Run | None:
    """A run for the pairs that are not known, if there are any."""
    known = opened.known
    if known is None:
        return options.solver.begin(choices, opened.operator, opened.sketch)
    left = options.k - known.vectors.count
    start = known.reduced_start(options.start_vectors(known.vectors.rows), left)
    if not left:
        return None
    solver = dataclasses.replace(options, k=left, start=start).solver
    return cast(Run, _ReducedRun(solver.begin(choices, opened.operator, opened.sketch), known))


@dataclass(frozen=True)
class _ReducedRun:
    """A run beside known pairs, whose callback still gets a vector with an entry for each row."""

    run: Run
    known: KnownPairs

    def __getattr__(self, name: str) -> Any:
        return getattr(self.run, name)

    def current(self) -> Floats:
        return self.known.expanded(self.run.current())
