"""The sign of an eigenvector or a singular vector, chosen so that it does not change with the seed."""

from typing import TYPE_CHECKING

import numpy as np

from ..core.arrays import Floats

if TYPE_CHECKING:
    from ..linalg.disk_array import DiskArray

# A value that was not computed is taken to lie no nearer than this share of a computed one.
_UNSEEN_GAP = 1e-3
# A vector errs by up to its residual over its gap, and a single entry by a few times its share of that.
_MARGIN = 10
_ROUNDING, _WIDEST_TIE = 1e-14, 0.05
_RUN = 2**16


def tie_widths(values: Floats, residuals: Floats) -> Floats:
    """For each vector, the share of its largest entry within which another cannot be told from it.

    `residuals` are relative, and NaN where they are not known.
    """
    sizes, residuals = np.abs(np.nan_to_num(values)), np.nan_to_num(residuals) + _ROUNDING
    sizes[sizes <= _ROUNDING * sizes.max()] = sizes.max() or 1.0
    widths = np.empty(len(values))
    for index, (value, size, residual) in enumerate(zip(values, sizes, residuals, strict=True)):
        gaps = np.abs(values / size - value / size)
        # The vectors of a repeated value are arbitrary, and no convention can steady them.
        gap = gaps[gaps > _MARGIN * residual].min(initial=_UNSEEN_GAP)
        widths[index] = min(_MARGIN * residual / gap, _WIDEST_TIE)
    return widths


def stable_sign(vector: Floats, tie_width: float) -> int:
    """The factor, 1 or −1, that makes the largest entry positive, or the first of those that tie for largest."""
    high, low = float(vector.max()), -float(vector.min())
    tied = (1 - tie_width) * max(high, low)
    if min(high, low) >= tied:
        for first in range(0, len(vector), _RUN):
            run = vector[first : first + _RUN]
            if len(largest := run[np.abs(run) >= tied]):
                return -1 if largest[0] < 0 else 1
    return -1 if low > high else 1


def stable_signs(vectors: "DiskArray", ties: Floats) -> Floats:
    """`stable_sign` of each vector, from two looks at runs of their rows."""
    peaks, signs = np.zeros((2, vectors.count))
    for run in vectors.runs():
        peaks = np.maximum(peaks, np.abs(vectors.read(*run)).max(axis=0))
    for run in vectors.runs():
        rows = vectors.read(*run)
        tied = np.abs(rows) >= (1 - ties) * peaks
        first = rows[tied.argmax(axis=0), np.arange(vectors.count)]
        signs = np.where((signs == 0) & tied.any(axis=0), np.where(first < 0, -1.0, 1.0), signs)
    return signs
