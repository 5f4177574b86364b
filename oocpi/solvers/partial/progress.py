"""The numbers that a run of an update rule keeps, and what they say about when to check the residual."""

import math
from dataclasses import dataclass

SIGN, STEP, CHECK, CONFIRM, DONE = "sign", "step", "check", "confirm", "done"
# Where the steps say nothing of the residual, it is checked after this many passes and at each doubling.
_FIRST_CHECK = 4


@dataclass
class RuleProgress:
    """The numbers of a run. From `number` on they belong to the eigenpair in hand."""

    phase: str = SIGN
    steps: int = 0
    draws: int = 0
    found: int = 0
    norm: float = 0.0
    number: int = 0
    passes: float = 0.0
    sign: int = 1
    empty_draws: int = 0
    # Running means of what the steps glimpse: the value, and the logarithm of the relative residual.
    value: float = math.nan
    log_residual: float = 0.0
    # The glimpsed residual is multiplied by this before it is believed.
    distrust: float = 1.0
    checked_at: float = 0.0
    timetabled_at: float = 0.0
    timetabled_residual: float = math.inf
    checked_number: int = -1
    last_value: float = math.nan
    last_residual: float = math.nan
    best_value: float = math.nan
    best_residual: float = math.inf

    @property
    def is_checked(self) -> bool:
        """Whether the last exact product was taken of the present vector."""
        return self.checked_number == self.number

    def glimpse(self, value: float, squared_residual: float, fraction: float) -> None:
        """Take in what a step saw on its `fraction` of the rows."""
        # About a third of a pass goes into each mean, so that it keeps up with the convergence.
        weight = 1.0 if math.isnan(self.value) else min(1.0, 3 * fraction)
        self.value = value if weight == 1 else self.value + weight * (value - self.value)
        mean = (1 - weight) * math.exp(2 * self.log_residual) + weight * squared_residual
        self.log_residual = math.log(max(mean, 1e-300)) / 2

    def is_exhausted(self, fraction: float) -> bool:
        """Whether draw after draw has given the rule nothing."""
        return self.empty_draws * fraction >= 16 or (self.empty_draws > 0 and fraction == 1)

    def check_is_due(self, threshold: float, converges: bool) -> bool:
        glimpsed = math.exp(self.log_residual) * self.distrust * abs(self.value)
        return (glimpsed <= threshold and self.passes - self.checked_at >= 1) or self._timetable_is_due(converges)

    def _timetable_is_due(self, converges: bool) -> bool:
        blind = not converges or math.isnan(self.value)
        return blind and self.passes >= max(_FIRST_CHECK, 2 * self.timetabled_at)

    def has_levelled_off(self, relative: float, converges: bool) -> bool:
        """Take in a checked residual, and compare it with that of half as many passes."""
        if not self._timetable_is_due(converges):
            return False
        before = self.timetabled_residual
        self.timetabled_residual, self.timetabled_at = relative, self.passes
        return not converges and relative > 0.85 * before
