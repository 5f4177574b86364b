"""Verification: deciding whether the pairs that a search has found are the wanted ones, and what to do until then.

Small residuals show only that they are eigenpairs. Each open end of the spectrum also needs a bound on the other
eigenvalues. To get one, the verifier may ask the search for smaller residuals, suspend it, or hand it missed vectors.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import CONVERGED, Snapshot, Status, Unwanted, nested, prefixed
from ..criterion import Criterion, RitzEstimates
from ..search import Search, informed_estimates
from .aims import tightened
from .bounds import allowances, final_bound
from .lanczos import VerifyingLanczos
from .perron import PositiveStart
from .prover import Prover

# Final runs in a row that may fail and lead to nothing better. Each asks for smaller residuals than the last.
_MOST_FAILURES = 12
# A proof from the positive start is worth waiting for while it needs residuals no smaller than these shares.
_PERRON_SHARES, _PERRON_TRIES = (1, 0.3, 0.1, 0.01, 0.001), 5
_UNSETTLED = Status("stalled", "rounding errors leave it open whether a better eigenvalue exists; raise -k")


@dataclass
class VerifierState:
    # On the caller's tolerance, where a bound needs smaller residuals.
    tolerance_factor: float = 1.0
    is_suspended: bool = False
    perron_tries: int = 0
    # The values when the pairs last met the caller's tolerance. All work since then belongs to the verification.
    converged_values: list[float] | None = None
    # The step at which the verification last uncovered a better value, or 0.
    improved_at: int = 0


class Verifier:
    """`criterion` is what the search must meet at present. With `fuses`, a run may share the search's passes."""

    def __init__(
        self, criterion: Criterion, prover: Prover, positive: PositiveStart | None, fuses: bool, has_start: bool
    ) -> None:
        self.criterion, self._prover, self._positive = criterion, prover, positive
        self._fuses, self._has_start = fuses, has_start
        self._state = VerifierState()
        self.undone_on_error = prover.undone_on_error

    def is_due(self, search: Search) -> bool:
        """Whether the next step is the verifier's own."""
        return self._prover.lanczos_run is not None and (self._state.is_suspended or search.is_done)

    @property
    def step_passes(self) -> float:
        """Exact passes in such a step."""
        return 0.0 if self._prover.state.on_quantised else 1.0

    @property
    def has_converged_pairs(self) -> bool:
        return self._state.converged_values is not None

    @property
    def has_missed(self) -> bool:
        """Whether there has been a sign that the search passed over a value."""
        return bool(self._prover.state.failures or self._state.improved_at)

    def has_improved_since(self, step: float) -> bool:
        return self._state.improved_at > max(step, 0)

    def advance(self) -> None:
        self._prover.advance()

    def review(self, search: Search, steps: int) -> Status | None:
        """Take in a step, whoever took it, and prepare the next. Returns a status once there is nothing left to do."""
        prover, state = self._prover, self._state
        if search.judge_low_precision() or not search.trusts_quantised:
            prover.distrust_quantised()
        if search.estimates is None:
            return None
        estimates = informed_estimates(search)
        finished = prover.collect(estimates)
        if state.is_suspended:
            return self._after_final_run(search, estimates, finished) if finished else None
        if self._has_improved(estimates):
            state.converged_values, state.improved_at = None, steps
            prover.forget_failures()
        if search.is_done:
            return self._after_search(search, estimates)
        if not search.is_stalled:
            self._consider_fusing(search, estimates)
        return None

    def review_low_precision(self, inner: Search, error: float) -> None:
        """The next exact pass may be the last, so a run on the quantised copy sets out beside the inner pairs."""
        estimates = informed_estimates(inner)
        estimates = dataclasses.replace(estimates, residuals=estimates.residuals + error)
        self._prover.collect(estimates)
        if inner.trusts_quantised:
            self._consider_fusing(inner, estimates)

    def preconditioning_begins(self, end: int) -> None:
        self._prover.drop_unscaled_run(end)

    def drop_run(self) -> None:
        self._prover.drop_run()

    def unwanted(self, estimates: RitzEstimates) -> Unwanted:
        return self._prover.unwanted(self.criterion, estimates)

    def _consider_fusing(self, search: Search, estimates: RitzEstimates) -> None:
        if self._fuses and not self._prover.state.failures:
            self._prover.consider_fusing(search, self.criterion, estimates)

    def _has_improved(self, estimates: RitzEstimates) -> bool:
        """Whether some value is now better than the one that had converged at its rank, by more than the tolerance."""
        if (earlier := self._state.converged_values) is None:
            return False
        return bool((np.abs(estimates.values - earlier) > allowances(self.criterion, estimates)).any())

    def _after_search(self, search: Search, estimates: RitzEstimates) -> Status | None:
        """The pairs meet the criterion. Try the ways of settling them, from the cheapest on."""
        prover, state = self._prover, self._state
        state.converged_values = state.converged_values or estimates.values.tolist()
        if not (ends := prover.open_ends(self.criterion, estimates)):
            return CONVERGED
        if prover.lanczos_run:
            return None
        share = self._perron_share(search, estimates)
        if share == 1:
            prover.add(final_bound(self.criterion, estimates, 1))
            return CONVERGED
        if share and state.perron_tries < _PERRON_TRIES and self._tighten(search, estimates, [], share):
            return None
        if self._positive:
            self._positive.forget()
        if self._tighten(search, estimates, ends):
            return None
        if self._has_start and search.follows_each_pair:
            # A good start ends the search before it can show whether a preconditioner is needed.
            prover.preconditioner.decide(self.criterion, estimates)
        prover.begin_final(search, self.criterion, estimates)
        state.is_suspended = True
        return None

    def _perron_share(self, search: Search, estimates: RitzEstimates) -> float:
        """The share of the present residual at which the positive start would settle the one pair, or 0."""
        positive = self._positive
        if positive is None or not positive.is_kept or (residual := search.leading_residual()) is None:
            return 0
        self._state.perron_tries += 1
        vector, value = search.ritz_vectors(1)[0], float(estimates.values[0])
        cut = final_bound(self.criterion, estimates, 1).cut
        return next((share for share in _PERRON_SHARES if positive.proves(vector, residual, value, cut, share)), 0)

    def _tighten(self, search: Search, estimates: RitzEstimates, ends: list[int], at_least: float = 1.0) -> bool:
        """Ask the search for smaller residuals, if the bounds need them and they can be had."""
        criterion = tightened(self.criterion, estimates, ends, at_least)
        if criterion is self.criterion:
            return False
        self.criterion, self._state.tolerance_factor = criterion, criterion.tolerance_factor
        search.aim(criterion)
        return True

    def _after_final_run(self, search: Search, estimates: RitzEstimates, run: VerifyingLanczos) -> Status | None:
        prover = self._prover
        ends = prover.open_ends(self.criterion, estimates)
        if not run.failed and not ends:
            return CONVERGED
        missed_vectors = run.missed_vectors() if run.failed else None
        run.release()
        self._resume(search, missed_vectors)
        if prover.note_final(run, len(ends)):
            self._tighten(search, estimates, ends, 0.1)
        if prover.state.failures > _MOST_FAILURES:
            return _UNSETTLED
        return self._after_search(search, estimates) if search.is_done else None

    def _resume(self, search: Search, missed_vectors: Floats | None) -> None:
        self._state.is_suspended = False
        search.resume(missed_vectors)

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {"state": dataclasses.asdict(self._state), "tolerance": self.criterion.tolerance}
        snapshot |= prefixed("positive", self._positive.snapshot()) if self._positive else {}
        return snapshot | prefixed("prover", self._prover.snapshot())

    def saved_criterion(self, snapshot: Snapshot) -> Criterion:
        """What to aim the search at before it is restored."""
        if not math.isclose(snapshot["tolerance"], self.criterion.tolerance):
            return self.criterion
        return dataclasses.replace(self.criterion, tolerance_factor=snapshot["state"]["tolerance_factor"])

    def restore(self, snapshot: Snapshot, search: Search, steps: int) -> None:
        """`search` has been restored already."""
        self.criterion, self._state = self.saved_criterion(snapshot), VerifierState(**snapshot["state"])
        if self._positive:
            self._positive.restore(nested("positive", snapshot), steps)
        if self._state.is_suspended:
            search.release()
        self._prover.restore(nested("prover", snapshot), search)
        if not math.isclose(snapshot["tolerance"], self.criterion.tolerance):
            # The bounds are facts about the matrix, and stay. What served the old tolerance goes.
            if self._state.is_suspended:
                self._prover.drop_run()
                self._resume(search, None)
            search.drop_low_precision()
            self._prover.forget_failures()
            self._state = VerifierState(perron_tries=self._state.perron_tries)

    def reconsider(self, search: Search) -> Status | None:
        """After `restore`: the saved run may have ended, and a new tolerance may have been met already."""
        is_suspended = self._state.is_suspended
        if search.estimates is None or self._prover.lanczos_run or not (is_suspended or search.is_done):
            return None
        estimates = informed_estimates(search)
        if not self._prover.open_ends(self.criterion, estimates):
            return CONVERGED
        return None if is_suspended else self._after_search(search, estimates)
