"""Dense matrices that lie in a file as plain rows of numbers."""

import io
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from oocpi.storage.common.arrays import Array, raw_bytes
from oocpi.storage.files import fill

from .sources import DenseSource, Request
from .symmetry import complex_matrix, tolerance_of_type


def stored_type(request: Request, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 where that loses nothing, and otherwise float64."""
    if dtype.kind == "c":
        raise complex_matrix(request, f"its entries are {dtype.name}")
    if dtype.kind not in "biuf":
        raise request.error(f"holds values of type {dtype}, which are not numbers; save it as floats")
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def raw_source(
    request: Request, path: str, offset: int, rows: int, dtype: np.dtype[Any], triangle: str | None = None
) -> DenseSource:
    """Rows end to end from `offset`. With `triangle`, each holds only its part of that triangle."""

    def span(row: int) -> tuple[int, slice]:
        """The entries before a row in the file, and the columns that it holds."""
        if triangle == "lower":
            return row * (row + 1) // 2, slice(0, row + 1)
        if triangle == "upper":
            return row * rows - row * (row - 1) // 2, slice(row, rows)
        return row * rows, slice(0, rows)

    expected, size = offset + span(rows)[0] * dtype.itemsize, os.path.getsize(path)
    if size < expected:
        raise request.error(f"is cut short: it has {size:,} of {expected:,} bytes; copy or write it again")

    def read(start: int, stop: int, out: Array) -> None:
        first = span(start)[0]
        direct = out.dtype == dtype and triangle is None and out.shape[1] == rows and out.flags.c_contiguous
        data = out if direct else np.empty(span(stop)[0] - first, dtype)
        with io.FileIO(path) as file:
            try:
                fill(file, offset + first * dtype.itemsize, raw_bytes(data), data.nbytes)
            except EOFError as error:
                raise request.error("was cut short while it was being read; run again") from error
        if triangle:
            out[:] = 0
            for row in range(start, stop):
                before, columns = span(row)
                out[row - start, columns] = data[before - first : span(row + 1)[0] - first]
        elif not direct:
            with np.errstate(over="ignore"):
                out[:] = data.reshape(-1, rows)[:, : out.shape[1]]

    return DenseSource(
        rows=rows,
        tolerance=tolerance_of_type(dtype),
        dtype=stored_type(request, dtype),
        read=read,
        triangle=triangle,
        raw=(path, offset) if dtype == stored_type(request, dtype) and offset % dtype.itemsize == 0 else None,
    )


def spill_values(request: Request, batches: Iterable[Array]) -> str:
    """Write parsed numbers to a scratch file, so that they can be read more than once."""
    path = request.folder / "values.spill"
    with open(path, "wb") as file:
        for batch in batches:
            file.write(raw_bytes(np.ascontiguousarray(batch)).data)
    return str(path)
