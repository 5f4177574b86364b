"""The plan of an SVD: a search on a Gram matrix, and then the passes that turn its vectors into triplets."""

import contextlib
import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, cast

from ..core.arguments import PathLike
from ..core.budget import Budget
from ..core.errors import BudgetError
from ..core.sizes import MIB, ceil_div, round_up
from ..kernels.panels import padded_count
from ..linalg.disk_array import Spool, run_length
from ..loaders.sources import Request
from ..matrix.blocks import MAX_LANES
from ..operators.gram.products import Passing
from ..planning.needs import Choices, Elsewhere, Needs, Room, Shape
from ..planning.plan import Layout
from ..planning.planner import make_layout
from ..planning.resources import vector_folder
from ..solvers.svd.formed import ByProductsNeeds, FormedNeeds, are_many
from ..solvers.svd.triplets import Passes
from .gram_protocol import DataSource, Extent


def product_bytes(extent: Extent, vectors: int, lanes: int) -> int:
    """The vectors as scaled and as arranged; and in each lane their sums, a block's addition, and its lines."""
    if extent.kind == "genotypes":
        return _packed_product_bytes(extent, vectors, lanes)
    padded = padded_count(vectors) if extent.kind == "sparse" else vectors
    of_width, of_height = (1, 6) if extent.kind == "sparse" else (2, 6)
    copies = 3 + lanes * of_width
    if vectors == 1 and extent.kind == "sparse":
        # One vector is arranged already, and the first lane adds to the product itself.
        copies = lanes - 1 + 2 * extent.is_centred
    return 8 * padded * (extent.width * copies + lanes * of_height * extent.height)


def _packed_product_bytes(extent: Extent, vectors: int, lanes: int) -> int:
    """Enough for either kernel, since a worker may have another processor than the one that plans."""
    # One kernel takes vectors in fours, and the other has sixteen sums for each line.
    padded = round_up(vectors, 4)
    return 8 * (extent.width * (2 * vectors + (1 + lanes) * padded) + lanes * 20 * vectors * extent.height)


@dataclass(frozen=True)
class Closing:
    """The last passes take `batch` of the `count` vectors at a time.

    Each side has two sets of them, in memory or in scratch files. The long side's second is a `spare`, which only
    values near zero need.
    """

    extent: Extent
    count: int
    batch: int
    holds_short: bool
    holds_long: bool
    holds_spare: bool

    @classmethod
    def within(cls, extent: Extent, count: int, size: int, lanes: int) -> "Closing":
        """With about `size` bytes for the passes, and as much for the vectors of both sides."""
        short, long = (_set_bytes(rows, count) for rows in (extent.width, extent.lines))
        holds = 2 * short <= max(size // 2, MIB), long <= max(size, MIB // 2), 2 * long <= max(size // 2, MIB)
        batches = (cls(extent, count, ceil_div(count, passes), *holds) for passes in range(1, count + 1))
        return next(closing for closing in batches if closing.batch == 1 or closing.pass_bytes(lanes) <= size)

    def spool(self, is_long: bool, count: int, scratch: PathLike | None) -> Spool:
        """`scratch` is the folder that the caller has named, if any."""
        rows, is_held = self._sets[2 * is_long]
        return _spool(rows, is_held, count, scratch)

    @property
    def _sets(self) -> list[tuple[int, bool]]:
        """The rows of each, and whether it is in memory."""
        width, lines = self.extent.width, self.extent.lines
        return [(width, self.holds_short)] * 2 + [(lines, self.holds_long), (lines, self.holds_spare)]

    def passes(self, products: Passing, scratch: PathLike | None) -> Passes:
        _, short, long, spare = (functools.partial(_spool, *place, self.count, scratch) for place in self._sets)
        return Passes(products, self.batch, short, long, spare)

    def spooled(self, in_memory: bool) -> int:
        return sum(_set_bytes(rows, self.count) for rows, is_held in self._sets if is_held == in_memory)

    @property
    def run_bytes(self) -> int:
        return 8 * self.count * min(max(self.extent.lines, self.extent.width), run_length(self.count))

    @property
    def table_bytes(self) -> int:
        """The vectors that are held, six runs of the others, and small matrices. LAPACK's take the runs' place."""
        return self.spooled(True) + 6 * self.run_bytes + 8 * 8 * self.count**2

    def pass_bytes(self, lanes: int) -> int:
        return 16 * self.batch * self.extent.width + product_bytes(self.extent, self.batch, lanes)


def _set_bytes(rows: int, count: int) -> int:
    """The vectors, and the means and deviations."""
    return 8 * rows * (count + 2)


def _spool(rows: int, is_held: bool, count: int, scratch: PathLike | None) -> Spool:
    return Spool(rows, count, None if is_held else vector_folder(scratch, 8 * rows * count))


@dataclass(frozen=True)
class _DataNeeds:
    """A solver's needs with those of Z's products, or else those of what follows it, whichever are larger.

    `refining` is the solver that takes over for small values. `lanes` are given if they are not the solver's own.
    """

    solver: Needs
    closing: Closing
    refining: Needs | None = None
    lanes: int = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self.solver, name)

    def vector_bytes(self, choices: Choices) -> int:
        lanes, closing, extent = self.lanes or choices.lanes, self.closing, self.closing.extent
        width = choices.width if self.solver.method in ("davidson", ByProductsNeeds.method) else self.solver.width
        is_formed = self.solver.method == FormedNeeds.method
        searching = self.solver.vector_bytes(choices) + product_bytes(extent, 1 if is_formed else width, lanes)
        in_transit = extent.lines if self.solver.is_sampled else extent.width
        searching += 8 * extent.copies_in_transit * in_transit * (extent.width if is_formed else width)
        if self.solver.is_sampled:
            # The last vector and its image, and what it takes to compare the next with it.
            searching += 8 * (extent.lines * (5 * width + 2) + 3 * extent.width * width)
        if self.lanes:
            # The vectors with the locked ones taken out.
            return max(
                searching + 8 * width * extent.width + closing.spooled(True) + 2 * closing.run_bytes,
                closing.table_bytes,
            )
        # A pass meets only one of the small matrices' stages, in which four of them are held.
        later = closing.table_bytes + max(0, closing.pass_bytes(lanes) - 4 * 8 * closing.count**2)
        if self.refining:
            refining, ways = _DataNeeds(self.refining, closing, lanes=lanes), self.refining
            later = max(later, min(map(refining.vector_bytes, (ways.least(), ways.least_resident()))))
        return max(searching, later)

    def lane_bytes(self, height: int) -> int:
        return 0

    def choose(self, room: Room) -> Choices:
        return self.solver.choose(room)


