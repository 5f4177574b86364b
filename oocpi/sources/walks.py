"""From a source to the links of a random walk, for PageRank or for a Markov chain."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cluster.options import ClusterOptions
from ..core.arrays import Array
from ..core.errors import printable
from ..loaders.opening import in_panels
from ..loaders.sources import Entries, Request, SparseSource
from ..loaders.square_names import require_aligned_names
from ..matrix.labels import Labels
from ..matrix.matrix import COLUMNS, Matrix
from ..matrix.panels import PanelBlock, SparsePanel
from ..storage.files import allocate
from .link_layout import RemoteLinks, lay_out
from .links import Links, sparse_panels
from .reading import converted, read_panels

# The vectors that the leanest solver holds.
_VECTORS = 6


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
    graph = graph_of(matrix, request, cluster, "weight", has_rates=False)
    return graph if kept is None else dataclasses.replace(graph, kept=kept, source_labels=labels)


def read_square(source: Any, request: Request, on_cluster: bool = False) -> Matrix:
    request.expected = dataclasses.replace(request.expected, is_hermitian=False, is_graph=True)
    matrix = read_panels(source, request, on_cluster, _VECTORS)
    if matrix.shape[0] != matrix.shape[1] or matrix.kind == "genotypes":
        raise request.error(
            "is {:,} × {:,}, and this job needs a square matrix; ".format(*matrix.shape)
            + "for a bipartite graph or a table, use `oocpi svd`"
        )
    require_aligned_names(matrix.labels, matrix.column_labels, matrix.shape[0], request)
    return matrix


def graph_of(matrix: Matrix, request: Request, cluster: ClusterOptions, noun: str, has_rates: bool) -> Graph:
    labels, held = matrix.labels or matrix.column_labels, matrix.held_bytes
    if cluster.on_cluster:
        layout = lay_out(matrix, request, cluster.worker_memory)
        return Graph(RemoteLinks(matrix, layout, noun, has_rates), labels, held)
    if matrix.major_axis == COLUMNS and not matrix.is_hermitian:
        # A walk follows the links that leave a node, so the entries are sorted the other way.
        matrix = dataclasses.replace(in_panels(_as_entries(matrix, request), request, 0), held_bytes=held)
    links = Links(matrix, request, functools.partial(require_no_negative, request, labels, noun, has_rates))
    return Graph(links, labels, held + links.held_bytes)


def panels_of(matrix: Matrix) -> Iterator[tuple[PanelBlock, SparsePanel]]:
    return sparse_panels(matrix, range(len(matrix.bounds) - 1), allocate(int(matrix.blocks.footprints(True).max())))


def _as_entries(matrix: Matrix, request: Request) -> SparseSource:
    def batches() -> Iterator[Entries]:
        for block, panel in panels_of(matrix):
            major = np.repeat(np.arange(block.start, block.stop), np.diff(panel.pointers))
            ends = (major, panel.indices.astype(np.int64))[:: -1 if matrix.major_axis else 1]
            yield Entries(ends[0], ends[1], panel.values.astype(np.float64))

    return SparseSource(rows=matrix.shape[0], tolerance=0.0, labels=matrix.labels, batches=batches(), is_graph=True)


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
