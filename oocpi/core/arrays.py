"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Bytes = NDArray[np.uint8]


def raw_bytes(array: Array) -> Bytes:
    """The memory of a contiguous array, without a copy."""
    return array.reshape(-1).view(np.uint8)
