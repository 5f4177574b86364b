"""The one way from options to a result, which every job takes."""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Protocol, TypeVar

from ..cluster.options import ClusterOptions
from ..core.blas import limit_blas
from ..core.errors import StoreError
from ..core.events import Note
from ..engine.checkpoint import Checkpoint
from ..engine.loop import Engine
from ..engine.options import RunOptions
from ..engine.runs import Run, Status
from ..loaders.sources import Request
from ..planning.plan import Plan
from ..planning.protocols import Configuration
from ..planning.resources import (
    available_threads,
    is_in_memory,
    make_budget,
    peak_memory,
    restrain_allocator,
    scratch_folder,
    vector_folder,
)
from ..storage.remote import is_url
from ..storage.staging import refuse_overlap, require_writable
from .options import JobOptions
from .refusals import naming_enough
from .results import Interrupted, Report, SolverReport

_threads = functools.cache(available_threads)
Returned = TypeVar("Returned", bound=Report, covariant=True)


class Job(Protocol[Returned]):
    """One computation on one source. The driver calls the methods in this order, and `oocpi.plan` stops at `plan`."""

    options_type: ClassVar[type[JobOptions]]
    result_type: ClassVar[type[Report]]
    # Whether BLAS is held to one thread throughout, because each of the job's own threads calls it on a block.
    has_serial_blas: ClassVar[bool] = False

    def __init__(self, source: Any, options: Any, request: Request) -> None:
        """Find the matrix, converting the source if need be."""

    def describe(self) -> str | None:
        """The line that says what was read, or None if that is known only after `plan`."""

    def signature(self) -> dict[str, Any]:
        """What a checkpoint must share with this job, beside its options, before its configuration is trusted."""
        return {}

    def plan(self, saved: Configuration | None) -> Plan:
        """Share out the budget, keeping a checkpoint's configuration if there is one."""

    def default_pass_limit(self) -> float:
        """The limit where the options set none."""

    def run(self, driver: "Driver") -> None:
        """Make the passes, and keep only what `result` needs."""

    def result(self, driver: "Driver") -> Returned:
        """The source is closed by now, and its memory is free for the result."""


def run_job(job_type: type[Job[Returned]], source: Any, options: JobOptions) -> Returned:
    started, checkpoint = time.perf_counter(), _open_checkpoint(source, options)
    with contextlib.ExitStack() as cleanup, limit_blas(1) if job_type.has_serial_blas else contextlib.nullcontext():
        request = _begin(job_type, source, options, cleanup)
        job = job_type(source, options, request)
        driver = Driver(job, options, request, checkpoint, started)
        job.run(driver)
    result = job.result(driver)
    if isinstance(result, SolverReport) and result.status == "interrupted":
        raise Interrupted(result)
    return result


def plan_job(job_type: type[Job[Any]], source: Any, options: JobOptions) -> Plan:
    """`run_job` as far as the plan, which is still given if the job would be refused for want of disk."""
    with contextlib.ExitStack() as cleanup:
        request = _begin(job_type, source, options, cleanup)
        _, planned = _announce_and_plan(job_type(source, options, request), request, None)
        try:
            if planned.scratch_bytes:
                vector_folder(options.scratch, planned.scratch_bytes)
        except StoreError as error:
            request.warn(f"the job would be refused: {error}")
        return planned


