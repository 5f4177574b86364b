"""What every job on a source begins with: a budget, a request, and a guard on the libraries' threads."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..loaders.sources import Request
from ..planning.resources import available_threads, make_budget, restrain_allocator, scratch_folder
from .options import JobOptions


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


def scratch_for(source: Any, options: JobOptions) -> Path:
    return Path(options.scratch or scratch_folder(source))


_threads = functools.cache(available_threads)
