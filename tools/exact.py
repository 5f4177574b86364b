"""Eigenvalues and singular values of the stored floats, where LAPACK's own rounding would swamp the small ones.

Arrays hold `Decimal`s, which are many times quicker than mpmath's numbers. A test compares the two.
"""

import contextlib
import decimal
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

_LARGEST_BITS = int(np.float64(np.finfo(float).max).view(np.int64))


def decimals(array: np.ndarray) -> np.ndarray:
    return np.frompyfunc(lambda number: +Decimal(number), 1, 1)(array.astype(float))


def enough_digits(matrix: np.ndarray, power: int = 1) -> contextlib.AbstractContextManager[Any]:
    """Those for the range of the entries, and fifty more, in a product of `power` such matrices."""
    sizes = np.log10(np.abs(matrix[matrix != 0], dtype=float)) if matrix.any() else np.zeros(1)
    return decimal.localcontext(prec=power * int(np.ptp(sizes) + 50))


def lengths(columns: np.ndarray) -> np.ndarray:
    return np.array([float(Decimal(square).sqrt()) for square in (columns * columns).sum(axis=0)])


def _tridiagonal(matrix: np.ndarray) -> list[tuple[Decimal, Decimal]]:
    """By Householder's reflections: each diagonal entry, and the square of the entry before it."""
    rest, rows = matrix.copy(), [(matrix[0, 0], Decimal(0))]
    while len(rest) > 1:
        column, rest = rest[1:, 0].copy(), rest[1:, 1:]
        square = column @ column
        if column[1:].any():
            column[0] += square.sqrt().copy_sign(column[0])
            weighted = column * (2 / (column @ column))
            image = rest @ weighted
            update = np.outer(column, image - column * (weighted @ image / 2))
            rest -= update + update.T
        rows.append((rest[0, 0], square))
    return rows


def eigenvalues(matrix: np.ndarray, ranks: Iterable[int], roots: bool = False) -> np.ndarray:
    """Those of these `ranks` from the lowest, or their square roots, by bisection over the bits of a float."""
    rows, tiny = _tridiagonal(matrix), Decimal("1e-9999")

    def number(bits: int) -> float:
        return float(np.copysign(np.int64(abs(bits)).view(np.float64), bits))

    def count_below(shift: Decimal) -> int:
        pivot, count = Decimal(1), 0
        for diagonal, square in rows:
            pivot = diagonal - shift - square / pivot or tiny
            count += pivot < 0
        return count

    found = []
    for rank in ranks:
        low, high = 0 if roots else -_LARGEST_BITS, _LARGEST_BITS
        while high - low > 1:
            shift = +Decimal(number(middle := (low + high) // 2))
            low, high = (low, middle) if count_below(shift * shift if roots else shift) > rank else (middle, high)
        found.append(number(low))
    return np.array(found)


def singular_values(matrix: np.ndarray, count: int) -> np.ndarray:
    """The largest, in order."""
    gram = matrix.T @ matrix if len(matrix) > matrix.shape[1] else matrix @ matrix.T
    return eigenvalues(gram, range(len(gram))[::-1][:count], roots=True)
