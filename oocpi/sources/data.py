"""From a source to the data matrix of an SVD or a PCA: its samples in rows, and its chosen features in columns."""

import dataclasses
import operator
from dataclasses import dataclass
from typing import Any

from ..cluster.options import ClusterOptions
from ..core.arrays import Array
from ..core.errors import InputError
from ..loaders.sources import Expectation, Request
from ..matrix.labels import Labels
from ..matrix.matrix import COLUMNS, Matrix
from ..matrix.pedigree import Pedigree
from ..matrix.views import Select, Transpose
from ..operators.gram.standardisation import Standardisation
from ..solvers.protocol import Solver
from .features import choose_features
from .genotypes import choose_variants
from .gram import GRAM_BOUNDS, PanelDataSource
from .gram_operator import OperatorDataSource
from .linear_operator import is_linear_operator
from .protocol import DataSource
from .reading import read_panels


@dataclass(frozen=True, kw_only=True)
class DataQuery:
    """What a job wants of the data: `count` components, of the smallest values if `wants_smallest`.

    With `identify`, the matrix must be told from every other, for a checkpoint.
    """

    count: int
    transpose: bool = False
    features: Any = None
    centre: bool = False
    scale: bool = False
    wants_smallest: bool = False
    identify: bool = False


@dataclass(frozen=True)
class DataMatrix:
    """`source` plans and opens its products. An operator has no `matrix`.

    `kept` marks the chosen features among the source's, and `is_reordered` says that they were listed in another order.
    """

    source: DataSource
    request: Request
    shape: tuple[int, int]
    features_are_major: bool
    matrix: Matrix | None = None
    kept: Array | None = None
    is_reordered: bool = False

    @property
    def labels(self) -> Labels | None:
        return self.matrix.labels if self.matrix else None

    @property
    def column_labels(self) -> Labels | None:
        return self.matrix.column_labels if self.matrix else None

    @property
    def pedigree(self) -> Pedigree | None:
        return self.matrix.pedigree if self.matrix else None

    @property
    def is_graph(self) -> bool:
        """Whether the rows and the columns are the same nodes: as many, and with the same names or none."""
        if self.matrix is None or self.shape[0] != self.shape[1] or self.kept is not None or self.pedigree:
            return False
        if self.request.description.is_bipartite:
            return False
        rows, columns = self.labels, self.column_labels
        return rows is columns or bool(rows and columns and all(map(operator.eq, rows, columns)))


def read_samples(source: Any, request: Request, query: DataQuery, on_cluster: bool = False) -> Matrix:
    """With the samples in its rows, and all features."""
    request.expected = dataclasses.replace(request.expected, is_hermitian=False, sample_axis=int(query.transpose))
    # A Lanczos basis, and the vectors of the final pass. The Gram matrix of the long side has zeros at its lower end,
    # which are no singular values.
    matrix = read_panels(source, request, on_cluster, 4 * query.count + 48, strictly_long=query.wants_smallest)
    return matrix.viewed(Transpose()) if query.transpose else matrix


def gram_source(source: Any, request: Request, query: DataQuery, solver: Solver, cluster: ClusterOptions) -> DataMatrix:
    request.expected = Expectation(is_hermitian=False, are_features_chosen=query.features is not None)
    if is_linear_operator(source):
        return _of_operator(source, request, query, cluster.on_cluster)
    matrix = whole = read_samples(source, request, query, cluster.on_cluster)
    # AnnData's raw counts often have more genes than X, and so have a var of their own.
    genes = "raw/var" if (request.options.dataset or "").strip("/") in ("raw", "raw/X") else "var"
    frame = "obs" if query.transpose else genes
    chosen = choose_features(query.features, matrix.shape[1], matrix.column_labels, source, frame, request)
    kept, features_are_major = chosen.mask, matrix.major_axis == COLUMNS
    if matrix.path and matrix.is_hermitian and query.centre:
        request.warn(
            f"{request.name} is symmetric, and pca takes its rows as samples; if it holds relationships, "
            "their principal components come from `oocpi solve --which LA`"
        )
    standardisation = Standardisation(features_are_major, query.centre, query.scale)
    if pedigree := matrix.pedigree:
        kept = choose_variants(pedigree, kept, request)
        standardisation = Standardisation(features_are_major, centre=True, scale=True, founders=pedigree.founders)
        if not query.centre:
            request.note("genotypes are centred and scaled by their allele frequencies, as for pca")
    held = 0
    if kept is not None:
        matrix = whole.viewed(Select(COLUMNS, kept))
        # The result has a copy of the chosen features' names.
        held = sum(labels.data.nbytes for labels in (whole.column_labels, pedigree and pedigree.alleles) if labels)
    if query.wants_smallest and matrix.minor_size > matrix.major_size:
        raise request.error("is cut along its short side, and so cannot give its smallest values; pass it as an array")
    products: DataSource
    products = local = PanelDataSource(matrix, standardisation, query.identify, held, request.warn)
    if cluster.on_cluster:
        from .gram_cluster import ClusterDataSource

        vectors = solver.memory_model(max(query.count, whole.major_size), GRAM_BOUNDS).width
        products = ClusterDataSource(local, cluster, vectors, solver.is_sampled)
    return DataMatrix(products, request, matrix.shape, features_are_major, matrix, kept, chosen.is_reordered)


def _of_operator(source: Any, request: Request, query: DataQuery, on_cluster: bool) -> DataMatrix:
    if query.centre:
        raise request.error("is an operator, and pca needs the entries for their variances; centre it and use svd")
    if on_cluster or query.features is not None:
        flag = "scheduler" if on_cluster else "features"
        raise InputError(f"an operator has no entries to read, so --{flag} cannot apply; drop it")
    data = OperatorDataSource(source, request)
    samples, features = map(int, source.shape[:: -1 if query.transpose else 1])
    return DataMatrix(data, request, (samples, features), data.by_columns != query.transpose)
