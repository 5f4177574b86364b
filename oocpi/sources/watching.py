"""Noticing that a file has changed while it was used in place."""

import contextlib
import os
from collections.abc import Iterator

from ..loaders.sources import Request


@contextlib.contextmanager
def unchanged(path: str, request: Request, use: str) -> Iterator[None]:
    """Such a file has no checksums, so its stamp is all that shows a change. `use` completes "it was being ..."."""

    def stamp() -> tuple[int, ...] | None:
        status = os.stat(path) if os.path.exists(path) else None
        return status and (status.st_ino, status.st_size, status.st_mtime_ns)

    before = stamp()
    yield
    if stamp() != before:
        raise request.error(f"changed while it was being {use}; run again")
