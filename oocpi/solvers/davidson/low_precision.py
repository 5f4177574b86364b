"""Low-precision solves: a search runs on the quantised copy's finer levels, and only its answer gets an exact pass.

That inner search is a second Davidson, with a basis of its own. Its first vectors need products as fine as the
tolerance. Each later direction is a smaller correction, whose error matters that much less, and so takes fewer levels.
The outer search gets nothing from it but directions, so a poor level costs only time.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...engine.runs import Snapshot, nested, prefixed
from ...operators.protocols import Refinable, rounding_floor
from ..criterion import RitzEstimates
from .basis import Basis, basis_vectors
from .quantised import QuantisedDirections, QuantisedModel, put_new_parts
from .search import Davidson
from .state import FAILURES

# The share of the tolerance for the inner residual, and for the error of each inner product. They add up like
# a random walk, and a miss costs an exact pass.
_SHARE = 0.25
# The finest level is tried for the whole way while its error is below this share of the tolerance.
_MOST_SHARE = 0.9
# Rounds of a solve, at most. They usually gain two digits each.
_MOST_ROUNDS = 16
# The levels have failed if the true residual is this many times what they promised, or its ratio has not halved.
_BROKEN, _LEAST_GAIN = 30, 0.5
# They are validated if the first true residual is below this share of the quantised copy's noise.
_FINE = 0.03


def _capacity(width: int) -> int:
    """Enough for the usual four rounds."""
    return 5 * width + 2


def low_precision_vectors(width: int) -> int:
    """The basis of a low-precision solve, and its answer."""
    return basis_vectors(_capacity(width)) + width


@dataclass
class LowPrecisionState:
    """Errors and residuals are absolute."""

    failures: int = 0
    # Whether the first solve came nearer the exact matrix than the quantised copy alone could have, and none has been
    # wrong.
    is_validated: bool = False
    # The likely error in the products of the inner pairs, and the residual below which their search does not try to go.
    error: float = 0.0
    absolute_tolerance: float = 0.0
    # What the last solve promised of the true residual, until that is known, and the residual ratio before it.
    promised: float = 0.0
    ratio_before: float = 0.0


class _NoDirections:
    """A low-precision solve ends where its quantised copy fails."""

    def extend(self, search: Davidson) -> None:
        pass


class MixedPrecisionDavidson(Davidson):
    """For a quantised copy with `levels`. Its own `directions` serve while no low-precision solve is under way."""

    directions: QuantisedDirections
    low_precision: Davidson | None = None

    def __init__(self, quantised: Refinable, levels: int, *arguments: Any) -> None:
        """The other `arguments` are those of `Davidson`."""
        super().__init__(*arguments)
        self._quantised, self._levels = quantised, levels
        self._precision = LowPrecisionState()
        # The levels for the inner search's next product, and the state that follows from it.
        self._chosen = 0, self._precision

    @property
    def trusts_levels(self) -> bool:
        return self._precision.is_validated

    @property
    def _is_round_due(self) -> bool:
        if inner := self.low_precision:
            is_over = inner.residual_ratio <= 1 or inner.state.steps >= _MOST_ROUNDS or inner.state.empty_steps
            return inner.is_extending and not is_over and inner.trusts_quantised
        has_failed = self._precision.failures >= FAILURES or not self.trusts_quantised or self.state.empty_steps
        # A given start may be better than anything that the levels can give.
        return self.is_extending and not has_failed and not (self.ritz is None and self.directions.has_start)

    def advance_low_precision(self) -> float | None:
        if not self._is_round_due:
            return None
        inner, before = self.low_precision, self._precision
        if inner is None:
            self._precision = LowPrecisionState(before.failures, before.is_validated)
            inner = self._new_inner()
            inner.state.quantised.failures = self.state.quantised.failures
            inner.state.quantised.others = self.state.quantised.others
            if self.ritz:
                inner.start_from(self)
        try:
            inner.advance()
        except BaseException:
            self._precision = before
            raise
        self.low_precision = inner
        return self._precision.error

    def drop_low_precision(self) -> None:
        self.low_precision = None

    def _new_inner(self) -> Davidson:
        def foresee(model: RitzEstimates, size: float) -> None:
            tolerance = float(self.criterion.thresholds(model.values, model.norm).min())
            self._chosen = _, state = self._choose(model, size, tolerance, is_first=not inner.state.steps)
            inner.criterion = dataclasses.replace(inner.criterion, absolute_tolerance=state.absolute_tolerance)

        def multiply(x: Floats, out: Floats) -> None:
            levels, state = self._chosen
            # Where the basis already knows the matrix, from finer products, a coarser one must not contradict it.
            QuantisedModel(self._quantised.refined(levels), basis).product(x, out)
            self._precision = state

        basis = Basis(_capacity(self.width), self.basis.vectors.shape[1], self.basis.algebra)
        criterion = dataclasses.replace(
            self.criterion,
            tolerance_factor=_SHARE * self.criterion.tolerance_factor,
            absolute_tolerance=self._precision.absolute_tolerance,
        )
        directions = self.directions.variant(_NoDirections(), foresee)
        inner = Davidson(_Product(multiply), criterion, basis, directions, self.seed, self.width, self.state.norm)
        return inner

    def _choose(
        self, model: RitzEstimates, size: float, tolerance: float, is_first: bool
    ) -> tuple[int, LowPrecisionState]:
        """The fewest levels for a correction of this `size`."""
        noises = np.array([self._quantised.refined(levels).rounding().noise for levels in range(self._levels + 1)])
        errors, absolute_tolerance = size * noises, self._precision.absolute_tolerance
        if is_first and errors[-1] > _MOST_SHARE * tolerance:
            # Another solve must follow, and need only mend this one's error over the gap. The two share the digits.
            gap = np.abs(model.values[:, None] - np.append(model.others, 0.0)).min()
            absolute_tolerance = float(errors[_first(errors * noises <= _SHARE * tolerance * gap)])
        levels = _first(errors <= max(_SHARE * tolerance, absolute_tolerance))
        error = math.hypot(self._precision.error, errors[levels])
        return levels, dataclasses.replace(self._precision, error=error, absolute_tolerance=absolute_tolerance)

    def _extend(self) -> None:
        inner = self.low_precision
        if inner is None:
            return super()._extend()
        assert inner.estimates
        self.take(put_new_parts(inner.ritz_vectors(min(inner.width, inner.basis.size)), self.basis))
        self.state.quantised = dataclasses.replace(inner.state.quantised, ratio_before_round=0.0)
        promised = self._precision.error + float(inner.estimates.residuals.max()) + rounding_floor(inner.state.norm)
        self._precision = dataclasses.replace(self._precision, promised=promised, ratio_before=self.residual_ratio)
        self.low_precision = None

    def judge_low_precision(self) -> bool:
        state = self._precision
        if not state.promised or self.estimates is None:
            return False
        residual = self.estimates.residuals.max()
        is_broken = bool(residual > _BROKEN * state.promised)
        is_slow = self.residual_ratio > max(1.0, _LEAST_GAIN * state.ratio_before)
        is_fine = self.state.steps == 1 and residual < _FINE * self._quantised.rounding().noise
        is_validated = bool(state.is_validated or is_fine) and not is_broken
        self._precision = LowPrecisionState(state.failures + (is_broken or is_slow), is_validated)
        return is_broken

    def snapshot(self) -> Snapshot:
        inner = prefixed("inner", self.low_precision.snapshot()) if self.low_precision else {}
        return super().snapshot() | prefixed("low_precision", {"state": dataclasses.asdict(self._precision)} | inner)

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        self._precision = LowPrecisionState(**snapshot["low_precision/state"])
        if saved := nested("low_precision/inner", snapshot):
            self.low_precision = self._new_inner()
            self.low_precision.restore(saved)


@dataclass(frozen=True)
class _Product:
    product: Callable[[Floats, Floats], None]


def _first(are_enough: Floats) -> int:
    """The first place that is true, or else the last."""
    return int(np.argmax(are_enough)) if are_enough.any() else len(are_enough) - 1
