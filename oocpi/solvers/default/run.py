"""A run of the default solver: a search for pairs, and the check that nothing better hides from it."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import CONVERGED, STALLED, Estimate, Pairs, Snapshot, Status, nested, prefixed
from ..criterion import RitzEstimates
from ..davidson.jacobi import JacobiState
from ..davidson.low_precision import LowPrecisionSolves
from ..davidson.search import Davidson
from ..lanczos.search import BlockLanczos
from ..verification.aims import tightened
from ..verification.bounds import allowances, final_bound
from ..verification.lanczos import VerifyingLanczos
from .best import BestPairs
from .parts import Parts
from .whole_space import WholeSpace

# Passes that are allowed for each pair, unless the caller sets a limit.
PASS_LIMIT = 20_000
# Pairs that converge this far from random vectors are themselves evidence: an eigenvalue that beats one by Δ stays
# hidden with a chance of about its residual over Δ.
_UNVERIFIED_TOLERANCE = 1e-6
# Probes in a row that may fail and lead to nothing better. Each asks for smaller residuals than the last.
_MOST_FAILURES = 12
# A proof from the positive start is worth waiting for while it needs residuals no smaller than these shares.
_PERRON_SHARES, _PERRON_TRIES = (1, 0.3, 0.1, 0.01, 0.001), 5
_UNSETTLED = Status("stalled", "rounding errors leave it open whether a better eigenvalue exists; raise -k")
_CUT_SHORT = Status("converged", "the limit ended the verification early")


@dataclass
class RunState:
    steps: int = 0
    is_lanczos: bool = False
    tolerance_factor: float = 1.0
    is_suspended: bool = False
    perron_tries: int = 0
    # The values when the pairs last met the caller's tolerance. All work since then belongs to the check.
    converged_values: list[float] | None = None
    # The step at which the check last uncovered a better value, or 0.
    improved_at: int = 0


class CheckedRun:
    why_stagnant = ""

    def __init__(self, parts: Parts, limit: float | None) -> None:
        self._limit = limit or 0
        self._parts, self._verifier, self._criterion = parts, parts.verifier, parts.criterion
        self._state = RunState(is_lanczos=parts.starts_with_lanczos)
        self._search: Davidson | BlockLanczos = parts.lanczos() if parts.starts_with_lanczos else parts.davidson()
        self._best = BestPairs() if parts.configuration.keeps_best else None
        self._whole: WholeSpace | None = None
        self._whole_answer: tuple[RitzEstimates, Pairs] | None = None
        self.status: Status | None = None

    @property
    def steps(self) -> int:
        return self._state.steps

    @property
    def estimate(self) -> Estimate:
        estimates = self._whole_answer[0] if self._whole_answer else self._latest.estimates
        if estimates is None:
            return Estimate(np.nan, np.nan, False, 0, self._criterion.count)
        done = int((estimates.residuals <= self._parts.criterion.thresholds(estimates.values, estimates.norm)).sum())
        is_exact = self._search.is_exact and (self._whole_answer is not None or self._draft is None)
        return Estimate(
            float(estimates.values[0]), float(estimates.relative.max()), is_exact, done, self._criterion.count
        )

    @property
    def _draft(self) -> Davidson | None:
        return self._parts.low_precision.draft if self._parts.low_precision else None

    @property
    def _latest(self) -> Davidson | BlockLanczos:
        return self._draft or self._search

    def cost(self) -> float:
        state = self._state
        # The search for a value that the check has uncovered gets the caller's limit anew.
        is_pursuing = state.improved_at > 0 and state.steps - state.improved_at < self._limit
        is_checking = state.converged_values is not None or is_pursuing
        if is_checking and not self._accepts_unverified and state.steps < PASS_LIMIT * self._criterion.count:
            return 0.0
        if self._is_verifying and not self._whole:
            return 0.0 if self._verifier.state.on_quantised else 1.0
        return max(1.0, self._search.closing_passes() + (not self._search.is_done) * self._state.is_lanczos)

    @property
    def _accepts_unverified(self) -> bool:
        """Whether the search is evidence enough to end on, should the limit come before the check is over."""
        parts = self._parts
        is_blind = parts.problem.start is None and parts.quantised is None and not self._state.is_lanczos
        has_missed = self._verifier.state.failures or self._state.improved_at
        return is_blind and self._criterion.tolerance <= _UNVERIFIED_TOLERANCE and not has_missed

    @property
    def _is_verifying(self) -> bool:
        return self._verifier.lanczos_run is not None and (self._state.is_suspended or self._search.is_done)

    def advance(self) -> None:
        self._whole = self._whole or self._parts.whole_space(self._state.steps)
        if self._whole:
            self._whole.advance()
            self._state.steps += 1
            return self._review_whole(self._whole)
        verifier = self._verifier
        # A pass may take many steps of a probe on the quantised copy, and must leave nothing behind if it is
        # interrupted.
        before = verifier.lanczos_run.copy() if verifier.lanczos_run and verifier.state.on_quantised else None
        jacobi = dataclasses.replace(self._parts.jacobi.state)
        low_precision, search = self._parts.low_precision, self._search
        try:
            if (
                low_precision
                and isinstance(search, Davidson)
                and not self._is_verifying
                and low_precision.is_due(search)
            ):
                # A round of a draft is not a step, since it leaves the search as it is.
                low_precision.advance(search)
                return self._review_draft(low_precision)
            self._work()
        except BaseException:
            self._parts.jacobi.state = jacobi
            if before:
                verifier.mount(before)
            raise
        self._state.steps += 1
        self._review()

    def _review_draft(self, low_precision: LowPrecisionSolves) -> None:
        """The next exact pass may be the last, so a probe on the quantised copy sets out beside the draft's pairs."""
        parts, verifier, draft = self._parts, self._verifier, low_precision.draft
        assert draft
        estimates = parts.informed(draft)
        estimates = dataclasses.replace(estimates, residuals=estimates.residuals + low_precision.state.error)
        verifier.collect(estimates)
        if parts.trusted_quantised(draft) and parts.configuration.fuses_verification and not verifier.state.failures:
            verifier.consider_fusing(draft, self._criterion, estimates, parts.preconditioners(draft))

    def _review_whole(self, whole: WholeSpace) -> None:
        if whole.is_complete:
            self._whole_answer = estimates, _ = whole.solve(self._parts.criterion)
            is_met = (estimates.residuals <= self._parts.criterion.thresholds(estimates.values, estimates.norm)).all()
            self.status = CONVERGED if is_met else STALLED

    def _work(self) -> None:
        verifier, search = self._verifier, self._search
        if self._is_verifying:
            assert verifier.lanczos_run
            verifier.step()
            while verifier.state.on_quantised and not verifier.lanczos_run.is_over:
                verifier.step()
            return
        jacobi = self._parts.jacobi
        if search.estimates and not self._parts.trusted_quantised(search):
            jacobi.consider(self._criterion, search.estimates, self._state.steps)
        if (
            verifier.lanczos_run
            and verifier.lanczos_run.scaling is None
            and any(w.bound.end == jacobi.state.end for w in verifier.lanczos_run.tests)
        ):
            # It began before the diagonal proved useful, and would be the slower by far.
            verifier.drop_run()
        if isinstance(search, BlockLanczos) and jacobi.state.end:
            self._search = search = self._parts.davidson(search.conclude(0).vectors)
            self._state.is_lanczos = False
            search.aim(self._criterion)
            verifier.drop_run()
        search.advance()

    def _review(self) -> None:
        search, verifier, state = self._search, self._verifier, self._state
        low_precision = self._parts.low_precision
        was_misled = low_precision and isinstance(search, Davidson) and low_precision.judge(search)
        if was_misled or not self._parts.trusted_quantised(search):
            verifier.distrust_quantised()
        if search.estimates is None:
            return
        estimates = self._parts.informed(search)
        lanczos_run = verifier.collect(estimates)
        if state.is_suspended:
            if lanczos_run:
                self._after_verification(lanczos_run, estimates)
            return
        if self._has_improved(estimates):
            state.converged_values, state.improved_at, verifier.state.failures = None, state.steps, 0
        if search.is_done:
            self._after_search(estimates)
        elif search.is_stalled:
            self._whole = self._parts.whole_space()
            self.status = None if self._whole else STALLED
        else:
            if self._best and isinstance(search, Davidson):
                self._best.offer(search)
            if self._parts.configuration.fuses_verification and not verifier.state.failures:
                verifier.consider_fusing(search, self._criterion, estimates, self._parts.preconditioners(search))

    def _has_improved(self, estimates: RitzEstimates) -> bool:
        """Whether some value is now better than the one that had converged in its place, by more than the tolerance."""
        earlier = self._state.converged_values
        return earlier is not None and bool(
            (np.abs(estimates.values - earlier) > allowances(self._criterion, estimates)).any()
        )

    def _after_search(self, estimates: RitzEstimates) -> None:
        search, verifier, state = self._search, self._verifier, self._state
        state.converged_values = state.converged_values or estimates.values.tolist()
        if self._best and isinstance(search, Davidson):
            self._best.offer(search)
        ends = verifier.open_ends(self._criterion, estimates)
        if not ends:
            self.status = CONVERGED
        elif verifier.lanczos_run is None and not self._try_perron(estimates) and not self._tighten(estimates, ends):
            self._begin_final(estimates)

    def _try_perron(self, estimates: RitzEstimates) -> bool:
        """Whether the positive start has settled the one pair, or is likely to after a few more passes."""
        positive, search, state = self._parts.positive, self._search, self._state
        if positive is None or not positive.is_kept or not isinstance(search, Davidson):
            return False
        bound = final_bound(self._criterion, estimates, 1)
        pair = search.ritz_vectors(1)[0], search.basis.spare(1)[0][0], float(estimates.values[0])
        share = next((share for share in _PERRON_SHARES if positive.proves(*pair, bound.cut, share)), 0)
        state.perron_tries += 1
        if share == 1:
            self._verifier.state.bounds.append(bound)
            self.status = CONVERGED
        elif not (share and state.perron_tries < _PERRON_TRIES and self._tighten(estimates, [], share)):
            positive.forget()
        return positive.is_kept

    def _begin_final(self, estimates: RitzEstimates) -> None:
        if isinstance(self._search, Davidson) and self._parts.problem.start is not None:
            # A good start ends the search before it can show whether the diagonal is needed.
            self._parts.jacobi.decide(self._criterion, estimates)
        self._verifier.begin_final(self._search, self._criterion, estimates, self._parts.preconditioners(self._search))
        self._state.is_suspended = True

    def _tighten(self, estimates: RitzEstimates, ends: list[int], at_least: float = 1.0) -> bool:
        """Ask the search for smaller residuals, if the check needs them and they can be had."""
        criterion = tightened(self._criterion, estimates, ends, at_least)
        if criterion is self._criterion:
            return False
        self._criterion, self._state.tolerance_factor = criterion, criterion.tolerance_factor
        self._search.aim(criterion)
        return True

    def _after_verification(self, lanczos_run: VerifyingLanczos, estimates: RitzEstimates) -> None:
        verifier, state = self._verifier, self._state
        ends = verifier.open_ends(self._criterion, estimates)
        if not lanczos_run.failed and not ends:
            self.status = CONVERGED
            return
        missed_vectors = lanczos_run.missed_vectors() if lanczos_run.failed else None
        # Residuals at the level of rounding may keep a bound that was shown from settling its end.
        is_fruitless = lanczos_run.failed or len(ends) >= verifier.state.open_ends
        lanczos_run.release()
        state.is_suspended = False
        self._search.resume(missed_vectors)
        if is_fruitless:
            verifier.state.quantised_failed |= verifier.state.on_quantised and verifier.state.failures > 0
            if verifier.state.failures:
                self._tighten(estimates, ends, 0.1)
            verifier.state.failures += 1
        if verifier.state.failures > _MOST_FAILURES:
            self.status = _UNSETTLED
        elif self._search.is_done:
            self._after_search(estimates)

    def current(self) -> Floats:
        return self._latest.ritz_vectors(1)[0]

    def conclude(self, passes_left: float) -> Pairs:
        self._verifier.drop_run()
        search = self._search
        if self._whole_answer:
            whole, answer = self._whole_answer
            return dataclasses.replace(answer, unwanted=self._verifier.unwanted(self._criterion, whole))
        if self.status is None and self._state.converged_values is not None and self._accepts_unverified:
            estimates = self._best.estimates if self._best and self._best.estimates else search.estimates
            assert estimates
            if (estimates.residuals <= self._parts.criterion.thresholds(estimates.values, estimates.norm)).all():
                self.status = _CUT_SHORT
        if self.status != CONVERGED and self._best and (pairs := self._best.pairs()):
            return pairs
        if search.estimates is None and self._draft:
            pairs = self._draft.conclude(0)
            return dataclasses.replace(pairs, residuals=np.full_like(pairs.residuals, np.nan))
        pairs = search.conclude(passes_left)
        if self.status == CONVERGED and search.estimates:
            return dataclasses.replace(pairs, unwanted=self._verifier.unwanted(self._criterion, search.estimates))
        return pairs

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {"run": dataclasses.asdict(self._state), "tolerance": self._criterion.tolerance}
        snapshot |= {"jacobi": dataclasses.asdict(self._parts.jacobi.state)}
        snapshot |= prefixed("positive", self._parts.positive.snapshot()) if self._parts.positive else {}
        snapshot |= prefixed("low_precision", self._parts.low_precision.snapshot()) if self._parts.low_precision else {}
        snapshot |= prefixed("whole", self._whole.snapshot()) if self._whole else {}
        snapshot |= prefixed("best", self._best.snapshot()) if self._best else {}
        return snapshot | prefixed("search", self._search.snapshot()) | prefixed("verifier", self._verifier.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        if "run" not in snapshot:
            assert isinstance(self._search, Davidson)
            self._search.restore_format_1(snapshot)
            self._state.steps = self._search.state.steps
            return self._review()
        self._state = state = RunState(**snapshot["run"])
        self._parts.jacobi.state = JacobiState(**snapshot["jacobi"])
        if not state.is_lanczos and isinstance(self._search, BlockLanczos):
            self._search = self._parts.davidson()
        if self._parts.positive:
            self._parts.positive.restore(nested("positive", snapshot), state.steps)
        search, verifier = self._search, self._verifier
        is_same_criterion = math.isclose(snapshot["tolerance"], self._criterion.tolerance)
        if is_same_criterion:
            self._criterion = dataclasses.replace(self._criterion, tolerance_factor=state.tolerance_factor)
        search.aim(self._criterion)
        search.restore(nested("search", snapshot))
        if state.is_suspended:
            search.release()
        verifier.restore(nested("verifier", snapshot), search)
        if self._parts.low_precision and isinstance(search, Davidson):
            self._parts.low_precision.restore(nested("low_precision", snapshot), search, keeps_draft=is_same_criterion)
        if self._best:
            self._best.restore(nested("best", snapshot))
        if not is_same_criterion:
            # The bounds are bounds about the matrix, and stay.
            state.tolerance_factor, state.converged_values, state.improved_at, verifier.state.failures = 1.0, None, 0, 0
            if state.is_suspended:
                verifier.drop_run()
                search.resume(None)
                state.is_suspended = False
        if (saved := nested("whole", snapshot)) and (whole := self._parts.whole_space()):
            whole.restore(saved)
            self._whole = whole
            self._review_whole(whole)
        elif search.estimates and (state.is_suspended or search.is_done) and verifier.lanczos_run is None:
            estimates = self._parts.informed(search)
            if not verifier.open_ends(self._criterion, estimates):
                self.status = CONVERGED
            elif not state.is_suspended:
                self._after_search(estimates)
