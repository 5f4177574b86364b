"""Krylov–Schur (Stewart, 2001), in rounds.

A round expands and restarts until the wanted Ritz values have converged, and locks them. One Krylov sequence holds only
one copy of a repeated value, so the next round starts from a new random vector. When a round shows that nothing was
missed, one more pass gives the true residuals.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array, Floats, Integers
from ...engine.runs import CONVERGED, Estimate, Snapshot, Status, nested, prefixed
from ...linalg.algebra import Algebra
from ...operators.protocols import EPSILON, Multiplier
from ..spectrum import random_stream
from ..start import Start
from .arnoldi import Arnoldi
from .memory import GeneralConfiguration
from .pairs import IMPRECISE, GeneralPairs, true_residuals
from .probe import Probe
from .ranking import Wanted, leading
from .schur import Eigenvectors, Schur

# Passes that are allowed unless the caller sets a limit.
PASS_LIMIT = 20_000
_STREAM = 23
# The share of the tolerance that the Schur vectors may take. The rest is for later rounds, and for rounding.
_SHARE = 0.25
# A round finds at least one value. Many more rounds than values only exchange one artefact of rounding for another.
_ROUNDS_PER_VALUE, _SPARE_ROUNDS = 3, 10


@dataclass
class KrylovState:
    """`entry` is the vector from which the expansion went on after the last restart."""

    steps: int = 0
    rounds: int = 0
    entry: int = 0
    is_searching: bool = True
    # Whether the tolerance has proved too loose for these values, so that the search now goes on to rounding level.
    is_repeat: bool = False
    value: float = math.nan
    residual: float = math.nan


class KrylovSchurRun:
    why_stagnant = "as happens when many values are about as good as the last one wanted; change -k, or raise --memory"

    def __init__(
        self,
        operator: Multiplier,
        rows: int,
        wanted: Wanted,
        configuration: GeneralConfiguration,
        seed: int,
        start: Start | None,
    ) -> None:
        self._operator, self._rows, self._wanted, self._seed = operator, rows, wanted, seed
        self._arnoldi = Arnoldi(operator, rows, configuration.basis, Algebra(configuration.threads))
        self._state, self._probe = KrylovState(), Probe.at(np.empty(0), np.empty(0))
        self._pairs: GeneralPairs | None = None
        self._is_concluded, self._has_given_start = False, start is not None
        self.status: Status | None = None
        self._begin_first_round(start)

    @property
    def steps(self) -> int:
        return self._state.steps

    @property
    def estimate(self) -> Estimate:
        count, done = self._wanted.count, min(self._arnoldi.locked, self._wanted.count)
        if self._pairs and len(self._pairs.values):
            return Estimate(float(self._pairs.values[0]), float(self._pairs.residuals.max()), True, done, count)
        return Estimate(self._state.value, self._state.residual, False, done, count)

    def cost(self) -> float:
        return 2.0 if self._state.is_searching else 1.0

    def advance(self) -> None:
        arnoldi = self._arnoldi
        if not self._state.is_searching:
            self._check()
        else:
            arnoldi.expand()
            # Where a Schur form costs more than a step, it waits for the restart.
            if arnoldi.is_full or not arnoldi.couplings.any() or arnoldi.size**2 <= self._rows:
                self._review()
        self._state.steps += 1

    def _begin_first_round(self, start: Start | None) -> None:
        vector, spare = self._arnoldi.vectors[:2]
        if start:
            start.require_shape(self._rows, self._wanted.count)
            for number in range(start.count):
                start.read(number, spare)
                # Unequal weights, so that the vectors do not cancel.
                spare *= 0.9**number
                vector += spare
        elif self._wanted.has_perron_root:
            # The Perron vector that a positive start leads to has no negative entry, even if the root is repeated.
            random_stream(self._seed, _STREAM).random(out=vector)
        else:
            random_stream(self._seed, _STREAM).standard_normal(out=vector)
        self._arnoldi.begin()

    def _locked_form(self) -> Schur:
        locked = self._arnoldi.locked
        return Schur(self._arnoldi.projected[:locked, :locked].copy(), np.eye(locked))

    def _threshold(self, values: Array) -> float:
        """The absolute residual that Schur vectors of these values may have, since each eigenvector mixes them."""
        tolerance = 0.0 if self._state.is_repeat else self._wanted.tolerance
        return max(_SHARE * tolerance * float(np.abs(values).min()), self._rounding)

    @property
    def _rounding(self) -> float:
        return max(2 * EPSILON * self._arnoldi.norm, np.finfo(float).tiny)

    def _review(self) -> None:
        """Lock, end the search, restart, or just let the expansion go on."""
        arnoldi, state, wanted, locked = self._arnoldi, self._state, self._wanted, self._arnoldi.locked
        form = Schur.of(arnoldi.projected[arnoldi.active, arnoldi.active], self._rounding)
        values = np.append(self._locked_form().values, form.values)
        # A locked value gives way only to one that is clearly better.
        best = wanted.best(
            values, (wanted.tie_widths(values) + 10 * self._rounding) * (np.arange(len(values)) < locked)
        )
        threshold, ranked = self._threshold(values[best]), self._ranked(form.values)
        new = leading(values, best[best >= locked], arnoldi.room - 4) - locked
        sought = form.leading(new if len(new) else leading(form.values, ranked, 1))
        residual = float(np.linalg.norm(arnoldi.couplings @ sought.vectors))
        probe = self._probe.after(arnoldi, form, state.entry, threshold) if locked else self._probe
        state.value = float(values[best[0]].real)
        if len(new):
            state.residual = residual / (max(float(np.abs(values[best]).min()), self._rounding))
        if len(new) and residual <= threshold:
            self._lock(sought)
        elif not len(new) and (residual <= threshold or self._is_conclusive(probe)):
            self._probe, state.is_searching = probe, False
            arnoldi.size = locked
        elif arnoldi.is_full:
            # Half of the spare room keeps the runners-up. Varying that keeps restarts from falling into a cycle.
            count = len(new) + (arnoldi.room - len(new)) // 2 - state.steps % 2
            order = np.append(new, ranked[~np.isin(ranked, new)])
            arnoldi.truncate(locked, form.leading(leading(form.values, order, min(count, arnoldi.room - 3))))
            self._probe, state.entry = probe, arnoldi.size

    def _ranked(self, active: Array) -> Integers:
        """Once a round is over, the Perron root is no longer among the active values."""
        has_root = self._wanted.has_perron_root and (self._wanted.count == 1 or not self._arnoldi.locked)
        return dataclasses.replace(self._wanted, has_perron_root=has_root).order(active)

    def _is_conclusive(self, probe: Probe) -> bool:
        """A copy of the last value is not needed, since it would only tie with it."""
        values = self._locked_form().values
        merits = self._wanted.merits(values)
        needs_copies = merits > merits.min() + self._wanted.tie_widths(values)
        return probe.is_conclusive(self._rows, needs_copies, self._has_given_start or self._state.is_repeat)

    def _lock(self, converged: Schur) -> None:
        arnoldi, state = self._arnoldi, self._state
        arnoldi.truncate(arnoldi.locked, converged)
        self._lock_best()
        state.rounds, state.entry = state.rounds + 1, arnoldi.locked
        values = self._locked_form().values
        self._probe = Probe.at(values, self._wanted.boundary(values, arnoldi.norm))
        random_stream(self._seed, _STREAM, state.steps).standard_normal(out=arnoldi.vectors[arnoldi.locked])
        arnoldi.begin()
        if state.rounds > _ROUNDS_PER_VALUE * self._wanted.count + _SPARE_ROUNDS:
            self.status = IMPRECISE

    def _lock_best(self) -> None:
        """Keep only the wanted part of all the vectors, whether or not it has converged."""
        arnoldi = self._arnoldi
        projected = arnoldi.projected[: arnoldi.size, : arnoldi.size]
        form = Schur.of(projected, self._rounding)
        form = Schur.of(projected, self._threshold(form.values[self._wanted.best(form.values)]))
        arnoldi.truncate(0, form.leading(self._wanted.best(form.values)))
        arnoldi.locked = arnoldi.size

    def _check(self) -> None:
        """Values too sensitive for the tolerance are sought once more, from the vectors that were found."""
        state, arnoldi = self._state, self._arnoldi
        pairs = self._measure(with_residuals=True)
        verdict = pairs.verdict(self._wanted.tolerance)
        if verdict is CONVERGED or state.is_repeat or not self._wanted.tolerance:
            self._pairs, self.status = pairs, verdict
            return
        arnoldi.algebra.combine(np.ones((1, arnoldi.locked)), arnoldi.vectors[: arnoldi.locked], arnoldi.vectors[:1])
        arnoldi.locked, self._probe = 0, Probe.at(np.empty(0), np.empty(0))
        arnoldi.begin()
        self._state = KrylovState(state.steps, is_repeat=True, value=state.value, residual=state.residual)

    def _locked_eigenvectors(self) -> tuple[Integers, Eigenvectors, Floats]:
        """The wanted values' places, best first, and the weights that make their vectors of the locked ones."""
        form = self._locked_form()
        chosen, eigenvectors = self._wanted.best(form.values), Eigenvectors(form)
        return chosen, eigenvectors, eigenvectors.packed(chosen, self._threshold(form.values))

    def _measure(self, with_residuals: bool) -> GeneralPairs:
        """The pairs but for their vectors. The locked ones stay as they are, so that a checkpoint can have them."""
        arnoldi, (chosen, eigenvectors, weights) = self._arnoldi, self._locked_eigenvectors()
        values = self._locked_form().values[chosen]
        residuals, sensitivities = np.full(len(chosen), np.nan), np.full((len(chosen), 2), np.nan)
        if with_residuals:
            basis, products = np.split(arnoldi.vectors[: 2 * arnoldi.locked], 2)
            self._operator.product(basis, products)
            residuals = true_residuals(values, weights, basis, products, arnoldi.algebra)
        if with_residuals and not self._state.is_searching:
            for place, index in enumerate(chosen - (values.imag < 0)):
                outside = self._probe.outside(index, self._rows)
                sensitivities[place] = eigenvectors.sensitivity(index, residuals[place] + self._rounding, outside)
        return GeneralPairs.of(values, arnoldi.vectors, residuals, sensitivities, arnoldi.norm)

    def current(self) -> Floats:
        """The real part, if it is complex."""
        arnoldi = self._arnoldi
        if self._is_concluded or not arnoldi.size:
            return arnoldi.vectors[0].copy()
        form = Schur.of(arnoldi.projected[: arnoldi.size, : arnoldi.size], self._rounding)
        weights = Eigenvectors(form).packed(self._wanted.order(form.values)[:1], self._rounding)
        return weights[0] @ arnoldi.vectors[: arnoldi.size]

    def conclude(self, passes_left: float) -> GeneralPairs:
        arnoldi = self._arnoldi
        if not arnoldi.size:
            return GeneralPairs.of(np.empty(0, complex), arnoldi.vectors, np.empty(0), np.empty(0), 0.0)
        if self._state.is_searching:
            self._lock_best()
        self._pairs = self._pairs or self._measure(with_residuals=passes_left >= 1)
        *_, weights = self._locked_eigenvectors()
        arnoldi.algebra.combine(weights, arnoldi.vectors[: arnoldi.locked], arnoldi.vectors[: len(weights)])
        self._is_concluded = True
        return self._pairs

    def snapshot(self) -> Snapshot:
        arnoldi = self._arnoldi
        saved = {"state": dataclasses.asdict(self._state), "sizes": [arnoldi.size, arnoldi.locked, arnoldi.norm]}
        arrays = {"projected": arnoldi.projected, "overlaps": arnoldi.overlaps}
        arrays["vectors"] = arnoldi.vectors[: arnoldi.size + 1]
        return saved | arrays | prefixed("probe", self._probe.snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        arnoldi = self._arnoldi
        self._state, self._probe = KrylovState(**snapshot["state"]), Probe.restored(nested("probe", snapshot))
        arnoldi.size, arnoldi.locked, arnoldi.norm = snapshot["sizes"]
        snapshot["projected"].load(arnoldi.projected)
        snapshot["overlaps"].load(arnoldi.overlaps)
        snapshot["vectors"].load(arnoldi.vectors[: arnoldi.size + 1])
