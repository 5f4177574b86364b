"""How a matrix of any shape is best reached: a store as it is, a file where it lies, or a temporary store."""

import os
from typing import Any

from ..core.errors import InputError
from ..core.sizes import MIB
from ..loaders.conversion.drafts import write_draft
from ..loaders.conversion.panels import describe_origin, stored_data
from ..loaders.conversion.regrouping import RegroupedPanelReader
from ..loaders.data import Data
from ..loaders.opening import in_panels, is_symmetric, open_general
from ..loaders.panel_sources import GenotypeSource
from ..loaders.sources import DenseSource, Request, SparseSource
from ..planning.resources import release_memory
from ..storage.store import Store
from .choice import given_store
from .watching import unchanged

# More than a job needs beside its vectors. Blocks grow only with what is left after that, so the budget that a refusal
# names does not make them larger and so fall short itself.
_FIXED_BYTES = 24 * MIB
# Larger labels, such as a large graph has, stay in memory only as a small share of the budget.
_SMALL_LABELS = 4 * MIB


def find_data(
    source: Any, request: Request, count: int, on_cluster: bool = False, strictly_long: bool = False
) -> tuple[Data, Store | None]:
    """The matrix, and the store if it was given as one, for a job on `count` components.

    A source is read in place along its short side too, if the vectors fit and it need not be `strictly_long`.
    """
    request.plan_follows = True
    if store := given_store(source, request, general=True):
        describe_origin(store, request)
        return _stored(store, request), store
    if on_cluster:
        raise InputError(
            f"workers open the matrix themselves, and {request.name} is not a store; "
            "check the name, or use `oocpi convert --general` to make one that all of them can see"
        )
    opened = open_general(source, request)
    width = opened.rows if isinstance(opened, GenotypeSource) else min(opened.rows, opened.columns)
    # A narrow search's basis and the vectors of the last pass, and the small matrices of both.
    vectors = 4 * count + 48
    request.expect(8 * vectors * (width + 16 * vectors) + request.held + _FIXED_BYTES)
    if is_symmetric(opened, request):
        return _converted(opened, request), None
    data = in_panels(opened, request, 0 if strictly_long else request.budget.working // (16 * vectors))
    if isinstance(data.reader, RegroupedPanelReader):
        return _converted(data, request), None
    data.held += request.held
    if isinstance(source, str | os.PathLike) and os.path.isfile(source):
        request.cleanup.enter_context(unchanged(os.fspath(source), request, "read"))
    return data, None


def _stored(store: Store, request: Request) -> Data:
    is_spilled = store.manifest.kind == "sparse" and store.label_bytes > max(
        request.budget.working // 16, _SMALL_LABELS
    )
    data = stored_data(store, request.name, request.place() if is_spilled else None)
    request.held = max(request.held, data.held)
    return data


def _converted(source: DenseSource | SparseSource | Data, request: Request) -> Data:
    store = request.cleanup.enter_context(Store(write_draft(source, request, ".h5"), general=True))
    source.labels = source.column_labels = None
    if store.matrix.sizes(True).sum() > request.budget.working // 100:
        release_memory()
    data = _stored(store, request)
    # The store's own identity depends on its blocks, and so on the budget.
    data.origin, data.identity = source.origin, None
    return data
