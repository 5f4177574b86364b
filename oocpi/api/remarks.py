"""What the reader of a converged answer must still be told: that it has fewer digits than asked, or is not unique."""

import numpy as np

from ..core.arrays import Floats
from ..core.mapped import fetch
from ..engine.runs import Pairs
from ..loaders.sources import Request
from ..operators.transforms.components import Forest
from ..solvers.accuracy.bounds import FINE_ENOUGH, in_words, known_digits
from ..solvers.verification.prover import TIE
from ..sources.protocol import OpenSource
from .options import SolveOptions


def remark_on(pairs: Pairs, opened: OpenSource, options: SolveOptions, request: Request) -> None:
    """`pairs` are those that the solver found, after any that were known."""
    assert pairs.errors is not None
    values, errors = (opened.scale.undone(numbers) for numbers in (pairs.values, pairs.errors))
    first = options.k - len(values) + 1
    note_digits("eigenvalue", values, errors, pairs.residuals, options.tol, request, first)
    is_graph = opened.operator.spectral_bounds.nonnegative and options.transform is None and options.which != "SA"
    is_cut = pairs.unwanted.has_tie and abs(values[-1]) > errors[-1]
    if is_graph and values[0] > errors[0] and _is_first_repeated(pairs, opened):
        # By Perron and Frobenius, a connected graph's largest value is simple.
        request.warn(
            "the largest eigenvalue is repeated, so the graph is disconnected, or very nearly. The first vector is "
            "an arbitrary mix of its parts' own, and ranks nothing across them; pass --largest-component"
        )
    elif is_cut:
        request.warn(
            f"eigenvalue {options.k} is repeated beyond -k {options.k}, so its vector is one arbitrary choice "
            "among many; raise -k to get them all"
        )


def _is_first_repeated(pairs: Pairs, opened: OpenSource) -> bool:
    """Of a matrix without negative entries."""
    values, rows = pairs.values, pairs.vectors.shape[1]
    if len(values) > 1:
        return bool(abs(values[1] - values[0]) <= TIE * values[0])
    if pairs.unwanted.has_tie is not None or not opened.inspect:
        return bool(pairs.unwanted.has_tie)
    # A proof from the entries says nothing of copies. But a vector that lies on two components is one on each.
    forest, vector = Forest(rows), fetch(pairs.vectors[0])
    opened.inspect(forest.link)
    shares = np.bincount(forest.components(), vector * vector)
    return int((shares > pairs.residuals[0] + TIE).sum()) > 1 and pairs.residuals[0] < TIE


def note_digits(
    noun: str, values: Floats, errors: Floats, residuals: Floats, tolerance: float, request: Request, first: int = 1
) -> None:
    """Name the value with the fewest digits, of those that stopped at their rounding floor short of the tolerance."""
    sizes, asked = np.abs(values), 1.01 * max(tolerance, FINE_ENOUGH)
    with np.errstate(over="ignore"):
        is_short = (sizes > 2 * errors) & ((residuals > asked) | (errors > 3 * asked * sizes))
    if is_short.any():
        digits = known_digits(values, errors)
        index = int(np.argmin(np.where(is_short, digits, digits.max() + 1)))
        request.note(
            f"rounding stops {int(is_short.sum())} of the {noun}s short of the tolerance; {noun} {index + first} "
            f"has a residual of {residuals[index]:.1e} and {in_words(int(digits[index]))}"
        )
