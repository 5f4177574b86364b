"""Directions from the sketch: most of the iteration runs on 8-bit entries, between a few exact passes."""

import copy
import dataclasses
from collections.abc import Callable

import numpy as np

from ...core.arrays import Floats
from ...linalg.algebra import row_norms
from ...operators.protocols import Multiplier, Sketch
from ..goal import Goal, Standing
from .basis import Basis
from .jacobi import Jacobi, JacobiDirections
from .search import Davidson, Directions, ResidualDirections

# Eight bits predict a product to about this share, so solving the model further gains nothing.
_REDUCTION = 3e-3
# An exact pass must at least halve the residual, or the sketch has failed; the second failure ends it.
_FAILURE, FAILURES = 0.5, 2
_MAX_STEPS = 200
# Rounding alone spreads a sketch's spectrum over twice its noise on either side. A wanted value that does not stand
# out from the others by this many times the noise is mostly noise itself.
_CLEAR_OF_NOISE = 4
# Steps after which the model's Ritz values are taken to show that.
_FIRST_STEPS = 4

# Told before each product of the search where the model stands, and how far that moves the search's unit vectors.
Foresight = Callable[[Standing, float], None]


class Model:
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


class SketchDirections:
    """Products with `sketch` are taken through `carrier`. The model is solved in a basis of `capacity` vectors."""

    def __init__(
        self, sketch: object, carrier: Multiplier, capacity: int, jacobi: Jacobi, fallback: Directions, has_start: bool
    ) -> None:
        self.has_start = has_start
        self._sketch = sketch if isinstance(sketch, Sketch) else None
        self._carrier, self._capacity, self._jacobi, self._fallback = carrier, capacity, jacobi, fallback
        self._foresee: Foresight = lambda model, size: None

    def variant(self, fallback: Directions, foresee: Foresight) -> "SketchDirections":
        other = copy.copy(self)
        other._fallback, other._foresee = fallback, foresee
        return other

    def extend(self, search: Davidson) -> None:
        if search.ritz is None:
            # A given start may be better than anything that the sketch can give.
            return search.take(search.pending) if self.has_start else self._begin(search)
        state = search.state.sketch
        achieved = search.excess / state.excess_before_round if state.excess_before_round else 0.0
        failures = state.failures + (achieved > _FAILURE) * state.failure_weight
        if failures >= FAILURES or search.state.empty_steps:
            self._fallback.extend(search)
            state.failures, state.others = FAILURES, []
            return
        count, model = self._continue(search, min(max(_REDUCTION, achieved / 4), _FAILURE / 2))
        assert model.standing
        self._foresee(model.standing, float(row_norms(search.basis.spare(count)[0]).max(initial=0.0)))
        search.take(count)
        state.failures, state.excess_before_round = failures, search.excess
        # A model that was not solved in time is half a test of the sketch.
        state.failure_weight = 1.0 if model.state.steps and model.is_done else 0.5
        self._learn(search, model)

    def _learn(self, search: Davidson, model: Davidson) -> None:
        assert model.standing
        state = search.state.sketch
        others = np.append(state.others, model.standing.others)
        state.others = [float(others.min()), float(others.max())] if len(others) else []
        if self._is_noise(model):
            state.failures, state.others = FAILURES, []

    def _is_noise(self, model: Davidson) -> bool:
        standing = model.standing
        if self._sketch is None or standing is None or model.state.steps < _FIRST_STEPS or not len(standing.others):
            return False
        return bool(
            abs(standing.values[-1] - np.median(standing.others)) < _CLEAR_OF_NOISE * self._sketch.rounding().noise
        )

    def _solve(self, model: Davidson) -> Floats:
        """The vectors of the pairs that the model follows."""
        while not (model.is_done or model.is_stalled or self._is_noise(model)) and model.state.steps < _MAX_STEPS:
            model.advance()
            assert model.standing
            self._jacobi.consider(model.goal, model.standing, model.state.steps)
        assert model.ritz
        weights = model.ritz.weights[: model.width]
        vectors = model.basis.spare(len(weights))[0]
        model.found.combine(weights, vectors)
        return vectors

    def _model(self, search: Davidson, operator: Multiplier, goal: Goal) -> Davidson:
        starts = search.basis.spare(search.width)[0]
        basis = Basis(self._capacity, starts.shape[1], search.basis.algebra)
        directions = JacobiDirections(self._jacobi, ResidualDirections())
        return Davidson(
            operator, goal, basis, directions, lambda out: np.copyto(out, starts), search.width, search.state.norm
        )

    def _begin(self, search: Davidson) -> None:
        model = self._model(search, self._carrier, Goal(search.goal.count, search.goal.which, _REDUCTION))
        vectors = self._solve(model)
        starts = search.basis.spare(search.width)[0]
        # A trace of the start stays in, so an eigenvector that the sketch ranks too low is not lost.
        starts *= _REDUCTION / 3
        starts[: len(vectors)] += vectors
        assert model.standing
        self._foresee(model.standing, 1.0)
        search.take(len(starts))
        self._learn(search, model)

    def _continue(self, search: Davidson, reduction: float) -> tuple[int, Davidson]:
        basis, goal = search.basis, search.goal
        # Going a little past the tolerance spares a pass that would gain almost nothing.
        goal = dataclasses.replace(
            goal, tightness=goal.tightness / 4, enough=reduction * search.residuals[: goal.count]
        )
        model = self._model(search, Model(self._carrier, basis), goal)
        model.start_from(search)
        if model.is_done:
            return search.pending, model
        return put_new_parts(self._solve(model), basis), model


def put_new_parts(vectors: Floats, basis: Basis) -> int:
    """Put what is new in the unit `vectors` in the first spare rows of the basis. Returns how many have any."""
    directions, known = basis.spare(len(vectors))[0], basis.vectors[: basis.size]
    directions[:] = vectors
    # It may be tiny, and must be taken out before it can be told from nothing.
    if basis.size:
        basis.algebra.subtract(basis.algebra.inner(vectors, known), known, directions)
    new = np.flatnonzero(row_norms(directions) > 1e-14)
    basis.select(new)
    return len(new)
