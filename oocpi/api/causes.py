"""Why rounding has left a singular value with too few digits, in the terms of the user's own data."""

import numpy as np

from ..core.errors import printable
from ..linalg.disk_array import DiskArray
from ..solvers.accuracy.bounds import in_words, known_digits
from ..solvers.svd.stages import Found
from ..sources.data import DataMatrix
from .options import PcaOptions, SvdOptions

# A feature or a sample is named as the cause if it holds this share of the first vector's squared length, and the
# median of the others holds less than the second share of its own.
_RULING, _DWARFED_FEATURE, _DWARFED_SAMPLE = 0.3, 1e-6, 0.05


def why_imprecise(found: Found, data: DataMatrix, options: SvdOptions) -> str:
    assert found.triplets
    assert found.errors
    values, is_pca = found.values, isinstance(options, PcaOptions)
    index = int(np.argmax(found.errors.are_imprecise(values, options.tol)))
    digits = in_words(int(known_digits(values, found.errors.bounds)[index]))
    left, right = found.triplets.short, found.triplets.long
    left, right = (left, right) if data.features_are_major else (right, left)
    (feature, feature_share), (sample, sample_share) = _peak(right, _DWARFED_FEATURE), _peak(left, _DWARFED_SAMPLE)
    if feature_share >= max(_RULING, sample_share):
        labels = data.column_labels
        number = feature if data.kept is None else int(np.flatnonzero(data.kept)[feature])
        name = f"{'row' if options.transpose else 'column'} {number + 1}"
        name += f" ({printable(labels[feature][:60])})" if labels else ""
        remedy = "Add --scale" if is_pca else "Rescale it, use pca --scale"
        cause = f"{name} is so much larger than the others that its rounding swamps them. {remedy}, or leave it out"
    elif sample_share >= _RULING:
        name = f"sample {sample + 1}" + (f" ({printable(data.labels[sample][:60])})" if data.labels else "")
        cause = f"{name} is so much larger than the others that its rounding swamps them. Check it, or leave it out"
    else:
        share = (values[index] + found.errors.bounds[index]) / (found.accuracy.norm if found.accuracy else 1.0)
        cause = f"it is at most {share:.0e} of the data's norm, which is near the rounding of a 64-bit float. "
        cause += f"Give -k {index} or less" if index else "Centre the data first"
        cause += ", or --scale if the features differ in their units" * is_pca
    return f"component {index + 1} has {digits}: {cause}"


def _peak(vectors: DiskArray, dwarfed: float) -> tuple[int, float]:
    """The index and the square of the first vector's largest entry. The square is 0 if many entries are as large."""
    peaks, medians = [], []
    for start, stop in vectors.runs():
        squares = np.square(vectors.read(start, stop, slice(0, 1))[:, 0])
        peaks.append((start + int(squares.argmax()), float(squares.max())))
        medians.append(np.quantile(squares, 0.5, method="lower"))
    index, square = max(peaks, key=lambda peak: peak[1])
    return index, square if min(medians) <= dwarfed * square else 0.0
