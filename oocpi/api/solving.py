"""The public jobs `solve` and `plan`."""

import contextlib
import time
from typing import Any

import numpy as np

from ..engine.checkpoint import Checkpoint
from ..engine.loop import Engine
from ..engine.runs import Pairs, Verdict
from ..loaders.sources import Request
from ..planning.blas import limit_blas
from ..planning.plan import Plan
from ..planning.resources import peak_memory
from ..sources.choice import find_source
from ..sources.protocol import MatrixSource, OpenMatrix
from ..storage.common.events import Note
from ..storage.remote import is_url
from ..storage.staging import refuse_overlap, require_writable
from .jobs import begin_job, scratch_for
from .options import SolveOptions, taking
from .result import Interrupted, Result


def _begin(source: Any, options: SolveOptions, cleanup: contextlib.ExitStack) -> tuple[MatrixSource, Request]:
    networked = is_url(source) or options.on_cluster
    request = begin_job(source, options, cleanup, lambda: scratch_for(source, options), networked)
    return find_source(source, options.solver, request, options, options.checkpoint is not None), request


@taking(SolveOptions)
def plan(source: Any, options: SolveOptions) -> Plan:
    """Where `solve` would spend its budget, given the same arguments. A file may be converted to find out."""
    with contextlib.ExitStack() as cleanup:
        return _begin(source, options, cleanup)[0].layout(None).plan


@taking(SolveOptions)
def solve(source: Any, options: SolveOptions) -> Result:
    """The dominant eigenpairs of a store, a file that `convert` reads, or an array.

    `memory` bounds what the call adds to the process. A run that does not converge returns its best result
    with `converged` false. docs/python.md describes the arguments.
    """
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
        matrix, chosen, pairs, verdict = _run(matrix, options, engine, checkpoint)
        labels = matrix.labels()
    if np.isinf(pairs.values).any():
        raise request.error("has an eigenvalue beyond the range of a 64-bit float; scale it down")
    for vector in pairs.vectors:
        vector /= np.linalg.norm(vector) * (1 if vector.max() >= -vector.min() else -1)
    counters = engine.counters
    result = Result(
        eigenvalues=pairs.values + 0.0,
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
        plan=chosen,
        cluster=engine.cluster,
    )
    if verdict.status == "interrupted":
        raise Interrupted(result)
    return result


def _run(
    matrix: MatrixSource, options: SolveOptions, engine: Engine, checkpoint: Checkpoint | None
) -> tuple[MatrixSource, Plan, Pairs, Verdict]:
    """The buffers and the basis live only as long as this call."""
    with contextlib.ExitStack() as cleanup:
        while True:
            layout = matrix.layout(checkpoint.choices if checkpoint else None)
            opened = matrix.open(layout, engine, cleanup)
            if isinstance(opened, OpenMatrix):
                break
            matrix = opened
        cleanup.enter_context(limit_blas(layout.plan.threads))
        run = options.solver.begin(layout.choices, opened.operator, opened.sketch)
        if checkpoint:
            checkpoint.require_same({"matrix": opened.identity})
            checkpoint.choices = layout.choices
            if checkpoint.resume(run, engine.counters):
                options.listener(Note(f"resuming from step {run.steps} of {checkpoint.path}"))
        pairs, verdict = engine.drive(run, opened.scale, checkpoint)
        engine.cluster = opened.report()
    return (
        matrix,
        layout.plan,
        Pairs(opened.scale.undone(pairs.values), pairs.vectors, pairs.residuals),
        verdict,
    )
