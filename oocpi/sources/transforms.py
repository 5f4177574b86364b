"""The transforms by name. A new one is a function that wraps an open matrix, and a line in `TRANSFORMS`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..core.arrays import bytes_of
from ..core.sizes import MIB
from ..engine.runs import Run
from ..matrix.bounds import SpectralBounds
from ..matrix.labels import Labels
from ..matrix.matrix import View
from ..operators.protocols import Monitor, Multiplier, Operator, Scale
from ..operators.transforms.distances import SQUARE
from ..planning.plan import Allocation
from ..planning.protocols import Buffers, Configuration, MemoryModel, peak
from ..solvers.problem import Problem
from ..solvers.protocol import Solver
from .centred import centred, principal_coordinates
from .graphs import graph_matrix
from .protocol import MatrixSource, OpenSource, TransformContext


@dataclass(frozen=True)
class Transform:
    """`which` is the default end, and `views` are applied to the matrix before it is wrapped.

    The operator holds `held_vectors` throughout, and `copies` of the vectors of a product. With `sweeps`, Davidson's
    steps take one more copy, and a vector of row weights.
    """

    which: str
    wrap: Callable[[OpenSource, TransformContext], OpenSource]
    held_vectors: float
    copies: int
    views: tuple[View, ...] = ()
    sweeps: bool = False
    is_normalized: bool = False


def _graph(which: str, is_normalized: bool, is_laplacian: bool) -> Transform:
    wrap = functools.partial(graph_matrix, is_normalized=is_normalized, is_laplacian=is_laplacian)
    # The degrees or the factors, and the known vectors with their owners, which take a byte or two for each row.
    return Transform(which, wrap, 2.25, 2, sweeps=True, is_normalized=is_normalized)


TRANSFORMS = {
    "normalize": _graph("LA", is_normalized=True, is_laplacian=False),
    "laplacian": _graph("SA", is_normalized=False, is_laplacian=True),
    "normalized-laplacian": _graph("SA", is_normalized=True, is_laplacian=True),
    "center": Transform("LA", centred, 2, 1),
    # Its first product may be stacked on a vector of ones.
    "pcoa": Transform("LA", principal_coordinates, 4, 3, views=(SQUARE,)),
}


@dataclass(frozen=True)
class _TransformedMemory:
    """A solver's needs, with the transform's own memory."""

    memory_model: MemoryModel
    transform: Transform
    problem: Problem
    rows: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.memory_model, name)

    def buffers(self, configuration: Configuration) -> Buffers:
        transform, vector = self.transform, bytes_of(self.rows)
        width = self.memory_model.product_width(configuration)
        sweeping = (width + 1) * (transform.sweeps and configuration.uses_sweeps)
        products = {"transformed products": vector * (transform.copies * width + sweeping)}
        # The answer is held twice at the end: as eigenvectors and as coordinates. Two more are on their way there.
        answering = {"answer": vector * (2 + 2 * self.problem.k * (not configuration.scratch_bytes))}
        solving = self.memory_model.buffers(configuration) | products
        return peak(solving, answering) | {"transform": int(vector * transform.held_vectors)}

    def thread_bytes(self, height: int) -> int:
        """The squares of a sparse tile take up to 2 MiB."""
        squares = min(2 * MIB, bytes_of(height * self.rows)) if self.transform.views else 0
        return self.memory_model.thread_bytes(height) + squares


@dataclass(frozen=True)
class TransformedSolver:
    """What a source plans for: `solver`, at work on the transformed matrix."""

    solver: Solver
    transform: Transform
    problem: Problem

    @property
    def is_sampled(self) -> bool:
        return self.solver.is_sampled

    @property
    def default_pass_limit(self) -> float:
        return self.solver.default_pass_limit

    def memory_model(self, rows: int, spectral_bounds: SpectralBounds | None) -> MemoryModel:
        # Little is known of the transformed matrix before its first pass. But without loops the diagonal of a
        # normalised graph is constant, which bounds of ±1 tell the solver, and no preconditioner takes memory.
        has_no_loops = (
            spectral_bounds is not None
            and spectral_bounds.nonnegative
            and spectral_bounds.lowest == -spectral_bounds.highest
        )
        is_plain = self.transform.is_normalized and has_no_loops and not Scale.may_apply(spectral_bounds)
        expected = SpectralBounds(False, 1.0, -1.0, 1.0) if is_plain else None
        return _TransformedMemory(self.solver.memory_model(rows, expected), self.transform, self.problem, rows)

    def begin(self, configuration: Configuration, operator: Operator, quantised: Multiplier | None) -> Run:
        return self.solver.begin(configuration, operator, quantised)


@dataclass(frozen=True)
class TransformedSource:
    """A source whose operator is wrapped in a transform as it is opened."""

    source: MatrixSource
    transform: Transform
    context: TransformContext

    def allocate(self, saved: Configuration | None) -> Allocation:
        return self.source.allocate(saved)

    def open(
        self, allocation: Allocation, monitor: Monitor, cleanup: contextlib.ExitStack
    ) -> OpenSource | MatrixSource:
        opened = self.source.open(allocation, monitor, cleanup)
        if not isinstance(opened, OpenSource):
            return dataclasses.replace(self, source=opened)
        return self.transform.wrap(opened, dataclasses.replace(self.context, labels=self.labels))

    def labels(self) -> Labels | None:
        return self.source.labels()
