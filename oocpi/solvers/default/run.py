"""A run of the default solver: a search for pairs, and the check that nothing better hides from it."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import CONVERGED, STALLED, Estimate, Pairs, Snapshot, Verdict, nested, prefixed
from ..davidson.drafts import Drafts
from ..davidson.jacobi import JacobiState
from ..davidson.search import Davidson
from ..goal import Standing
from ..hidden.aims import tightened
from ..hidden.bounds import allowances, final_bound
from ..hidden.probe import Probe
from ..lanczos.search import BlockLanczos
from .best import BestPairs
from .parts import Parts
from .whole_space import WholeSpace

# Passes that are allowed for each pair, unless the caller sets a limit.
PASS_LIMIT = 20_000
# Pairs that converge this far from random vectors are themselves evidence: an eigenvalue that beats one by Δ stays
# hidden with a chance of about its residual over Δ.
_TELLING_TOLERANCE = 1e-6
# Probes in a row that may fail and lead to nothing better. Each asks for smaller residuals than the last.
_MOST_FAILURES = 12
# A proof from the positive start is worth waiting for while it needs residuals no smaller than these shares.
_PERRON_SHARES, _PERRON_TRIES = (1, 0.3, 0.1, 0.01, 0.001), 5
_UNSETTLED = Verdict("stalled", "rounding errors leave it open whether a better eigenvalue exists; raise -k")
_CUT_SHORT = Verdict("converged", "the limit ended the check for hidden eigenvalues early")


@dataclass
class RunState:
    steps: int = 0
    is_narrow: bool = False
    tightness: float = 1.0
    is_parked: bool = False
    perron_tries: int = 0
    # The values when the pairs last met the caller's tolerance. All work since then belongs to the check.
    converged_values: list[float] | None = None
    # The step at which the check last uncovered a better value, or 0.
    improved_at: int = 0


class CheckedRun:
    why_stagnant = ""

    def __init__(self, parts: Parts, limit: float | None) -> None:
        self._limit = limit or 0
        self._parts, self._check, self._goal = parts, parts.check, parts.goal
        self._state = RunState(is_narrow=parts.starts_narrow)
        self._search: Davidson | BlockLanczos = parts.lanczos() if parts.starts_narrow else parts.davidson()
        self._best = BestPairs() if parts.choices.keeps_best else None
        self._whole: WholeSpace | None = None
        self._whole_answer: tuple[Standing, Pairs] | None = None
        self.verdict: Verdict | None = None

    @property
    def steps(self) -> int:
        return self._state.steps

    @property
    def estimate(self) -> Estimate:
        standing = self._whole_answer[0] if self._whole_answer else self._latest.standing
        if standing is None:
            return Estimate(np.nan, np.nan, False, 0, self._goal.count)
        done = int((standing.residuals <= self._parts.goal.thresholds(standing.values, standing.norm)).sum())
        is_exact = self._search.is_exact and (self._whole_answer is not None or self._draft is None)
        return Estimate(float(standing.values[0]), float(standing.relative.max()), is_exact, done, self._goal.count)

    @property
    def _draft(self) -> Davidson | None:
        return self._parts.drafts.draft if self._parts.drafts else None

    @property
    def _latest(self) -> Davidson | BlockLanczos:
        return self._draft or self._search

    def cost(self) -> float:
        state = self._state
        # The search for a value that the check has uncovered gets the caller's limit anew.
        is_pursuing = state.improved_at > 0 and state.steps - state.improved_at < self._limit
        is_checking = state.converged_values is not None or is_pursuing
        if is_checking and not self._is_telling and state.steps < PASS_LIMIT * self._goal.count:
            return 0.0
        if self._is_probing and not self._whole:
            return 0.0 if self._check.state.on_sketch else 1.0
        return max(1.0, self._search.closing_passes() + (not self._search.is_done) * self._state.is_narrow)

    @property
    def _is_telling(self) -> bool:
        """Whether the search is evidence enough to end on, should the limit come before the check is over."""
        parts = self._parts
        is_blind = parts.problem.start is None and parts.sketch is None and not self._state.is_narrow
        has_missed = self._check.state.failures or self._state.improved_at
        return is_blind and self._goal.tolerance <= _TELLING_TOLERANCE and not has_missed

    @property
    def _is_probing(self) -> bool:
        return self._check.probe is not None and (self._state.is_parked or self._search.is_done)

    def advance(self) -> None:
        self._whole = self._whole or self._parts.whole_space(self._state.steps)
        if self._whole:
            self._whole.advance()
            self._state.steps += 1
            return self._review_whole(self._whole)
        check = self._check
        # A pass may take many steps of a probe on the sketch, and must leave nothing behind if it is interrupted.
        before = check.probe.copy() if check.probe and check.state.on_sketch else None
        jacobi = dataclasses.replace(self._parts.jacobi.state)
        drafts, search = self._parts.drafts, self._search
        try:
            if drafts and isinstance(search, Davidson) and not self._is_probing and drafts.is_due(search):
                # A round of a draft is not a step, since it leaves the search as it is.
                drafts.advance(search)
                return self._review_draft(drafts)
            self._work()
        except BaseException:
            self._parts.jacobi.state = jacobi
            if before:
                check.mount(before)
            raise
        self._state.steps += 1
        self._review()

    def _review_draft(self, drafts: Drafts) -> None:
        """The next exact pass may be the last, so a probe on the sketch sets out beside the draft's pairs."""
        parts, check, draft = self._parts, self._check, drafts.draft
        assert draft
        standing = parts.informed(draft)
        standing = dataclasses.replace(standing, residuals=standing.residuals + drafts.state.error)
        check.collect(standing)
        if parts.trusted_sketch(draft) and parts.choices.probe_rides and not check.state.failures:
            check.consider_riding(draft, self._goal, standing, parts.aids(draft))

    def _review_whole(self, whole: WholeSpace) -> None:
        if whole.is_complete:
            self._whole_answer = standing, _ = whole.solve(self._parts.goal)
            is_met = (standing.residuals <= self._parts.goal.thresholds(standing.values, standing.norm)).all()
            self.verdict = CONVERGED if is_met else STALLED

    def _work(self) -> None:
        check, search = self._check, self._search
        if self._is_probing:
            assert check.probe
            check.step()
            while check.state.on_sketch and not check.probe.is_over:
                check.step()
            return
        jacobi = self._parts.jacobi
        if search.standing and not self._parts.trusted_sketch(search):
            jacobi.consider(self._goal, search.standing, self._state.steps)
        if (
            check.probe
            and check.probe.scaling is None
            and any(w.bound.end == jacobi.state.end for w in check.probe.watches)
        ):
            # It began before the diagonal proved useful, and would be the slower by far.
            check.drop_probe()
        if isinstance(search, BlockLanczos) and jacobi.state.end:
            self._search = search = self._parts.davidson(search.conclude(0).vectors)
            self._state.is_narrow = False
            search.aim(self._goal)
            check.drop_probe()
        search.advance()

    def _review(self) -> None:
        search, check, state = self._search, self._check, self._state
        drafts = self._parts.drafts
        was_misled = drafts and isinstance(search, Davidson) and drafts.judge(search)
        if was_misled or not self._parts.trusted_sketch(search):
            check.distrust_sketch()
        if search.standing is None:
            return
        standing = self._parts.informed(search)
        probe = check.collect(standing)
        if state.is_parked:
            if probe:
                self._after_probe(probe, standing)
            return
        if self._has_improved(standing):
            state.converged_values, state.improved_at, check.state.failures = None, state.steps, 0
        if search.is_done:
            self._after_search(standing)
        elif search.is_stalled:
            self._whole = self._parts.whole_space()
            self.verdict = None if self._whole else STALLED
        else:
            if self._best and isinstance(search, Davidson):
                self._best.offer(search)
            if self._parts.choices.probe_rides and not check.state.failures:
                check.consider_riding(search, self._goal, standing, self._parts.aids(search))

    def _has_improved(self, standing: Standing) -> bool:
        """Whether some value is now better than the one that had converged in its place, by more than the tolerance."""
        earlier = self._state.converged_values
        return earlier is not None and bool(
            (np.abs(standing.values - earlier) > allowances(self._goal, standing)).any()
        )

    def _after_search(self, standing: Standing) -> None:
        search, check, state = self._search, self._check, self._state
        state.converged_values = state.converged_values or standing.values.tolist()
        if self._best and isinstance(search, Davidson):
            self._best.offer(search)
        ends = check.open_ends(self._goal, standing)
        if not ends:
            self.verdict = CONVERGED
        elif check.probe is None and not self._try_perron(standing) and not self._tighten(standing, ends):
            self._begin_final(standing)

    def _try_perron(self, standing: Standing) -> bool:
        """Whether the positive start has settled the one pair, or is likely to after a few more passes."""
        positive, search, state = self._parts.positive, self._search, self._state
        if positive is None or not positive.is_kept or not isinstance(search, Davidson):
            return False
        bound = final_bound(self._goal, standing, 1)
        pair = search.ritz_vectors(1)[0], search.basis.spare(1)[0][0], float(standing.values[0])
        share = next((share for share in _PERRON_SHARES if positive.proves(*pair, bound.cut, share)), 0)
        state.perron_tries += 1
        if share == 1:
            self._check.state.bounds.append(bound)
            self.verdict = CONVERGED
        elif not (share and state.perron_tries < _PERRON_TRIES and self._tighten(standing, [], share)):
            positive.forget()
        return positive.is_kept

    def _begin_final(self, standing: Standing) -> None:
        if isinstance(self._search, Davidson) and self._parts.problem.start is not None:
            # A good start ends the search before it can show whether the diagonal is needed.
            self._parts.jacobi.decide(self._goal, standing)
        self._check.begin_final(self._search, self._goal, standing, self._parts.aids(self._search))
        self._state.is_parked = True

    def _tighten(self, standing: Standing, ends: list[int], at_least: float = 1.0) -> bool:
        """Ask the search for smaller residuals, if the check needs them and they can be had."""
        goal = tightened(self._goal, standing, ends, at_least)
        if goal is self._goal:
            return False
        self._goal, self._state.tightness = goal, goal.tightness
        self._search.aim(goal)
        return True

    def _after_probe(self, probe: Probe, standing: Standing) -> None:
        check, state = self._check, self._state
        ends = check.open_ends(self._goal, standing)
        if not probe.failed and not ends:
            self.verdict = CONVERGED
            return
        witnesses = probe.witnesses() if probe.failed else None
        # Residuals at the level of rounding may keep a bound that was shown from settling its end.
        is_fruitless = probe.failed or len(ends) >= check.state.open_ends
        probe.release()
        state.is_parked = False
        self._search.resume(witnesses)
        if is_fruitless:
            check.state.sketch_failed |= check.state.on_sketch and check.state.failures > 0
            if check.state.failures:
                self._tighten(standing, ends, 0.1)
            check.state.failures += 1
        if check.state.failures > _MOST_FAILURES:
            self.verdict = _UNSETTLED
        elif self._search.is_done:
            self._after_search(standing)

    def current(self) -> Floats:
        return self._latest.ritz_vectors(1)[0]

    def conclude(self, passes_left: float) -> Pairs:
        self._check.drop_probe()
        search = self._search
        if self._whole_answer:
            whole, answer = self._whole_answer
            return dataclasses.replace(answer, unwanted=self._check.unwanted(self._goal, whole))
        if self.verdict is None and self._state.converged_values is not None and self._is_telling:
            standing = self._best.standing if self._best and self._best.standing else search.standing
            assert standing
            if (standing.residuals <= self._parts.goal.thresholds(standing.values, standing.norm)).all():
                self.verdict = _CUT_SHORT
        if self.verdict != CONVERGED and self._best and (pairs := self._best.pairs()):
            return pairs
        if search.standing is None and self._draft:
            pairs = self._draft.conclude(0)
            return dataclasses.replace(pairs, residuals=np.full_like(pairs.residuals, np.nan))
        pairs = search.conclude(passes_left)
        if self.verdict == CONVERGED and search.standing:
            return dataclasses.replace(pairs, unwanted=self._check.unwanted(self._goal, search.standing))
        return pairs

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {"run": dataclasses.asdict(self._state), "tolerance": self._goal.tolerance}
        snapshot |= {"jacobi": dataclasses.asdict(self._parts.jacobi.state)}
        snapshot |= prefixed("positive", self._parts.positive.snapshot()) if self._parts.positive else {}
        snapshot |= prefixed("drafts", self._parts.drafts.snapshot()) if self._parts.drafts else {}
        snapshot |= prefixed("whole", self._whole.snapshot()) if self._whole else {}
        snapshot |= prefixed("best", self._best.snapshot()) if self._best else {}
        return snapshot | prefixed("search", self._search.snapshot()) | prefixed("check", self._check.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        if "run" not in snapshot:
            assert isinstance(self._search, Davidson)
            self._search.restore_format_1(snapshot)
            self._state.steps = self._search.state.steps
            return self._review()
        self._state = state = RunState(**snapshot["run"])
        self._parts.jacobi.state = JacobiState(**snapshot["jacobi"])
        if not state.is_narrow and isinstance(self._search, BlockLanczos):
            self._search = self._parts.davidson()
        if self._parts.positive:
            self._parts.positive.restore(nested("positive", snapshot), state.steps)
        search, check = self._search, self._check
        is_same_goal = math.isclose(snapshot["tolerance"], self._goal.tolerance)
        if is_same_goal:
            self._goal = dataclasses.replace(self._goal, tightness=state.tightness)
        search.aim(self._goal)
        search.restore(nested("search", snapshot))
        if state.is_parked:
            search.release()
        check.restore(nested("check", snapshot), search)
        if self._parts.drafts and isinstance(search, Davidson):
            self._parts.drafts.restore(nested("drafts", snapshot), search, keeps_draft=is_same_goal)
        if self._best:
            self._best.restore(nested("best", snapshot))
        if not is_same_goal:
            # The bounds are facts about the matrix, and stay.
            state.tightness, state.converged_values, state.improved_at, check.state.failures = 1.0, None, 0, 0
            if state.is_parked:
                check.drop_probe()
                search.resume(None)
                state.is_parked = False
        if (saved := nested("whole", snapshot)) and (whole := self._parts.whole_space()):
            whole.restore(saved)
            self._whole = whole
            self._review_whole(whole)
        elif search.standing and (state.is_parked or search.is_done) and check.probe is None:
            standing = self._parts.informed(search)
            if not check.open_ends(self._goal, standing):
                self.verdict = CONVERGED
            elif not state.is_parked:
                self._after_search(standing)
