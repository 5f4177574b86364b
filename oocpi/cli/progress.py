"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import contextlib
import math
import sys
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

from ..core.errors import printable
from ..core.events import Event, Listener, Note, Progress, SourceRead
from ..core.sizes import format_size

# Seconds between two plain lines about one task.
_LINE_INTERVAL = 5.0


def _duration(seconds: float) -> str:
    if not 0 <= seconds < 1e7:
        return "?"
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


class ProgressLine:
    """Turns events into the name of the present task, the share of it that is done, and a line of figures."""

    def __init__(self, tolerance: float, steps: int | None) -> None:
        self._criterion, self._steps = math.log(max(tolerance, 1e-15)), steps
        self.task, self.share, self.text = "", 0.0, ""
        self._began = self._last_event = time.monotonic()
        self._summary = "starting"
        # (seconds, log of the best residual), thinned so that it spans the later part of the run.
        self._trail: deque[tuple[float, float]] = deque(maxlen=20)
        self._first: float | None = None

    def update(self, event: Event) -> None:
        now = time.monotonic()
        task = event.task if isinstance(event, Progress) and event.task != "pass" else "solving"
        if task != self.task:
            self.task, self._began, self.share = task, self._last_event, 0.0
        self._last_event = now
        elapsed = max(now - self._began, 1e-6)
        if not isinstance(event, Progress):
            self._step(event, elapsed)
            self.text = self._summary
        elif event.task == "pass":
            self.text = f"{self._summary}, this pass {event.done / max(event.total, 1):.0%}"
        else:
            self.share = event.done / max(event.total, 1)
            left = elapsed * (1 - self.share) / self.share if self.share else math.inf
            self.text = f"{format_size(event.done / elapsed)}/s, {_duration(left)} left"

    def _step(self, step: Any, elapsed: float) -> None:
        left, residual = math.inf, ""
        if step.residual >= 0:
            residual = f", residual {'' if step.exact else '~'}{step.residual:.1e}"
            level = min(math.log(max(step.residual, 1e-17)), self._trail[-1][1] if self._trail else math.inf)
            self._first = level if self._first is None else self._first
            if not self._trail or elapsed - self._trail[-1][0] > elapsed / 40:
                self._trail.append((elapsed, level))
            then, earlier = self._trail[0]
            if level < earlier:
                left = max(0.0, level - self._criterion) * (elapsed - then) / (earlier - level)
            self.share = min(1.0, (self._first - level) / max(self._first - self._criterion, 1e-9))
        if self._steps:
            self.share = step.number / self._steps
            left = elapsed * (self._steps - step.number) / step.number if step.number else math.inf
        rate = format_size(step.bytes_read / elapsed)
        pairs = f", {step.pairs_done} of {step.pairs} pairs" if step.pairs > 1 else ""
        pairs += ", checking" if step.pairs_done == step.pairs > 0 else ""
        self._summary = f"{step.passes:.1f} passes{pairs}{residual}, {rate}/s, {_duration(left)} left"


@contextlib.contextmanager
def reporting(quiet: bool, tolerance: float = 1e-8, steps: int | None = None) -> Iterator[Listener]:
    """A listener that shows notes and warnings, and unless `quiet` what was read and the progress."""
    status, bar = ProgressLine(tolerance, steps), None
    if not quiet and sys.stderr.isatty():
        from rich import progress
        from rich.console import Console

        columns = (
            progress.TextColumn("{task.description:<9}"),
            progress.BarColumn(bar_width=None),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[text]}", markup=False),
        )
        bar = progress.Progress(
            *columns, console=Console(stderr=True), transient=True, expand=True, redirect_stdout=False
        )
        row = bar.add_task("starting", total=1, text="")
    printed, unprinted = time.monotonic(), ""

    def print_line() -> None:
        nonlocal printed, unprinted
        if unprinted:
            print(unprinted, file=sys.stderr, flush=True)
        printed, unprinted = time.monotonic(), ""

    def listener(event: Event) -> None:
        nonlocal unprinted
        if isinstance(event, Note):
            print(f"{'warning' if event.is_warning else 'note'}: {printable(event.text)}", file=sys.stderr, flush=True)
        elif isinstance(event, SourceRead):
            if not quiet:
                print_line()
                print(printable(event.text), file=sys.stderr, flush=True)
        elif not quiet:
            task = status.task
            status.update(event)
            if bar:
                bar.update(row, description=status.task, completed=status.share, text=status.text)
                return
            # Each task gets a line when it ends, and more while it lasts.
            if status.task != task or time.monotonic() - printed > _LINE_INTERVAL:
                print_line()
            unprinted = f"{status.task}: {status.share:.0%}, {status.text}"

    with bar or contextlib.nullcontext():
        yield listener
    print_line()
