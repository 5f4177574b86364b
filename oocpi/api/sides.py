"""The matrix that is decomposed, with the names of its two sides."""

from dataclasses import dataclass

from ..core.arrays import Array
from ..core.errors import InputError
from ..loaders.data import Data
from ..loaders.panel_sources import Pedigree
from ..loaders.sources import Request
from ..matrix.labels import Labels
from ..sources.gram_protocol import DataSource


@dataclass(frozen=True)
class Sides:
    """Samples are the rows of the caller's matrix, and features its columns. The lines are features if `along`."""

    along: bool
    samples: int
    features: int
    labels: Labels | None = None
    feature_labels: Labels | None = None
    pedigree: Pedigree | None = None

    @classmethod
    def of(cls, data: Data, transpose: bool) -> "Sides":
        if transpose and data.pedigree:
            raise InputError(f"{data.name} holds genotypes, whose samples are known; drop --transpose")
        order = -1 if transpose else 1
        (samples, features), names = data.shape[::order], (data.labels, data.column_labels)[::order]
        return cls(data.by_columns != bool(transpose), samples, features, names[0], names[1], data.pedigree)


@dataclass(frozen=True)
class Subject:
    """`kept` is a mask over the features, or None for all. `is_reordered` if they were listed in another order."""

    source: DataSource
    request: Request
    sides: Sides
    kept: Array | None
    is_reordered: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.sides.samples, self.sides.features if self.kept is None else int(self.kept.sum())
