"""The loop that drives every method: stopping, counting, events and checkpoints."""

import contextlib
import dataclasses
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import cast

import numpy as np

from ..core.events import Note, Progress
from ..operators.protocols import Counters, Scale
from .checkpoint import Checkpoint
from .options import RunOptions
from .runs import Pairs, Run, Status, UnsavedRun
from .steps import Step

# When the history reaches this length, every second entry is dropped.
_HISTORY = 4000
# Passes allowed for vouching for an answer when only --steps limits the run.
_CLOSING_PASSES = 500


class _Stop(BaseException):
    """Raised between two blocks, which leaves the run as it was before its step."""


class Engine:
    def __init__(self, options: RunOptions, default_limit: float, started: float) -> None:
        self._options, self._started = options, started
        self._pass_limit = options.pass_limit(default_limit)
        self.counters = Counters()
        self.history: list[Step] = []
        self.steps = 0
        self.cluster: dict[str, int] = {}
        self._stopping = self._is_driving = False
        self._reported = -math.inf

    def watch(self, done: int, total: int) -> None:
        """To be called often while an operator works."""
        if self._stopping and self._is_driving:
            raise _Stop
        if (now := time.perf_counter()) - self._reported > 0.1:
            self._reported = now
            self._options.listener(Progress("pass", done, total))

    @property
    def passes_left(self) -> float:
        return self._pass_limit - self.counters.passes

    def drive(self, run: UnsavedRun, scale: Scale, checkpoint: Checkpoint | None) -> tuple[Pairs, Status]:
        """With a `checkpoint`, the run must be a `Run`."""
        with self.deferring_signals(), self._driving():
            ending = self._iterate(run, scale, checkpoint)
            if checkpoint:
                checkpoint.save(cast(Run, run).snapshot(), self.counters)
            before = self.counters.passes
            try:
                left = 0 if self._stopping else min(self.passes_left + 1e-9, _CLOSING_PASSES)
                pairs = run.conclude(left)
            except _Stop:
                pairs = run.conclude(0)
            if self.counters.passes > before:
                self._report(run, scale)
        self.steps = run.steps
        if self._stopping:
            advice = "run the same command to resume" if checkpoint else "--checkpoint would let a run resume"
            return pairs, Status("interrupted", f"the run was interrupted; {advice}")
        if run.status and (run.status.name == "converged" or not ending or ending.name != "steps"):
            return pairs, run.status
        assert ending
        return pairs, ending

    def _iterate(self, run: UnsavedRun, scale: Scale, checkpoint: Checkpoint | None) -> Status | None:
        """Advance until the run ends by itself (None), or a limit or a signal ends it."""
        options = self._options
        while run.status is None and not self._stopping:
            if options.steps is not None and run.steps >= options.steps:
                return Status("steps", f"it ran the {options.steps} steps asked for")
            if (cost := run.cost()) and cost > self.passes_left + 1e-9:
                return Status("limit", self._why_limited(run))
            steps, counted = run.steps, dataclasses.replace(self.counters)
            try:
                run.advance()
            except _Stop:
                vars(self.counters).update(vars(counted))
                break
            step = self._report(run, scale)
            if options.callback and run.steps > steps:
                options.callback(step)
            if checkpoint and checkpoint.is_due():
                checkpoint.save(cast(Run, run).snapshot(), self.counters)
        return None

    def _report(self, run: UnsavedRun, scale: Scale) -> Step:
        estimate, counters = run.estimate, self.counters
        value = float(scale.undone(np.array(estimate.eigenvalue)))
        seconds = time.perf_counter() - self._started
        costs = run.steps, counters.passes, counters.bytes_read, seconds
        step = Step(*costs, value, estimate.residual, estimate.exact, estimate.pairs_done, estimate.pairs)
        self.history.append(step)
        if len(self.history) > _HISTORY:
            del self.history[1 : _HISTORY // 2 : 2]
        live = dataclasses.replace(step, _current=run.current)
        self._options.listener(live)
        return live

    def _why_limited(self, run: UnsavedRun) -> str:
        reason = f"it reached the limit of {self._options.max_passes or self._pass_limit:g} passes"
        half = self.counters.passes / 2
        earlier = [step.residual for step in self.history if step.passes <= half and step.residual > 0]
        later = [step.residual for step in self.history if step.passes > half and step.residual > 0]
        if earlier and later and half >= 20 and min(later) > 0.9 * min(earlier) and run.why_stagnant:
            return f"{reason}, and the residual is no longer falling, {run.why_stagnant}"
        return f"{reason}; raise --max-passes, or loosen --tol"

    @contextlib.contextmanager
    def _driving(self) -> Iterator[None]:
        self._is_driving = True
        try:
            yield
        finally:
            self._is_driving = False

    @contextlib.contextmanager
    def deferring_signals(self) -> Iterator[None]:
        """Make a first signal end a run between two blocks, and spare passes outside runs. A second acts at once."""
        options = self._options
        numbers = [signal.SIGINT]
        if options.checkpoint or options.whole_process:
            numbers.append(signal.SIGTERM)
        ordinary = (signal.SIG_DFL, signal.default_int_handler)
        is_main = threading.current_thread() is threading.main_thread()
        is_open = is_main and not self._stopping
        handlers = {n: signal.getsignal(n) for n in numbers if is_open and signal.getsignal(n) in ordinary}

        def restore() -> None:
            for number, handler in handlers.items():
                signal.signal(number, handler)

        def defer(number: int, frame: object) -> None:
            self._stopping = True
            restore()
            doing = "writing the checkpoint" if options.checkpoint else "stopping"
            note = Note(f"interrupted: {doing}, with the best result so far; interrupt again to stop at once")
            # On a thread of its own, because the signal may have come in the middle of the listener.
            threading.Thread(target=options.listener, args=(note,)).start()

        for number in handlers:
            signal.signal(number, defer)
        try:
            yield
        finally:
            restore()
