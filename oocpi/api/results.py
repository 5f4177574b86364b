"""What the jobs return."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..core.arguments import PathLike
from ..core.arrays import Array, Floats
from ..core.errors import OocpiError
from ..core.mapped import fetch
from ..engine.steps import Step
from ..planning.plan import Plan
from ..solvers.accuracy.bounds import known_digits
from .outputs import PLINK, Contents, Table, save
from .plotting import drawing_of, plot_components, plot_convergence, plot_coordinates

if TYPE_CHECKING:
    from ..linalg.disk_array import DiskArray

# Format 1 has no number in the file. Format 2 adds `dataset`.
MODEL_FORMAT = 2
_COSTS = "bytes_read peak_memory seconds source"
_RUN = 2**16


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report:
    """`source` is the line that says what was read, and `peak_memory` is that of the whole process, in bytes."""

    passes: float
    bytes_read: int
    peak_memory: int
    seconds: float
    labels: Sequence[str] | None = field(repr=False)
    plan: Plan = field(repr=False)
    source: str = field(default="", repr=False)

    # The kinds of file that `save` writes.
    _SUFFIXES: ClassVar[tuple[str, ...]]
    # The attributes that have a number for each vector, and the other keys of `to_dict`.
    _NUMBERS: ClassVar[str]
    _COUNTS: ClassVar[str]

    @property
    def _has_vectors(self) -> bool:
        return True

    def __repr__(self) -> str:
        """The values come before the counts, unlike the fields, where a base class's come first."""
        names = sorted((each.name for each in fields(self) if each.repr), key=lambda name: not name.endswith("values"))
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    def _given(self, names: str) -> dict[str, Any]:
        return {name: value for name in names.split() if (value := getattr(self, name)) is not None}

    def _contents(self) -> Contents:
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """All but the vectors, as `--json` prints it. What is not known is None."""
        numbers = {
            name: [value if math.isfinite(value) else None for value in array.tolist()]
            for name, array in self._given(self._NUMBERS).items()
        }
        return numbers | self._given(self._COUNTS)

    def save(self, path: PathLike) -> None:
        """Write a file of the kind that the suffix names. .npz and .h5 hold everything; docs/usage.md has the rest."""
        save(self._contents(), path, self._SUFFIXES)

    def plot(self, path: PathLike | None = None) -> Any:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SolverReport(Report):
    """The report of a job that iterates.

    `status` is "converged", "steps" (it ran the steps asked for), "limit", "stalled", "imprecise" (rounding leaves a
    value too few digits), "not-dominant" or "interrupted", and `reason` explains it. `sketch_passes` are those over
    the quantised copy. On a cluster, `cluster` counts the `workers` and the `late_tasks`, `repeated_tasks` and
    `dropped_tasks`.
    """

    residuals: Floats
    error_bounds: Floats | None = field(default=None, repr=False)
    status: str
    reason: str
    method: str
    steps: int
    sketch_passes: int = 0
    history: Sequence[Step] = field(repr=False)
    cluster: dict[str, int] = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | self.cluster


