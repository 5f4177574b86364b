"""The public jobs that write or check files: convert, upgrade, export, generate and verify."""

import contextlib
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arguments import PathLike, require_choice, require_count
from ..core.errors import InputError
from ..core.events import Listener, log_notes
from ..core.scratch import require_scratch
from ..loaders import synthetic
from ..loaders.conversion.drafts import require_replaceable, write_draft, write_store
from ..loaders.export import export_store
from ..loaders.formats import open_source
from ..loaders.opening import in_panels, is_symmetric, open_general
from ..loaders.sources import DenseSource, Expectation, Request, SparseSource
from ..loaders.writing import file_kind, output_stream, write_source
from ..matrix import matrix as internal
from ..planning.resources import make_budget, restrain_allocator
from ..storage.backends import backend_for_name
from ..storage.remote import is_url
from ..storage.remote_staging import remove, require_replaceable_url, staged_group
from ..storage.staging import publish, refuse_overlap, remove_leftovers, staged_file, work_folder
from ..storage.store import Store, is_store
from ..storage.upgrade import add_levels, lacks_levels, upgrade_bytes
from ..storage.verify import find_damage
from .driver import make_request, scratch_for
from .open_store import OpenStore
from .options import JobOptions
from .refusals import naming_enough


def convert(source: Any, store: PathLike, *, force: bool = False, general: bool = False, **options: Any) -> OpenStore:
    """Write `source`, a path or an array, as a store whose name ends in .zarr or .h5, and open that.

    The options are `memory`, `layout`, `block_rows`, `symmetrize`, `dataset`, `format` and the others that
    docs/python.md lists for reading a source. With `force`, an existing store is replaced. With `general`,
    any real matrix is stored as it is, square or not, for `svd`, `pca` and `project`.
    """
    parsed = JobOptions(**options)
    with contextlib.ExitStack() as cleanup:
        request = _store_request(source, store, force, parsed, cleanup)
        cleanup.enter_context(
            _naming_enough(source, request, store, functools.partial(convert, source, general=general, **options))
        )
        if is_url(source):
            raise InputError("a source must be a local file; download it first, or pipe it in as -")
        if isinstance(source, str | os.PathLike) and is_store(os.fspath(source)):
            raise InputError(f"{request.name} is a store already; to cut it anew, export it and convert that file")
        request.expected = Expectation(is_hermitian=not general)
        opened = open_general(source, request) if general else open_source(source, request)
        as_it_is = general and not is_symmetric(opened, request)
        _write_store(in_panels(opened, request, 0) if as_it_is else opened, request, store, force)
    matrix, described = OpenStore(store), request.description
    request.announce(described.of_data(*matrix.shape) if general else described.of_symmetric(matrix.shape[0]))
    return matrix


def _store_request(
    source: Any, store: PathLike, force: bool, options: JobOptions, cleanup: contextlib.ExitStack
) -> Request:
    if is_url(store):
        require_replaceable_url(str(store).rstrip("/"), force)
        return make_request(source, options, cleanup, lambda: scratch_for(source, options), networked=True)
    backend_for_name(os.fspath(store))
    refuse_overlap(source, store)
    target = Path(os.path.realpath(store))
    remove_leftovers(target.parent)
    require_replaceable(Path(store), force)
    request = make_request(source, options, cleanup, lambda: Path(options.scratch or target.parent))
    request.target = target
    if options.scratch:
        require_scratch(Path(options.scratch), 0)
    return request


def _naming_enough(
    source: Any, request: Request, file: PathLike, job: Callable[..., OpenStore | None]
) -> contextlib.AbstractContextManager[None]:
    """Writing has no plan but its stages, so a budget is tried by running `job` on a temporary file."""

    def write(**changes: Any) -> None:
        name = "trial.zarr" if is_url(file) else Path(file).name
        with work_folder(request.place(), "") as folder:
            if (matrix := job(folder / name, **changes)) is not None:
                matrix.close()

    return naming_enough(source, request.budget, write)


def _write_store(
    source: DenseSource | SparseSource | internal.Matrix, request: Request, store: PathLike, force: bool
) -> None:
    if is_url(store):
        with staged_group(str(store).rstrip("/"), force, request.listener) as group:
            return write_store(source, request, group, lambda: remove(group))
    draft = write_draft(source, request, Path(store).suffix)
    # The name may have been taken in the meantime.
    require_replaceable(Path(store), force)
    publish(draft, Path(os.path.realpath(store)), force)


