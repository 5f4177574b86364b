"""Adding levels to a store of format 1. The manifest changes last and in one step, so a kill leaves a sound store."""

import contextlib
import os
import shutil
from pathlib import Path

import numpy as np

from oocpi.core.errors import StoreError
from oocpi.core.events import Listener, Progress
from oocpi.matrix.blocks import QuantisedPiece

from .backends import backend_for_content
from .dense import panel_of
from .files import SETTLE_BYTES, allocate
from .quantised.levels import LevelWriter, level_sizes, stored_levels
from .remote import is_url, reaching
from .staging import publish, require_space, work_folder
from .store import Store
from .streams import MAX_CHUNK
from .writer import write_table


def lacks_levels(store: Store) -> bool:
    """Sparse, general and very small stores have no quantised copy, and so nothing to refine."""
    return store.quantised is not None and not store.levels


def upgrade_bytes(store: Store) -> int:
    """A block as it is read and twice as rows, its quantised copy and levels, and chunks on their way to the disk."""
    return 6 * int(store.matrix.footprints(False).max()) + store.matrix.scratch + store.table_bytes


def add_levels(store: Store, listener: Listener) -> None:
    """A local store is rebuilt in a work folder, and then takes the old one's place. `store` is closed."""
    if is_url(store.path):
        # No reader looks at the new arrays until the manifest, which is one object, names them.
        with reaching(store.path):
            return _extend(store, store.path, listener)
    target = Path(os.path.realpath(store.path))
    if target.is_dir() and not (target / "zarr.json").exists():
        raise StoreError(f"{store.path} was rewritten as Zarr 2; export it and convert that file, or solve it as it is")
    if not os.access(target, os.W_OK):
        raise StoreError(f"{store.path} is read-only; upgrade a copy of it, or solve it as it is")
    with work_folder(target.parent, target.name) as folder:
        draft = folder / f"draft{target.suffix}"
        added = stored_levels(np.dtype(store.manifest.dtype)) * int(level_sizes(store.matrix.bounds).sum())
        require_space(folder, added + (target.stat().st_size if target.is_file() else 0))
        if target.is_dir():
            shutil.copytree(target, draft, copy_function=_share_or_copy)
        else:
            # HDF5 rewrites its own tables in place, and a file that is killed then may never open again.
            shutil.copy2(target, draft)
        _extend(store, str(draft), listener)
        store.close()
        publish(draft, target, replace=True)


def _share_or_copy(source: str, target: str) -> None:
    """Chunks are never written again, so the draft can have the same files under a second name."""
    name = os.path.basename(source)
    if name != "zarr.json" and not name.startswith("."):
        with contextlib.suppress(OSError):
            return os.link(source, target)
    shutil.copy2(source, target)


def _extend(store: Store, path: str, listener: Listener) -> None:
    backend, quantised, manifest = backend_for_content(path), store.quantised, store.manifest
    assert backend
    assert quantised
    sizes = store.matrix.sizes(False)
    buffers = [allocate(int(reader.footprints(False).max())) for reader in (store.matrix, quantised)]
    builder = backend.extend_container(path)
    try:
        largest_chunk = min(MAX_CHUNK, int(sizes.max()) // 2)
        levels = LevelWriter(builder, quantised.bounds, stored_levels(np.dtype(manifest.dtype)), largest_chunk)
        for index, done in enumerate(np.cumsum(sizes).tolist()):
            block, (piece,) = store.matrix.read(index, False, buffers[0]), quantised.read(index, False, buffers[1]).left
            assert isinstance(piece, QuantisedPiece)
            levels.write(np.ascontiguousarray(panel_of(block, manifest.rows)), piece)
            if done % (2 * SETTLE_BYTES) < sizes[index]:
                builder.settle()
            listener(Progress("writing", done, int(sizes.sum())))
        tables = manifest.tables | {"layer_checksums": write_table(builder, "layer_checksums", levels.finish())}
        if store.was_replaced():
            raise StoreError(f"{store.path} was replaced while it was being upgraded; run again")
        builder.finish(manifest.with_tables(tables).to_json())
    except BaseException:
        # Closing flushes, which fails again on the full disk that may have brought us here.
        with contextlib.suppress(Exception):
            builder.close()
        raise
    builder.close()
