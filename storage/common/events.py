"""What a long job tells its listener."""

import logging
from collections.abc import Callable
from dataclasses import dataclass


class Event:
    """Base of all events. Listeners should ignore kinds they do not know."""


@dataclass(frozen=True)
class Progress(Event):
    """`done` of `total` bytes of the named task are finished."""

    task: str
    done: int
    total: int


@dataclass(frozen=True)
class Note(Event):
    """Something that was decided or noticed and that the user should know."""

    text: str


Listener = Callable[[Event], object]


def log_notes(event: Event) -> None:
    """The listener used when none is given: notes go to the `oocpi` logger."""
    if isinstance(event, Note):
        logging.getLogger("oocpi").warning(event.text)
