"""Dense matrices that lie in a file as plain rows of numbers."""

import io
import os
import shutil
from collections.abc import Callable, Iterable
from typing import IO, Any

import numpy as np

from oocpi.core.arrays import Array, Bytes, raw_bytes
from oocpi.core.sizes import MIB
from oocpi.storage.files import fill, read_spans

from .sources import DenseSource, Request
from .symmetry import complex_matrix, tolerance_of_type


def stored_type(request: Request, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """float32 where that loses nothing, and otherwise float64. Complex values must go through `real_part`."""
    if dtype.kind not in "biufc":
        raise request.error(f"holds values of type {dtype}, which are not numbers; save it as floats")
    return np.dtype(np.float32 if np.can_cast(dtype, np.complex64) else np.float64)


def warn_of_rounding(request: Request, place: str) -> None:
    """Only once, though every pass meets such numbers again."""
    start = "whole numbers beyond 2^53 are rounded to 64-bit floats"
    if not any(note.startswith(start) for note in request.notes):
        request.warn(f"{start}, as in {place}; if their last digits matter, subtract an offset first")


def first_rounded(values: Array) -> tuple[int, ...] | None:
    """The index of an integer that float64 cannot hold."""
    if values.dtype.kind not in "iu" or max(int(values.max(initial=0)), -int(values.min(initial=0))) <= 2**53:
        return None
    with np.errstate(invalid="ignore"):
        changed = values.astype(float).astype(values.dtype) != values
    return tuple(map(int, np.unravel_index(np.argmax(changed), values.shape))) if changed.any() else None


def real_part(request: Request, values: Array, place: Callable[..., tuple[int, int]]) -> Array:
    """`values` if all are real, whatever their type. `place` takes an index in them to a row and a column."""
    if rounded := first_rounded(values):
        warn_of_rounding(request, f"entry {place(*rounded)}")
    if values.dtype.kind != "c":
        return values
    if values.imag.any():
        index = np.unravel_index(np.argmax(values.imag != 0), values.shape)
        row, column = place(*map(int, index))
        raise complex_matrix(request, f"entry ({row}, {column}) is {values[index]}")
    return values.real


def raw_source(
    request: Request,
    path: str,
    offset: int,
    rows: int,
    dtype: np.dtype[Any],
    triangle: str | None = None,
    *,
    columns: int | None = None,
    transposed: bool = False,
) -> DenseSource:
    """Rows end to end from `offset`. With `triangle`, each holds only its part of that triangle.

    `rows` and `columns` are as they lie in the file. With `transposed` the matrix is the transpose of that,
    and the source has the matrix's shape.
    """
    width = rows if columns is None else columns

    def span(row: int) -> tuple[int, slice]:
        """The entries before a row in the file, and the columns that it holds."""
        if triangle == "lower":
            return row * (row + 1) // 2, slice(0, row + 1)
        if triangle == "upper":
            return row * rows - row * (row - 1) // 2, slice(row, rows)
        return row * width, slice(0, width)

    expected, size = offset + span(rows)[0] * dtype.itemsize, os.path.getsize(path)
    if size < expected:
        raise request.error(f"is cut short: it has {size:,} of {expected:,} bytes; copy or write it again")

    def read_into(file: io.FileIO, row: int, data: Array) -> None:
        try:
            fill(file, offset + span(row)[0] * dtype.itemsize, raw_bytes(data), data.nbytes)
        except EOFError as error:
            raise request.error("was cut short while it was being read; run again") from error

    def convert(file: io.FileIO, start: int, stop: int, out: Array) -> None:
        first = span(start)[0]
        data = np.empty(span(stop)[0] - first, dtype)
        read_into(file, start, data)
        if triangle:
            out[:] = 0
            for row in range(start, stop):
                before, held = span(row)
                out[row - start, held] = data[before - first : span(row + 1)[0] - first]
            return
        real = real_part(
            request, data.reshape(-1, width), lambda i, j: (j, start + i) if source.transposed else (start + i, j)
        )
        with np.errstate(over="ignore"):
            out[:] = real[:, : out.shape[1]]

    def read(start: int, stop: int, out: Array) -> None:
        with io.FileIO(path) as file:
            if out.dtype == dtype and triangle is None and out.shape[1] == width and out.flags.c_contiguous:
                read_into(file, start, out)
                return
            # A few rows at a time, since the file's type may be several times as wide as the one asked for.
            step = max(1, MIB // (width * dtype.itemsize))
            for top in range(start, stop, step):
                bottom = min(top + step, stop)
                convert(file, top, bottom, out[top - start : bottom - start])

    plain = triangle is None and dtype == stored_type(request, dtype) and offset % dtype.itemsize == 0
    source = DenseSource(
        rows=width if transposed else rows,
        columns=rows if transposed else width,
        tolerance=tolerance_of_type(dtype),
        dtype=stored_type(request, dtype),
        read=read,
        transposed=transposed,
        triangle=triangle,
        raw=(path, offset) if plain else None,
    )
    return source


def read_in_place(request: Request, path: str, spans: list[tuple[int, int, int]], buffer: Bytes, direct: bool) -> None:
    """`read_spans` on a source's own file, whose length was checked when it was opened."""
    try:
        read_spans(path, spans, buffer, direct)
    except (EOFError, FileNotFoundError) as error:
        raise request.error("was removed or cut short while it was being read; run again") from error


def spill_stream(request: Request, name: str, stream: IO[bytes]) -> str:
    """Copy a stream to a scratch file, so that it can be read more than once."""
    with open(request.folder / f"{name}.spill", "wb") as file:
        shutil.copyfileobj(stream, file)
    return file.name


def spill_values(request: Request, batches: Iterable[Array]) -> str:
    """Write parsed numbers to a scratch file, so that they can be read more than once."""
    path = request.folder / "values.spill"
    with open(path, "wb") as file:
        for batch in batches:
            file.write(raw_bytes(np.ascontiguousarray(batch)).data)
    return str(path)
