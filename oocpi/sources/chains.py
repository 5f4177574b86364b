"""From a source to a Markov chain. The sums of its rows and columns say how it is written."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cluster.options import ClusterOptions
from ..core.arrays import Floats, bytes_of
from ..loaders.sources import Request
from ..matrix.labels import Labels
from ..matrix.matrix import COLUMNS, ROWS, Matrix
from ..matrix.views import Transpose
from .walks import Graph, graph_of, node_name, panels_of, read_square

# How far a sum may be from 1, or from 0 as a share of its terms. That allows for float32, and for six printed digits.
_SUM_TOLERANCE = 1e-5
# Sums that are off by less are exact, and columns must fit this many times better than rows to win.
_ROUNDING, _CLEARLY = 1e-15, 4
# A chain of so few states is formed whole. Its elimination takes a tenth of a second, and four arrays of 2 MiB.
_MOST_FORMED, _FORMED_ARRAYS = 512, 4


@dataclass(frozen=True)
class Chain:
    """`leaving` is the rate, or the probability, at which each state is left. A small chain has all its `rates` too."""

    graph: Graph
    leaving: Floats
    rates: Floats | None


def read_chain(source: Any, request: Request, cluster: ClusterOptions, largest_component: bool = False) -> Chain:
    """A matrix of transition probabilities or of rates, whose rows or columns are the distributions."""
    matrix = read_square(source, request, cluster.on_cluster)
    request.require(matrix.held_bytes + bytes_of(6 * matrix.major_size), "for the sums of its rows and columns")
    sums, diagonal = _sums(matrix)
    axis, has_rates = _reading(sums + diagonal, diagonal, matrix.labels, request)
    leaving = sums[axis].copy()
    del sums, diagonal
    what = f"{('rows', 'columns')[axis]} are {'rates' if has_rates else 'transition probabilities'}"
    request.description.rows.remarks.append(what)
    matrix = matrix.viewed(Transpose()) if axis == COLUMNS else matrix
    matrix = dataclasses.replace(matrix, held_bytes=matrix.held_bytes + leaving.nbytes)
    if largest_component:
        from .largest_component import largest_of_panels

        matrix, kept = largest_of_panels(matrix, request, "closed class")
        leaving = leaving if kept is None else leaving[kept]
    graph = graph_of(matrix, request, cluster, "rate" if has_rates else "probability", has_rates)
    if has_rates and leaving.any():
        graph = dataclasses.replace(graph, unit=1 / leaving.max())
    if len(leaving) > _MOST_FORMED or cluster.on_cluster:
        return Chain(graph, leaving, None)
    held = graph.held_bytes + bytes_of(_FORMED_ARRAYS * len(leaving) ** 2)
    request.require(held, "to eliminate its states")
    formed = np.vstack([panel.to_scipy().toarray() for _, panel in panels_of(matrix)], dtype=np.float64)
    return Chain(dataclasses.replace(graph, held_bytes=held), leaving, formed.T if matrix.major_axis else formed)


def _sums(matrix: Matrix) -> tuple[Floats, Floats]:
    """Those of the rows and of the columns without the diagonal, which would swamp small entries; and the diagonal."""
    sums, diagonal = np.zeros((2, matrix.major_size)), np.zeros(matrix.major_size)
    for block, panel in panels_of(matrix):
        height = block.stop - block.start
        major = np.repeat(np.arange(height, dtype=np.int32), np.diff(panel.pointers))
        values, is_loop = panel.values.astype(np.float64), panel.indices - block.start == major
        diagonal[panel.indices[is_loop]], values[is_loop] = values[is_loop], 0
        sums[matrix.major_axis, block.start : block.stop] = np.bincount(major, values, height)
        np.add.at(sums[1 - matrix.major_axis], panel.indices, values)
    return sums, diagonal


def _reading(sums: Floats, diagonal: Floats, labels: Labels | None, request: Request) -> tuple[int, bool]:
    """The axis of the distributions, and whether they are rates.

    A chain that seldom moves fits both axes within the tolerance, so the closer one is taken. Rows win a tie.
    """
    misfits = {(axis, False): np.abs(sums[axis] - 1).max() for axis in (ROWS, COLUMNS)}
    # A state's rates cancel, so their rounding is that of the diagonal entry.
    with np.errstate(invalid="ignore", divide="ignore"):
        misfits |= {(axis, True): np.nan_to_num(np.abs(sums[axis] / diagonal)).max() for axis in (ROWS, COLUMNS)}
    if not (fitting := [reading for reading, misfit in misfits.items() if misfit <= _SUM_TOLERANCE]):
        raise _bad_sums(sums, diagonal, labels, request)
    return min(fitting, key=lambda reading: max(misfits[reading], _ROUNDING) * _CLEARLY ** reading[0])


def _bad_sums(sums: Floats, diagonal: Floats, labels: Labels | None, request: Request) -> Exception:
    """Names the worst sum of the reading that most states fit."""
    target = 0.0 if diagonal.min() < 0 else 1.0
    errors = np.abs(sums - target)
    axis = int(np.argmin((errors > _SUM_TOLERANCE * (target or np.abs(diagonal))).sum(axis=1)))
    state = int(errors[axis].argmax())
    return request.error(
        f"is not a Markov chain: {('row', 'column')[axis]} {node_name(labels, state)} sums to {sums[axis, state]:.8g}. "
        "Each row, or each column, must sum to 1 for probabilities or to 0 for rates. Divide counts or rounded "
        "probabilities by their sum; give rates a diagonal of minus their sum; or for a graph use `oocpi pagerank`"
    )
