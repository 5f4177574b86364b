"""The Gram matrix formed in one pass and solved by LAPACK, where the short side is short enough."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, bytes_of
from ...core.blas import limit_blas
from ...core.sizes import MIB, ceil_div
from ...engine.runs import CONVERGED, Estimate, Pairs, Run, Snapshot, Status
from ...matrix.bounds import SpectralBounds
from ...operators.protocols import Operator
from ...planning.protocols import Allowance, Buffers, Configuration, MemoryModel
from ..default.solver import DefaultSolver

# On fewer rows, any method takes only a few mebibytes.
_MANY_ROWS = 256
_MOST_PASSES = 16


def are_many(count: int, rows: int) -> bool:
    """Whether a search for `count` pairs would have a basis of most of the space, and so gain nothing on LAPACK."""
    return rows >= _MANY_ROWS and 4 * count >= rows


@dataclass(frozen=True)
class FormedMemory(MemoryModel):
    """Each thread holds `copies` matrices of `rows` rows."""

    rows: int
    count: int
    copies: int

    method = "gram"

    @property
    def width(self) -> int:
        return self.count

    def buffers(self, configuration: Configuration) -> Buffers:
        # The threads' sums may need one more to be gathered in. LAPACK works on a copy, in buffers of its own.
        matrices = max(configuration.threads + 1, configuration.threads * self.copies)
        return {
            "matrices": bytes_of(matrices * self.rows**2),
            "pairs": bytes_of(2 * self.count * self.rows),
            "LAPACK": bytes_of(128 * self.rows) + min(16 * MIB, bytes_of(2 * self.rows**2)),
        }


@dataclass(frozen=True)
class ByProductsConfiguration(Configuration):
    # The identity's columns in a pass.
    columns: int = 1

    @property
    def width(self) -> int:
        return self.columns


@dataclass(frozen=True)
class ByProductsMemory(FormedMemory):
    """For a matrix that is formed from its products with the identity's columns, up to `count` of them in a pass."""

    method = "gram by products"

    def least(self) -> ByProductsConfiguration:
        return ByProductsConfiguration(columns=ceil_div(self.rows, _MOST_PASSES))

    def buffers(self, configuration: Configuration) -> Buffers:
        return super().buffers(configuration) | {"columns": bytes_of(self.rows * configuration.width)}

    def product_width(self, configuration: Configuration) -> int:
        return configuration.width

    def choose(self, allowance: Allowance) -> ByProductsConfiguration:
        return allowance.grow(self.least(), "columns", self.count)


class FormedRun:
    """A `Run` of one step. `form` gives the upper triangle. The residuals are left to the pass that follows."""

    why_stagnant = ""

    def __init__(
        self, form: Callable[[], Floats], rows: int, count: int, largest: bool, threads: int, passes: int = 1
    ) -> None:
        self._form, self._largest, self._threads, self._passes = form, largest, threads, passes
        self._values, self._vectors = np.full(count, np.nan), np.zeros((count, rows))
        self.steps = 0

    @property
    def status(self) -> Status | None:
        return CONVERGED if self.steps else None

    @property
    def estimate(self) -> Estimate:
        return Estimate(float(self._values[0]), np.nan, False)

    def cost(self) -> float:
        return float(self._passes)

    def advance(self) -> None:
        gram, (count, rows) = self._form().T, self._vectors.shape
        from scipy.linalg import eigh

        first, order = (rows - count, -1) if self._largest else (0, 1)
        with limit_blas(self._threads):
            values, vectors = eigh(gram, subset_by_index=(first, first + count - 1), check_finite=False)
            if len(values) != count:
                # Bisection can miscount where the subset ends within a cluster.
                values, vectors = eigh(gram, driver="ev", overwrite_a=True, check_finite=False)
        self._values[:], self._vectors[:] = values[::order][:count], vectors.T[::order][:count]
        self.steps = 1

    def current(self) -> Floats:
        return self._vectors[0].copy()

    def conclude(self, passes_left: float) -> Pairs:
        return Pairs(self._values, self._vectors, np.full(len(self._values), np.nan))

    def snapshot(self) -> Snapshot:
        return {"values": self._values, "vectors": self._vectors, "steps": self.steps}

    def restore(self, snapshot: Snapshot) -> None:
        snapshot["values"].load(self._values)
        snapshot["vectors"].load(self._vectors)
        self.steps = snapshot["steps"]


@dataclass(frozen=True)
class RefiningSolver:
    """The default `solver`, unless the job's `total` of pairs is so many that LAPACK needs less memory."""

    solver: DefaultSolver
    total: int

    def memory_model(self, rows: int, spectral_bounds: SpectralBounds) -> MemoryModel:
        if are_many(self.total, rows):
            return ByProductsMemory(rows, self.total, 1)
        return self.solver.memory_model(rows, spectral_bounds)

    def begin(self, configuration: Configuration, operator: Operator, quantised: None) -> Run:
        rows, width = int(operator.bounds[-1]), configuration.width
        if not are_many(self.total, rows):
            return self.solver.begin(configuration, operator, quantised)

        def form() -> Floats:
            matrix = np.empty((rows, rows))
            for first in range(0, rows, width):
                operator.product(np.eye(min(width, rows - first), rows, first), matrix[first : first + width])
            return matrix

        return FormedRun(form, rows, self.solver.problem.k, True, configuration.threads, ceil_div(rows, width))
