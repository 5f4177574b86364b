"""From a source to the operator of a Hermitian eigenproblem, on this machine or on a cluster."""

from collections.abc import Sequence
from typing import Any

from ..cluster.options import ClusterOptions
from ..core.arguments import PathLike
from ..loaders.sources import MIN_WORKING, Request
from ..matrix.matrix import View
from ..planning.planner import least_memory
from ..planning.protocols import MemoryModel
from ..planning.resources import vector_folder
from ..solvers.protocol import Solver
from .linear_operator import OperatorSource, is_linear_operator
from .protocol import MatrixSource
from .reading import read_hermitian
from .stores import StoreSource


def hermitian_source(
    source: Any,
    request: Request,
    solver: Solver,
    cluster: ClusterOptions,
    scratch: PathLike | None,
    identify: bool,
    views: Sequence[View] = (),
    largest_component: bool = False,
) -> MatrixSource:
    """With `identify`, the matrix must be told from every other, for a checkpoint."""
    if is_linear_operator(source) and not cluster.on_cluster:
        if views:
            raise request.error("is an operator, whose entries pcoa cannot square; pass the array, file or store")
        if largest_component:
            raise request.error(
                "is an operator, and --largest-component needs the entries; pass the array, file or store"
            )
        return OperatorSource(source, solver, request)
    request.reserve = lambda rows: _reserve(solver.memory_model(rows, None), request, scratch)
    # A view works on blocks as they pass, so it is streamed even as single rows.
    if request.options.block_rows == 1 and not (
        request.options.symmetrize or views or largest_component or cluster.on_cluster
    ):
        from .rows import SingleRowSource

        if rows := SingleRowSource.of(source, solver, request):
            return rows
    matrix = read_hermitian(source, request, cluster.on_cluster)
    if largest_component:
        from .largest_component import largest_of_triangle

        matrix = largest_of_triangle(matrix, request)
    matrix = matrix.viewed(*views)
    if cluster.on_cluster:
        from .cluster import ClusterSource

        return ClusterSource(matrix, solver, request, cluster)
    if matrix.identity:
        return StoreSource(matrix, solver, request)
    from .in_place import InPlaceSource

    return InPlaceSource(matrix, solver, request, identify)


def _reserve(memory_model: MemoryModel, request: Request, scratch: PathLike | None) -> int:
    """Memory to leave for the solver. If its vectors can stay in memory, large blocks must not push them out."""
    resident = least_memory(memory_model, memory_model.least_resident())
    if resident + MIN_WORKING <= request.budget.working:
        return resident
    if least_memory(memory_model) + MIN_WORKING <= request.budget.working and memory_model.least().scratch_bytes:
        # A disk that is too small for the vectors is refused before the source is converted.
        vector_folder(scratch, memory_model.least().scratch_bytes)
    return least_memory(memory_model)
