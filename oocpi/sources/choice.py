"""How a source is best reached: a store as it is, a dense array where it lies, or a temporary store."""

import os
from typing import Any

from ..cluster.options import ClusterOptions
from ..loaders.formats import open_source
from ..loaders.sources import DenseSource, InputOptions, Request
from ..planning.planner import least_memory
from ..solvers.protocol import Solver
from ..storage.common.errors import InputError
from ..storage.store import open_if_store
from .in_place import InPlaceMatrix
from .protocol import MatrixSource
from .rows import RowMatrix
from .stores import StoredMatrix, converted


def find_source(source: Any, solver: Solver, request: Request, cluster: ClusterOptions, identify: bool) -> MatrixSource:
    """With `identify`, the matrix must be told from every other, for a checkpoint."""
    options = request.options
    if isinstance(source, str | os.PathLike) and (store := open_if_store(os.fspath(source))):
        request.cleanup.enter_context(store)
        for name, default in vars(InputOptions()).items():
            if getattr(options, name) != default:
                flag = name.replace("_", "-")
                raise InputError(f"{request.name} is a store already, so --{flag} cannot apply; pass it to convert")
        if not cluster.on_cluster:
            return StoredMatrix(store, solver, request)
        from .cluster import ClusterMatrix

        return ClusterMatrix(store, solver, request, cluster)
    if cluster.on_cluster:
        raise InputError(
            f"workers open the matrix themselves, and {request.name} is not a store; "
            "check the name, or convert it to one that all of them can see"
        )
    request.reserve = lambda rows: least_memory(solver.needs(rows, None))
    opened = open_source(source, request)
    if options.block_rows == 1 and not options.symmetrize and (rows := RowMatrix.of(source, solver, request)):
        return rows
    if isinstance(opened, DenseSource) and opened.lasting and not options.symmetrize:
        return InPlaceMatrix(opened, solver, request, identify)
    return converted(opened, solver, request)
