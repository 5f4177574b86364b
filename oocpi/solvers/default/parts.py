"""The parts of a run, put together as the plan says."""

import dataclasses

import numpy as np

from ...core.arguments import PathLike
from ...core.arrays import Floats
from ...linalg.algebra import Algebra
from ...linalg.disk import DiskVectors, Panels
from ...linalg.sets import ResidentVectors, VectorSet
from ...operators.protocols import Layered, Multiplier, OffCentre, Operator, Sketch, Sweeper
from ...planning.needs import Choices
from ...planning.resources import vector_folder
from ..davidson.basis import Basis
from ..davidson.drafts import Drafts
from ..davidson.jacobi import Jacobi, JacobiDirections
from ..davidson.search import Davidson, Directions, ResidualDirections
from ..davidson.sketching import FAILURES, SketchDirections
from ..davidson.sweeps import SweepDirections
from ..goal import Goal, Standing
from ..hidden.carrier import Carrier
from ..hidden.check import Aids, Check
from ..hidden.perron import PositiveStart
from ..lanczos.krylov import Krylov
from ..lanczos.search import BlockLanczos
from ..problem import Problem
from ..search import Search
from ..spectrum import fill_start, one_ended, random_stream
from . import whole_space
from .whole_space import WholeSpace

_START_STREAM, _REFILL_STREAM = 0, 2
# The least eigenvalue of the start's Gram matrix that is sure to survive orthogonalisation.
_INDEPENDENT = 1e-8


class Parts:
    def __init__(
        self,
        problem: Problem,
        choices: Choices,
        operator: Operator,
        sketch: Multiplier | None,
        scratch: PathLike | None,
    ) -> None:
        self._scratch = scratch
        self.problem, self.choices, self.sketch = problem, choices, sketch
        self._operator, self._rows = operator, int(operator.bounds[-1])
        problem.require_start(self._rows)
        # Lanczos needs only the sum of the start's vectors.
        self._start = problem.start_vectors(self._rows) if choices.basis else None
        self._algebra = Algebra(choices.lanes)
        is_perron = choices.keeps_positive_start and operator.facts.nonnegative and self._start is None
        self.positive = PositiveStart(operator, operator.facts.largest_entry) if is_perron else None
        self._exact, self._sketched = Carrier(self.positive or operator), Carrier(sketch) if sketch else None
        self.goal = Goal(problem.k, one_ended(problem.which, operator.facts, problem.k), problem.tol)
        self._finer = sketch.refined(1) if choices.layers and isinstance(sketch, Layered) else None
        self.drafts: Drafts | None = None
        self.starts_narrow = choices.lanczos_basis > 0
        self.jacobi = Jacobi((sketch or operator) if choices.preconditions else None)
        self.check = Check(
            operator, self._exact, self._sketched, choices.probe_width, problem.seed, self._algebra, self._finer
        )

    def _fill_start(self, vectors: Floats) -> None:
        fill_start(vectors, random_stream(self.problem.seed, _START_STREAM), positive=False)
        if self._operator.facts.nonnegative and self.goal.which == "LA":
            fill_start(vectors[:1], random_stream(self.problem.seed, _START_STREAM), positive=self.goal.count == 1)

    def davidson(self, start: Floats | None = None) -> Davidson:
        choices, start = self.choices, self._start if start is None else start

        def seed(vectors: Floats) -> None:
            self._fill_start(vectors)
            if start is not None:
                _put_independent(start, vectors)

        is_swept = isinstance(self._operator, Sweeper)
        centre = self._operator.centre if isinstance(self._operator, OffCentre) else 0.0
        directions: Directions = SweepDirections(self._exact, centre) if is_swept else ResidualDirections()
        directions = JacobiDirections(self.jacobi, directions)
        if self._sketched:
            directions = SketchDirections(
                self.sketch, self._sketched, choices.sketch_basis, self.jacobi, directions, self._start is not None
            )
            if choices.layers and isinstance(self.sketch, Layered):
                directions = self.drafts = Drafts(self.sketch, choices.layers, directions)
        basis = Basis(choices.basis, self._rows, self._algebra)
        width, norm = choices.davidson_width or self.goal.count, self._operator.facts.largest_entry
        return Davidson(self._exact, self.goal, basis, directions, seed, width, norm)

    def lanczos(self) -> BlockLanczos:
        choices, seed = self.choices, self.problem.seed

        def first_block(block: Floats) -> None:
            self._fill_start(block)
            if start := self.problem.start:
                # The Krylov space of a sum of eigenvectors holds them all after as many steps.
                block[: start.count], vector = 0, np.empty(self._rows)
                for number in range(start.count):
                    block[number % len(block)] += start.read(number, vector)

        def refill(vectors: Floats) -> None:
            search.state.refills += 1
            fill_start(vectors, random_stream(seed, _REFILL_STREAM, search.state.refills), positive=False)

        vectors: VectorSet
        if choices.scratch_bytes:
            panels = Panels(choices.lanczos_basis, self._rows, self.problem.k)
            vectors = DiskVectors(panels, vector_folder(self._scratch, panels.disk_bytes))
        else:
            vectors = ResidentVectors.empty(choices.lanczos_basis, self._rows, self._algebra)
        krylov = Krylov(vectors, self._rows, choices.lanczos_width, self._algebra, refill)
        norm = self._operator.facts.largest_entry
        search = BlockLanczos(self._exact, self.goal, krylov, choices.lanczos_basis, self._algebra, first_block, norm)
        return search

    def whole_space(self, steps: int | None = None) -> WholeSpace | None:
        """None unless the plan has room for it, and a run that has taken `steps` should turn to it."""
        width = self.choices.width
        is_due = steps is None or whole_space.is_due(steps, self._rows, width)
        return WholeSpace(self._operator, self._rows, width) if self.choices.whole_space and is_due else None

    def trusted_sketch(self, search: Search) -> Multiplier | None:
        return self.sketch if isinstance(search, Davidson) and search.state.sketch.failures < FAILURES else None

    def informed(self, search: Search) -> Standing:
        """The search's standing, with what its models have seen of the unwanted values put after its own."""
        assert search.standing
        seen = search.state.sketch.others if isinstance(search, Davidson) else []
        return dataclasses.replace(search.standing, others=np.append(search.standing.others, seen))

    def aids(self, search: Search) -> Aids:
        sketch, standing = self.trusted_sketch(search), search.standing
        assert standing
        finer = self._finer if sketch and self.drafts and self.drafts.state.is_borne_out else None
        return Aids(
            sketch if isinstance(sketch, Sketch) else None, lambda end: self.jacobi.scaling(end, standing), finer
        )


def _put_independent(start: Floats, vectors: Floats) -> None:
    """Put the unit vectors `start` first, but for any that nearly repeats the earlier ones."""
    overlaps, kept = start @ start.T, list[int]()
    for number in range(len(start)):
        if np.linalg.eigvalsh(overlaps[np.ix_([*kept, number], [*kept, number])])[0] > _INDEPENDENT:
            vectors[len(kept)] = start[number]
            kept.append(number)
