"""A run of an update rule: power, or one of the partial methods.

For each eigenpair in turn it goes through these phases, one pass or less at a time:

    SIGN     find which end of the spectrum dominates, if the rule needs to know
    STEP     apply the rule to a draw
    CHECK    take an exact product for the true residual, when the steps suggest it or on a timetable
    CONFIRM  show that no eigenvalue beats the one that has converged
"""

import dataclasses
import math

import numpy as np

from ...core.arrays import Floats
from ...core.errors import InputError
from ...engine.runs import CONVERGED, Estimate, Pairs, Snapshot, Status, relative_residuals
from ...operators.protocols import Operator, Straggling, rounding_floor
from ..problem import Problem
from ..spectrum import fill_start, one_ended
from .deflation import Deflated, rayleigh_ritz
from .dominance import beats, dominant_sign, limits_to_confirm
from .lanczos import Lanczos
from .progress import CHECK, CONFIRM, DONE, SIGN, STEP, RuleProgress
from .rules import Power, Rule, State
from .sampling import Draw, Sampler, checked_draw

# Each use of random numbers has a stream of its own, so that none shifts the numbers of another.
_START_STREAM, _SIGN_STREAM, _CONFIRM_STREAM, _STEP_STREAM = 1, 2, 3, 4


def run_vectors(problem: Problem, replicas: int) -> int:
    # The state and the temporaries of an update; the pairs found; the recurrence that confirms them.
    vectors = 7 * replicas + 4 * problem.k + 3
    # A step towards the end nearest zero adds a shift, through a mask and a masked copy.
    return vectors + (problem.which != "LM") * (1 + 2 * replicas)


