"""What `svd`, `pca` and `project` return."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from ..core.arrays import Array, Floats
from ..core.errors import OocpiError
from ..engine.steps import Step
from ..linalg.disk_array import DiskArray
from ..planning.plan import Plan
from .decomposition_outputs import Contents, save
from .decomposition_plots import plot_components

_Path = str | os.PathLike[str]
# Format 1 has no number in the file. Format 2 adds `dataset`.
MODEL_FORMAT = 2


@dataclass(frozen=True, kw_only=True, eq=False)
class _Report:
    """`shape` is (samples, features used). Vectors that did not fit the budget are maps of nameless scratch files."""

    shape: tuple[int, int]
    singular_values: Floats
    passes: float
    bytes_read: int
    peak_memory: int
    seconds: float
    labels: Sequence[str] | None = field(repr=False)
    plan: Plan = field(repr=False)
    _tables: dict[str, DiskArray] = field(repr=False)
    source: str = field(default="", repr=False)

    # The fields that have a number for each component, those that are counts, and those that are names.
    _NUMBERS: ClassVar[str] = "singular_values"
    _COUNTS: ClassVar[str] = "passes bytes_read peak_memory seconds source"
    _NAMES: ClassVar[str] = "labels"

    @property
    def rows(self) -> int:
        return self.shape[0]

    def _require_vectors(self) -> None:
        if not self._tables:
            raise OocpiError("the run was interrupted within its first pass, so it has no vectors")

    def _disk_array(self, name: str) -> DiskArray:
        self._require_vectors()
        return self._tables[name]

    def _given(self, names: str) -> dict[str, Any]:
        return {name: value for name in names.split() if (value := getattr(self, name, None)) is not None}

    def to_dict(self) -> dict[str, Any]:
        """All but the vectors, as `--json` prints it. What is not known is None."""
        numbers = {
            name: [value if math.isfinite(value) else None for value in array.tolist()]
            for name, array in self._given(self._NUMBERS).items()
        }
        return numbers | {"shape": list(self.shape), "rows": self.rows} | self._given(self._COUNTS)

    def _contents(self) -> Contents:
        self._require_vectors()
        numbers = self._given(f"{self._NUMBERS} shape feature_mask features_reordered")
        return Contents(numbers, self._given(self._COUNTS), self._tables, self._given(self._NAMES))

    def save(self, path: _Path) -> None:
        """Write .npz or .h5 with everything, or .csv, .npy or .eigenvec with the samples' side."""
        save(self._contents(), path)

    def plot(self, path: _Path | None = None) -> Any:
        """Draw the scree and the samples on the first two components. Returns the figure."""
        return plot_components(self._contents(), path)


@dataclass(frozen=True, kw_only=True, eq=False)
class Decomposition(_Report):
    """`residuals` are the larger of ‖Xv − σu‖ and ‖Xᵀu − σv‖, over σ. The rest is as in `Result`.

    `error_bounds` are absolute, and belong to the first of `eigenvalues`, `explained_variance` and `singular_values`
    that the result has. `dataset` is the matrix that was read from a file that can hold several.

    `feature_mask` marks the source's features that were used, if not all were. They keep the source's order, and
    `features_reordered` says that they were listed in another.
    """

    residuals: Floats
    error_bounds: Floats | None = field(default=None, repr=False)
    status: str
    reason: str
    method: str
    steps: int
    column_labels: Sequence[str] | None = field(repr=False)
    feature_mask: Array | None = field(repr=False)
    features_reordered: bool = field(default=False, repr=False)
    dataset: str | None = field(default=None, repr=False)
    history: Sequence[Step] = field(repr=False)
    cluster: dict[str, int] = field(repr=False)

    _NUMBERS = "singular_values residuals error_bounds"
    _COUNTS = f"converged status reason method steps sketch_passes {_Report._COUNTS}"
    _NAMES = "labels column_labels"
    sketch_passes: ClassVar[int] = 0

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | self.cluster


@dataclass(frozen=True, kw_only=True, eq=False)
class SvdResult(Decomposition):
    """Singular values (k,), largest first. Each right vector has its largest entry positive."""

    @property
    def left_vectors(self) -> Floats:
        """(rows, k)"""
        return self._disk_array("left_vectors").array()

    @property
    def right_vectors(self) -> Floats:
        """(columns, k)"""
        return self._disk_array("right_vectors").array()


@dataclass(frozen=True, kw_only=True, eq=False)
class PcaResult(Decomposition):
    """As in scikit-learn: scores = ((X − mean) / scale) @ components.T, with each component's largest entry positive.

    Genotypes also have PLINK's `eigenvalues`, the samples' `families`, and each variant's `alleles` as "counted/other".
    """

    explained_variance: Floats
    explained_variance_ratio: Floats
    eigenvalues: Floats | None = field(default=None, repr=False)
    families: Sequence[str] | None = field(default=None, repr=False)
    alleles: Sequence[str] | None = field(default=None, repr=False)

    _NUMBERS = "explained_variance explained_variance_ratio eigenvalues singular_values residuals error_bounds"
    _NAMES = "labels column_labels families alleles"

    def _contents(self) -> Contents:
        contents = super()._contents()
        return replace(contents, counts=contents.counts | self._given("dataset") | {"model_format": MODEL_FORMAT})

    @property
    def scores(self) -> Floats:
        """(samples, k)"""
        return self._disk_array("scores").array()

    @property
    def components(self) -> Floats:
        """(k, features)"""
        return self._disk_array("components").array().T

    @property
    def mean(self) -> Floats:
        return self._disk_array("mean").array()[:, 0]

    @property
    def scale(self) -> Floats:
        """Ones unless the features were scaled, and 1 for a feature without spread."""
        return self._disk_array("scale").array()[:, 0]


@dataclass(frozen=True, kw_only=True, eq=False)
class Projection(_Report):
    """New samples on a model's components. The values and the variances are the model's own."""

    explained_variance: Floats
    explained_variance_ratio: Floats
    eigenvalues: Floats | None = field(default=None, repr=False)
    families: Sequence[str] | None = field(default=None, repr=False)

    _NUMBERS = "explained_variance explained_variance_ratio eigenvalues singular_values"
    _NAMES = "labels families"

    @property
    def scores(self) -> Floats:
        """(samples, k)"""
        return self._disk_array("scores").array()