@dataclass(frozen=True)
class DataLayout:
    layout: Layout
    closing: Closing

    @property
    def is_formed(self) -> bool:
        return self.layout.plan.method == FormedNeeds.method

    def refining(self, source: DataSource, needs: Needs) -> Choices:
        """The choices of a further search, in the memory that the first has left. May raise BudgetError."""
        plan, shape = self.layout.plan, source.shape(False)
        shape = dataclasses.replace(shape, matrix=Elsewhere(shape.matrix.bounds), tables=0, per_lane=0)
        room = plan.memory["vectors"] + plan.memory["tables and sundries"] - source.shape(False).tables
        room += plan.budget - plan.total - plan.threads * source.shape(False).per_lane
        return make_layout(
            shape, cast(Needs, _DataNeeds(needs, self.closing, lanes=plan.threads)), Budget(room), 1
        ).choices


def data_layout(
    source: DataSource,
    solver: Needs,
    refining: Needs | None,
    count: int,
    may_form: bool,
    request: Request,
    saved: Choices | None = None,
) -> DataLayout:
    """`saved` are the choices of a run that is being resumed."""
    ample, frugal = _closings(source.extent, count, request)
    formed = FormedNeeds(source.extent.width, count, 1 if source.extent.kind == "sparse" else 2)
    if saved and may_form and not (saved.basis or saved.lanczos_basis):
        solver = formed
    candidates = [_DataNeeds(solver, ample, refining), _DataNeeds(solver, frugal, refining)]
    if may_form and not saved and source.is_better_formed(count):
        candidates.insert(0, _DataNeeds(formed, ample, refining))
    if may_form and not saved and source.extent.kind != "operator" and are_many(count, source.extent.width):
        candidates = [_DataNeeds(formed, closing, refining) for closing in (ample, frugal)]
    return _first_that_fits(source.shape(solver.is_sampled), candidates, request, saved)


def projecting_layout(source: DataSource, count: int, request: Request) -> DataLayout:
    """The last passes, with no search before them."""
    nothing = FormedNeeds(0, count, 0)
    candidates = [_DataNeeds(nothing, closing) for closing in _closings(source.extent, count, request)]
    planned = _first_that_fits(source.shape(False), candidates, request, None)
    plan = dataclasses.replace(planned.layout.plan, method="project")
    return dataclasses.replace(planned, layout=dataclasses.replace(planned.layout, plan=plan))


def _closings(extent: Extent, count: int, request: Request) -> list[Closing]:
    """With a fair share of the budget, and with the least."""
    lanes = min(request.threads, MAX_LANES)
    # As much as one of the small matrices is not worth saving, since many vectors would take as many passes.
    least = 8 * count**2
    return [Closing.within(extent, count, size, lanes) for size in (max(request.budget.working // 4, least), least)]


def _first_that_fits(shape: Shape, candidates: list[_DataNeeds], request: Request, saved: Choices | None) -> DataLayout:
    """The most frugal comes last, so that a refusal names the least budget."""

    def laid_out(needs: _DataNeeds) -> DataLayout:
        layout = make_layout(shape, cast(Needs, needs), request.budget, request.threads, saved)
        plan = dataclasses.replace(layout.plan, scratch_bytes=layout.plan.scratch_bytes + needs.closing.spooled(False))
        return DataLayout(dataclasses.replace(layout, plan=plan), needs.closing)

    for needs in candidates[:-1]:
        with contextlib.suppress(BudgetError):
            return laid_out(needs)
    try:
        return laid_out(candidates[-1])
    except BudgetError as error:
        extent = candidates[-1].closing.extent
        size = f"with sides of {extent.lines:,} and {extent.width:,}"
        raise BudgetError(str(error).replace(f"of {shape.rows:,} rows", size), error.needed, True) from None
