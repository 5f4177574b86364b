"""The public jobs `solve` and `plan`."""

import contextlib
import time
from typing import Any

import numpy as np

from .checkpoint import Checkpoint
from .engine import Engine, Interrupted
from .jobs import begin_job, limit_blas, scratch_for
from .loaders.sources import Request
from .methods import make_run, signature
from .planner import Plan
from .resources import peak_memory
from .result import Result
from .runs import Pairs, Verdict
from .settings import Settings, taking
from .storage.common.events import Note
from .storage.remote import is_url
from .storage.staging import refuse_overlap, require_writable
from .supply.choice import find_supplier
from .supply.protocol import Supplied, Supplier


def _begin(source: Any, settings: Settings, cleanup: contextlib.ExitStack) -> Request:
    networked = is_url(source) or settings.on_cluster
    return begin_job(source, settings, cleanup, lambda: scratch_for(source, settings), networked)


@taking(Settings)
def plan(source: Any, settings: Settings) -> Plan:
    """Where `solve` would spend its budget, given the same arguments. A file may be converted to find out."""
    with contextlib.ExitStack() as cleanup:
        return find_supplier(source, settings, _begin(source, settings, cleanup)).plan(None)


@taking(Settings)
def solve(source: Any, settings: Settings) -> Result:
    """The dominant eigenpairs of a store, a file that `convert` reads, or an array.

    `memory` bounds what the call adds to the process. A run that does not converge returns its best result
    with `converged` false. docs/python.md describes the arguments.
    """
    started = time.perf_counter()
    checkpoint = None
    if settings.checkpoint is not None:
        refuse_overlap(source, settings.checkpoint)
        require_writable(settings.checkpoint)
        checkpoint = Checkpoint(settings.checkpoint)
        checkpoint.require_same(signature(settings))
    with contextlib.ExitStack() as cleanup:
        supplier = find_supplier(source, settings, request := _begin(source, settings, cleanup))
        engine = Engine(settings, started)
        supplier, chosen, pairs, verdict = _run(supplier, settings, engine, checkpoint)
        labels = supplier.labels()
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
        method=settings.method_name,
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
    supplier: Supplier, settings: Settings, engine: Engine, checkpoint: Checkpoint | None
) -> tuple[Supplier, Plan, Pairs, Verdict]:
    """The buffers and the basis live only as long as this call."""
    with contextlib.ExitStack() as cleanup:
        while True:
            chosen = supplier.plan(checkpoint.choices if checkpoint else None)
            supplied = supplier.start(chosen, engine, cleanup)
            if isinstance(supplied, Supplied):
                break
            supplier = supplied
        cleanup.enter_context(limit_blas(chosen.threads))
        run = make_run(settings, chosen._layout.choices, supplied.operator, supplied.sketch)
        if checkpoint:
            checkpoint.require_same({"matrix": supplied.identity})
            checkpoint.choices = chosen._layout.choices
            if checkpoint.resume(run, engine.counters):
                settings.listener(Note(f"resuming from step {run.steps} of {checkpoint.path}"))
        pairs, verdict = engine.drive(run, supplied.scale, checkpoint)
        engine.cluster = supplied.report()
    return (
        supplier,
        chosen,
        Pairs(supplied.scale.undone(pairs.values), pairs.vectors, pairs.residuals),
        verdict,
    )
