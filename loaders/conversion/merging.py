"""One block's entries: repeats added up, and each entry reconciled with its mirror image."""

import math
from dataclasses import dataclass

import numpy as np

from oocpi.core.arrays import Array, Floats, Integers
from oocpi.core.compiled import compiled
from oocpi.core.errors import InputError
from oocpi.matrix.bounds import SpectralBounds

from ..sources import SYMMETRIZE_RULES
from ..symmetry import not_finite, unsymmetric
from .spill import Spill

_CHECK, _MEAN, _MAX, _LOWER, _UPPER = range(5)
# Places in the tally: positions given on both sides, on one side only, and unequal by rounding.
BOTH, SINGLE, ROUNDED = range(3)


@dataclass(frozen=True)
class Merged:
    """`keys` and `values` as `encode_block` takes them."""

    keys: Array
    values: Floats
    spectral_bounds: SpectralBounds
    tally: Integers


class Conflict(Exception):
    """Entry (row, column) is `value`, and its mirror image `other`."""

    def __init__(self, row: int, column: int, value: float, other: float) -> None:
        self.row, self.column, self.value, self.other = row, column, value, other


@compiled
def _merge(
    keys: Array,
    values: Floats,
    constant: float,
    start: int,
    rule: int,
    mirrored: bool,
    pattern: bool,
    tolerance: float,
    peaks: Floats,
    shift: int,
    out: Floats,
    sums: Floats,
    tally: Integers,
) -> tuple[int, int, int, float, float]:
    """Merge sorted keys in place; `out` may be `values`. `sums` gets the diagonal and the rows' radii.

    Returns the entries kept, or -1 and the row, column and two values of a conflict.
    """
    kept = entry = 0
    while entry < len(keys):
        position = keys[entry] >> 1
        value = other = 0.0
        given = 0
        while entry < len(keys) and keys[entry] >> 1 == position:
            side = keys[entry] & 1
            term = values[entry] if len(values) else constant
            value += term * (1 - side)
            other += term * side
            given |= 1 + side
            entry += 1
        if pattern:
            value, other = min(value, 1.0), min(other, 1.0)
        row, column = start + (position & 0xFFFF), position >> 16
        if math.isinf(value) or math.isinf(other):
            return -1, row, column, value, other
        tally[BOTH] += given == 3
        tally[SINGLE] += given != 3 and row != column
        if row == column or (mirrored and given != 3):
            value += other
        elif value != other:
            if rule == _CHECK:
                scale = 0.0 if pattern else math.sqrt(peaks[row >> shift]) * math.sqrt(peaks[column >> shift])
                if abs(value - other) > tolerance * scale:
                    return -1, row, column, value, other
                tally[ROUNDED] += 1
            if rule <= _MEAN:
                value = value / 2 + other / 2
            elif rule == _MAX:
                value = max(value, other)
            elif (rule == _LOWER) != (row > column):
                value = other
        if value != 0:
            keys[kept], out[kept] = position, value
            kept += 1
            if row == column:
                sums[0, row - start] = value
            else:
                sums[1, row - start] += abs(value)
                if start <= column < row:
                    sums[1, column - start] += abs(value)
    return kept, 0, 0, 0.0, 0.0


def merge_block(spill: Spill, block: int, start: int, stop: int) -> Merged:
    source, rule = spill.source, spill.request.options.symmetrize
    keys, values = spill.load(block)
    if values is None:
        keys.sort()
    else:
        keys, values = _sorted_together(keys, values)
    out = np.empty(len(keys)) if values is None else values
    sums, tally = np.zeros((2, stop - start)), np.zeros(3, np.int64)
    kept, *conflict = _merge(
        keys.view(np.int64),
        out[:0] if values is None else values,
        spill.constant or 0.0,
        start,
        SYMMETRIZE_RULES.index(rule) + 1 if rule else _CHECK,
        source.mirrored,
        source.pattern,
        source.tolerance,
        spill.peaks,
        spill.shift,
        out,
        sums,
        tally,
    )
    if kept < 0:
        raise Conflict(*conflict)  # type: ignore[arg-type]
    out = out[:kept]
    return Merged(keys[:kept], out, SpectralBounds.of_rows(out.min(initial=0), out.max(initial=0), *sums), tally)


def _sorted_together(keys: Array, values: Floats) -> tuple[Array, Floats]:
    order = np.argsort(keys)
    ranked = keys[order]
    # Three or more repeats must be added in the same order on both sides of the diagonal.
    if np.any(ranked[2:] == ranked[:-2]):
        del order
        order = np.argsort(keys, kind="stable")
    return ranked, np.take(values, order, out=keys.view(np.float64), mode="clip")


def explain(spill: Spill, conflict: Conflict) -> InputError:
    source, request = spill.source, spill.request
    row, column, value, other = conflict.row, conflict.column, conflict.value, conflict.other
    if value == 0:
        row, column, value, other = column, row, other, value
    if math.isinf(value) or math.isinf(other):
        return not_finite(request, source, row, column, value + other)
    here, there = source.position(row, column), source.position(column, row)
    if source.mirrored:
        lines = [line for line in (source.find(row, column), source.find(column, row)) if line]
        what = "the two directions of an edge" if source.is_graph else "the two triangles"
        text = (
            f"{what} disagree, so the matrix is unsymmetric: {here} is {value!r} but {there} is {other!r}"
            f"{f' (see also line {min(lines)})' if len(lines) == 2 else ''}. "
            "Choose between them with --symmetrize mean, max, lower or upper, "
            "or keep both with --general or `oocpi pagerank`"
        )
        return request.error(text, max(lines)) if lines else request.error(f"is inconsistent: {text}")
    if not (spill.below and spill.above):
        side = "lower" if spill.below else "upper"
        return request.error(
            f"is unsymmetric: it holds only one triangle (the {side}) and is not marked as symmetric, so entry "
            f"{here} is {value!r} but {there} is {other!r}. Pass --symmetrize {side} to mirror that triangle, "
            "or --general to take it as it is"
        )
    return unsymmetric(request, source, row, column, value, other)
