"""The plan of an SVD: a search on a Gram matrix, and then the passes that turn its vectors into triplets."""

import contextlib
import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, cast

from ..core.arguments import PathLike
from ..core.arrays import bytes_of
from ..core.budget import Budget
from ..core.errors import BudgetError
from ..core.sizes import MIB, ceil_div, round_up
from ..kernels.panels import padded_count
from ..linalg.disk_array import DiskArray, run_length
from ..loaders.sources import Request
from ..matrix.blocks import MAX_THREADS
from ..operators.gram.products import Passing
from ..planning.plan import Allocation
from ..planning.planner import allocate_budget
from ..planning.protocols import Buffers, Configuration, Elsewhere, MemoryModel, Workload, peak, total
from ..planning.resources import vector_folder
from ..solvers.default.configuration import DefaultConfiguration
from ..solvers.svd.formed import FormedMemory, are_many
from ..solvers.svd.triplets import Passes
from .protocol import DataSource, Dimensions


def product_bytes(dimensions: Dimensions, vectors: int, threads: int) -> int:
    """The vectors as scaled and as arranged; and in each thread their sums, a block's addition, and its rows."""
    if dimensions.kind == "genotypes":
        return _packed_product_bytes(dimensions, vectors, threads)
    padded = padded_count(vectors) if dimensions.kind == "sparse" else vectors
    of_width, of_height = (1, 6) if dimensions.kind == "sparse" else (2, 6)
    copies = 3 + threads * of_width
    if vectors == 1 and dimensions.kind == "sparse":
        # One vector is arranged already, and the first thread adds to the product itself.
        copies = threads - 1 + 2 * dimensions.is_centred
    return bytes_of(padded * (dimensions.minor_size * copies + threads * of_height * dimensions.height))


def _packed_product_bytes(dimensions: Dimensions, vectors: int, threads: int) -> int:
    """Enough for either kernel, since a worker may have another processor than the one that plans."""
    # One kernel takes vectors in fours, and the other has sixteen sums for each row.
    padded = round_up(vectors, 4)
    copies = 2 * vectors + (1 + threads) * padded
    return bytes_of(dimensions.minor_size * copies + threads * 20 * vectors * dimensions.height)


@dataclass(frozen=True)
class FinalPass:
    """The last passes take `batch` of the `count` vectors at a time.

    Each side has two sets of them, in memory or in scratch files. The long side's second is a `spare`, which only
    values near zero need.
    """

    dimensions: Dimensions
    count: int
    batch: int
    holds_short: bool
    holds_long: bool
    holds_spare: bool

    @classmethod
    def within(cls, dimensions: Dimensions, count: int, size: int, threads: int) -> "FinalPass":
        """With about `size` bytes for the passes, and as much for the vectors of both sides."""
        short, long = (_set_bytes(rows, count) for rows in (dimensions.minor_size, dimensions.major_size))
        holds = 2 * short <= max(size // 2, MIB), long <= max(size, MIB // 2), 2 * long <= max(size // 2, MIB)
        batches = (cls(dimensions, count, ceil_div(count, passes), *holds) for passes in range(1, count + 1))
        return next(
            final_pass for final_pass in batches if final_pass.batch == 1 or final_pass.pass_bytes(threads) <= size
        )

    def disk_array(self, is_long: bool, count: int, scratch: PathLike | None) -> DiskArray:
        """`scratch` is the folder that the caller has named, if any."""
        rows, is_held = self._sets[2 * is_long]
        return _disk_array(rows, is_held, count, scratch)

    @property
    def _sets(self) -> list[tuple[int, bool]]:
        """The rows of each, and whether it is in memory."""
        minor, major = self.dimensions.minor_size, self.dimensions.major_size
        return [(minor, self.holds_short)] * 2 + [(major, self.holds_long), (major, self.holds_spare)]

    def passes(self, products: Passing, scratch: PathLike | None) -> Passes:
        _, short, long, spare = (functools.partial(_disk_array, *each, self.count, scratch) for each in self._sets)
        return Passes(products, self.batch, short, long, spare)

    def array_bytes(self, in_memory: bool) -> int:
        return sum(_set_bytes(rows, self.count) for rows, is_held in self._sets if is_held == in_memory)

    @property
    def run_bytes(self) -> int:
        return bytes_of(
            self.count * min(max(self.dimensions.major_size, self.dimensions.minor_size), run_length(self.count))
        )

    @property
    def table_bytes(self) -> int:
        """The vectors that are held, six runs of the others, and small matrices. LAPACK's take the runs' place."""
        return self.array_bytes(True) + 6 * self.run_bytes + bytes_of(8 * self.count**2)

    def pass_bytes(self, threads: int) -> int:
        return bytes_of(2 * self.batch * self.dimensions.minor_size) + product_bytes(
            self.dimensions, self.batch, threads
        )


def _set_bytes(rows: int, count: int) -> int:
    """The vectors, and the means and deviations."""
    return bytes_of(rows * (count + 2))


def _disk_array(rows: int, is_held: bool, count: int, scratch: PathLike | None) -> DiskArray:
    return DiskArray(rows, count, None if is_held else vector_folder(scratch, bytes_of(rows * count)))


@dataclass(frozen=True)
class _DataMemory:
    """A solver's needs with those of Z's products, or else those of what follows it, whichever are larger.

    `refining` is the solver that takes over for small values. `threads` are given if they are not the solver's own.
    """

    solver: MemoryModel
    final_pass: FinalPass
    refining: MemoryModel | None = None
    threads: int = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.solver, name)

    def buffers(self, configuration: Configuration) -> Buffers:
        threads, final_pass = self.threads or configuration.threads, self.final_pass
        searching, tables = self._searching(configuration, threads), {"final tables": final_pass.table_bytes}
        if self.threads:
            # The vectors with the locked ones taken out.
            deflated = bytes_of(self.solver.product_width(configuration) * final_pass.dimensions.minor_size)
            locked = final_pass.array_bytes(True) + 2 * final_pass.run_bytes
            return peak(searching | {"deflated vectors": deflated, "locked vectors": locked}, tables)
        # A pass meets only one of the small matrices' stages, in which four of them are held.
        passing = max(0, final_pass.pass_bytes(threads) - bytes_of(4 * final_pass.count**2))
        stages = [searching, tables | {"final pass": passing}]
        if self.refining:
            refining = _DataMemory(self.refining, final_pass, threads=threads)
            stages.append(min(map(refining.buffers, (refining.least(), refining.least_resident())), key=total))
        return peak(*stages)

    def _searching(self, configuration: Configuration, threads: int) -> Buffers:
        solver, dimensions = self.solver, self.final_pass.dimensions
        width, is_formed = solver.product_width(configuration), solver.method == FormedMemory.method
        length = dimensions.major_size if solver.is_sampled else dimensions.minor_size
        # The last vector and its image, and what it takes to compare the next with it.
        compared = dimensions.major_size * (5 * width + 2) + 3 * dimensions.minor_size * width
        return solver.buffers(configuration) | {
            "data products": product_bytes(dimensions, 1 if is_formed else width, threads),
            "in transit": bytes_of(
                dimensions.copies_in_transit * length * (dimensions.minor_size if is_formed else width)
            ),
            "sampled steps": bytes_of(compared) * solver.is_sampled,
        }

    def thread_bytes(self, height: int) -> int:
        return 0


