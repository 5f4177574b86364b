"""How a source is best reached: a store as it is, a dense array where it lies, or a temporary store."""

import os
from typing import Any

from ..cluster.options import ClusterOptions
from ..core.errors import InputError
from ..loaders.sources import MIN_WORKING, DenseSource, InputOptions, Request
from ..planning.planner import least_memory
from ..planning.protocols import MemoryModel
from ..solvers.protocol import Solver
from ..storage.store import Store, open_if_store
from .linear_operator import OperatorMatrix, is_linear_operator
from .protocol import MatrixSource
from .stores import StoredMatrix, converted


def find_source(
    source: Any, solver: Solver, request: Request, cluster: ClusterOptions, identify: bool, distances: bool = False
) -> MatrixSource:
    """With `identify`, the matrix must be told from every other, for a checkpoint.

    The operator of `distances` is that of their squares.
    """
    options = request.options
    if store := given_store(source, request):
        if not cluster.on_cluster:
            return StoredMatrix(store, solver, request, distances)
        from .cluster import ClusterMatrix

        return ClusterMatrix(store, solver, request, cluster, distances)
    if cluster.on_cluster:
        raise InputError(
            f"workers open the matrix themselves, and {request.name} is not a store; "
            "check the name, or convert it to one that all of them can see"
        )
    if is_linear_operator(source):
        if flag := reading_flag(options):
            raise InputError(f"an operator has no entries to read, so --{flag} cannot apply; drop it")
        request.description.kind = "a linear operator"
        return OperatorMatrix(source, solver, request, distances)
    request.reserve = lambda rows: _reserve(solver.memory_model(rows, None), request)
    # Only now, since a store needs none of the readers.
    from ..loaders.formats import open_source
    from .in_place import InPlaceMatrix
    from .rows import RowMatrix

    opened = open_source(source, request)
    # Distances are checked and squared as their blocks pass, so they are streamed even as single rows.
    if (
        options.block_rows == 1
        and not (options.symmetrize or distances)
        and (rows := RowMatrix.of(source, solver, request))
    ):
        return rows
    if isinstance(opened, DenseSource) and opened.lasting and not options.symmetrize:
        return InPlaceMatrix(opened, solver, request, identify, distances)
    return converted(opened, solver, request, distances)


def given_store(source: Any, request: Request, general: bool = False) -> Store | None:
    """The source as a store, if it is one. It stays open for as long as the request."""
    store = open_if_store(os.fspath(source), general) if isinstance(source, str | os.PathLike) else None
    if store:
        request.cleanup.enter_context(store)
        request.description.kind = "a store"
        if flag := reading_flag(request.options):
            raise InputError(f"{request.name} is a store already, so --{flag} cannot apply; pass it to convert")
    return store


def _reserve(memory_model: MemoryModel, request: Request) -> int:
    """Memory to leave for the solver. If its vectors can stay in memory, large blocks must not push them out."""
    resident = least_memory(memory_model, memory_model.least_resident())
    if resident + MIN_WORKING <= request.budget.working:
        return resident
    if least_memory(memory_model) + MIN_WORKING <= request.budget.working:
        request.require_scratch(memory_model.least().scratch_bytes)
    return least_memory(memory_model)


def reading_flag(options: InputOptions) -> str | None:
    """The first option of reading a source that was given."""
    given = (name for name, default in vars(InputOptions()).items() if getattr(options, name) != default)
    return next((name.replace("_", "-") for name in given), None)