class Interrupted(KeyboardInterrupt):
    """A job was interrupted. `result` has the best values so far; an unverified residual is NaN."""

    def __init__(self, result: SolverReport) -> None:
        super().__init__(result.reason)
        self.result: Any = result


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(SolverReport):
    """Eigenvalues (k,), best first, and unit eigenvectors (N, k), each with its largest entry positive.

    Where entries tie for largest to within the vector's error, the first of them is positive.

    `residuals` are ‖Ax − λx‖ / |λ| from exact products, and `error_bounds` are absolute bounds on the values.

    Under a `transform`, values and residuals are those of the transformed matrix, and `coordinates` (N, k) place
    the rows. For pcoa, `explained_variance_ratio` is each value's share of the trace.

    If the basis was on disk, `eigenvectors` and `coordinates` are read-only maps of files that have no names, and
    that last as long as the arrays do.
    """

    eigenvalues: Floats
    eigenvectors: Floats = field(repr=False)
    transform: str | None = field(default=None, repr=False)
    coordinates: Floats | None = field(default=None, repr=False)
    explained_variance_ratio: Floats | None = field(default=None, repr=False)
    # The first coordinate that tells rows apart.
    _first_axis: int = field(default=0, repr=False)

    _SUFFIXES = (".npz", ".npy", ".mtx", ".h5", ".csv")
    _NUMBERS = "eigenvalues residuals error_bounds explained_variance_ratio"
    _COUNTS = f"converged status reason rows method steps passes sketch_passes {_COSTS} transform"

    @property
    def rows(self) -> int:
        return len(self.eigenvectors)

    def largest_entries(self, count: int = 5) -> list[tuple[int, float]]:
        """(row, value) for the entries of the first eigenvector with the largest magnitude."""
        runs = (fetch(self.eigenvectors[first : first + _RUN, 0]) for first in range(0, self.rows, _RUN))
        return largest_in_runs(runs, count)

    def _contents(self) -> Contents:
        arrays = self._given("eigenvalues eigenvectors residuals error_bounds coordinates explained_variance_ratio")
        columns = {f"{name[:-1]}_": array for name, array in self._given("eigenvectors coordinates").items()}
        return Contents(arrays, columns, self._given("labels"), attributes=self._given("converged"))

    def plot(self, path: PathLike | None = None, axes: Any = None, draw: str | None = None) -> Any:
        """Draw on `axes` if given, and save the picture if `path` is. Returns the axes.

        `draw` is "convergence", the residual against passes, or "coordinates", the first two that tell rows apart.
        The default is the coordinates where there are two.
        """
        count = len(self.eigenvalues)
        if drawing_of(draw, self.transform, count) == "coordinates":
            assert self.coordinates is not None
            first = min(self._first_axis, count - 2)
            shares = self.explained_variance_ratio
            names = [
                f"coordinate {n + 1}" + ("" if shares is None else f" ({shares[n]:.1%})") for n in (first, first + 1)
            ]
            title = f"{self.transform} ({self.status})"
            return plot_coordinates(self.coordinates[:, first : first + 2], names, self.labels, title, path, axes)
        digits = 10 if self.error_bounds is None else known_digits(self.eigenvalues, self.error_bounds)[0]
        title = f"λ = {self.eigenvalues[0]:.{min(digits, 10)}g} ({self.status})" if digits else self.status
        return plot_convergence(self.history, self.method, title, path, axes)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DataReport(Report):
    """`shape` is (samples, features used). Vectors that did not fit the budget are maps of nameless scratch files."""

    shape: tuple[int, int]
    singular_values: Floats
    # The samples' vectors come first.
    _tables: dict[str, "DiskArray"] = field(repr=False)

    # The attributes that are lists of names, and what the number of a component follows in a column's title.
    _NAMES: ClassVar[str]
    _TITLE: ClassVar[str] = "PC"
    _SUFFIXES: ClassVar[tuple[str, ...]] = (".npz", ".h5", ".csv", ".npy", *PLINK)

    @property
    def rows(self) -> int:
        return self.shape[0]

    @property
    def _has_vectors(self) -> bool:
        return bool(self._tables)

    def _vectors(self) -> dict[str, "DiskArray"]:
        if not self._has_vectors:
            raise OocpiError("the run was interrupted within its first pass, so it has no vectors")
        return self._tables

    def to_dict(self) -> dict[str, Any]:
        details = super().to_dict()
        numbers = {name: details[name] for name in self._given(self._NUMBERS)}
        return numbers | {"shape": list(self.shape), "rows": self.rows} | details

    def _contents(self) -> Contents:
        tables = {
            name: Table(vectors, is_transposed=name == "components", is_flat=name in ("mean", "scale"))
            for name, vectors in self._vectors().items()
        }
        arrays, samples = self._given(f"{self._NUMBERS} shape"), next(iter(tables.values()))
        return Contents(arrays, {self._TITLE: samples}, self._given(self._NAMES), self._given(self._COUNTS), tables)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the scree and the samples on the first two components. Returns the figure."""
        return plot_components(self._contents(), path)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Decomposition(DataReport, SolverReport):
    """`residuals` are the larger of ‖Xv − σu‖ and ‖Xᵀu − σv‖, over σ.

    `error_bounds` are absolute, and belong to the first of `eigenvalues`, `explained_variance` and `singular_values`
    that the result has. `dataset` is the matrix that was read from a file that can hold several.

    `feature_mask` marks the source's features that were used, if not all were. They keep the source's order, and
    `features_reordered` says that they were listed in another.
    """

    column_labels: Sequence[str] | None = field(repr=False)
    feature_mask: Array | None = field(repr=False)
    features_reordered: bool = field(default=False, repr=False)
    dataset: str | None = field(default=None, repr=False)

    _NUMBERS = "singular_values residuals error_bounds"
    _COUNTS = f"converged status reason method steps sketch_passes passes {_COSTS}"
    _NAMES = "labels column_labels"

    def _contents(self) -> Contents:
        contents = super()._contents()
        return replace(contents, arrays=contents.arrays | self._given("feature_mask features_reordered"))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SvdResult(Decomposition):
    """Singular values (k,), largest first. Each right vector has its largest entry positive."""

    # Whether the rows and the columns are the same nodes, and whether the source's rows are the columns here.
    _is_graph: bool = field(default=False, repr=False)
    _is_transposed: bool = field(default=False, repr=False)

    _TITLE = "left_vector_"
    _SUFFIXES = (".npz", ".h5", ".csv", ".npy")

    def _contents(self) -> Contents:
        contents = super()._contents()
        right = {"right_vector_": contents.tables["right_vectors"]} if self._is_graph else {}
        return replace(contents, columns=contents.columns | right)

    def _top_nodes(self, count: int = 5) -> dict[str, list[tuple[int, float]]]:
        """(node, score) of the best hubs and authorities. A first vector of mixed signs ranks nothing, and has none."""
        if not (self._is_graph and self._has_vectors):
            return {}

        def runs(side: str) -> Iterator[Floats]:
            vectors = self._tables[side]
            return (vectors.read(start, stop, slice(1))[:, 0] for start, stop in vectors.runs())

        sides = ("left_vectors", "right_vectors")[:: -1 if self._is_transposed else 1]
        # A loose tolerance leaves small negative entries where the scores are zero.
        if any(sum(np.square(run[run < 0]).sum() for run in runs(side)) > 1e-3 for side in sides):
            return {}
        return {"hubs": largest_in_runs(runs(sides[0]), count), "authorities": largest_in_runs(runs(sides[1]), count)}

    @property
    def left_vectors(self) -> Floats:
        """(rows, k)"""
        return self._vectors()["left_vectors"].array()

    @property
    def right_vectors(self) -> Floats:
        """(columns, k)"""
        return self._vectors()["right_vectors"].array()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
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
        return self._vectors()["scores"].array()

    @property
    def components(self) -> Floats:
        """(k, features)"""
        return self._vectors()["components"].array().T

    @property
    def mean(self) -> Floats:
        return self._vectors()["mean"].array()[:, 0]

    @property
    def scale(self) -> Floats:
        """Ones unless the features were scaled, and 1 for a feature without spread."""
        return self._vectors()["scale"].array()[:, 0]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Projection(DataReport):
    """New samples on a model's components. The values and the variances are the model's own."""

    explained_variance: Floats
    explained_variance_ratio: Floats
    eigenvalues: Floats | None = field(default=None, repr=False)
    families: Sequence[str] | None = field(default=None, repr=False)

    _NUMBERS = "explained_variance explained_variance_ratio eigenvalues singular_values"
    _COUNTS = f"passes {_COSTS}"
    _NAMES = "labels families"

    @property
    def scores(self) -> Floats:
        """(samples, k)"""
        return self._vectors()["scores"].array()


def largest_in_runs(runs: Iterable[Floats], count: int) -> list[tuple[int, float]]:
    """(row, value) for those of largest magnitude in a vector that comes in runs."""
    rows, entries, first = np.arange(0), np.empty(0), 0
    for run in runs:
        rows, entries = np.append(rows, first + np.arange(len(run))), np.append(entries, run)
        sizes, place = np.abs(entries), -min(count, len(rows))
        kept = np.flatnonzero(sizes >= np.partition(sizes, place)[place])
        kept = kept[np.argsort(-sizes[kept], kind="stable")[:count]]
        rows, entries, first = rows[kept], entries[kept], first + len(run)
    return list(zip(rows.tolist(), entries.tolist(), strict=True))