def upgrade(
    store: PathLike, *, memory: int | str | None = None, whole_process: bool = False, listener: Listener = log_notes
) -> bool:
    """Add to a dense store of format 1 the levels that make solving it faster.

    Returns whether the store was changed: one that has levels, or no use for any, is left as it is. If this is
    killed, the store is sound in one format or the other. Its checkpoints resume in both.
    """
    if whole_process:
        restrain_allocator()
    budget = make_budget(memory, whole_process, is_url(store))
    with Store(store, general=True) as opened:
        if is_lacking := lacks_levels(opened):
            budget.require(upgrade_bytes(opened), "to upgrade this store")
            add_levels(opened, listener)
    return is_lacking


def export(store: PathLike, file: PathLike, *, force: bool = False, listener: Listener = log_notes) -> None:
    """Write a store's matrix as .mtx, .mtx.gz or .npy. With `force`, an existing file is replaced."""
    kind = file_kind(os.fspath(file))
    refuse_overlap(store, file)
    with Store(store, general=True) as opened, staged_file(file, force) as staged:
        export_store(opened, staged, kind, listener)


def verify(store: PathLike, *, listener: Listener = log_notes) -> list[str]:
    """Read a whole store against its checksums. Returns a line for each damaged part, so none if sound."""
    return find_damage(os.fspath(store), listener)


def generate(
    file: PathLike,
    *,
    rows: int = 4096,
    kind: str = "planted",
    eigenvalues: Any = (1.0,),
    bulk: float = 0.5,
    dtype: str = "float64",
    edges: int | None = None,
    weighted: bool = False,
    seed: int = 0,
    force: bool = False,
    **options: Any,
) -> None:
    """Stream a test matrix to .npy, .mtx, .mtx.gz, or a store (with the options of `convert`).

    A "planted" matrix is dense, with the given `eigenvalues` and the rest uniform in ±`bulk`. A "graph" has
    power-law degrees and exactly `edges` edges, by default ten for each row.
    """
    require_choice("kind", kind, ("planted", "graph"))
    require_choice("dtype", str(dtype), ("float64", "float32"))
    for name, value, least in (("rows", rows, 1), ("edges", edges, 0), ("seed", seed, 0)):
        require_count(name, value, least)
    if kind == "planted" and (edges is not None or weighted):
        raise InputError("--edges and --weighted are for graphs; add --kind graph")
    parsed, name = JobOptions(**options), os.fspath(file)
    to_store = Path(name).suffix.lower() in (".zarr", ".h5", ".hdf5")
    if not to_store and file_kind(name) == ".npy" and kind == "graph":
        raise InputError("a graph is sparse; write it as .mtx, .mtx.gz, .zarr or .h5")
    with contextlib.ExitStack() as cleanup:
        if to_store:
            request = _store_request(None, file, force, parsed, cleanup)
        else:
            request = make_request(None, parsed, cleanup, Path.cwd)
        matrix: dict[str, Any] = {
            "rows": rows,
            "kind": kind,
            "dtype": dtype,
            "edges": edges,
            "weighted": weighted,
            "seed": seed,
        }
        cleanup.enter_context(_naming_enough(None, request, file, functools.partial(generate, **matrix, **options)))
        request.declare((rows, rows), np.dtype(dtype).itemsize if kind == "planted" else 0)
        rng = np.random.default_rng(seed)
        edges = min(10 * rows, rows * (rows - 1) // 8) if edges is None else edges
        source: DenseSource | SparseSource
        if kind == "graph":
            request.hold(4 * rows + min(100 * edges, synthetic.BATCH_BYTES), f"for a graph of {rows:,} rows")
            source = synthetic.power_law_graph(rows, edges, weighted, rng)
        else:
            source = synthetic.planted(synthetic.spectrum(rows, eigenvalues, bulk, rng), np.dtype(dtype), rng)
        if to_store:
            return _write_store(source, request, file, force)
        with staged_file(file, force) as staged, output_stream(staged, file_kind(name)) as stream:
            write_source(stream, file_kind(name), source, edges, request)
