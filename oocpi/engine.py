"""The loop that drives every method: stopping, counting, events and checkpoints."""

import contextlib
import dataclasses
import math
import signal
import threading
import time
from collections.abc import Iterator

import numpy as np

from .checkpoint import Checkpoint
from .operators import Counters, Scale
from .result import Result, Step
from .runs import Pairs, Run, Verdict
from .settings import Settings
from .storage.common.events import Note, Progress

# When the history reaches this length, every second entry is dropped.
_HISTORY = 4000
# Passes allowed for vouching for an answer when only --steps limits the run.
_CLOSING_PASSES = 500


class Interrupted(KeyboardInterrupt):
    """A solve was interrupted. `result` has the best pairs so far; an unverified residual is NaN."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.reason)
        self.result = result


class _Stop(BaseException):
    """Raised between two blocks, which leaves the run as it was before its step."""


class Engine:
    def __init__(self, settings: Settings, started: float) -> None:
        self._settings, self._started = settings, started
        self.counters = Counters()
        self.history: list[Step] = []
        self.steps = 0
        self.cluster: dict[str, int] = {}
        self._stopping = False
        self._reported = -math.inf

    def watch(self, done: int, total: int) -> None:
        """To be called often while an operator works."""
        if self._stopping:
            raise _Stop
        if (now := time.perf_counter()) - self._reported > 0.1:
            self._reported = now
            self._settings.listener(Progress("pass", done, total))

    def drive(self, run: Run, scale: Scale, checkpoint: Checkpoint | None) -> tuple[Pairs, Verdict]:
        settings = self._settings
        with self._deferring_signals():
            ending = self._iterate(run, scale, checkpoint)
            if checkpoint:
                checkpoint.save(run.snapshot(), self.counters)
            before = self.counters.passes
            try:
                left = 0 if self._stopping else min(settings.pass_limit - before + 1e-9, _CLOSING_PASSES)
                pairs = run.conclude(left)
            except _Stop:
                pairs = run.conclude(0)
            if self.counters.passes > before:
                self._report(run, scale)
        self.steps = run.steps
        if self._stopping:
            advice = "run the same command to resume" if checkpoint else "--checkpoint would let a run resume"
            return pairs, Verdict("interrupted", f"the run was interrupted; {advice}")
        if run.verdict and (run.verdict.status == "converged" or not ending or ending.status != "steps"):
            return pairs, run.verdict
        assert ending
        return pairs, ending

    def _iterate(self, run: Run, scale: Scale, checkpoint: Checkpoint | None) -> Verdict | None:
        """Advance until the run ends by itself (None), or a limit or a signal ends it."""
        settings = self._settings
        while run.verdict is None and not self._stopping:
            if settings.steps is not None and run.steps >= settings.steps:
                return Verdict("steps", f"it ran the {settings.steps} steps asked for")
            if self.counters.passes + run.cost() > settings.pass_limit + 1e-9:
                return Verdict("limit", self._why_limited())
            steps, counted = run.steps, dataclasses.replace(self.counters)
            try:
                run.advance()
            except _Stop:
                vars(self.counters).update(vars(counted))
                break
            step = self._report(run, scale)
            if settings.callback and run.steps > steps:
                settings.callback(step)
            if checkpoint and checkpoint.is_due():
                checkpoint.save(run.snapshot(), self.counters)
        return None

    def _report(self, run: Run, scale: Scale) -> Step:
        estimate, counters = run.estimate, self.counters
        value = float(scale.undone(np.array(estimate.eigenvalue)))
        seconds = time.perf_counter() - self._started
        step = Step(run.steps, counters.passes, counters.bytes_read, seconds, value, estimate.residual, estimate.exact)
        self.history.append(step)
        if len(self.history) > _HISTORY:
            del self.history[1 : _HISTORY // 2 : 2]
        live = dataclasses.replace(step, _current=run.current)
        self._settings.listener(live)
        return live

    def _why_limited(self) -> str:
        reason = f"it reached the limit of {self._settings.pass_limit:g} passes"
        half = self.counters.passes / 2
        earlier = [step.residual for step in self.history if step.passes <= half and step.residual > 0]
        later = [step.residual for step in self.history if step.passes > half and step.residual > 0]
        if earlier and later and half >= 20 and min(later) > 0.9 * min(earlier) and self._settings.rule:
            return (
                f"{reason}, and the residual is no longer falling, as happens when another eigenvalue has "
                "nearly the same modulus (in a bipartite graph, say); use --method davidson"
            )
        return f"{reason}; raise --max-passes, or loosen --tol"

    @contextlib.contextmanager
    def _deferring_signals(self) -> Iterator[None]:
        """Make a first signal end the run between two blocks. A second one acts at once."""
        settings = self._settings
        numbers = [signal.SIGINT]
        if settings.checkpoint or settings.whole_process:
            numbers.append(signal.SIGTERM)
        ordinary = (signal.SIG_DFL, signal.default_int_handler)
        is_main = threading.current_thread() is threading.main_thread()
        handlers = {n: signal.getsignal(n) for n in numbers if is_main and signal.getsignal(n) in ordinary}

        def restore() -> None:
            for number, handler in handlers.items():
                signal.signal(number, handler)

        def defer(number: int, frame: object) -> None:
            self._stopping = True
            restore()
            note = Note("interrupted: " + ("writing the checkpoint" if settings.checkpoint else "stopping"))
            # On a thread of its own, because the signal may have come in the middle of the listener.
            threading.Thread(target=settings.listener, args=(note,)).start()

        for number in handlers:
            signal.signal(number, defer)
        try:
            yield
        finally:
            restore()
