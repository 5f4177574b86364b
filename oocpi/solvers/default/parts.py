"""The parts of a run, put together as the plan says."""

import dataclasses

import numpy as np

from ...core.arguments import PathLike
from ...core.arrays import Floats
from ...linalg.algebra import Algebra
from ...linalg.disk import DiskVectors, Panels
from ...linalg.sets import ResidentVectors, VectorSet
from ...operators.protocols import Multiplier, OffCentre, Operator, QuantisedCopy, Refinable, Sweeper
from ...planning.protocols import Configuration
from ...planning.resources import vector_folder
from ..criterion import Criterion, RitzEstimates
from ..davidson.basis import Basis
from ..davidson.jacobi import Jacobi, JacobiDirections
from ..davidson.low_precision import LowPrecisionSolves
from ..davidson.quantised import FAILURES, QuantisedDirections
from ..davidson.search import Davidson, Directions, ResidualDirections
from ..davidson.sweeps import SweepDirections
from ..lanczos.krylov import Krylov
from ..lanczos.search import BlockLanczos
from ..problem import Problem
from ..search import Search
from ..spectrum import fill_start, one_ended, random_stream
from ..verification.fused import FusedOperator
from ..verification.perron import PositiveStart
from ..verification.verifier import Preconditioners, Verifier
from . import whole_space
from .whole_space import WholeSpace

_START_STREAM, _REFILL_STREAM = 0, 2
# The least eigenvalue of the start's Gram matrix that is sure to survive orthogonalisation.
_INDEPENDENT = 1e-8


class Parts:
    def __init__(
        self,
        problem: Problem,
        configuration: Configuration,
        operator: Operator,
        quantised: Multiplier | None,
        scratch: PathLike | None,
    ) -> None:
        self._scratch = scratch
        self.problem, self.configuration, self.quantised = problem, configuration, quantised
        self._operator, self._rows = operator, int(operator.bounds[-1])
        problem.require_start(self._rows)
        # Lanczos needs only the sum of the start's vectors.
        self._start = problem.start_vectors(self._rows) if configuration.basis else None
        self._algebra = Algebra(configuration.threads)
        is_perron = configuration.keeps_positive_start and operator.spectral_bounds.nonnegative and self._start is None
        self.positive = PositiveStart(operator, operator.spectral_bounds.largest_entry) if is_perron else None
        self._exact, self._quantised_operator = (
            FusedOperator(self.positive or operator),
            FusedOperator(quantised) if quantised else None,
        )
        self.criterion = Criterion(
            problem.k, one_ended(problem.which, operator.spectral_bounds, problem.k), problem.tol
        )
        self._finer = quantised.refined(1) if configuration.levels and isinstance(quantised, Refinable) else None
        self.low_precision: LowPrecisionSolves | None = None
        self.starts_with_lanczos = configuration.lanczos_basis > 0
        self.jacobi = Jacobi((quantised or operator) if configuration.preconditions else None)
        self.verifier = Verifier(
            operator,
            self._exact,
            self._quantised_operator,
            configuration.verification_width,
            problem.seed,
            self._algebra,
            self._finer,
        )

    def _fill_start(self, vectors: Floats) -> None:
        fill_start(vectors, random_stream(self.problem.seed, _START_STREAM), positive=False)
        if self._operator.spectral_bounds.nonnegative and self.criterion.which == "LA":
            fill_start(vectors[:1], random_stream(self.problem.seed, _START_STREAM), positive=self.criterion.count == 1)

    def davidson(self, start: Floats | None = None) -> Davidson:
        configuration, start = self.configuration, self._start if start is None else start

        def seed(vectors: Floats) -> None:
            self._fill_start(vectors)
            if start is not None:
                _put_independent(start, vectors)

        is_swept = isinstance(self._operator, Sweeper)
        centre = self._operator.centre if isinstance(self._operator, OffCentre) else 0.0
        directions: Directions = SweepDirections(self._exact, centre) if is_swept else ResidualDirections()
        directions = JacobiDirections(self.jacobi, directions)
        if self._quantised_operator:
            directions = QuantisedDirections(
                self.quantised,
                self._quantised_operator,
                configuration.quantised_basis,
                self.jacobi,
                directions,
                self._start is not None,
            )
            if configuration.levels and isinstance(self.quantised, Refinable):
                directions = self.low_precision = LowPrecisionSolves(self.quantised, configuration.levels, directions)
        basis = Basis(configuration.basis, self._rows, self._algebra)
        width, norm = configuration.davidson_width or self.criterion.count, self._operator.spectral_bounds.largest_entry
        return Davidson(self._exact, self.criterion, basis, directions, seed, width, norm)

    def lanczos(self) -> BlockLanczos:
        configuration, seed = self.configuration, self.problem.seed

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
        if configuration.scratch_bytes:
            panels = Panels(configuration.lanczos_basis, self._rows, self.problem.k)
            vectors = DiskVectors(panels, vector_folder(self._scratch, panels.disk_bytes))
        else:
            vectors = ResidentVectors.empty(configuration.lanczos_basis, self._rows, self._algebra)
        krylov = Krylov(vectors, self._rows, configuration.lanczos_width, self._algebra, refill)
        norm = self._operator.spectral_bounds.largest_entry
        search = BlockLanczos(
            self._exact, self.criterion, krylov, configuration.lanczos_basis, self._algebra, first_block, norm
        )
        return search

    def whole_space(self, steps: int | None = None) -> WholeSpace | None:
        """None unless the plan has room for it, and a run that has taken `steps` should turn to it."""
        width = self.configuration.width
        is_due = steps is None or whole_space.is_due(steps, self._rows, width)
        return WholeSpace(self._operator, self._rows, width) if self.configuration.whole_space and is_due else None

    def trusted_quantised(self, search: Search) -> Multiplier | None:
        return self.quantised if isinstance(search, Davidson) and search.state.quantised.failures < FAILURES else None

    def informed(self, search: Search) -> RitzEstimates:
        """The search's standing, with what its models have seen of the unwanted values put after its own."""
        assert search.estimates
        seen = search.state.quantised.others if isinstance(search, Davidson) else []
        return dataclasses.replace(search.estimates, others=np.append(search.estimates.others, seen))

    def preconditioners(self, search: Search) -> Preconditioners:
        quantised, estimates = self.trusted_quantised(search), search.estimates
        assert estimates
        finer = self._finer if quantised and self.low_precision and self.low_precision.state.is_validated else None
        return Preconditioners(
            quantised if isinstance(quantised, QuantisedCopy) else None,
            lambda end: self.jacobi.scaling(end, estimates),
            finer,
        )


def _put_independent(start: Floats, vectors: Floats) -> None:
    """Put the unit vectors `start` first, but for any that nearly repeats the earlier ones."""
    overlaps, kept = start @ start.T, list[int]()
    for number in range(len(start)):
        if np.linalg.eigvalsh(overlaps[np.ix_([*kept, number], [*kept, number])])[0] > _INDEPENDENT:
            vectors[len(kept)] = start[number]
            kept.append(number)