class Driver:
    """What a planned job runs with. `folder` is for vectors that do not fit the budget, and None if all do."""

    def __init__(
        self, job: Job[Any], options: JobOptions, request: Request, checkpoint: Checkpoint | None, started: float
    ) -> None:
        self._job, self._options, self._started, self.checkpoint = job, options, started, checkpoint
        self._line, self.plan = _announce_and_plan(job, request, checkpoint)
        self.folder = self._require_scratch()
        running = options if isinstance(options, RunOptions) else RunOptions(listener=options.listener)
        self.engine = Engine(running, job.default_pass_limit(), started)

    def plan_again(self) -> None:
        """For a matrix that turns out, on being opened, to need another form."""
        self.plan = self._job.plan(self.checkpoint.configuration if self.checkpoint else None)
        self.folder = self._require_scratch()

    def _require_scratch(self) -> Path | None:
        """A disk that is too small is refused before the first pass."""
        if not self.plan.scratch_bytes:
            return None
        folder = vector_folder(self._options.scratch, self.plan.scratch_bytes)
        if is_in_memory(folder):
            self._options.listener(Note(f"{folder} is in memory, so its scratch files take memory beyond the budget"))
        return folder

    def identify(self, configuration: Configuration, **identity: Any) -> None:
        """Tie the checkpoint to the open matrix. One that was saved for another is refused."""
        if self.checkpoint:
            self.checkpoint.require_same(identity)
            self.checkpoint.configuration = configuration

    def resume(self, run: Run) -> Run:
        """The same run, taken to where the checkpoint left off."""
        if self.checkpoint and self.checkpoint.resume(run, self.engine.counters):
            self._options.listener(Note(f"resuming from step {run.steps} of {self.checkpoint.path}"))
        return run

    def report(self) -> dict[str, Any]:
        """The fields of every `Report`. Ask last, so that the time and the peak cover the making of the result."""
        return {
            "source": self._line,
            "plan": self.plan,
            "passes": round(self.engine.counters.passes, 9),
            "bytes_read": self.engine.counters.bytes_read,
            "peak_memory": peak_memory(),
            "seconds": time.perf_counter() - self._started,
        }

    def solver_report(self, status: Status) -> dict[str, Any]:
        """`report`, with the fields of a `SolverReport` that the engine knows."""
        return self.report() | {
            "status": status.name,
            "reason": status.reason,
            "sketch_passes": self.engine.counters.sketch_passes,
            "history": self.engine.history,
            "cluster": self.engine.cluster,
        }


def make_request(
    source: Any, options: JobOptions, cleanup: contextlib.ExitStack, place: Callable[[], Path], networked: bool = False
) -> Request:
    """What a reader may use. `place` gives the folder to spill in, and is called only if that is needed."""
    if options.whole_process:
        restrain_allocator()
    name = "the matrix"
    if isinstance(source, str | os.PathLike):
        name = "standard input" if source == "-" else os.fspath(source)
    budget = make_budget(options.memory, options.whole_process, networked)
    return Request(name, options, budget, options.threads or _threads(), options.listener, cleanup, place)


def scratch_for(source: Any, options: JobOptions) -> Path:
    return Path(options.scratch or scratch_folder(source))


def _begin(job_type: type[Job[Any]], source: Any, options: JobOptions, cleanup: contextlib.ExitStack) -> Request:
    """Until `cleanup` ends, a refusal of the budget names one that is enough for the whole job."""

    def plan_with(**changes: Any) -> Plan:
        return plan_job(job_type, source, dataclasses.replace(options, **changes))

    networked = is_url(source) or (isinstance(options, ClusterOptions) and options.on_cluster)
    request = make_request(source, options, cleanup, lambda: scratch_for(source, options), networked)
    if not networked:
        cleanup.enter_context(naming_enough(source, request.budget, plan_with))
    return request


def _open_checkpoint(source: Any, options: JobOptions) -> Checkpoint | None:
    """One that cannot be written, or is from a run with other options, is refused before the source is read."""
    if not isinstance(options, RunOptions) or options.checkpoint is None:
        return None
    refuse_overlap(source, options.checkpoint)
    require_writable(options.checkpoint)
    checkpoint = Checkpoint(options.checkpoint)
    checkpoint.require_same(options.signature())
    return checkpoint


def _announce_and_plan(job: Job[Any], request: Request, checkpoint: Checkpoint | None) -> tuple[str, Plan]:
    """What was read is said as early as it is known, since it may explain why the plan is refused."""
    if line := job.describe():
        line = request.announce(line)
    if checkpoint:
        checkpoint.require_same(job.signature())
    planned = job.plan(checkpoint.configuration if checkpoint else None)
    return line or request.announce(job.describe() or ""), planned
