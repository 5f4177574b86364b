"""A hash of a matrix's entries that is a sum over them, and so is the same however the rows are cut into blocks."""

import numpy as np

from ..core.arrays import Array, Integers
from ..core.compiled import compiled
from ..matrix.panels import DensePanel, PackedPanel, Panel

# Odd numbers with well-mixed bits: 2⁶⁴ times the fractional parts of the golden ratio and of √3.
_FIRST, _SECOND = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBB67AE8584CAA73B)
_HALF = np.uint64(32)


@compiled
def _mixed(row: int, column: int, value: float) -> np.uint64:
    bits = np.float64(value).view(np.uint64)
    bits = (bits ^ bits >> _HALF) * _FIRST + (np.uint64(row) << _HALF | np.uint64(column))
    bits = (bits ^ bits >> _HALF) * _SECOND
    return (bits ^ bits >> _HALF) * _FIRST


@compiled
def _dense(values: Array, first: int) -> np.uint64:
    total = np.uint64(0)
    for row in range(len(values)):
        for column in range(values.shape[1]):
            total += _mixed(first + row, column, values[row, column])
    return total


@compiled
def _sparse(pointers: Integers, indices: Array, values: Array, first: int) -> np.uint64:
    total = np.uint64(0)
    for row in range(len(pointers) - 1):
        for entry in range(pointers[row], pointers[row + 1]):
            total += _mixed(first + row, indices[entry], values[entry])
    return total


def entry_hash(panel: Panel, first: int) -> np.uint64:
    """`first` is the number of the panel's first row."""
    if isinstance(panel, PackedPanel):
        return _dense(panel.codes, first)
    if isinstance(panel, DensePanel):
        return _dense(panel.values.astype(np.float64, copy=False), first)
    return _sparse(panel.pointers, panel.indices, panel.values, first)
