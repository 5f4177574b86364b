"""A run of the default solver. Each step is one of four phases, which `advance` names:

- expand: a pass of the search, by Davidson or Lanczos;
- solve in low precision: a round of the search on the quantised copy's levels, ahead of its next pass;
- verify: a pass of the verifier's own, to show that no better eigenvalue has been missed;
- project: a pass towards a basis of the whole space, the last resort for a small matrix.
"""

import dataclasses

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import CONVERGED, STALLED, Estimate, Pairs, Snapshot, Status, nested, prefixed
from ..davidson.jacobi import JacobiState
from ..search import Search
from .best import BestPairs
from .parts import Parts
from .whole_space import WholeSpace

# Passes that are allowed for each pair, unless the caller sets a limit.
PASS_LIMIT = 20_000
# Pairs that converge this far from random vectors are themselves evidence: an eigenvalue that beats one by Δ is
# missed with a chance of about its residual over Δ.
_UNVERIFIED_TOLERANCE = 1e-6
_CUT_SHORT = Status("converged", "the limit ended the verification early")


class DefaultRun:
    why_stagnant = ""

    def __init__(self, parts: Parts, limit: float | None) -> None:
        self._parts, self._limit = parts, limit or 0
        self._criterion, self._verifier, self._jacobi = parts.criterion, parts.verifier, parts.jacobi
        self._search = parts.search()
        self._best = BestPairs() if parts.configuration.keeps_best else None
        self._whole: WholeSpace | None = None
        self.steps = 0
        self.status: Status | None = None

    def advance(self) -> None:
        self._whole = self._whole or self._parts.whole_space(self.steps)
        if self._whole:
            return self._project(self._whole)
        with self._verifier.undone_on_error(), self._jacobi.undone_on_error():
            if self._verifier.is_due(self._search):
                self._verifier.advance()
            elif self._solve_in_low_precision():
                # That is not counted as a step, since it leaves the search as it is.
                return
            else:
                self._precondition()
                self._search.advance()
        self.steps += 1
        self._review()

    def _project(self, whole: WholeSpace) -> None:
        whole.advance()
        self.steps, self.status = self.steps + 1, whole.status

    def _solve_in_low_precision(self) -> bool:
        """False if no round was due."""
        if (error := self._search.advance_low_precision()) is None:
            return False
        self._verifier.review_low_precision(self._latest, error)
        return True

    def _precondition(self) -> None:
        """Take up the diagonal once it proves useful. A search that cannot use it hands its pairs to one that can."""
        search, verifier = self._search, self._verifier
        # A search on the quantised copy leaves that judgement to its model.
        if search.estimates and not (self._parts.quantised and search.trusts_quantised):
            self._jacobi.consider(verifier.criterion, search.estimates, self.steps)
        if not (end := self._jacobi.state.end):
            return
        verifier.preconditioning_begins(end)
        if not search.follows_each_pair:
            self._search = self._parts.davidson(search.conclude(0).vectors)
            self._search.aim(verifier.criterion)
            verifier.drop_run()

    def _review(self) -> None:
        search = self._search
        is_stalled = search.is_stalled
        if self._best and not is_stalled:
            self._best.offer(search)
        self.status = self._verifier.review(search, self.steps)
        if is_stalled:
            self._whole = self._parts.whole_space()
            self.status = None if self._whole else STALLED

    @property
    def _latest(self) -> Search:
        return self._search.low_precision or self._search

    @property
    def estimate(self) -> Estimate:
        final, count = self._whole.estimates if self._whole else None, self._criterion.count
        if (estimates := final or self._latest.estimates) is None:
            return Estimate(np.nan, np.nan, False, 0, count)
        is_exact = self._search.is_exact and (final is not None or self._latest is self._search)
        done = int(self._criterion.are_met(estimates).sum())
        return Estimate(float(estimates.values[0]), float(estimates.relative.max()), is_exact, done, count)

    def current(self) -> Floats:
        return self._latest.ritz_vectors(1)[0]

    def cost(self) -> float:
        """Passes that must be left for the next step. The verification needs none: it may go past the limit."""
        search, verifier = self._search, self._verifier
        # The search for a value that the verification has uncovered gets the caller's limit anew.
        is_verifying = verifier.has_converged_pairs or verifier.has_improved_since(self.steps - self._limit)
        if is_verifying and not self._accepts_unverified and self.steps < PASS_LIMIT * self._criterion.count:
            return 0.0
        if verifier.is_due(search) and not self._whole:
            return verifier.step_passes
        return max(1.0, search.closing_passes() + (not search.is_done))

    @property
    def _accepts_unverified(self) -> bool:
        """Whether the search is evidence enough to end on, should the limit come before the verification is over."""
        is_random = self._parts.problem.start is None and self._parts.quantised is None
        is_evidence = is_random and self._search.follows_each_pair and not self._verifier.has_missed
        return is_evidence and self._criterion.tolerance <= _UNVERIFIED_TOLERANCE

    def conclude(self, passes_left: float) -> Pairs:
        search, verifier, best, whole = self._search, self._verifier, self._best, self._whole
        verifier.drop_run()
        if whole and whole.estimates:
            pairs = whole.estimates.pairs(whole.vectors)
            return dataclasses.replace(pairs, unwanted=verifier.unwanted(whole.estimates))
        if self.status is None and verifier.has_converged_pairs and self._accepts_unverified:
            estimates = best.estimates if best and best.estimates else search.estimates
            if estimates and self._criterion.are_met(estimates).all():
                self.status = _CUT_SHORT
        if self.status != CONVERGED and best and (kept := best.pairs()):
            return kept
        if search.estimates is None and search.low_precision:
            pairs = search.low_precision.conclude(0)
            return dataclasses.replace(pairs, residuals=np.full_like(pairs.residuals, np.nan))
        pairs = search.conclude(passes_left)
        if self.status == CONVERGED and search.estimates:
            return dataclasses.replace(pairs, unwanted=verifier.unwanted(search.estimates))
        return pairs

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {
            "run": {"steps": self.steps, "search": self._search.name},
            "jacobi": dataclasses.asdict(self._jacobi.state),
        }
        snapshot |= prefixed("whole", self._whole.snapshot()) if self._whole else {}
        snapshot |= prefixed("best", self._best.snapshot()) if self._best else {}
        return snapshot | prefixed("search", self._search.snapshot()) | prefixed("verifier", self._verifier.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        self.steps, verifier = snapshot["run"]["steps"], self._verifier
        if snapshot["run"]["search"] != self._search.name:
            self._search = self._parts.davidson()
        search = self._search
        if not (verification := nested("verifier", snapshot)):
            # Format 1 kept only the basis.
            search.restore(nested("search", snapshot))
            return self._review()
        self._jacobi.state = JacobiState(**snapshot["jacobi"])
        search.aim(verifier.saved_criterion(verification))
        search.restore(nested("search", snapshot))
        verifier.restore(verification, search, self.steps)
        if self._best:
            self._best.restore(nested("best", snapshot))
        if (saved := nested("whole", snapshot)) and (whole := self._parts.whole_space()):
            whole.restore(saved)
            self._whole, self.status = whole, whole.status
            return
        if self._best and search.is_done:
            self._best.offer(search)
        self.status = verifier.reconsider(search)
