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
    """Something that was decided or noticed and that the user should know.

    It `is_warning` if the answer may not be the one that was meant. Its text then names the remedy.
    """

    text: str
    is_warning: bool = False


@dataclass(frozen=True)
class SourceRead(Event):
    """The line that says which matrix was read: its variable, its shape, its axes and what was left out."""

    text: str


Listener = Callable[[Event], object]


def log_notes(event: Event) -> None:
    """The listener used when none is given: notes go to the `oocpi` logger, and what was read at its level INFO."""
    if isinstance(event, Note):
        logging.getLogger("oocpi").warning(f"warning: {event.text}" if event.is_warning else event.text)
    elif isinstance(event, SourceRead):
        logging.getLogger("oocpi").info(event.text)
