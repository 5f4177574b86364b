"""What every job on a source begins with: a budget, a request, and a guard on the libraries' threads."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..core.errors import StoreError
from ..engine.checkpoint import Checkpoint
from ..loaders.sources import Request
from ..planning.plan import Plan
from ..planning.resources import available_threads, make_budget, restrain_allocator, scratch_folder, vector_folder
from ..storage.remote import is_url
from ..storage.staging import refuse_overlap, require_writable
from .options import JobOptions, SolveOptions
from .refusals import naming_enough


def begin_job(
    source: Any,
    options: JobOptions,
    cleanup: contextlib.ExitStack,
    place: Callable[[], Path],
    networked: bool = False,
) -> Request:
    """`place` gives the folder to spill in, and is called only if that is needed."""
    if options.whole_process:
        restrain_allocator()
    name = "the matrix"
    if isinstance(source, str | os.PathLike):
        name = "standard input" if source == "-" else os.fspath(source)
    budget = make_budget(options.memory, options.whole_process, networked)
    return Request(name, options, budget, options.threads or _threads(), options.listener, cleanup, place)


def begin_solving(
    source: Any, options: SolveOptions, cleanup: contextlib.ExitStack, plan: Callable[[Any, Any], object] | None = None
) -> Request:
    """`begin_job` for the jobs that run a solver, perhaps on a cluster. `plan` takes a source and options."""
    networked = is_url(source) or options.on_cluster
    request = begin_job(source, options, cleanup, lambda: scratch_for(source, options), networked)
    if plan and not networked:
        cleanup.enter_context(
            naming_enough(
                source, request.budget, lambda **changes: plan(source, dataclasses.replace(options, **changes))
            )
        )
    return request


def open_checkpoint(source: Any, options: SolveOptions) -> Checkpoint | None:
    """One that cannot be written, or is from a run with other options, is refused before the source is read."""
    if options.checkpoint is None:
        return None
    refuse_overlap(source, options.checkpoint)
    require_writable(options.checkpoint)
    checkpoint = Checkpoint(options.checkpoint)
    checkpoint.require_same(options.signature())
    return checkpoint


def warn_of_scratch(plan: Plan, options: JobOptions, request: Request) -> None:
    """A plan is still shown if its job would be refused for want of disk."""
    try:
        if plan.scratch_bytes:
            vector_folder(options.scratch, plan.scratch_bytes)
    except StoreError as error:
        request.warn(f"the job would be refused: {error}")


def scratch_for(source: Any, options: JobOptions) -> Path:
    return Path(options.scratch or scratch_folder(source))


_threads = functools.cache(available_threads)
