"""From a source to the links of a random walk, for PageRank or for a Markov chain."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cluster.options import ClusterOptions
from ..core.arrays import Array, Floats, bytes_of
from ..core.errors import printable
from ..loaders.opening import in_panels
from ..loaders.sources import Entries, Request, SparseSource
from ..matrix.labels import Labels
from ..matrix.matrix import COLUMNS, ROWS, Matrix
from ..matrix.panels import PanelBlock, SparsePanel
from ..matrix.views import Transpose
from ..storage.files import allocate
from .link_layout import RemoteLinks, lay_out
from .links import Links, sparse_panels
from .reading import converted, read_panels
from .square_names import require_aligned_names

# The vectors that the leanest solver holds.
_VECTORS = 6
# How far a sum may be from 1, or from 0 as a share of its terms. That allows for float32, and for six printed digits.
_SUM_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Graph:
    """`unit` brings a chain's rates to probabilities.

    If nodes were left out, `kept` marks the others among the source's, whose names are `source_labels`.
    """

    links: Links | RemoteLinks
    labels: Labels | None
    held_bytes: int
    unit: float = 1.0
    kept: Array | None = None
    source_labels: Labels | None = None

    def node_name(self, node: int) -> str:
        return node_name(self.labels, node)


def node_name(labels: Labels | None, node: int) -> str:
    return repr(printable(labels[node][:60])) if labels else str(node + 1)


def read_graph(
    source: Any, request: Request, cluster: ClusterOptions, is_undirected: bool, largest_component: bool = False
) -> Graph:
    """Entry (i, j) is a link from i to j."""
    matrix = read_square(source, request, cluster.on_cluster)
    labels, kept = matrix.labels or matrix.column_labels, None
    if largest_component:
        from .largest_component import largest_of_panels

        matrix, kept = largest_of_panels(matrix, request, "weakly connected component")
    if is_undirected and not matrix.is_hermitian:
        if cluster.on_cluster:
            raise request.error(
                "is directed, and workers follow its links as they are stored; for --undirected, make a store of "
                "the source with `oocpi convert --symmetrize max`"
            )
        # The matrix may be a temporary store already, and a request of its own has folders of its own.
        mirroring = dataclasses.replace(request, options=dataclasses.replace(request.options, symmetrize="max"))
        matrix = converted(_as_entries(matrix, request), mirroring)
    request.description.rows.remarks.append("undirected" if matrix.is_hermitian else "links lead from rows to columns")
    graph = _graph(matrix, request, cluster, "weight", has_rates=False)
    return graph if kept is None else dataclasses.replace(graph, kept=kept, source_labels=labels)


def read_chain(source: Any, request: Request, cluster: ClusterOptions, largest_component: bool = False) -> Graph:
    """A matrix of transition probabilities or of rates, whose rows or columns are the distributions."""
    matrix = read_square(source, request, cluster.on_cluster)
    request.require(matrix.held_bytes + bytes_of(4 * matrix.major_size), "for the sums of its rows and columns")
    sums, diagonal = _sums(matrix)
    # A state's rates cancel, so their rounding is that of the diagonal entry.
    misfits = {(axis, False): np.abs(sums[axis] - 1).max() for axis in (ROWS, COLUMNS)}
    with np.errstate(invalid="ignore", divide="ignore"):
        misfits |= {(axis, True): np.nan_to_num(np.abs(sums[axis] / diagonal)).max() for axis in (ROWS, COLUMNS)}
    # Rows win a tie.
    fitting = sorted(reading for reading, misfit in misfits.items() if misfit <= _SUM_TOLERANCE)
    if not fitting:
        raise _bad_sums(sums, diagonal, matrix.labels, request)
    (axis, has_rates), fastest = fitting[0], float(np.abs(diagonal).max())
    del sums, diagonal
    what = f"{('rows', 'columns')[axis]} are {'rates' if has_rates else 'transition probabilities'}"
    request.description.rows.remarks.append(what)
    oriented = matrix.viewed(Transpose()) if axis == COLUMNS else matrix
    if largest_component:
        from .largest_component import largest_of_panels

        oriented, kept = largest_of_panels(oriented, request, "closed class")
        if has_rates and kept is not None:
            fastest = float(np.abs(_sums(oriented)[1]).max())
    graph = _graph(oriented, request, cluster, "rate" if has_rates else "probability", has_rates)
    return dataclasses.replace(graph, unit=1 / fastest) if has_rates and fastest else graph


def read_square(source: Any, request: Request, on_cluster: bool = False) -> Matrix:
    request.expected = dataclasses.replace(request.expected, is_hermitian=False, is_graph=True)
    matrix = read_panels(source, request, on_cluster, _VECTORS)
    if matrix.shape[0] != matrix.shape[1] or matrix.kind == "genotypes":
        raise request.error(
            "is {:,} × {:,}, and this job needs a square matrix; ".format(*matrix.shape)
            + "for a bipartite graph or a table, use `oocpi svd`"
        )
    require_aligned_names(matrix, request)
    return matrix


def _graph(matrix: Matrix, request: Request, cluster: ClusterOptions, noun: str, has_rates: bool) -> Graph:
    labels, held = matrix.labels or matrix.column_labels, matrix.held_bytes
    if cluster.on_cluster:
        layout = lay_out(matrix, request, cluster.worker_memory)
        return Graph(RemoteLinks(matrix, layout, noun, has_rates), labels, held)
    if matrix.major_axis == COLUMNS and not matrix.is_hermitian:
        # A walk follows the links that leave a node, so the entries are sorted the other way.
        matrix = dataclasses.replace(in_panels(_as_entries(matrix, request), request, 0), held_bytes=held)
    links = Links(matrix, request, functools.partial(require_no_negative, request, labels, noun, has_rates))
    return Graph(links, labels, held + links.held_bytes)


def _panels(matrix: Matrix) -> Iterator[tuple[PanelBlock, SparsePanel]]:
    return sparse_panels(matrix, range(len(matrix.bounds) - 1), allocate(int(matrix.blocks.footprints(True).max())))


def _as_entries(matrix: Matrix, request: Request) -> SparseSource:
    def batches() -> Iterator[Entries]:
        for block, panel in _panels(matrix):
            major = np.repeat(np.arange(block.start, block.stop), np.diff(panel.pointers))
            ends = (major, panel.indices.astype(np.int64))[:: -1 if matrix.major_axis else 1]
            yield Entries(ends[0], ends[1], panel.values.astype(np.float64))

    return SparseSource(rows=matrix.shape[0], tolerance=0.0, labels=matrix.labels, batches=batches(), is_graph=True)


def _sums(matrix: Matrix) -> tuple[Floats, Floats]:
    """Those of the rows and of the columns, and the diagonal."""
    sums, diagonal = np.zeros((2, matrix.major_size)), np.zeros(matrix.major_size)
    for block, panel in _panels(matrix):
        own, entries = slice(block.start, block.stop), panel.to_scipy().astype(np.float64)
        sums[matrix.major_axis, own], diagonal[own] = entries.sum(axis=1), entries.diagonal(block.start)
        np.add.at(sums[1 - matrix.major_axis], panel.indices, entries.data)
    return sums, diagonal


def _bad_sums(sums: Floats, diagonal: Floats, labels: Labels | None, request: Request) -> Exception:
    """Names the worst sum of the reading that most states fit."""
    target = 0.0 if diagonal.min() < 0 else 1.0
    errors = np.abs(sums - target)
    axis = int(np.argmin((errors > _SUM_TOLERANCE * (target or np.abs(diagonal))).sum(axis=1)))
    state = int(errors[axis].argmax())
    return request.error(
        f"is not a Markov chain: {('row', 'column')[axis]} {node_name(labels, state)} sums to {sums[axis, state]:.8g}. "
        "Each row, or each column, must sum to 1 for probabilities or to 0 for rates; divide each by its sum, "
        "or for the weights of a graph use `oocpi pagerank`"
    )


def require_no_negative(
    request: Request, labels: Labels | None, noun: str, has_rates: bool, block: PanelBlock, panel: SparsePanel
) -> None:
    if panel.values.min(initial=0) >= 0:
        return
    places = np.flatnonzero(panel.values < 0)
    nodes = block.start + np.searchsorted(panel.pointers, places, side="right") - 1
    # The diagonal of a rate matrix is negative by nature.
    if len(wrong := np.flatnonzero((nodes != panel.indices[places]) | (not has_rates))):
        place, node = places[wrong[0]], int(nodes[wrong[0]])
        raise request.error(
            f"has a negative {noun}, {panel.values[place]:.6g}, from {node_name(labels, node)} to "
            f"{node_name(labels, int(panel.indices[place]))}; a walk needs them all to be zero or more"
        )
