"""From a source to a `Matrix`: a store as it is, a file where it lies, or else a temporary store."""

import dataclasses
import os
from typing import Any

from ..core.errors import InputError
from ..core.sizes import MIB
from ..loaders.sources import DenseSource, InputOptions, Request, SparseSource
from ..matrix.matrix import Matrix
from ..planning.resources import release_memory
from ..storage.matrix import stored_matrix, stored_panels
from ..storage.store import Store, open_if_store
from .watching import unchanged

# More than a job on panels needs beside its vectors. Blocks grow only with what is left after that, so the budget that
# a refusal names does not make them larger and so fall short itself.
_FIXED_BYTES = 24 * MIB
# Larger labels, such as a large graph has, stay in memory only as a small share of the budget.
_SMALL_LABELS = 4 * MIB


def read_hermitian(source: Any, request: Request, on_cluster: bool) -> Matrix:
    if store := _given_store(source, request, on_cluster):
        return stored_matrix(store, request.name)
    # Only now, since a store needs none of the readers.
    from ..loaders.formats import open_source
    from ..loaders.in_place import in_place_matrix

    opened = open_source(source, request)
    if isinstance(opened, DenseSource) and opened.lasting and not request.options.symmetrize:
        return in_place_matrix(opened, request)
    return converted(opened, request)


def read_panels(source: Any, request: Request, on_cluster: bool, vectors: int, strictly_long: bool = False) -> Matrix:
    """For a caller that will hold so many `vectors` of the minor axis.

    That is the short side, unless the source is stored the other way, those vectors fit, and `strictly_long` is false.
    """
    from ..loaders.conversion.panels import describe_origin
    from ..loaders.conversion.regrouping import RegroupedPanelReader
    from ..loaders.opening import in_panels, is_symmetric, open_general
    from ..loaders.panel_sources import GenotypeSource

    request.plan_follows = True
    if store := _given_store(source, request, on_cluster):
        describe_origin(store, request)
        return _in_panels(store, request)
    opened = open_general(source, request)
    width = opened.rows if isinstance(opened, GenotypeSource) else min(opened.rows, opened.columns)
    # With their projected matrices.
    request.leave(8 * vectors * (width + 16 * vectors) + request.held + _FIXED_BYTES)
    if is_symmetric(opened, request):
        return converted(opened, request)
    matrix = in_panels(opened, request, 0 if strictly_long else request.budget.working // (16 * vectors))
    if isinstance(matrix.blocks, RegroupedPanelReader):
        return converted(matrix, request)
    if isinstance(source, str | os.PathLike) and os.path.isfile(source):
        request.cleanup.enter_context(unchanged(os.fspath(source), request, "read"))
    return dataclasses.replace(matrix, held_bytes=matrix.held_bytes + request.held)


def converted(source: DenseSource | SparseSource | Matrix, request: Request) -> Matrix:
    """The matrix in a store that lasts as long as the request."""
    from ..loaders.conversion.drafts import write_draft

    is_hermitian = request.expected.is_hermitian
    draft = write_draft(source, request, ".h5", is_temporary=is_hermitian)
    store = request.cleanup.enter_context(Store(draft, general=True))
    if not isinstance(source, Matrix):
        source.labels = source.column_labels = None
    if store.matrix.sizes(True).sum() > request.budget.working // 100:
        release_memory()
    if is_hermitian:
        return dataclasses.replace(stored_matrix(store, request.name), path=None)
    # The store's own identity depends on its blocks, and so on the budget.
    return dataclasses.replace(_in_panels(store, request), path=None, identity=None, origin=source.origin)


def refuse_reading_flags(options: InputOptions, reason: str, remedy: str) -> None:
    """For a source that is not read from a file."""
    for name, default in vars(InputOptions()).items():
        if getattr(options, name) != default:
            raise InputError(f"{reason}, so --{name.replace('_', '-')} cannot apply; {remedy}")


def _given_store(source: Any, request: Request, is_required: bool) -> Store | None:
    """The source as a store, if it is one. It stays open for as long as the request."""
    is_general = not request.expected.is_hermitian
    store = open_if_store(os.fspath(source), is_general) if isinstance(source, str | os.PathLike) else None
    if store:
        request.cleanup.enter_context(store)
        request.description.kind = "a store"
        refuse_reading_flags(request.options, f"{request.name} is a store already", "pass it to convert")
    elif is_required:
        raise InputError(
            f"workers open the matrix themselves, and {request.name} is not a store; check the name, "
            f"or use `oocpi convert{' --general' * is_general}` to make one that all of them can see"
        )
    return store


def _in_panels(store: Store, request: Request) -> Matrix:
    most = max(request.budget.working // 16, _SMALL_LABELS)
    is_spilled = store.manifest.kind == "sparse" and store.label_bytes > most
    matrix = stored_panels(store, request.name, request.place() if is_spilled else None)
    request.held = max(request.held, matrix.held_bytes)
    return matrix
