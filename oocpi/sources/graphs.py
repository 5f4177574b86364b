"""From an open adjacency matrix to its normalised form or a Laplacian, with one pass for degrees and components."""

import dataclasses
from typing import cast

import numpy as np

from ..core.arrays import Array, Floats
from ..matrix.blocks import Piece
from ..operators.inspection import copy_diagonal
from ..operators.protocols import EPSILON, Operator, Scale, Sweeper, rounding_floor
from ..operators.transforms.around import VectorBuffer
from ..operators.transforms.components import Forest
from ..operators.transforms.graphs import GraphForm, GraphOperator, GraphQuantised, SweptGraphOperator
from ..operators.transforms.known import KnownVectors, ReducedOperator, ReducedQuantised, SweptReducedOperator
from .embedding import Embedding, KnownPairs
from .protocol import OpenSource, TransformContext

# A degree below this share of the largest weight is what rounding leaves of weights that cancel.
_CANCELLED = 64 * EPSILON
# The share of a Laplacian's norm that the rounding of its loops may take, however tight the tolerance.
_LOST_TO_LOOPS = 1e-8


def graph_matrix(plain: OpenSource, context: TransformContext, is_normalized: bool, is_laplacian: bool) -> OpenSource:
    rows, spectral_bounds = int(plain.operator.bounds[-1]), plain.operator.spectral_bounds
    degrees, components = _checked_degrees(plain, context, is_normalized, is_laplacian)
    form, buffer = GraphForm.of(degrees, is_normalized, is_laplacian), VectorBuffer(rows)
    is_low_end = context.problem.which == "SA"
    seeks_trivial = is_low_end == is_laplacian
    is_swept = isinstance(plain.operator, Sweeper) and (is_normalized or (is_low_end and spectral_bounds.nonnegative))
    operator = (SweptGraphOperator if is_swept else GraphOperator)(plain.operator, form, buffer)
    quantised = GraphQuantised(cast(Operator, plain.quantised), form, buffer) if plain.quantised else None
    # Degrees are those of the scaled matrix, whose factor cancels in S A S but not in S alone.
    factors = form.factors
    if factors is not None and plain.scale.exponent:
        factors = factors * 2.0 ** (-plain.scale.exponent / 2)
    is_counted = components is not None or not seeks_trivial
    embedding = Embedding(
        row_factors=factors,
        has_trivial_axis=seeks_trivial,
        component_value=None if is_counted else float(not is_laplacian),
        norm=operator.spectral_bounds.largest_entry,
    )
    opened = dataclasses.replace(
        plain,
        operator=operator,
        quantised=quantised,
        scale=Scale() if is_normalized else plain.scale,
        embedding=embedding,
    )
    if not (seeks_trivial and spectral_bounds.nonnegative):
        return opened
    known = _known_pairs(form, degrees, components, context)
    if known is None or not context.can_reduce:
        return opened
    buffer = VectorBuffer(rows)
    reduced = (SweptReducedOperator if is_swept else ReducedOperator)(operator, known.vectors, buffer)
    reduced_quantised = ReducedQuantised(quantised, known.vectors, buffer) if quantised else None
    return dataclasses.replace(opened, operator=reduced, quantised=reduced_quantised, known=known)


def _checked_degrees(
    plain: OpenSource, context: TransformContext, is_normalized: bool, is_laplacian: bool
) -> tuple[Floats, Array | None]:
    """One pass. It also gives each node's component, where the entries pass through this process."""
    rows, spectral_bounds = int(plain.operator.bounds[-1]), plain.operator.spectral_bounds
    forest, loops = Forest(rows), np.zeros(rows * is_laplacian)

    def look(piece: Piece, is_mirrored: bool) -> None:
        forest.link(piece, is_mirrored)
        if is_laplacian and not is_mirrored:
            copy_diagonal(piece, loops)

    degrees = plain.row_sums(look)
    components = forest.components() if plain.observed else None
    if is_normalized and not spectral_bounds.nonnegative:
        _require_positive(degrees, components, plain, context)
    if is_laplacian and (components is None or components.max() < rows - 1):
        _require_light_loops(degrees, loops, is_normalized, plain, context)
    return degrees, components


def _require_positive(degrees: Floats, components: Array | None, plain: OpenSource, context: TransformContext) -> None:
    has_edges = degrees != 0 if components is None else (np.bincount(components) > 1)[components] | (degrees != 0)
    wrong = has_edges & (degrees <= _CANCELLED * plain.operator.spectral_bounds.largest_entry)
    if wrong.any():
        row = int(np.argmax(wrong))
        degree, count = float(plain.scale.undone(degrees[row])), int(wrong.sum())
        kind = "a negative degree" if degree < 0 else "a degree of zero, from weights that cancel"
        raise context.request.error(
            f"has {kind}: {context.row_name(row)} sums to {degree:.6g}{f' ({count} rows are alike)' * (count > 1)}, "
            "and normalising divides by the root of that. Make the weights non-negative, or use --transform "
            "laplacian or center"
        )


