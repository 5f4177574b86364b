"""From any source to a store that appears under its name only when whole."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from oocpi.core.errors import StoreError
from oocpi.matrix.matrix import Matrix
from oocpi.storage.quantised.levels import stored_levels
from oocpi.storage.staging import require_space
from oocpi.storage.store import is_store
from oocpi.storage.writer import StoreWriter

from ..sources import DenseSource, Request, SparseSource
from .dense import convert_dense
from .panels import write_general
from .sparse import convert_sparse


def require_replaceable(target: Path, force: bool) -> None:
    """Refuse to write a store over anything but a store, and over that without `force`."""
    if not os.path.lexists(target):
        return
    if not is_store(str(target)):
        raise StoreError(
            f"{target} exists and is not an oocpi store, so it is left alone, even with --force; "
            "choose another name, or remove it yourself"
        )
    if not force:
        raise StoreError(f"{target} already exists; pass --force to replace it, or choose another name")


def write_draft(
    source: DenseSource | SparseSource | Matrix, request: Request, suffix: str, is_temporary: bool = False
) -> Path:
    """Write the store in the request's work folder, and return its path."""
    draft = request.draft_folder / f"draft{suffix}"
    if isinstance(source, DenseSource):
        # The quantised copy and each level take a byte for each entry of the triangle.
        entry_bytes = source.dtype.itemsize + (1 if is_temporary else 1 + stored_levels(source.dtype)) / 2
        require_space(draft.parent, int(source.rows**2 * entry_bytes))
    elif isinstance(source, Matrix):
        require_space(draft.parent, int(source.blocks.sizes(True).sum()))
    write_store(
        source, request, str(draft), lambda: shutil.rmtree(draft) if draft.is_dir() else draft.unlink(), is_temporary
    )
    # The folder may live on as a temporary store.
    for path in draft.parent.glob("*.spill"):
        path.unlink()
    return draft


def write_store(
    source: DenseSource | SparseSource | Matrix,
    request: Request,
    path: str,
    discard: Callable[[], None],
    is_temporary: bool = False,
) -> None:
    """`discard` removes what is at `path`, if conversion has to start over."""
    writers: list[StoreWriter] = []

    def begin() -> StoreWriter:
        if writers:
            writers.pop().abandon()
            discard()
        writers.append(StoreWriter(path, request.options.layout))
        return writers[0]

    try:
        if isinstance(source, Matrix):
            write_general(source, request, begin())
        elif isinstance(source, DenseSource):
            convert_dense(source, request, begin, is_temporary)
        else:
            convert_sparse(source, request, begin)
    except BaseException:
        for writer in writers:
            writer.abandon()
        raise
