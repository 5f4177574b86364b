"""The transforms by name. A new one is a function that wraps an open matrix, and a line in `TRANSFORMS`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..engine.runs import Run
from ..loaders.sources import Request
from ..operators.protocols import Monitor, Multiplier, Operator
from ..planning.needs import Choices, Needs
from ..planning.plan import Layout
from ..solvers.problem import Problem
from ..solvers.protocol import Solver
from ..storage.common.sizes import MIB
from ..storage.labels import Labels
from ..storage.manifest import Facts
from .centred import centred, principal_coordinates
from .graphs import graph_matrix
from .protocol import MatrixSource, OpenMatrix, Task


@dataclass(frozen=True)
class Transform:
    """`which` is the default end, and `takes_distances` has the source multiply by its squared entries.

    The operator holds `held_vectors` throughout, and `copies` of the vectors of a product.
    """

    which: str
    wrap: Callable[[OpenMatrix, Task], OpenMatrix]
    held_vectors: int
    copies: int
    takes_distances: bool = False


def _graph(which: str, is_normalized: bool, is_laplacian: bool) -> Transform:
    # Degrees, factors, known vectors with their owners, and the row weights of a sweep.
    wrap = functools.partial(graph_matrix, is_normalized=is_normalized, is_laplacian=is_laplacian)
    return Transform(which, wrap, 3 + is_normalized + (not is_laplacian), 2 + is_normalized)


TRANSFORMS = {
    "normalize": _graph("LA", is_normalized=True, is_laplacian=False),
    "laplacian": _graph("SA", is_normalized=False, is_laplacian=True),
    "normalized-laplacian": _graph("SA", is_normalized=True, is_laplacian=True),
    "center": Transform("LA", centred, 2, 1),
    "pcoa": Transform("LA", principal_coordinates, 2, 1, takes_distances=True),
}


@dataclass(frozen=True)
class _TransformedNeeds:
    """A solver's needs, with the transform's own memory."""

    needs: Needs
    transform: Transform
    problem: Problem
    rows: int

    def __getattr__(self, name: str) -> Any:
        return getattr(self.needs, name)

    def vector_bytes(self, choices: Choices) -> int:
        transform, vector = self.transform, 8 * self.rows
        width = choices.width if self.needs.method == "davidson" else self.needs.width
        solving = self.needs.vector_bytes(choices) + vector * transform.copies * width
        # The answer is held twice at the end: as eigenvectors and as coordinates. Two more are on their way there.
        answering = vector * (2 + 2 * self.problem.k * (not choices.scratch_bytes))
        return max(solving, answering) + vector * transform.held_vectors

    def lane_bytes(self, height: int) -> int:
        """The squares of a sparse tile take up to 2 MiB."""
        return self.needs.lane_bytes(height) + self.transform.takes_distances * min(2 * MIB, 8 * height * self.rows)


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

    def needs(self, rows: int, facts: Facts | None) -> Needs:
        # The facts of the stored matrix say nothing of the transformed one.
        return _TransformedNeeds(self.solver.needs(rows, None), self.transform, self.problem, rows)

    def begin(self, choices: Choices, operator: Operator, sketch: Multiplier | None) -> Run:
        return self.solver.begin(choices, operator, sketch)


@dataclass(frozen=True)
class TransformedMatrix:
    """With `can_reduce`, the solver takes only whole products, and is spared the pairs that are known."""

    source: MatrixSource
    transform: Transform
    problem: Problem
    request: Request
    is_sampled: bool
    can_reduce: bool

    def layout(self, saved: Choices | None) -> Layout:
        return self.source.layout(saved)

    def open(self, layout: Layout, monitor: Monitor, cleanup: contextlib.ExitStack) -> OpenMatrix | MatrixSource:
        opened = self.source.open(layout, monitor, cleanup)
        if not isinstance(opened, OpenMatrix):
            return dataclasses.replace(self, source=opened)
        task = Task(self.problem, self.request, self.labels, self.is_sampled, self.can_reduce)
        return self.transform.wrap(opened, task)

    def labels(self) -> Labels | None:
        return self.source.labels()