def _require_light_loops(
    degrees: Floats, loops: Floats, is_normalized: bool, plain: OpenSource, context: TransformContext
) -> None:
    """Loops cancel in D x − A x, but their rounding stays, and can be all there is to the product.

    `loops` are as stored, and are overwritten. `edges` is the size of the Laplacian, and `terms` of what cancels.
    """
    spectral_bounds = plain.operator.spectral_bounds
    if plain.observed and spectral_bounds.nonnegative:
        sums = np.subtract(degrees, np.ldexp(loops, -plain.scale.exponent, out=loops), out=loops)
        if is_normalized:
            edges, terms = float(np.divide(sums, degrees, out=sums, where=degrees > 0).max()), 1.0
        else:
            edges, terms = float(sums.max()), float(degrees.max())
    else:
        # Each of Gershgorin's discs has a node's edges for its radius.
        edges, terms = (spectral_bounds.highest - spectral_bounds.lowest) / 2, spectral_bounds.largest_entry
    if rounding_floor(terms) > max(context.problem.tol, _LOST_TO_LOOPS) * edges:
        raise context.request.error(
            f"has loops so heavy that its edges are at most {max(edges / terms, EPSILON):.1g} of them, and rounding "
            "would swamp the Laplacian. Set the diagonal to zero, or if this is a kernel, widen it"
        )


def _known_pairs(
    form: GraphForm, degrees: Floats, components: Array | None, context: TransformContext
) -> KnownPairs | None:
    """A pair for each of the k largest components. Where those are not known, all linked nodes count as one."""
    is_lone = degrees == 0
    owners = (np.cumsum(is_lone) * is_lone).astype(np.uint32) if components is None else components
    # Without edges a node has the eigenvalue 0, which is the first of a Laplacian but not of S A S.
    sizes = np.bincount(owners if form.is_laplacian else owners[~is_lone])
    count, k = int(np.count_nonzero(sizes)), context.problem.k
    if not count:
        return None
    _note_components(count, components is not None, int(is_lone.sum()) * form.is_laplacian, form, context)
    chosen = np.argsort(-sizes, kind="stable")[: min(count, k)]
    del sizes
    numbers = np.full(int(owners.max()) + 1, len(chosen), np.min_scalar_type(len(chosen)))
    numbers[chosen] = np.arange(len(chosen))
    owners = numbers[owners]
    squares = np.ones(len(owners)) if form.factors is None else np.where(is_lone, 1.0, degrees)
    squares[owners == len(chosen)] = 0
    entries = np.sqrt(squares, out=squares)
    # A running sum over millions of rows would leave a vector's length further from 1 than rounding must.
    for number in range(len(chosen)):
        own = owners == number
        np.divide(entries, np.sqrt(np.square(entries[own]).sum()), out=entries, where=own)
    vectors = KnownVectors(owners, entries, len(chosen))
    return KnownPairs(vectors, float(not form.is_laplacian), _residuals(form, degrees, owners, entries, len(chosen)))


def _residuals(form: GraphForm, degrees: Floats, owners: Array, entries: Floats, count: int) -> Floats:
    """The pass gave A 1 = d, and so the product of each known vector, since no edge leaves a component."""
    if form.factors is None or form.is_laplacian:
        return np.zeros(count)
    errors = form.factors * degrees
    errors *= form.factors
    errors -= 1
    errors *= entries
    return np.sqrt(np.bincount(owners, np.square(errors, out=errors), count + 1)[:count])


def _note_components(count: int, is_exact: bool, lone: int, form: GraphForm, context: TransformContext) -> None:
    k, value = context.problem.k, 0 if form.is_laplacian else 1
    if count == 1:
        if k == 1:
            context.request.note(
                f"the first eigenvalue of this transform is {value} for any graph; -k 2 gives the next"
            )
        return
    found = f"the graph has {'' if is_exact else 'at least '}{count:,} components"
    found += f" (lone nodes make {lone:,} of them)" * (lone > 0) + f", each with an eigenvalue of {value}"
    if count < k:
        context.request.note(f"{found}; the other {k - count} pairs come after those")
    else:
        context.request.note(
            f"{found}, and those use up -k {k}: the vectors only mark the largest components. Raise -k above "
            f"{count:,}, or pass --largest-component to solve the largest component alone"
        )
