"""Making a refusal name a budget that is enough for the whole job.

A job learns its needs in stages: a reader's buffers, then the names, then the plan, whose blocks grow with the budget.
So once a stage has refused, the job is planned again in the budget that it named, until no stage asks for more.
"""

import contextlib
import dataclasses
import os
import re
import time
import traceback
from collections.abc import Iterator
from typing import Any, Protocol

from ..core.budget import Budget
from ..core.errors import BudgetError, OocpiError
from ..core.events import Event, Listener, Progress
from ..core.sizes import MIB, format_budget, round_up
from ..planning.resources import available_memory, release_memory, resident_memory
from ..storage.remote import is_url

# Nobody wants to wait longer for a refusal.
_SECONDS = 60
# Enough for most jobs' buffers, and less than the libraries take, which a small budget in Python does not count.
_SMALL = 64 * MIB
_FAR = 16
# The stages' own warning that they cannot see ahead.
_DOUBT = re.compile(r"; [^;]*may need[^;]*$")


class Planning(Protocol):
    def __call__(self, *, memory: Any, listener: Listener) -> object:
        """Take the job as far as its last check of the budget."""


@contextlib.contextmanager
def naming_enough(source: Any, budget: Budget, plan: Planning) -> Iterator[None]:
    try:
        yield
    except BudgetError as error:
        if budget.given or error.needed <= budget.total or not _can_read_again(source):
            raise
        # The frames hold what was read so far.
        traceback.clear_frames(error.__traceback__)
        raise _settled(error, budget, plan) from None


def _can_read_again(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return source != "-" and not is_url(source) and (os.path.isfile(source) or os.path.isdir(source))
    return not isinstance(source, Iterator) and not hasattr(source, "read")


def _usable_memory(budget: Budget) -> int:
    """The memory that planning may really use. A budget below Python's own share is broken already."""
    if budget.working <= 0:
        return available_memory() // 2
    return max(budget.working, budget.total - resident_memory() - 16 * MIB if budget.reserved else _SMALL)


def _settled(error: BudgetError, budget: Budget, plan: Planning) -> BudgetError:
    """The last refusal on the way to a budget that works, or an estimate from where time or memory ran out."""
    deadline, read, read_at_error, previous = time.monotonic() + _SECONDS, 1.0, None, ""

    def listener(event: Event) -> None:
        nonlocal read
        if time.monotonic() > deadline:
            raise TimeoutError
        if isinstance(event, Progress) and event.done:
            read = event.done / max(event.total, event.done)

    release_memory()
    usable = _usable_memory(budget)
    if error.is_foreseen and error.needed > _FAR * usable:
        # Beside such vectors, all that a trial could find is within this margin.
        return _naming(error, round_up(error.needed + max(error.needed // 50, _SMALL), MIB))
    # The next run may find Python a little larger.
    trial = dataclasses.replace(budget, reserved=budget.reserved + budget.drift, drift=0, given=budget.total)
    while time.monotonic() < deadline:
        stage, working = re.sub(r"[\d,.]+", "", str(error)), error.needed - trial.reserved
        # A stage that asks again knows only what it has read so far, and would creep up in small steps.
        total = error.needed + (working // 4 if stage == previous and not error.is_foreseen else 0)
        total, previous, read = round_up(total, MIB) if budget.reserved else total, stage, 1.0
        if working > usable and not error.is_foreseen:
            if read_at_error:
                break
            # This will be refused too, but shows how far the reader gets.
            total = trial.reserved + usable
        # Stages take what is spare, so the part of the larger budget that is not there is declared to be taken.
        taken = max(0, total - trial.reserved - usable)
        try:
            plan(memory=dataclasses.replace(trial, total=total, startup=taken), listener=listener)
        except BudgetError as later:
            if later.needed <= total:
                return error
            error, read_at_error = BudgetError(str(later), later.needed, later.is_foreseen), read
        except TimeoutError:
            break
        except (OocpiError, OSError, MemoryError):
            # Another fault is for the next run to report.
            return error
        else:
            return _naming(error, total)
    if error.is_foreseen:
        return error
    estimate = trial.reserved + int(2 * working / (read_at_error or 1.0)) + _SMALL
    return _naming(error, estimate, f" or less, going by what could be read (at least {format_budget(error.needed)})")


def _naming(error: BudgetError, total: int, remark: str = "") -> BudgetError:
    text = str(error).replace(f"--memory {format_budget(error.needed)}", f"--memory {format_budget(total)}{remark}")
    return BudgetError(_DOUBT.sub("", text), total)
