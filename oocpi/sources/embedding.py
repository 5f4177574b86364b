"""What a transform's eigenpairs mean: the coordinates of the rows, and the pairs that need no solver."""

from dataclasses import dataclass

import numpy as np

from ..engine.runs import Pairs
from ..operators.transforms.known import KnownVectors
from ..storage.common.arrays import Floats

# A start that has less than this beside the known vectors is one of them.
_LEAST_NEW = 1e-6
# Eigenvalues that differ by less than this share of the norm are spoken of as equal.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Embedding:
    """Coordinates are the eigenvectors times `row_factors`, or with `by_roots` times the roots of their values.

    `trace` is that of the operator, if its shares are wanted. With `has_trivial_axis`, the first coordinate is the
    same for all rows of a connected graph. `component_value` is the eigenvalue that each component has, where
    those could not be counted beforehand, and `norm` the operator's size.
    """

    row_factors: Floats | None = None
    by_roots: bool = False
    trace: float | None = None
    has_trivial_axis: bool = False
    component_value: float | None = None
    norm: float = 1.0

    def coordinates(self, values: Floats, vectors: Floats) -> Floats:
        """From unit vectors (k, N), in the same shape. A negative value has no axis, and gets zeros."""
        if self.by_roots:
            return vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
        return vectors if self.row_factors is None else vectors * self.row_factors

    def remark(self, values: Floats) -> str:
        """What a reader of these eigenvalues should be told, if anything."""
        if self.by_roots and (negative := int((values < -_ROUNDING * np.abs(values).max()).sum())):
            return f"{negative} of the eigenvalues are negative and have no axis, so their coordinates are 0"
        if self.component_value is None or len(values) == 1:
            return ""
        if (np.abs(values - self.component_value) > _ROUNDING * self.norm).any():
            return ""
        return (
            f"all {len(values)} eigenvalues are {self.component_value:g}, so the graph has at least as many "
            "components, and the vectors only tell those apart; raise -k, or solve the largest component alone"
        )

    def shares(self, values: Floats) -> Floats | None:
        return None if self.trace is None else values / (self.trace or 1.0)


@dataclass(frozen=True)
class KnownPairs:
    """The best pairs, which all have one `value`. The solver finds the others among the coordinates that remain."""

    vectors: KnownVectors
    value: float
    residuals: Floats

    def reduced_start(self, start: Floats | None, most: int) -> Floats | None:
        """From unit vectors (count, N) to at most `most` columns (N − known, count) that have something new."""
        if start is None:
            return None
        reduced = np.empty((len(start), self.vectors.rows - self.vectors.count))
        self.vectors.reduce(start, reduced)
        new = [place for place, vector in enumerate(reduced) if np.linalg.norm(vector) > _LEAST_NEW][:most]
        for place, source in enumerate(new):
            reduced[place] = reduced[source]
        return reduced[: len(new)].T if new else None

    def expanded(self, coordinates: Floats) -> Floats:
        vector = np.empty((1, self.vectors.rows))
        self.vectors.expand(coordinates[None], vector)
        return vector[0]

    def before(self, found: Pairs | None) -> Pairs:
        """These pairs, and after them those that were `found`."""
        count = self.vectors.count
        values, residuals = np.full(count, self.value), self.residuals
        if found:
            values, residuals = np.append(values, found.values), np.append(residuals, found.residuals)
        vectors = np.empty((len(values), self.vectors.rows))
        self.vectors.fill(vectors[:count])
        if found:
            self.vectors.expand(found.vectors, vectors[count:])
        return Pairs(values, vectors, residuals)
