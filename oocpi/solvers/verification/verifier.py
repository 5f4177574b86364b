"""The check for hidden eigenvalues: the bounds that are known, and the probe that is showing more."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import Snapshot, Unwanted, nested, prefixed
from ...linalg.algebra import Algebra
from ...linalg.sets import ResidentVectors, VectorSet
from ...operators.protocols import Operator, QuantisedCopy, rounding_floor
from ..criterion import ENDS, Criterion, RitzEstimates
from ..search import Search
from ..spectrum import random_stream
from .aims import early_bound, further_count, leaves_room, quantised_margin
from .bounds import Bound, complement_limit, final_bound, settles
from .fused import FusedOperator
from .lanczos import BoundTest, VerifyingLanczos

# After a riding probe has failed, the next waits until the residuals are this much smaller.
_RETRY = 1e-2
# The share of its gap that a probe on the quantised copy may lose to residuals and to the quantised copy's margin
# together.
_QUANTISED_SHARE = 0.75
# A scaling can shrink a narrow margin until rounding hides it, so after this many failures a probe does without.
_SCALED_FAILURES = 4
_VERIFICATION_STREAM = 1
# Values that differ by less than this share are spoken of as one repeated value.
TIE = 1e-7


@dataclass
class VerifierState:
    bounds: list[Bound] = field(default_factory=list)
    verifications: int = 0
    # Final probes in a row that failed and led to nothing better.
    failures: int = 0
    # The ends that were open when the last final probe began.
    open_ends: int = 0
    fuse_below: float = 1.0
    is_fused: bool = False
    on_quantised: bool = False
    quantised_failed: bool = False
    # Whether the probe on the quantised copy takes its first finer level too.
    on_level: bool = False


@dataclass(frozen=True)
class Preconditioners:
    """What makes a probe cheaper: a `quantised` that the search trusts, and a diagonal `scaling` for an end.

    `finer` is the quantised copy with its first level, if the exact matrix has borne that out.
    """

    quantised: QuantisedCopy | None
    scaling: Callable[[int], Floats | None]
    finer: QuantisedCopy | None = None


class Verifier:
    """`exact` and `quantised_operator` are what the search multiplies by. Exact probes have `width` starts."""

    def __init__(
        self,
        operator: Operator,
        exact: FusedOperator,
        quantised_operator: FusedOperator | None,
        width: int,
        seed: int,
        algebra: Algebra,
        finer: QuantisedCopy | None = None,
    ) -> None:
        self._spectral_bounds, self._rows = operator.spectral_bounds, int(operator.bounds[-1])
        self._exact, self._quantised_operator = exact, quantised_operator
        self._width, self._seed, self._algebra = width, seed, algebra
        self._levelled = FusedOperator(finer) if finer else exact
        self.state = VerifierState()
        self.lanczos_run: VerifyingLanczos | None = None
        self._has_seen_tie: bool | None = None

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

    def consider_fusing(
        self, search: Search, criterion: Criterion, estimates: RitzEstimates, preconditioners: Preconditioners
    ) -> None:
        """Start a probe on the search's own passes, if the pairs are good enough for it, or drop one that is not."""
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
        tests = self._quantised_tests(bounds, estimates, estimates.residuals, preconditioners.quantised)
        if tests or not preconditioners.quantised:
            search.settle()
            found = ResidentVectors(search.ritz_vectors(criterion.count), self._algebra)
            self._begin(found, bounds, tests, estimates, estimates.residuals, preconditioners, is_fused=True)

    def begin_final(
        self, search: Search, criterion: Criterion, estimates: RitzEstimates, preconditioners: Preconditioners
    ) -> None:
        """Park the search, whose pairs have converged, and start a probe beside them."""
        bounds = [final_bound(criterion, estimates, end) for end in self.open_ends(criterion, estimates)]
        residuals, self.state.open_ends = estimates.residuals, len(bounds)
        if not self.state.failures and not self._quantised_tests(
            bounds, estimates, residuals, preconditioners.quantised
        ):
            further = search.further_residuals(min(2 + criterion.count // 2, self._rows - criterion.count - 1))
            residuals = np.append(residuals, further[: further_count(bounds, estimates, further)])
        tests = self._quantised_tests(bounds, estimates, residuals, preconditioners.quantised)
        # A step on a level has to read it, but has far less noise, which may be why an earlier probe failed.
        finer = (
            self._quantised_tests(bounds, estimates, residuals, preconditioners.finer)
            if self.state.failures or not tests
            else []
        )
        search.suspend(len(residuals))
        self._begin(search.found, bounds, finer or tests, estimates, residuals, preconditioners, is_fused=False)
        self.state.on_level = bool(finer)

    def _quantised_tests(
        self, bounds: list[Bound], estimates: RitzEstimates, residuals: Floats, quantised: QuantisedCopy | None
    ) -> list[BoundTest]:
        """Empty unless the quantised copy is fine enough to show all of the bounds."""
        if quantised is None or self.state.quantised_failed:
            return []
        margin = quantised_margin(quantised.rounding(), len(residuals), self._rows)
        limits = [_limit(bound, estimates, residuals) - margin for bound in bounds]
        if not all(leaves_room(b, estimates, limit, _QUANTISED_SHARE) for b, limit in zip(bounds, limits, strict=True)):
            return []
        bounds = [dataclasses.replace(bound, from_quantised=True) for bound in bounds]
        return [BoundTest.of(bound, limit, 1) for bound, limit in zip(bounds, limits, strict=True)]

    def _begin(
        self,
        found: VectorSet,
        bounds: list[Bound],
        quantised_tests: list[BoundTest],
        estimates: RitzEstimates,
        residuals: Floats,
        preconditioners: Preconditioners,
        is_fused: bool,
    ) -> None:
        state, count = self.state, len(residuals)
        tests = quantised_tests or [BoundTest.of(b, _limit(b, estimates, residuals), self._width) for b in bounds]
        scaling = None
        for test in tests:
            if state.failures < _SCALED_FAILURES and (scaling := preconditioners.scaling(test.bound.end)) is not None:
                # A scaling serves one end. The other gets a probe of its own afterwards.
                tests, found = [test], scaled_basis(found, count, scaling, self._algebra)
                break
        self.lanczos_run = VerifyingLanczos(
            found, count, tests, self._rows, self._algebra, scaling, keeps_missed=not is_fused
        )
        self.lanczos_run.begin(random_stream(self._seed, _VERIFICATION_STREAM, state.verifications))
        state.verifications, state.is_fused, state.on_quantised = (
            state.verifications + 1,
            is_fused,
            bool(quantised_tests),
        )
        self.mount(self.lanczos_run)

    @property
    def _fused_operator(self) -> FusedOperator:
        if self.state.on_level:
            return self._levelled
        return self._quantised_operator if self.state.on_quantised and self._quantised_operator else self._exact

    def mount(self, lanczos_run: VerifyingLanczos) -> None:
        self.lanczos_run = lanczos_run
        self._fused_operator.verification = lanczos_run if self.state.is_fused else None

    def step(self) -> None:
        """A step of the probe alone."""
        assert self.lanczos_run
        directions = self.lanczos_run.directions()
        products = np.empty_like(directions)
        self._fused_operator.operator.product(directions, products)
        self.lanczos_run.absorb(products)

    def collect(self, estimates: RitzEstimates) -> VerifyingLanczos | None:
        """Take in what the probe has shown. Returns it if it is over."""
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
        self._fused_operator.verification = self.lanczos_run = None
        self.state.on_level = False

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
        self.state = VerifierState(**state | {"bounds": [Bound(**bound) for bound in state["bounds"]]})
        if saved := nested("lanczos_run", snapshot):
            self.mount(VerifyingLanczos.restored(saved, search.found, self._rows, self._algebra))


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
