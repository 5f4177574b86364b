"""Drafts: a search runs on the quantised copy's finer levels, and only its answer is multiplied by the exact matrix.

A draft is a second Davidson search, with a basis of its own. Its first vectors need products as fine as the tolerance.
Each later direction is a smaller correction, whose error matters that much less, and so takes fewer levels. The real
search gets nothing from a draft but directions, so a poor level costs only time.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import Snapshot, nested, prefixed
from ...operators.protocols import Refinable, rounding_floor
from ..criterion import RitzEstimates
from .basis import Basis
from .quantised import FAILURES, QuantisedDirections, QuantisedModel, put_new_parts
from .search import Davidson

# The share of the tolerance that a draft's residual may take, and the error of each of its products. They add up like
# a random walk, and a miss costs an exact pass.
_SHARE = 0.25
# The finest level is tried for the whole way while its error is below this share of the tolerance.
_MOST_SHARE = 0.9
# Rounds of a draft, at most. They usually gain two digits each.
_MOST_ROUNDS = 16
# The levels have failed if the true residual is this many times what they promised, or the excess has not halved.
_BROKEN, _LEAST_GAIN = 30, 0.5
# They are borne out if the first true residual is below this share of the quantised copy's noise.
_FINE = 0.03


def draft_basis(width: int) -> int:
    """Room for the usual four rounds."""
    return 5 * width + 2


@dataclass
class LowPrecisionState:
    """Errors and residuals are absolute."""

    failures: int = 0
    # Whether the first draft came nearer the exact matrix than the quantised copy alone could have, and none has been
    # wrong.
    is_validated: bool = False
    # The likely error in the products of the draft's pairs, and the residual below which the draft does not try to go.
    error: float = 0.0
    absolute_tolerance: float = 0.0
    # What the last draft promised of the true residual, until that is known, and the search's excess before it.
    promised: float = 0.0
    ratio_before: float = 0.0


class _NoDirections:
    """A draft ends where its quantised copy fails."""

    def extend(self, search: Davidson) -> None:
        pass


class LowPrecisionSolves:
    """The `Directions` of a search whose quantised copy has `levels`. `plain` serve while there is no `draft`."""

    def __init__(self, quantised: Refinable, levels: int, plain: QuantisedDirections) -> None:
        self._quantised, self._levels, self._plain = quantised, levels, plain
        self.state = LowPrecisionState()
        self.draft: Davidson | None = None
        # The levels for the draft's next product, and the state that follows from it.
        self._chosen = 0, self.state

    def is_due(self, search: Davidson) -> bool:
        """Whether a round of a draft should come before the search's next pass."""
        if draft := self.draft:
            is_over = draft.residual_ratio <= 1 or draft.state.steps >= _MOST_ROUNDS or draft.state.empty_steps
            return draft.is_extending and not is_over and draft.state.quantised.failures < FAILURES
        has_failed = max(self.state.failures, search.state.quantised.failures) >= FAILURES or search.state.empty_steps
        # A given start may be better than anything that a draft can give.
        return search.is_extending and not has_failed and not (search.ritz is None and self._plain.has_start)

    def advance(self, search: Davidson) -> None:
        """One round. If it is interrupted, it leaves nothing behind."""
        draft, before = self.draft, self.state
        if draft is None:
            self.state = LowPrecisionState(before.failures, before.is_validated)
            draft = self._new_draft(search)
            draft.state.quantised.failures = search.state.quantised.failures
            draft.state.quantised.others = search.state.quantised.others
            if search.ritz:
                draft.start_from(search)
        try:
            draft.advance()
        except BaseException:
            self.state = before
            raise
        self.draft = draft

    def _new_draft(self, search: Davidson) -> Davidson:
        def foresee(model: RitzEstimates, size: float) -> None:
            tolerance = float(search.criterion.thresholds(model.values, model.norm).min())
            self._chosen = _, state = self._choose(model, size, tolerance, is_first=not draft.state.steps)
            draft.criterion = dataclasses.replace(draft.criterion, absolute_tolerance=state.absolute_tolerance)

        def multiply(x: Floats, out: Floats) -> None:
            levels, state = self._chosen
            # Where the basis already knows the matrix, from finer products, a coarser one must not contradict it.
            QuantisedModel(self._quantised.refined(levels), basis).product(x, out)
            self.state = state

        basis = Basis(draft_basis(search.width), search.basis.vectors.shape[1], search.basis.algebra)
        criterion = dataclasses.replace(
            search.criterion,
            tolerance_factor=_SHARE * search.criterion.tolerance_factor,
            absolute_tolerance=self.state.absolute_tolerance,
        )
        directions = self._plain.variant(_NoDirections(), foresee)
        draft = Davidson(_Product(multiply), criterion, basis, directions, search.seed, search.width, search.state.norm)
        return draft

    def _choose(
        self, model: RitzEstimates, size: float, tolerance: float, is_first: bool
    ) -> tuple[int, LowPrecisionState]:
        """The fewest levels for a correction of this `size`."""
        noises = np.array([self._quantised.refined(levels).rounding().noise for levels in range(self._levels + 1)])
        errors, absolute_tolerance = size * noises, self.state.absolute_tolerance
        if is_first and errors[-1] > _MOST_SHARE * tolerance:
            # Another draft must follow, and need only mend this one's error over the gap. The two share the digits.
            gap = np.abs(model.values[:, None] - np.append(model.others, 0.0)).min()
            absolute_tolerance = float(errors[_first(errors * noises <= _SHARE * tolerance * gap)])
        levels = _first(errors <= max(_SHARE * tolerance, absolute_tolerance))
        error = math.hypot(self.state.error, errors[levels])
        return levels, dataclasses.replace(self.state, error=error, absolute_tolerance=absolute_tolerance)

    def extend(self, search: Davidson) -> None:
        draft = self.draft
        if draft is None:
            return self._plain.extend(search)
        assert draft.estimates
        search.take(put_new_parts(draft.ritz_vectors(min(draft.width, draft.basis.size)), search.basis))
        search.state.quantised = dataclasses.replace(draft.state.quantised, ratio_before_round=0.0)
        promised = self.state.error + float(draft.estimates.residuals.max()) + rounding_floor(draft.state.norm)
        self.state = dataclasses.replace(self.state, promised=promised, ratio_before=search.residual_ratio)
        self.draft = None

    def judge(self, search: Davidson) -> bool:
        """After the search's pass: whether the exact matrix has contradicted the last draft."""
        state = self.state
        if not state.promised or search.estimates is None:
            return False
        is_broken = bool(search.estimates.residuals.max() > _BROKEN * state.promised)
        is_slow = search.residual_ratio > max(1.0, _LEAST_GAIN * state.ratio_before)
        is_fine = (
            search.state.steps == 1 and search.estimates.residuals.max() < _FINE * self._quantised.rounding().noise
        )
        self.state = LowPrecisionState(
            state.failures + (is_broken or is_slow), bool(state.is_validated or is_fine) and not is_broken
        )
        return is_broken

    def snapshot(self) -> Snapshot:
        return {"state": dataclasses.asdict(self.state)} | prefixed(
            "draft", self.draft.snapshot() if self.draft else {}
        )

    def restore(self, snapshot: Snapshot, search: Davidson, keeps_draft: bool) -> None:
        self.state = LowPrecisionState(**snapshot["state"])
        if keeps_draft and (saved := nested("draft", snapshot)):
            self.draft = self._new_draft(search)
            self.draft.restore(saved)


@dataclass(frozen=True)
class _Product:
    product: Callable[[Floats, Floats], None]


def _first(are_enough: Floats) -> int:
    """The first place that is true, or else the last."""
    return int(np.argmax(are_enough)) if are_enough.any() else len(are_enough) - 1
