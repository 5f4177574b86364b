"""What the answer to a graded problem must satisfy, in arithmetic that rounding does not reach."""

import functools
from decimal import Decimal
from typing import Any

import exact
import numpy as np
from graded_problems import GradedProblem

from oocpi.operators.gram.moments import REMOTE

_EPSILON = float(np.finfo(float).eps)
# The relative error of a value with "about four digits", at the most.
_FEW_DIGITS = 5e-4
# A value this many times what a rounding of each entry does to it is no zero.
_DETERMINED = 1e5
# A value above this share of the norm has eight digits in any sound method.
_EASY = 1e-7


def _roots(numbers: np.ndarray) -> np.ndarray:
    return np.array([Decimal(number).sqrt() for number in numbers])


class Truth:
    """Use it within `digits`. Values are eigenvalues or singular values, in the order that the job gives them."""

    def __init__(self, problem: GradedProblem) -> None:
        self.problem, self.options = problem, problem.options
        # Scaling brings the columns to one size, and a Gram matrix squares the range.
        sizes = np.array([1, 1e20]) if self.options.get("scale") else problem.matrix
        self.digits = functools.partial(exact.enough_digits, sizes, 1 if problem.job == "solve" else 2)

    def _standardised(self, entries: np.ndarray) -> np.ndarray:
        # The shift leaves a constant column exactly zero.
        entries = entries - entries[0]
        entries -= entries.sum(axis=0) / len(entries)
        if not self.options.get("scale"):
            return entries
        deviations = _roots((entries * entries).sum(axis=0) / (len(entries) - 1))
        return entries / np.where(deviations == 0, 1, deviations)

    def _decomposed(self, entries: np.ndarray) -> np.ndarray:
        transform = self.options.get("transform", "")
        if self.problem.job == "pca":
            return self._standardised(entries)
        if transform == "center":
            entries = entries - entries.sum(axis=0) / len(entries)
            return entries - entries.sum(axis=1)[:, None] / len(entries)
        if not transform:
            return entries
        degrees = entries.sum(axis=1)
        matrix = np.diag(degrees) - entries if "laplacian" in transform else entries
        return matrix / np.outer(_roots(degrees), _roots(degrees)) if "normalize" in transform else matrix

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        return self._decomposed(exact.decimals(self.problem.matrix))

    def _values_of(self, matrix: np.ndarray) -> np.ndarray:
        count, ranks = self.options["k"], range(len(matrix))
        if self.problem.job != "solve":
            return exact.singular_values(matrix, count)
        ends = {"SA": ranks[:count], "LA": ranks[::-1][:count], "LM": sorted({*ranks[:count], *ranks[-count:]})}
        values = exact.eigenvalues(matrix, ends[self.options["which"]])
        return values[np.argsort(-np.abs(values))[:count]] if self.options["which"] == "LM" else values

    @functools.cached_property
    def values(self) -> np.ndarray:
        return self._values_of(self.matrix)

    @functools.cached_property
    def is_determined(self) -> np.ndarray:
        """Which values stand far above what a rounding of each entry does to them, and above that of the least row."""
        entries, rng = exact.decimals(self.problem.matrix), np.random.default_rng(0)
        changes, is_square = np.zeros(len(self.values)), self.problem.job == "solve"
        for _ in range(2):
            noise = _EPSILON * rng.normal(size=entries.shape)
            noise = (noise + noise.T) / 2 if is_square else noise
            factors = 1 + exact.decimals(noise)
            # The entries of a transformed matrix, such as a Laplacian's degrees, are rounded too.
            moved = self._values_of(self.matrix * factors if is_square else self._decomposed(entries * factors))
            changes = np.maximum(changes, np.abs(np.abs(moved) - np.abs(self.values)))
        return np.abs(self.values) > np.maximum(_DETERMINED * changes, 100 * _EPSILON * self.least_size)

    @functools.cached_property
    def norm(self) -> float:
        return float(exact.lengths(self.matrix.reshape(-1, 1))[0])

    @functools.cached_property
    def usual_size(self) -> float:
        """The median length of the rows or of the columns, whichever is less, without those of zeros."""
        sides = exact.lengths(self.matrix), exact.lengths(self.matrix.T)
        return min(float(np.median(side[side > 0])) if side.any() else np.inf for side in sides)

    @functools.cached_property
    def least_size(self) -> float:
        lengths = np.append(exact.lengths(self.matrix), exact.lengths(self.matrix.T))
        return float(lengths.min(where=lengths > 0, initial=np.inf))

    def is_easy(self) -> bool:
        """Whether a run must converge: no value is near rounding, but for zeros that the matrix has by its nature."""
        sizes, problem = np.abs(self.values), self.problem
        has_zeros = problem.kind in ("rank_deficient", "redundant_columns", "laplacian", "heavy_edges")
        is_zero = has_zeros & (self.least_size > _EASY * self.norm) & (sizes < _EPSILON * self.norm)
        is_clear = sizes > _EASY * self.norm
        return bool(is_clear.all() or ((is_clear | is_zero).all() and not self.is_determined[is_zero].any()))

    def fault(self, result: Any) -> str:
        """What is wrong with a result that claims to have converged."""
        job, wanted, bounds = self.problem.job, self.values, result.error_bounds
        values = found = result.eigenvalues if job == "solve" else result.singular_values
        if job == "pca":
            found, wanted = result.explained_variance, wanted * (wanted / (len(self.matrix) - 1))
        errors = np.abs(found - wanted)
        if self.options.get("which") == "LM":
            # Moduli that agree within the bounds may come in either order, but each sign must be one that there is.
            others = exact.eigenvalues(self.matrix, range(len(self.matrix))) if (errors > bounds).any() else wanted
            errors = np.maximum(np.abs(np.abs(found) - np.abs(wanted)), np.abs(found - others[:, None]).min(axis=0))
        floor = 1e-30 * min(self.usual_size, self.norm) + 1e-300
        if not (within := errors <= bounds + 2 * _EPSILON * np.abs(wanted) + floor * (found == 0)).all():
            place = np.argmin(within)
            return f"value {place + 1} is {found[place]:.16g} ± {bounds[place]:.1e}, not {wanted[place]:.16g}"
        # A variance has twice the relative error of its singular value.
        allowed = max(_FEW_DIGITS, 1.01 * self.options["tol"]) * (2.1 if job == "pca" else 1)
        is_zero = (bounds > allowed * np.abs(found)) | (found == 0)
        for place in np.flatnonzero(is_zero):
            shown = f"value {place + 1} is {found[place]:.3g} ± {bounds[place]:.1e}"
            bound = np.sqrt(bounds[place] * (len(self.matrix) - 1)) if job == "pca" else bounds[place]
            if errors[place] and self.is_determined[place]:
                return f"{shown}, though the entries determine it as {wanted[place]:.6g}"
            if bound > 1e-3 * self.usual_size:
                return f"{shown}, which says nothing beside rows of {self.usual_size:.1e}"
        return self._vector_fault(result, values, is_zero)

    def _vector_fault(self, result: Any, values: np.ndarray, is_zero: np.ndarray) -> str:
        own, shift = self.matrix, np.zeros(len(values))
        if self.problem.job == "solve":
            left = right = result.eigenvectors
        elif self.problem.job == "svd":
            left, right = result.left_vectors, result.right_vectors
        else:
            # Scores are those of the means as the model records them, and only a remote mean is taken off exactly.
            own, right = self._as_modelled(result, self.problem.matrix), result.components.T
            is_remote = np.abs(result.mean / result.scale) > REMOTE * exact.lengths(self.matrix) / (len(own) - 1) ** 0.5
            lacking = own.sum(axis=0) / len(own) * is_remote
            own, shift = own - lacking, (lacking @ exact.decimals(right)).astype(float)
            left = (result.scores - shift) / np.where(values > 0, values, 1)
        # Scores of zero have no direction, nor do those that are lost in that shift.
        is_known = ((values > 100 * np.abs(shift)) & ~(is_zero & (shift != 0))) | (self.problem.job != "pca")
        for vectors in (left[:, is_known], right):
            if (skew := np.abs(vectors.T @ vectors - np.eye(vectors.shape[1])).max(initial=0)) > 1e-6:
                return f"the vectors are {skew:.1e} from orthonormal"
        true, rounding = np.zeros((2, len(values)))
        for matrix, given, image in ((own, right, left), (own.T, left, right)):
            given, image = exact.decimals(given), exact.decimals(image)
            true = np.maximum(true, exact.lengths(matrix @ given - image * exact.decimals(values)))
            rounding = np.maximum(rounding, 50 * _EPSILON * exact.lengths(np.abs(matrix) @ np.abs(given)))
        # No product in floats can measure a residual below its own rounding.
        reported = result.residuals * np.where(is_zero, self.norm, np.abs(values))
        allowed = 2 * reported + np.maximum(rounding, 50 * _EPSILON * self.norm * is_zero)
        if not (within := (true <= allowed) | ~is_known).all():
            place = np.argmin(within)
            return f"residual {place + 1} is {true[place]:.1e}, not {reported[place]:.1e}, for {values[place]:.3g}"
        return ""

    @staticmethod
    def _as_modelled(model: Any, samples: np.ndarray) -> np.ndarray:
        return (exact.decimals(samples) - exact.decimals(model.mean)) / exact.decimals(model.scale)

    def projection_fault(self, model: Any, scores: np.ndarray) -> str:
        """The model's own means, scales and components are taken as exact."""
        samples, components = self._as_modelled(model, self.problem.new_samples), exact.decimals(model.components.T)
        errors = np.abs(exact.decimals(scores) - samples @ components).astype(float)
        # Sparse data may have a mean taken off after the product, if that is no larger than the feature's spread.
        spread = np.abs(self.matrix).max(axis=0)
        allowed = 1e-13 * ((np.abs(samples) + spread) @ np.abs(components)).astype(float) + 1e-300
        return (
            f"a score is off by {(errors / allowed).max():.3g} times what is allowed"
            if (errors > allowed).any()
            else ""
        )
