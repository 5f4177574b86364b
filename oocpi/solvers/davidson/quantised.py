"""Directions from the quantised copy: most of the iteration runs on 8-bit entries, between a few exact passes."""

import copy
import dataclasses
from collections.abc import Callable

import numpy as np

from ...core.arrays import Floats
from ...linalg.algebra import row_norms
from ...operators.protocols import Multiplier, QuantisedCopy
from ..criterion import Criterion, RitzEstimates
from .basis import Basis, basis_vectors
from .jacobi import Jacobi, JacobiDirections
from .search import Davidson, Directions, ResidualDirections
from .state import FAILURES

# Eight bits predict a product to about this share, so solving the model further gains nothing.
_REDUCTION = 3e-3
# An exact pass must at least halve the residual, or the quantised copy has failed.
_FAILURE = 0.5
_MAX_STEPS = 200
# Rounding alone spreads a quantised copy's spectrum over twice its noise on either side. A wanted value that does not
# stand out from the others by this many times the noise is mostly noise itself.
_CLEAR_OF_NOISE = 4
# Steps after which the model's Ritz values are taken to show that.
_FIRST_STEPS = 4

# Told before each product of the search where the model stands, and how far that moves the search's unit vectors.
Foresight = Callable[[RitzEstimates, float], None]


def model_vectors(capacity: int, width: int) -> int:
    """The model's basis, the temporaries of its product, and a copy of the verification that is fused with it."""
    return basis_vectors(capacity) + 3 * width + 4


class QuantisedModel:
    """The symmetric matrix that acts like A on the span of the basis, and like the quantised copy beside it."""

    def __init__(self, quantised: Multiplier, basis: Basis) -> None:
        self._quantised = quantised
        self._vectors, self._products = basis.vectors[: basis.size], basis.products[: basis.size]

    def product(self, x: Floats, out: Floats) -> None:
        inside = x @ self._vectors.T
        outside = x - inside @ self._vectors
        self._quantised.product(outside, out)
        out += (outside @ self._products.T - out @ self._vectors.T) @ self._vectors
        out += inside @ self._products


class QuantisedDirections:
    """Products with `quantised` are taken through `fused_operator`.

    The model is solved in a basis of `capacity` vectors.
    """

    def __init__(
        self,
        quantised: object,
        fused_operator: Multiplier,
        capacity: int,
        jacobi: Jacobi,
        fallback: Directions,
        has_start: bool,
    ) -> None:
        self.has_start = has_start
        self._quantised = quantised if isinstance(quantised, QuantisedCopy) else None
        self._fused_operator, self._capacity, self._jacobi, self._fallback = fused_operator, capacity, jacobi, fallback
        self._foresee: Foresight = lambda model, size: None

    def variant(self, fallback: Directions, foresee: Foresight) -> "QuantisedDirections":
        other = copy.copy(self)
        other._fallback, other._foresee = fallback, foresee
        return other

    def extend(self, search: Davidson) -> None:
        if search.ritz is None:
            # A given start may be better than anything that the quantised copy can give.
            return search.take(search.pending) if self.has_start else self._begin(search)
        state = search.state.quantised
        achieved = search.residual_ratio / state.ratio_before_round if state.ratio_before_round else 0.0
        failures = state.failures + (achieved > _FAILURE) * state.failure_weight
        if failures >= FAILURES or search.state.empty_steps:
            self._fallback.extend(search)
            state.failures, state.others = FAILURES, []
            return
        count, model = self._continue(search, min(max(_REDUCTION, achieved / 4), _FAILURE / 2))
        assert model.estimates
        self._foresee(model.estimates, float(row_norms(search.basis.spare(count)[0]).max(initial=0.0)))
        search.take(count)
        state.failures, state.ratio_before_round = failures, search.residual_ratio
        # A model that was not solved in time is half a test of the quantised copy.
        state.failure_weight = 1.0 if model.state.steps and model.is_done else 0.5
        self._learn(search, model)

    def _learn(self, search: Davidson, model: Davidson) -> None:
        assert model.estimates
        state = search.state.quantised
        others = np.append(state.others, model.estimates.others)
        state.others = [float(others.min()), float(others.max())] if len(others) else []
        if self._is_noise(model):
            state.failures, state.others = FAILURES, []

    def _is_noise(self, model: Davidson) -> bool:
        estimates = model.estimates
        if (
            self._quantised is None
            or estimates is None
            or model.state.steps < _FIRST_STEPS
            or not len(estimates.others)
        ):
            return False
        return bool(
            abs(estimates.values[-1] - np.median(estimates.others)) < _CLEAR_OF_NOISE * self._quantised.rounding().noise
        )

    def _solve(self, model: Davidson) -> Floats:
        """The vectors of the pairs that the model follows."""
        while not (model.is_done or model.is_stalled or self._is_noise(model)) and model.state.steps < _MAX_STEPS:
            model.advance()
            assert model.estimates
            self._jacobi.consider(model.criterion, model.estimates, model.state.steps)
        assert model.ritz
        weights = model.ritz.weights[: model.width]
        vectors = model.basis.spare(len(weights))[0]
        model.found.combine(weights, vectors)
        return vectors

    def _model(self, search: Davidson, operator: Multiplier, criterion: Criterion) -> Davidson:
        starts = search.basis.spare(search.width)[0]
        basis = Basis(self._capacity, starts.shape[1], search.basis.algebra)
        directions = JacobiDirections(self._jacobi, ResidualDirections())
        return Davidson(
            operator, criterion, basis, directions, lambda out: np.copyto(out, starts), search.width, search.state.norm
        )

    def _begin(self, search: Davidson) -> None:
        model = self._model(
            search, self._fused_operator, Criterion(search.criterion.count, search.criterion.which, _REDUCTION)
        )
        vectors = self._solve(model)
        starts = search.basis.spare(search.width)[0]
        # A trace of the start stays in, so an eigenvector that the quantised copy ranks too low is not lost.
        starts *= _REDUCTION / 3
        starts[: len(vectors)] += vectors
        assert model.estimates
        self._foresee(model.estimates, 1.0)
        search.take(len(starts))
        self._learn(search, model)

    def _continue(self, search: Davidson, reduction: float) -> tuple[int, Davidson]:
        basis, criterion = search.basis, search.criterion
        # Going a little past the tolerance spares a pass that would gain almost nothing.
        criterion = dataclasses.replace(
            criterion,
            tolerance_factor=criterion.tolerance_factor / 4,
            absolute_tolerance=reduction * search.residuals[: criterion.count],
        )
        model = self._model(search, QuantisedModel(self._fused_operator, basis), criterion)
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
