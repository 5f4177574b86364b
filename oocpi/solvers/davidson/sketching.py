"""Directions from the sketch: most of the iteration runs on 8-bit entries, between a few exact passes."""

import dataclasses

import numpy as np

from ...operators.protocols import Multiplier
from ...storage.common.arrays import Floats
from ...storage.sketch import hidden_at_most
from ..lanczos import RISK, Lanczos
from .basis import Basis, row_norms
from .ritz import Ritz
from .run import Davidson, Directions, ResidualDirections

# Eight bits predict a product to about this share, so solving the model further gains nothing.
_REDUCTION = 3e-3
# An exact pass must at least halve the residual, or the sketch has failed; the second failure ends it.
_FAILURE, _FAILURES = 0.5, 2
_MAX_STEPS = 200
# The share of the gap to the other end that is left for the wanted values to move in once they are exact.
_SLACK = 0.15


class _Model:
    """The symmetric matrix that acts like A on the span of the basis, and like the sketch beside it."""

    def __init__(self, sketch: Multiplier, basis: Basis) -> None:
        self._sketch = sketch
        self._vectors, self._products = basis.vectors[: basis.size], basis.products[: basis.size]

    def product(self, x: Floats, out: Floats) -> None:
        inside = x @ self._vectors.T
        outside = x - inside @ self._vectors
        self._sketch.product(outside, out)
        out += (outside @ self._products.T - out @ self._vectors.T) @ self._vectors
        out += inside @ self._products


class _Feeding:
    """The sketch, with each vector that it multiplies added to a basis."""

    def __init__(self, sketch: Multiplier, basis: Basis) -> None:
        self._sketch, self._basis = sketch, basis

    def product(self, x: Floats, out: Floats) -> None:
        self._sketch.product(x, out)
        vectors, products = self._basis.spare(1)
        vectors[:], products[:] = x, out
        self._basis.commit(*self._basis.orthonormalise(1, self._basis.fresh_errors(np.ones(1))))


class SketchDirections:
    """`capacity` is that of the basis in which the model is solved."""

    def __init__(self, sketch: Multiplier, capacity: int, fallback: Directions) -> None:
        self._sketch, self._capacity, self._fallback = sketch, capacity, fallback

    def extend(self, run: Davidson) -> None:
        if run.ritz is None and run.goal.guarded:
            # The user's start may be better than anything that the sketch can give.
            return run.take(run.pending)
        # Nothing is written to the run's state before the pass is over, since it may be interrupted.
        state = run.state
        achieved = run.excess / state.excess_before_round if state.excess_before_round else 0.0
        failures = state.sketch_failures + (achieved > _FAILURE) * state.failure_weight
        if failures >= _FAILURES or state.empty_steps:
            self._fallback.extend(run)
            # What was learnt from the sketch goes with it.
            state.sketch_failures, state.sketch_steps = _FAILURES, 0
            return
        reduction = min(max(_REDUCTION, achieved / 4), _FAILURE / 2)
        if run.ritz is None:
            return self._begin(run)
        count, model = self._continue(run, reduction)
        run.take(count)
        # A model that was not solved in time is half a test of the sketch, as is one with rivals to settle.
        is_full_test = model.steps and model.verdict and run.active.max() < run.goal.count
        state.sketch_failures, state.excess_before_round = failures, run.excess
        state.failure_weight = 1.0 if is_full_test else 0.5
        state.sketch_steps = model.goal.prior_steps + model.steps

    def _solve(self, model: Davidson) -> Floats:
        """The model's target vectors."""
        while model.verdict is None and model.steps < _MAX_STEPS:
            model.advance()
        assert model.ritz
        vectors = model.basis.spare(len(model.ritz.targets))[0]
        np.matmul(model.ritz.weights[model.ritz.targets], model.basis.vectors[: model.basis.size], out=vectors)
        return vectors

    def _model(self, run: Davidson, operator: Multiplier, **goal: Floats | float) -> Davidson:
        starts = run.basis.spare(run.pending)[0]
        return Davidson(
            operator,
            dataclasses.replace(run.goal, **goal),  # type: ignore[arg-type]
            Basis(self._capacity, starts.shape[1]),
            ResidualDirections(),
            lambda vectors: np.copyto(vectors, starts),
            len(starts),
        )

    def _begin(self, run: Davidson) -> None:
        model = self._model(run, self._sketch, tolerance=_REDUCTION, rival_slack=1e6)
        lanczos = Lanczos(run.basis.spare(1)[0][0], np.empty(0))
        # For one pair the model's first steps are those of Lanczos, which can then go on to the far end.
        while run.goal.count == 1 and model.verdict is None and model.steps < self._capacity - 2:
            lanczos = lanczos.stepped(_Feeding(self._sketch, model.basis))
            model.steps += 1
            model.assess()
        vectors = self._solve(model)
        assert model.ritz
        far_end = self._far_end(run, model.ritz, lanczos)
        starts = run.basis.spare(max(len(vectors), run.pending))[0]
        # A trace of the start stays in, so an eigenvector that the sketch ranks too low is not lost.
        starts[: run.pending] *= _REDUCTION / 3
        starts[run.pending :] = 0
        starts[: len(vectors)] += vectors
        run.take(len(starts))
        run.state.sketch_steps, run.state.far_end = model.steps, far_end

    def _far_end(self, run: Davidson, ritz: Ritz, lanczos: Lanczos) -> float | None:
        """A point beyond which A has no eigenvalue, at the end opposite the wanted ones, if Lanczos can show one.

        That takes a fraction of the steps that it would take to settle a rival there.
        """
        if not ritz.rival_ends:
            return None
        end, weakest = ritz.rival_ends[0], abs(float(ritz.values[ritz.targets[run.goal.count - 1]]))
        margin = hidden_at_most(run.goal.facts.largest_entry, len(lanczos.vector))
        for _ in range(_MAX_STEPS):
            lanczos = lanczos.stepped(self._sketch)
            reach = max(0.0, lanczos.reach(end)[0])
            limit = weakest - _SLACK * (weakest - reach)
            if limit - margin <= reach:
                break
            if lanczos.rules_out(end, limit - margin, RISK):
                return end * limit
        return None

    def _continue(self, run: Davidson, reduction: float) -> tuple[int, Davidson]:
        assert run.ritz
        ritz, basis, count = run.ritz, run.basis, run.goal.count
        # Going a little past the tolerance spares a pass that would gain almost nothing.
        enough = reduction * run.residuals[:count]
        model = self._model(
            run, _Model(self._sketch, basis), tolerance=run.goal.tolerance / 4, enough=enough, rival_slack=0.7
        )
        weights = ritz.weights[ritz.targets]
        for source, target in zip((basis.vectors, basis.products), model.basis.spare(len(weights)), strict=True):
            np.matmul(weights, source[: basis.size], out=target)
        model.basis.commit(len(weights), np.zeros((len(weights), len(weights))))
        model.assess()
        if not len(model.active):
            return run.pending, model
        vectors = self._solve(model)
        # What is new in them is tiny, and must be taken out before it can be told from nothing.
        directions, known = basis.spare(len(vectors))[0], basis.vectors[: basis.size]
        np.matmul(vectors @ known.T, known, out=directions)
        np.subtract(vectors, directions, out=directions)
        new = np.flatnonzero(row_norms(directions) > 1e-14)
        basis.select(new)
        return len(new), model
