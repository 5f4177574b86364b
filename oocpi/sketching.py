"""Directions from the sketch: most of the iteration runs on 8-bit entries, between a few exact passes."""

import dataclasses

import numpy as np

from .basis import Basis, row_norms
from .davidson import Davidson, Directions, ResidualDirections
from .operators import Multiplier
from .storage.arrays import Floats

# Eight bits predict a product to about this share, so solving the model further gains nothing.
_REDUCTION = 3e-3
# An exact pass must at least halve the residual, or the sketch has failed; the second failure ends it.
_FAILURE, _FAILURES = 0.5, 2
_MAX_STEPS = 200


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


class SketchDirections:
    """`capacity` is that of the basis in which the model is solved."""

    def __init__(self, sketch: Multiplier, capacity: int, fallback: Directions) -> None:
        self._sketch, self._capacity, self._fallback = sketch, capacity, fallback

    def extend(self, run: Davidson) -> None:
        if run.ritz is None and run.goal.guarded:
            # The user's start may be better than anything that the sketch can give.
            return run.take(run.pending)
        # Nothing is written to the run's memory before the pass is over, since it may be interrupted.
        achieved = run.excess / run.memory["excess"] if run.memory.get("excess") else 0.0
        failures = run.memory.get("failures", 0) + (achieved > _FAILURE) * run.memory.get("blame", 0)
        if failures >= _FAILURES or run.memory.get("barren"):
            self._fallback.extend(run)
            run.memory["failures"] = _FAILURES
            return
        reduction = min(max(_REDUCTION, achieved / 4), _FAILURE / 2)
        count, solved = self._continue(run, reduction) if run.ritz else self._begin(run)
        run.take(count)
        # A model that was not solved in time is half a test of the sketch, as is one with rivals to settle.
        fair = solved and run.ritz and run.active.max() < run.goal.count
        run.memory.update(failures=failures, excess=run.excess if run.ritz else 0.0, blame=1.0 if fair else 0.5)

    def _solve(self, model: Davidson) -> tuple[Floats, bool]:
        """The model's target vectors, and whether they reached its goal."""
        while model.verdict is None and model.steps < _MAX_STEPS:
            model.advance()
        assert model.ritz
        vectors = model.basis.spare(len(model.ritz.targets))[0]
        np.matmul(model.ritz.weights[model.ritz.targets], model.basis.vectors[: model.basis.size], out=vectors)
        return vectors, model.verdict is not None

    def _model(self, run: Davidson, operator: Multiplier, **goal: Floats | float) -> Davidson:
        starts = run.basis.spare(run.pending)[0]
        return Davidson(
            operator,
            dataclasses.replace(run.goal, caution=0.7, **goal),  # type: ignore[arg-type]
            Basis(self._capacity, starts.shape[1]),
            ResidualDirections(),
            lambda vectors: np.copyto(vectors, starts),
            len(starts),
        )

    def _begin(self, run: Davidson) -> tuple[int, bool]:
        vectors, solved = self._solve(self._model(run, self._sketch, tolerance=_REDUCTION))
        starts = run.basis.spare(max(len(vectors), run.pending))[0]
        # A trace of the start stays in, so an eigenvector that the sketch ranks too low is not lost.
        starts[: run.pending] *= _REDUCTION / 3
        starts[run.pending :] = 0
        starts[: len(vectors)] += vectors
        return len(starts), solved

    def _continue(self, run: Davidson, reduction: float) -> tuple[int, bool]:
        assert run.ritz
        ritz, basis, count = run.ritz, run.basis, run.goal.count
        # Going a little past the tolerance spares a pass that would gain almost nothing.
        enough = reduction * run.residuals[:count]
        model = self._model(run, _Model(self._sketch, basis), tolerance=run.goal.tolerance / 4, enough=enough)
        weights = ritz.weights[ritz.targets]
        for source, target in zip((basis.vectors, basis.products), model.basis.spare(len(weights)), strict=True):
            np.matmul(weights, source[: basis.size], out=target)
        model.basis.commit(len(weights), np.zeros((len(weights), len(weights))))
        model.assess()
        if not len(model.active):
            return run.pending, False
        vectors, solved = self._solve(model)
        # What is new in them is tiny, and must be taken out before it can be told from nothing.
        directions, known = basis.spare(len(vectors))[0], basis.vectors[: basis.size]
        np.matmul(vectors @ known.T, known, out=directions)
        np.subtract(vectors, directions, out=directions)
        new = np.flatnonzero(row_norms(directions) > 1e-14)
        basis.select(new)
        return len(new), solved
