"""What a transform's eigenpairs mean: the coordinates of the rows, and the pairs that need no solver."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.arrays import Floats
from ..core.mapped import fetch, gather
from ..engine.runs import Pairs, Unwanted
from ..operators.transforms.known import KnownVectors
from ..solvers.start import Start

# A start that has less than this beside the known vectors is one of them.
_LEAST_NEW = 1e-6
# Eigenvalues that differ by less than this share of the norm are spoken of as equal.
_ROUNDING = 1e-12


@dataclass
class Embedding:
    """Coordinates are the eigenvectors times `row_factors`, or with `by_roots` times the roots of their values.

    `trace` is that of the operator, if its shares are wanted; the run's first pass may set it. With
    `has_trivial_axis`, the first coordinate is the same for all rows of a connected graph. `component_value` is the
    eigenvalue that each component has, where those could not be counted beforehand, and `norm` the operator's size.
    """

    row_factors: Floats | None = None
    by_roots: bool = False
    trace: float | None = None
    has_trivial_axis: bool = False
    component_value: float | None = None
    norm: float = 1.0

    def coordinates(self, values: Floats, vectors: Floats, folder: Path | None = None) -> Floats:
        """From unit vectors (k, N), in the same shape, and in a scratch file if there is a `folder` for one.

        A negative value has no axis, and gets zeros.
        """
        if self.by_roots:
            factors = list(np.sqrt(np.maximum(values, 0.0)))
        elif self.row_factors is None:
            return vectors
        else:
            factors = [self.row_factors] * len(vectors)
        scaled = (fetch(vector) * factor for vector, factor in zip(vectors, factors, strict=True))
        return gather(scaled, vectors.shape, folder)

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
            "components, and the vectors only tell those apart; raise -k, or pass --largest-component"
        )

    def shares(self, values: Floats) -> Floats | None:
        return None if self.trace is None else values / (self.trace or 1.0)


@dataclass(frozen=True)
class KnownPairs:
    """The best pairs, which all have one `value`. The solver finds the others among the coordinates that remain."""

    vectors: KnownVectors
    value: float
    residuals: Floats

    def reduced_start(self, start: Start | None, most: int) -> Start | None:
        """At most `most` of the start's vectors that have something new, in the coordinates that remain."""
        if start is None:
            return None
        rows = self.vectors.rows

        def reduced(number: int) -> Floats:
            short = np.empty((1, rows - self.vectors.count))
            self.vectors.reduce(start.read(number, np.empty(rows))[None], short)
            return short[0]

        new = [number for number in range(start.count) if np.linalg.norm(reduced(number)) > _LEAST_NEW][:most]
        return Start((rows - self.vectors.count, len(new)), lambda place: [reduced(new[place])]) if new else None

    def expanded(self, coordinates: Floats) -> Floats:
        vector = np.empty((1, self.vectors.rows))
        self.vectors.expand(coordinates[None], vector)
        return vector[0]

    def before(self, found: Pairs | None, folder: Path | None = None) -> Pairs:
        """These pairs, and after them those that were `found`: in a scratch file if there is a `folder`."""
        count = self.vectors.count
        values, residuals = np.full(count, self.value), self.residuals
        # The values are those of the theory, whatever rounding does to the vectors.
        errors = np.zeros(count)
        if found:
            assert found.errors is not None
            values, residuals = np.append(values, found.values), np.append(residuals, found.residuals)
            errors = np.append(errors, found.errors)

        def each() -> Iterator[Floats]:
            yield from map(self.vectors.vector, range(count))
            for coordinates in found.vectors if found else ():
                yield self.expanded(fetch(coordinates))

        vectors = gather(each(), (len(values), self.vectors.rows), folder)
        return Pairs(values, vectors, residuals, unwanted=found.unwanted if found else Unwanted(), errors=errors)
