"""From an open kernel or distance matrix to its doubly centred form."""

import dataclasses
import math
from typing import cast

import numpy as np

from ..core.arrays import Floats
from ..loaders.sources import Request
from ..matrix.bounds import UNKNOWN, SpectralBounds
from ..operators.protocols import Operator, Rounding
from ..operators.transforms.around import SummingOnTheWay, VectorBuffer
from ..operators.transforms.centring import CentredOperator, CentredQuantised, squaring_stretch
from ..operators.transforms.distances import DistanceCensus
from .embedding import Embedding
from .protocol import OpenSource, TransformContext

# The share of the largest distance that may be left where zero is meant. The root of a difference of float32
# squares, as pairwise distances are often computed, leaves about a third of this.
_AS_GOOD_AS_ZERO = 1e-3
# Beyond this, or below its inverse, squares and their sums leave the range of float64.
_LARGEST_DISTANCE = 1e140
# By the triangle inequality, the mean square of all distances is at most 4 times that of any one row's. For the squares
# of distances, which the cosine and correlation "distances" are, the factor is 16.
_NEAREST_TO_ALL = 20
_REMEDY = "pcoa takes distances; for similarities or a kernel use --transform center"


def centred(plain: OpenSource, context: TransformContext) -> OpenSource:
    rows = int(plain.operator.bounds[-1])
    means = plain.row_sums() / rows if context.is_sampled else None
    return _wrapped(plain, 1.0, means, Rounding(1.0, 1.0), Embedding(by_roots=True))


def principal_coordinates(squared: OpenSource, context: TransformContext) -> OpenSource:
    rows, stored, request = int(squared.operator.bounds[-1]), _distances(squared)[0], context.request
    if stored.largest_entry and not 1 / _LARGEST_DISTANCE < stored.largest_entry < _LARGEST_DISTANCE:
        raise request.error(f"has distances up to {stored.largest_entry:.3g}, whose squares do not fit; rescale it")
    # Gershgorin's bounds lie about the diagonal, so this refuses most similarities before they are read.
    _require_zero_diagonal((stored.lowest + stored.highest) / 2, stored, request)
    if not (stored.nonnegative or squared.observed):
        raise request.error(f"has negative entries, which no distance is. {_REMEDY}")
    census, embedding = DistanceCensus(rows, not stored.nonnegative), Embedding(by_roots=True)
    stretch = squaring_stretch(stored.largest_entry, rows)

    def learn(sums: Floats) -> None:
        _require_distances(squared, census, sums / rows, context)
        embedding.trace = math.fsum(sums / rows) / 2

    # With a quantised copy there are so few exact passes that one more would show. But the first product then differs
    # from the others, so a run that is to resume bit for bit does without this.
    if squared.quantised and squared.observed and not context.is_saved:
        operator = SummingOnTheWay(squared.operator, squared.observed(census.look), learn)
        return _wrapped(dataclasses.replace(squared, operator=operator), -0.5, None, stretch, embedding)
    learn(sums := squared.row_sums(census.look))
    return _wrapped(squared, -0.5, sums / rows, stretch, embedding)


def _distances(squared: OpenSource) -> tuple[SpectralBounds, int]:
    """The bounds and the number of the entries before they were squared."""
    assert squared.matrix
    return squared.matrix.stored.spectral_bounds or UNKNOWN, squared.matrix.entries


def _require_distances(squared: OpenSource, census: DistanceCensus, means: Floats, context: TransformContext) -> None:
    """`means` are those of the rows' squared entries."""
    rows, (stored, entries), request = len(means), _distances(squared), context.request
    if squared.observed:
        _require_zero_diagonal(census.largest_diagonal, stored, request)
        if census.smallest < -_AS_GOOD_AS_ZERO * stored.largest_entry:
            raise request.error(f"has negative entries, down to {census.smallest:.6g}, which no distance is. {_REMEDY}")
    nonzero = census.nonzero if squared.observed else entries
    if 0 < nonzero < rows * rows / 2 and not _has_common_point(means, nonzero):
        raise request.error(
            f"is mostly zeros, between rows that differ: it holds similarities, or only some distances. {_REMEDY}"
        )
    if _NEAREST_TO_ALL * means.min() < means.mean():
        raise request.error(
            f"puts {context.row_name(int(means.argmin()))} far nearer to all other rows than they are to each other, "
            f"which distances cannot do, so it looks like similarities with their diagonal removed. {_REMEDY}"
        )


def _require_zero_diagonal(entry: float, stored: SpectralBounds, request: Request) -> None:
    if entry > _AS_GOOD_AS_ZERO * stored.largest_entry:
        raise request.error(
            f"has {entry:.6g} or more on its diagonal, where a point's distance from itself is 0, so it looks like "
            f"similarities. {_REMEDY}"
        )


def _has_common_point(means: Floats, nonzero: int) -> bool:
    """Most distances can be zero only if most rows are one and the same point, which is apart from all others."""
    rows, middle = len(means), np.median(means)
    same = int(np.count_nonzero(np.abs(means - middle) <= 1e-9 * middle))
    return same > rows / 2 and 2 * same * (rows - same) <= nonzero <= rows * rows - same * same


def _wrapped(
    plain: OpenSource, weight: float, means: Floats | None, stretch: Rounding, embedding: Embedding
) -> OpenSource:
    buffer = VectorBuffer(int(plain.operator.bounds[-1]))
    operator = CentredOperator(plain.operator, weight, means, buffer)
    quantised = (
        CentredQuantised(cast(Operator, plain.quantised), weight, means, buffer, stretch) if plain.quantised else None
    )
    return dataclasses.replace(plain, operator=operator, quantised=quantised, embedding=embedding)