class PartialRun:
    """The arguments are those of `PartialSolver`. With `gaussian_start`, a graph's start is not made positive.

    Steps add `shift` to the signed matrix. Checks and results are those of the matrix itself.
    """

    why_stagnant = (
        "as happens when another eigenvalue has nearly the same modulus (in a bipartite graph, say); "
        "use --method davidson"
    )

    def __init__(
        self,
        operator: Operator,
        problem: Problem,
        rule: Rule,
        sampler: Sampler,
        fixed_steps: bool,
        gaussian_start: bool,
        shift: float = 0.0,
    ) -> None:
        self._operator, self._problem, self._rule, self._sampler = operator, problem, rule, sampler
        self._fixed_steps, self._gaussian_start, self._shift = fixed_steps, gaussian_start, shift
        self._rows, self._blocks = int(operator.bounds[-1]), len(operator.bounds) - 1
        self._start = problem.start_vectors(self._rows)
        self._arrival_rates = operator.arrival_rates if isinstance(operator, Straggling) else None
        self._fraction = sampler.fraction(self._blocks)
        if not 0 < self._fraction <= 1:
            raise InputError(f"the sampler's fraction must be above 0 and at most 1, not {self._fraction!r}")
        # Row `found` of these holds the best checked vector of the pair in hand, and its product.
        self._vectors, self._products = np.zeros((problem.k, self._rows)), np.zeros((problem.k, self._rows))
        self._progress = RuleProgress(norm=operator.spectral_bounds.largest_entry)
        self._lanczos: Lanczos | None = None
        self.status: Status | None = None
        self._begin_pair()

    @property
    def steps(self) -> int:
        return self._progress.steps

    @property
    def estimate(self) -> Estimate:
        progress = self._progress
        if progress.is_checked:
            return Estimate(progress.last_value, self._relative(progress.last_residual, progress.last_value), True)
        known = not math.isnan(progress.value)
        return Estimate(progress.sign * progress.value, math.exp(progress.log_residual) if known else math.nan, False)

    def cost(self) -> float:
        # A check serves as the last pass of a single pair; several need one more, together.
        last = float(self._problem.k > 1 or self._progress.phase in (SIGN, STEP))
        share = 1 - (1 - self._fraction) ** (self._rule.replicas or 1)
        return last + (share if self._progress.phase == STEP else 1.0)

    def advance(self) -> None:
        {SIGN: self._find_sign, STEP: self._step, CHECK: self._check, CONFIRM: self._confirm}[self._progress.phase]()

    def current(self) -> Floats:
        vector = self._state.vector if self._state.mean is None else self._state.mean
        vector = self._deflated().project(vector.reshape(-1, self._rows)[0])
        return vector / (np.linalg.norm(vector) or 1.0)

    # The phases.

    def _begin_pair(self, start: Floats | None = None) -> None:
        progress, spectral_bounds = self._progress, self._operator.spectral_bounds
        which = one_ended(self._problem.which, spectral_bounds, progress.found + 1)
        self._progress = RuleProgress(STEP, progress.steps, progress.draws, progress.found, progress.norm)
        if start is not None:
            vector = start.copy()
        elif self._start is not None and progress.found < len(self._start):
            vector = self._start[progress.found].copy()
        else:
            positive = spectral_bounds.nonnegative and which == "LA" and not progress.found and not self._gaussian_start
            vector = self._random_vector(_START_STREAM, positive)
        replicas = self._rule.replicas
        self._state = State(np.tile(vector, (replicas, 1)) if replicas else vector)
        self._lanczos = None
        if self._rule.needs_sign and which == "LM":
            self._progress.phase = SIGN
        elif (self._rule.needs_sign or self._shift) and which == "SA":
            self._progress.sign = -1

    def _find_sign(self) -> None:
        lanczos = self._lanczos_step(self._deflated(), _SIGN_STREAM)
        if sign := dominant_sign(lanczos, self._operator.spectral_bounds, self._progress.norm):
            self._progress.sign, self._progress.phase, self._lanczos = sign, STEP, None

    def _step(self) -> None:
        progress, replicas = self._progress, self._rule.replicas
        rng = np.random.default_rng([self._problem.seed, _STEP_STREAM, progress.draws])
        drawn = np.array(
            [checked_draw(self._sampler, self._blocks, progress.draws + 1, rng) for _ in range(replicas or 1)]
        )
        rates = self._arrival_rates() if self._arrival_rates else None
        operator = dataclasses.replace(self._deflated(progress.sign), shift=self._shift)
        draw = Draw(operator, drawn if replicas else drawn[0], progress.number + 1, self._fraction, rng, rates)
        state = self._rule.update(self._state, draw)
        progress.draws += 1
        progress.passes += len(draw.blocks) / self._blocks
        if state is None:
            progress.empty_draws += 1
        else:
            if not np.isfinite(state.vector).all():
                raise InputError(f"step {draw.number} of the rule gave a vector that is not finite; check the rule")
            self._state, progress.empty_draws = state, 0
            progress.number, progress.steps = progress.number + 1, progress.steps + 1
        if draw._glimpse:
            progress.glimpse(*self._unshifted(*draw._glimpse), draw.fraction)
        is_due = not self._fixed_steps and progress.check_is_due(self._threshold(progress.value), self._rule.converges)
        if is_due or progress.is_exhausted(self._fraction):
            progress.phase = CHECK

    def _unshifted(self, value: float, squared_residual: float) -> tuple[float, float]:
        """What a step's glimpse of the shifted matrix says of the matrix itself."""
        if not self._shift:
            return value, squared_residual
        own = value - self._shift or rounding_floor(self._shift)
        return own, squared_residual * (value / own) ** 2

    def _check(self) -> None:
        progress, x = self._progress, self.current()
        product = np.empty((1, self._rows))
        self._operator.product(x[None], product)
        value = float(x @ product[0])
        residual = float(np.linalg.norm(self._deflated().project(product[0]) - value * x))
        progress.norm = max(progress.norm, float(np.linalg.norm(product)))
        progress.last_value, progress.last_residual = value, residual
        progress.checked_number, progress.checked_at = progress.number, progress.passes
        relative, converged = self._relative(residual, value), residual <= self._threshold(value)
        if converged or self._fixed_steps or relative < self._relative(progress.best_residual, progress.best_value):
            progress.best_value, progress.best_residual = value, residual
            self._vectors[progress.found], self._products[progress.found] = x, product[0]
        progress.distrust = max(1.0, relative / math.exp(progress.log_residual))
        progress.phase = CONFIRM if converged else STEP
        if converged:
            if not self._limits():
                self._accept()
        elif progress.is_exhausted(self._fraction):
            self._stall("draw after draw gave a zero vector; raise --fraction, or use --method davidson")
        elif not self._fixed_steps and progress.has_levelled_off(relative, self._rule.converges):
            self._stall(
                "the residual has levelled off, as this method's always does; for more digits use switch or davidson"
            )

    def _stall(self, reason: str) -> None:
        self._progress.phase, self.status = DONE, Status("stalled", reason)

    def _limits(self) -> dict[int, float]:
        """The ends of the spectrum that must still be examined, each with the reach that would beat the pair."""
        progress = self._progress
        # Power iteration from a random start favours the largest modulus at every step.
        if (isinstance(self._rule, Power) and self._start is None) or progress.found + 1 == self._rows:
            return {}
        return limits_to_confirm(self._problem.which, self._operator.spectral_bounds, progress)

    def _confirm(self) -> None:
        progress = self._progress
        lanczos = self._lanczos_step(self._deflated(1, progress.found + 1), _CONFIRM_STREAM)
        limits = self._limits().items()
        findings = [beats(lanczos, end, limit, self._problem.tol, progress.norm) for end, limit in limits]
        if any(findings):
            reason = "it reached an eigenpair, but not the dominant one; use --method davidson"
            progress.phase, self.status = DONE, Status("not-dominant", reason)
        elif None not in findings:
            self._accept()

    def _accept(self) -> None:
        if self._progress.found + 1 == self._problem.k:
            self._progress.phase, self.status = DONE, CONVERGED
        else:
            self._progress.found += 1
            self._begin_pair()

    # What the phases share.

    def _deflated(self, sign: int = 1, count: int | None = None) -> Deflated:
        count = self._progress.found if count is None else count
        return Deflated(self._operator, sign, self._vectors[:count], self._products[:count])

    def _random_vector(self, stream: int, positive: bool = False, beyond: Deflated | None = None) -> Floats:
        vector = np.empty((1, self._rows))
        fill_start(vector, np.random.default_rng([self._problem.seed, stream, self._progress.found]), positive)
        projected = (beyond or self._deflated()).project(vector[0])
        return projected / np.linalg.norm(projected)

    def _lanczos_step(self, operator: Deflated, stream: int) -> Lanczos:
        lanczos = self._lanczos or Lanczos(self._random_vector(stream, beyond=operator), np.empty(0))
        self._lanczos = lanczos.stepped(operator)
        return self._lanczos

    def _threshold(self, value: float) -> float:
        # The last pass mixes the pairs, and with them their residuals.
        share = 1 if self._problem.k == 1 else 2 * math.sqrt(self._problem.k)
        return max(self._problem.tol * abs(value), rounding_floor(self._progress.norm)) / share

    def _relative(self, residual: float, value: float) -> float:
        if math.isnan(value):
            return math.inf
        norm = self._progress.norm
        return float(relative_residuals(np.array([residual]), np.array([value]), norm, rounding_floor(norm))[0])

    # The end of the run.

    def conclude(self, passes_left: float) -> Pairs:
        progress = self._progress
        if self._problem.k > 1:
            return self._conclude_together(passes_left)
        if self.status is None and progress.phase != CONFIRM and not progress.is_checked and passes_left >= 1:
            self._check()
            passes_left -= 1
        while self.status is None and progress.phase == CONFIRM and passes_left >= 1:
            self._confirm()
            passes_left -= 1
        if math.isnan(progress.best_value):
            return Pairs(np.array([progress.sign * progress.value]), self.current()[None], np.array([math.nan]))
        residual = self._relative(progress.best_residual, progress.best_value)
        return Pairs(np.array([progress.best_value]), self._vectors, np.array([residual]), progress.norm)

    def _conclude_together(self, passes_left: float) -> Pairs:
        """Rayleigh–Ritz on all the vectors, which takes out what each has of the others."""
        progress, vectors, products = self._progress, self._vectors, self._products
        if self.status != CONVERGED:
            vectors[progress.found] = self.current()
            while progress.found + 1 < len(vectors):
                progress.found += 1
                vectors[progress.found] = self._random_vector(_START_STREAM)
            if passes_left < 1:
                return Pairs(np.full(len(vectors), np.nan), vectors, np.full(len(vectors), np.nan))
            self._operator.product(vectors, products)
        floor = rounding_floor(progress.norm)
        values, vectors, residuals = rayleigh_ritz(vectors, products, self._problem.which, floor)
        if self.status == CONVERGED and np.any(residuals > np.maximum(self._problem.tol * abs(values), floor)):
            self.status = Status("stalled", "errors built up over the deflations; use --method davidson")
        return Pairs(values, vectors, relative_residuals(residuals, values, progress.norm, floor), progress.norm)

    def snapshot(self) -> Snapshot:
        snapshot: Snapshot = {"progress": dataclasses.asdict(self._progress), "vector": self._state.vector}
        snapshot |= {"vectors": self._vectors, "products": self._products}
        if self._state.mean is not None:
            snapshot["mean"] = self._state.mean
        if self._lanczos:
            snapshot |= {"lanczos_vector": self._lanczos.vector, "lanczos_previous": self._lanczos.previous}
            snapshot["recurrence"] = [self._lanczos.diagonal, self._lanczos.beside]
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        self._progress = progress = RuleProgress(**snapshot["progress"])
        self._state = State(snapshot["vector"].load(), snapshot["mean"].load() if "mean" in snapshot else None)
        snapshot["vectors"].load(self._vectors)
        snapshot["products"].load(self._products)
        if "recurrence" in snapshot:
            vectors = (snapshot[f"lanczos_{name}"].load() for name in ("vector", "previous"))
            self._lanczos = Lanczos(*vectors, *snapshot["recurrence"])
        # The tolerance may be tighter now, so a pair that had converged is checked again.
        if progress.phase == DONE or (
            progress.phase == CONFIRM and progress.best_residual > self._threshold(progress.best_value)
        ):
            progress.phase, self._lanczos = CHECK, None
        for place in range(progress.found):
            vector, product = self._vectors[place], self._deflated(1, place).project(self._products[place])
            value = float(vector @ product)
            if np.linalg.norm(product - value * vector) > 1.01 * self._threshold(value) + rounding_floor(progress.norm):
                progress.found = place
                return self._begin_pair(vector)
