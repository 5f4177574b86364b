"""How much asymmetry is rounding, and what is said when there is more.

Entries (i, j) and (j, i) may differ by tolerance × √(mᵢ·mⱼ), where mᵢ is the largest magnitude in row i.
That is the size of the rounding error in a computed Gram or correlation matrix, whose small entries
come from cancellation; and one huge entry does not excuse a difference in other rows.
"""

from typing import Any

import numpy as np

from oocpi.core.errors import InputError

from .sources import Request, Source

_DOUBLE = 64 * float(np.finfo(np.float64).eps)
_SINGLE = 16 * float(np.finfo(np.float32).eps)

ROUNDING_NOTE = "the two triangles differ by rounding; their mean is used"


def tolerance_of_type(dtype: np.dtype[Any]) -> float:
    if dtype.kind not in "fc":
        return 0.0
    return {16: 2 * float(np.finfo(np.float16).eps), 32: _SINGLE}.get(np.finfo(dtype).bits, _DOUBLE)


def tolerance_of_text(digits: int) -> float:
    """For a file whose longest fraction has this many significant digits (0 if all are integers)."""
    if digits < 6:
        # Short numbers are exact as written: 1.5 against 1.6 is not rounding.
        return _DOUBLE if digits else 0.0
    last_place = 1.01 * 10.0 ** (1 - digits)
    # Nine digits are all that a float32 prints.
    return max(last_place, _SINGLE if digits <= 9 else _DOUBLE)


def unsymmetric(request: Request, source: Source, row: int, column: int, a: float, b: float) -> InputError:
    return request.error(
        f"is unsymmetric: entry {source.position(row, column)} is {a!r} but entry "
        f"{source.position(column, row)} is {b!r}. If it should be symmetric, say how to make it so with "
        "--symmetrize mean, max, lower or upper. To solve it as it is, use `oocpi solve --general`"
    )


def not_finite(request: Request, source: Source, row: int, column: int, value: float) -> InputError:
    return request.error(
        f"is not finite: entry {source.position(row, column)} is {value!r}; replace missing and infinite values first"
    )


def complex_matrix(request: Request, example: str = "") -> InputError:
    if not request.expected.is_hermitian:
        return request.error(
            f"is complex{f' ({example})' if example else ''}; oocpi reads real matrices. "
            "If the real part or the magnitudes are meant, pass those"
        )
    return request.error(
        f"is complex{f' ({example})' if example else ''}; oocpi solves real symmetric matrices. "
        "A Hermitian X + iY has the same eigenvalues as the real matrix [[X, −Y], [Y, X]]"
    )