@dataclass(frozen=True)
class DataAllocation:
    allocation: Allocation
    final_pass: FinalPass

    @property
    def is_formed(self) -> bool:
        return self.allocation.plan.method == FormedMemory.method

    def refining(self, source: DataSource, memory_model: MemoryModel) -> Configuration:
        """The configuration of a further search, in the memory that the first has left. May raise BudgetError."""
        plan, workload = self.allocation.plan, source.workload(False)
        workload = dataclasses.replace(workload, matrix=Elsewhere(workload.matrix.bounds), tables=0, per_thread=0)
        left = plan.memory["vectors"] + plan.memory["tables and sundries"] - source.workload(False).tables
        left += plan.budget - plan.total - plan.threads * source.workload(False).per_thread
        return allocate_budget(
            workload,
            cast(MemoryModel, _DataMemory(memory_model, self.final_pass, threads=plan.threads)),
            Budget(left),
            1,
        ).configuration


def allocate_data(
    source: DataSource,
    solver: MemoryModel,
    refining: MemoryModel | None,
    count: int,
    may_form: bool,
    request: Request,
    saved: Configuration | None = None,
) -> DataAllocation:
    """`saved` is the configuration of a run that is being resumed."""
    ample, frugal = _final_passes(source.dimensions, count, request)
    formed = FormedMemory(source.dimensions.minor_size, count, 1 if source.dimensions.kind == "sparse" else 2)
    if saved and may_form and not DefaultConfiguration.of(saved).reported_basis:
        solver = formed
    candidates = [_DataMemory(solver, ample, refining), _DataMemory(solver, frugal, refining)]
    if may_form and not saved and source.is_better_formed(count):
        candidates.insert(0, _DataMemory(formed, ample, refining))
    if (
        may_form
        and not saved
        and source.dimensions.kind != "operator"
        and are_many(count, source.dimensions.minor_size)
    ):
        candidates = [_DataMemory(formed, final_pass, refining) for final_pass in (ample, frugal)]
    return _first_that_fits(source.workload(solver.is_sampled), candidates, request, saved)


def allocate_projection(source: DataSource, count: int, request: Request) -> DataAllocation:
    """The last passes, with no search before them."""
    nothing = FormedMemory(0, count, 0)
    candidates = [_DataMemory(nothing, final_pass) for final_pass in _final_passes(source.dimensions, count, request)]
    planned = _first_that_fits(source.workload(False), candidates, request, None)
    plan = dataclasses.replace(planned.allocation.plan, method="project")
    return dataclasses.replace(planned, allocation=dataclasses.replace(planned.allocation, plan=plan))


def _final_passes(dimensions: Dimensions, count: int, request: Request) -> list[FinalPass]:
    """With a fair share of the budget, and with the least."""
    threads = min(request.threads, MAX_THREADS)
    # As much as one of the small matrices is not worth saving, since many vectors would take as many passes.
    least = bytes_of(count**2)
    return [
        FinalPass.within(dimensions, count, size, threads) for size in (max(request.budget.working // 4, least), least)
    ]


def _first_that_fits(
    workload: Workload, candidates: list[_DataMemory], request: Request, saved: Configuration | None
) -> DataAllocation:
    """The most frugal comes last, so that a refusal names the least budget."""

    def laid_out(memory_model: _DataMemory) -> DataAllocation:
        allocation = allocate_budget(workload, cast(MemoryModel, memory_model), request.budget, request.threads, saved)
        plan = dataclasses.replace(
            allocation.plan, scratch_bytes=allocation.plan.scratch_bytes + memory_model.final_pass.array_bytes(False)
        )
        return DataAllocation(dataclasses.replace(allocation, plan=plan), memory_model.final_pass)

    for memory_model in candidates[:-1]:
        with contextlib.suppress(BudgetError):
            return laid_out(memory_model)
    try:
        return laid_out(candidates[-1])
    except BudgetError as error:
        dimensions = candidates[-1].final_pass.dimensions
        size = f"with sides of {dimensions.major_size:,} and {dimensions.minor_size:,}"
        raise BudgetError(str(error).replace(f"of {workload.rows:,} rows", size), error.needed, True) from None
