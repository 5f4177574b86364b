"""The bounds that are known on the unwanted eigenvalues, and the Lanczos run that is showing more."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import Snapshot, Unwanted, nested, prefixed
from ...linalg.algebra import Algebra
from ...linalg.sets import ResidentVectors, VectorSet
from ...operators.protocols import Operator, QuantisedCopy, rounding_floor
from ..criterion import ENDS, Criterion, RitzEstimates
from ..search import Search
from ..spectrum import random_stream
from .aims import early_bound, further_count, leaves_gap, quantised_margin
from .bounds import Bound, complement_limit, final_bound, settles
from .fused import FusedOperator
from .lanczos import BoundTest, VerifyingLanczos

# After a fused run has failed, the next waits until the residuals are this much smaller.
_RETRY = 1e-2
# The share of its gap that a run on the quantised copy may lose to residuals and to the quantised copy's margin
# together.
_QUANTISED_SHARE = 0.75
# A scaling can shrink a small margin until rounding hides it, so after this many failures a run does without.
_SCALED_FAILURES = 4
_VERIFICATION_STREAM = 1
# Values that differ by less than this share are spoken of as one repeated value.
TIE = 1e-7


@dataclass
class ProverState:
    bounds: list[Bound] = field(default_factory=list)
    verifications: int = 0
    # Final runs in a row that failed and led to nothing better.
    failures: int = 0
    # The ends that were open when the last final run began.
    open_ends: int = 0
    fuse_below: float = 1.0
    is_fused: bool = False
    on_quantised: bool = False
    quantised_failed: bool = False
    # Whether the run on the quantised copy takes its first finer level too.
    on_level: bool = False


@dataclass(frozen=True)
class Operators:
    """The search multiplies by `exact` and `quantised`. `finer` is the quantised copy with its first level."""

    exact: FusedOperator
    quantised: FusedOperator | None = None
    finer: FusedOperator | None = None


class Preconditioner(Protocol):
    def decide(self, criterion: Criterion, estimates: RitzEstimates) -> None:
        """Settle now whether it is worth using."""

    def scaling(self, end: int, estimates: RitzEstimates) -> Floats | None:
        """The factor on either side of the shifted matrix, if it helps with this end."""


class Prover:
    """Runs on the exact matrix have `width` random starts."""

    def __init__(
        self,
        matrix: Operator,
        operators: Operators,
        preconditioner: Preconditioner,
        width: int,
        seed: int,
        algebra: Algebra,
    ) -> None:
        self._spectral_bounds, self._rows = matrix.spectral_bounds, int(matrix.bounds[-1])
        self._operators, self.preconditioner = operators, preconditioner
        self._width, self._seed, self._algebra = width, seed, algebra
        self.state = ProverState()
        self.lanczos_run: VerifyingLanczos | None = None
        self._has_seen_tie: bool | None = None

    def add(self, bound: Bound) -> None:
        """One that was shown in another way."""
        self.state.bounds.append(bound)

    def open_ends(self, criterion: Criterion, estimates: RitzEstimates) -> list[int]:
        """The ends of the spectrum at which something better may still hide."""
        if criterion.count == self._rows:
            return []
        settled = {bound.end for bound in self._bounds if settles(bound, criterion, estimates)}
        return [end for end in ENDS[criterion.which] if end not in settled]

    @property
    def _bounds(self) -> list[Bound]:
        return [
            Bound(1, 0, self._spectral_bounds.highest),
            Bound(-1, 0, -self._spectral_bounds.lowest),
            *self.state.bounds,
        ]

    def unwanted(self, criterion: Criterion, estimates: RitzEstimates) -> Unwanted:
        """What the bounds say of the other eigenvalues. A basis of the whole space knows them all."""
        last, others, floor = float(estimates.values[-1]), estimates.others, rounding_floor(estimates.norm)
        has_tie = bool((np.abs(others - last) <= TIE * abs(last)).any()) or self._has_seen_tie
        if criterion.count + len(others) == self._rows:
            low, high = float(others.min(initial=math.inf)), float(others.max(initial=-math.inf))
            return Unwanted(low - floor, high + floor, bool(has_tie))
        # A bound speaks of the others if the found values use up all that it allows beyond its cut.
        full = [bound for bound in self._bounds if (bound.end * estimates.values > bound.cut).sum() >= bound.count]
        high, low = (min(bound.cut for bound in full if bound.end == end) for end in (1, -1))
        is_apart = Unwanted(-low, high).distance(last, last) > TIE * abs(last)
        return Unwanted(-low, high, bool(has_tie) if is_apart else has_tie)

    def consider_fusing(self, search: Search, criterion: Criterion, estimates: RitzEstimates) -> None:
        """Start a run on the search's own passes, if the pairs are good enough for it, or drop one that is not."""
        state = self.state
        if self.lanczos_run and not all(_is_current(test, estimates) for test in self.lanczos_run.tests):
            self.drop_run()
        if self.lanczos_run or estimates.relative.max() > state.fuse_below:
            return
        hoped = dataclasses.replace(estimates, residuals=np.zeros(criterion.count))
        bounds = [
            bound for end in self.open_ends(criterion, hoped) if (bound := early_bound(criterion, estimates, end))
        ]
        # Ends that are examined together share their steps, so it pays to wait for both.
        if not bounds or len(bounds) < len(self.open_ends(criterion, hoped)):
            return
        quantised = _copy_in(self._operators.quantised, search.trusts_quantised)
        tests = self._quantised_tests(bounds, estimates, estimates.residuals, quantised)
        if tests or not quantised:
            search.settle()
            found = ResidentVectors(search.ritz_vectors(criterion.count), self._algebra)
            tests = tests or self._exact_tests(bounds, estimates, estimates.residuals)
            self._begin(search, found, criterion.count, tests, is_fused=True)

    def begin_final(self, search: Search, criterion: Criterion, estimates: RitzEstimates) -> None:
        """Suspend the search, whose pairs have converged, and start a run beside them."""
        bounds = [final_bound(criterion, estimates, end) for end in self.open_ends(criterion, estimates)]
        state, residuals = self.state, estimates.residuals
        state.open_ends = len(bounds)
        quantised = _copy_in(self._operators.quantised, search.trusts_quantised)
        if not state.failures and not self._quantised_tests(bounds, estimates, residuals, quantised):
            further = search.further_residuals(min(2 + criterion.count // 2, self._rows - criterion.count - 1))
            residuals = np.append(residuals, further[: further_count(bounds, estimates, further)])
        coarse = self._quantised_tests(bounds, estimates, residuals, quantised)
        # A step on a level has to read it, but has far less noise, which may be why an earlier run failed.
        wants_level = search.trusts_quantised and search.trusts_levels and bool(state.failures or not coarse)
        finer = self._quantised_tests(bounds, estimates, residuals, _copy_in(self._operators.finer, wants_level))
        search.suspend(len(residuals))
        tests = finer or coarse or self._exact_tests(bounds, estimates, residuals)
        self._begin(search, search.found, len(residuals), tests, is_fused=False)
        state.on_level = bool(finer)

    def note_final(self, lanczos_run: VerifyingLanczos, open_ends: int) -> bool:
        """Count a final run that left the pairs unsettled. Returns whether it failed, and not for the first time."""
        state = self.state
        # Residuals at the level of rounding may keep a bound that was shown from settling its end.
        if not lanczos_run.failed and open_ends < state.open_ends:
            return False
        state.quantised_failed |= state.on_quantised and state.failures > 0
        state.failures += 1
        return state.failures > 1

    def forget_failures(self) -> None:
        self.state.failures = 0

    def _exact_tests(self, bounds: list[Bound], estimates: RitzEstimates, residuals: Floats) -> list[BoundTest]:
        return [BoundTest.of(bound, _limit(bound, estimates, residuals), self._width) for bound in bounds]

    def _quantised_tests(
        self, bounds: list[Bound], estimates: RitzEstimates, residuals: Floats, quantised: QuantisedCopy | None
    ) -> list[BoundTest]:
        """Empty unless the quantised copy is fine enough to show all of the bounds."""
        if quantised is None or self.state.quantised_failed:
            return []
        margin = quantised_margin(quantised.rounding(), len(residuals), self._rows)
        limits = [_limit(bound, estimates, residuals) - margin for bound in bounds]
        if not all(leaves_gap(b, estimates, limit, _QUANTISED_SHARE) for b, limit in zip(bounds, limits, strict=True)):
            return []
        bounds = [dataclasses.replace(bound, from_quantised=True) for bound in bounds]
        return [BoundTest.of(bound, limit, 1) for bound, limit in zip(bounds, limits, strict=True)]

    def _begin(self, search: Search, found: VectorSet, count: int, tests: list[BoundTest], is_fused: bool) -> None:
        """A run on the complement of the first `count` vectors of `found`."""
        assert search.estimates
        state, scaling = self.state, None
        for test in tests if state.failures < _SCALED_FAILURES else ():
            if (scaling := self.preconditioner.scaling(test.bound.end, search.estimates)) is not None:
                # A scaling serves one end. The other gets a run of its own afterwards.
                tests, found = [test], scaled_basis(found, count, scaling, self._algebra)
                break
        lanczos_run = VerifyingLanczos(found, count, tests, self._rows, self._algebra, scaling, not is_fused)
        lanczos_run.begin(random_stream(self._seed, _VERIFICATION_STREAM, state.verifications))
        state.verifications += 1
        state.is_fused, state.on_quantised = is_fused, tests[0].bound.from_quantised
        self._mount(lanczos_run)

    @property
    def _operator(self) -> FusedOperator:
        """What the present run multiplies by."""
        state, operators = self.state, self._operators
        cheaper = operators.finer if state.on_level else operators.quantised if state.on_quantised else None
        return cheaper or operators.exact

    def _mount(self, lanczos_run: VerifyingLanczos) -> None:
        self.lanczos_run = lanczos_run
        self._operator.verification = lanczos_run if self.state.is_fused else None

    @contextlib.contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """One step of the solver may take many of a run on the quantised copy, and must be all or nothing."""
        before = self.lanczos_run.copy() if self.lanczos_run and self.state.on_quantised else None
        try:
            yield
        except BaseException:
            if before:
                self._mount(before)
            raise

    def advance(self) -> None:
        """One exact pass of the run alone, or all of its steps on the quantised copy."""
        lanczos_run = self.lanczos_run
        assert lanczos_run
        self._step(lanczos_run)
        while self.state.on_quantised and not lanczos_run.is_over:
            self._step(lanczos_run)

    def _step(self, lanczos_run: VerifyingLanczos) -> None:
        directions = lanczos_run.directions()
        products = np.empty_like(directions)
        self._operator.operator.product(directions, products)
        lanczos_run.absorb(products)

    def collect(self, estimates: RitzEstimates) -> VerifyingLanczos | None:
        """Take in what the run has shown. Returns it if it is over."""
        lanczos_run, state = self.lanczos_run, self.state
        if lanczos_run is None:
            return None
        state.bounds += lanczos_run.shown
        lanczos_run.shown = []
        if not lanczos_run.is_over:
            return None
        if not (state.is_fused or state.on_quantised):
            last = float(estimates.values[-1])
            self._has_seen_tie = lanczos_run.has_met(last - TIE * abs(last), last + TIE * abs(last))
        if lanczos_run.failed and state.is_fused:
            state.fuse_below = _RETRY * float(estimates.relative.max())
        self.drop_run()
        return lanczos_run

    def drop_run(self) -> None:
        self._operator.verification = self.lanczos_run = None
        self.state.on_level = False

    def drop_unscaled_run(self, end: int) -> None:
        """One that began before the preconditioner proved useful at this end would be the slower by far."""
        run = self.lanczos_run
        if run and run.scaling is None and any(test.bound.end == end for test in run.tests):
            self.drop_run()

    def distrust_quantised(self) -> None:
        self.state.bounds = [bound for bound in self.state.bounds if not bound.from_quantised]
        if self.state.on_quantised and self.state.is_fused:
            self.drop_run()

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {"state": dataclasses.asdict(self.state)}
        if lanczos_run := self.lanczos_run:
            snapshot |= prefixed(
                "lanczos_run", lanczos_run.snapshot(self.state.is_fused or lanczos_run.scaling is not None)
            )
        return snapshot

    def restore(self, snapshot: Snapshot, search: Search) -> None:
        state = snapshot["state"]
        self.state = ProverState(**state | {"bounds": [Bound(**bound) for bound in state["bounds"]]})
        if saved := nested("lanczos_run", snapshot):
            self._mount(VerifyingLanczos.restored(saved, search.found, self._rows, self._algebra))


def _copy_in(fused: FusedOperator | None, is_trusted: bool) -> QuantisedCopy | None:
    return fused.operator if is_trusted and fused and isinstance(fused.operator, QuantisedCopy) else None


def _limit(bound: Bound, estimates: RitzEstimates, residuals: Floats) -> float:
    return complement_limit(bound, np.append(estimates.values, estimates.others)[: len(residuals)], residuals)


def _is_current(test: BoundTest, estimates: RitzEstimates) -> bool:
    """Whether the limit is still clear of the inner side of the gap, which the search may have found to be narrower."""
    end, count = test.bound.end, test.bound.count
    reaches = np.sort(end * np.append(estimates.values, estimates.others))[::-1]
    weakest, following = reaches[count - 1] if count else test.bound.cut, reaches[count:].max(initial=-math.inf)
    return bool(test.limit - following > 0.2 * (weakest - following))


def scaled_basis(found: VectorSet, count: int, scaling: Floats, algebra: Algebra) -> ResidentVectors:
    """A vector S y is orthogonal to the found ones when y is orthogonal to these."""
    vectors = np.empty((count, len(scaling)))
    found.read(0, vectors)
    vectors *= scaling
    # Gram–Schmidt, twice over, keeps the span of vectors whose lengths now differ by many powers of ten.
    for number in range(count):
        vector, earlier = vectors[number : number + 1], vectors[:number]
        for _ in range(2):
            algebra.subtract(algebra.inner(vector, earlier), earlier, vector)
            vector /= np.linalg.norm(vector)
    return ResidentVectors(vectors, algebra)
