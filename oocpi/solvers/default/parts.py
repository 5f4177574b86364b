"""The parts of a run, put together as its configuration says. Only this module knows their classes."""

import numpy as np

from ...core.arguments import PathLike
from ...core.arrays import Floats
from ...linalg.algebra import Algebra
from ...linalg.disk import DiskVectors, Panels
from ...linalg.sets import ResidentVectors, VectorSet
from ...operators.protocols import Multiplier, OffCentre, Operator, Refinable, Sweeper
from ...planning.resources import vector_folder
from ..criterion import Criterion
from ..davidson.basis import Basis
from ..davidson.jacobi import Jacobi, JacobiDirections
from ..davidson.low_precision import MixedPrecisionDavidson
from ..davidson.quantised import QuantisedDirections
from ..davidson.search import Davidson, Directions, ResidualDirections
from ..davidson.sweeps import SweepDirections
from ..lanczos.krylov import Krylov
from ..lanczos.search import BlockLanczos
from ..problem import Problem
from ..search import Search
from ..spectrum import fill_start, one_ended, random_stream
from ..verification.fused import FusedOperator
from ..verification.perron import PositiveStart
from ..verification.prover import Operators, Prover
from ..verification.verifier import Verifier
from . import whole_space
from .configuration import DefaultConfiguration, Tuning
from .whole_space import WholeSpace

_START_STREAM, _REFILL_STREAM = 0, 2
# The least eigenvalue of the start's Gram matrix that is sure to survive orthogonalisation.
_INDEPENDENT = 1e-8


class Parts:
    def __init__(
        self,
        problem: Problem,
        configuration: DefaultConfiguration,
        operator: Operator,
        quantised: Multiplier | None,
        scratch: PathLike | None,
        tuning: Tuning,
    ) -> None:
        self._scratch, self._tuning = scratch, tuning
        self.problem, self.configuration, self.quantised = problem, configuration, quantised
        self._operator, self._rows = operator, int(operator.bounds[-1])
        problem.require_start(self._rows)
        # Lanczos needs only the sum of the start's vectors.
        self._start = problem.start_vectors(self._rows) if configuration.basis else None
        self._algebra = Algebra(configuration.threads)
        is_perron = configuration.keeps_positive_start and operator.spectral_bounds.nonnegative and self._start is None
        positive = PositiveStart(operator, operator.spectral_bounds.largest_entry) if is_perron else None
        finer = quantised.refined(1) if configuration.levels and isinstance(quantised, Refinable) else None
        self._operators = Operators(
            FusedOperator(positive or operator),
            FusedOperator(quantised) if quantised else None,
            FusedOperator(finer) if finer else None,
        )
        which = one_ended(problem.which, operator.spectral_bounds, problem.k)
        self.criterion = Criterion(problem.k, which, problem.tol)
        self.jacobi = Jacobi((quantised or operator) if configuration.preconditions else None)
        starts, fuses = configuration.verification_width, configuration.fuses_verification
        prover = Prover(operator, self._operators, self.jacobi, starts, problem.seed, self._algebra)
        self.verifier = Verifier(self.criterion, prover, positive, fuses, has_start=problem.start is not None)

    def search(self) -> Search:
        """The one that the run begins with."""
        return self._lanczos() if self.configuration.lanczos_basis else self.davidson()

    def _fill_start(self, vectors: Floats) -> None:
        fill_start(vectors, random_stream(self.problem.seed, _START_STREAM), positive=False)
        if self._operator.spectral_bounds.nonnegative and self.criterion.which == "LA":
            fill_start(vectors[:1], random_stream(self.problem.seed, _START_STREAM), positive=self.criterion.count == 1)

    def davidson(self, start: Floats | None = None) -> Search:
        configuration, start = self.configuration, self._start if start is None else start

        def seed(vectors: Floats) -> None:
            self._fill_start(vectors)
            if start is not None:
                _put_independent(start, vectors)

        is_swept = self._tuning.uses_sweeps and isinstance(self._operator, Sweeper)
        centre = self._operator.centre if isinstance(self._operator, OffCentre) else 0.0
        directions: Directions = SweepDirections(self._operators.exact, centre) if is_swept else ResidualDirections()
        directions = JacobiDirections(self.jacobi, directions)
        if quantised := self._operators.quantised:
            capacity, has_start = configuration.quantised_basis, self._start is not None
            directions = QuantisedDirections(self.quantised, quantised, capacity, self.jacobi, directions, has_start)
        basis = Basis(configuration.basis, self._rows, self._algebra)
        width, norm = configuration.davidson_width or self.criterion.count, self._operator.spectral_bounds.largest_entry
        arguments = self._operators.exact, self.criterion, basis, directions, seed, width, norm
        if configuration.levels and isinstance(self.quantised, Refinable):
            return MixedPrecisionDavidson(self.quantised, configuration.levels, *arguments)
        return Davidson(*arguments)

    def _lanczos(self) -> Search:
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
            self._operators.exact, self.criterion, krylov, configuration.lanczos_basis, self._algebra, first_block, norm
        )
        return search

    def whole_space(self, steps: int | None = None) -> WholeSpace | None:
        """None unless the plan has the memory for it, and a run that has taken `steps` should turn to it."""
        width = self.configuration.width
        is_due = steps is None or whole_space.is_due(steps, self._rows, width)
        if not (self.configuration.whole_space and is_due):
            return None
        return WholeSpace(self._operator, self.criterion, self._rows, width)


def _put_independent(start: Floats, vectors: Floats) -> None:
    """Put the unit vectors `start` first, but for any that nearly repeats the earlier ones."""
    overlaps, kept = start @ start.T, list[int]()
    for number in range(len(start)):
        if np.linalg.eigvalsh(overlaps[np.ix_([*kept, number], [*kept, number])])[0] > _INDEPENDENT:
            vectors[len(kept)] = start[number]
            kept.append(number)
