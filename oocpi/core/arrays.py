"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]


def raw_bytes(array: Array) -> Bytes:
    """The memory of a contiguous array, without a copy."""
    return array.reshape(-1).view(np.uint8)


def bytes_of(numbers: int, dtype: DTypeLike = np.float64) -> int:
    """The size of so many numbers. Every count of memory becomes bytes here."""
    return numbers * np.dtype(dtype).itemsize
