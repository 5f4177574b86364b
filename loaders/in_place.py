"""A dense source read where it lies, block by block, with no copy on disk."""

import dataclasses

import numpy as np

from oocpi.core.arrays import Array, Bytes, Integers
from oocpi.core.sizes import KIB, ceil_div
from oocpi.matrix.blocks import Block, DensePiece, dense_block
from oocpi.matrix.matrix import Matrix
from oocpi.storage.dense import block_height, even_bounds
from oocpi.storage.files import DIRECT_MINIMUM, PAGE, SLACK, buffer_sizes

from .raw import read_in_place
from .sources import DenseSource, Request

# A read of its own for each row pays only if it skips at least this much, which a fast disk reads in the
# time that it takes to start a request.
_WORTH_SKIPPING = 128 * KIB


class InPlaceReader:
    """Set `exact` to False if the triangles differ by rounding: the lower one then stands for both."""

    def __init__(self, source: DenseSource, request: Request) -> None:
        self.source, self._request = source, request
        self.exact = True
        self._row_bytes = source.rows * source.dtype.itemsize
        height = block_height(source.rows, source.dtype.itemsize, request.block_bytes)
        if source.chunk_rows > height:
            # Each chunk is decoded once for every block that crosses it.
            affordable = max(height, request.budget.working // (8 * self._row_bytes))
            height = ceil_div(source.chunk_rows, ceil_div(source.chunk_rows, affordable))
        self.bounds = even_bounds(source.rows, min(request.options.block_rows or height, source.rows))
        converted = source.raw is None and source.array is None and source.chunk_rows == 1
        self.scratch = 2 * int(self.bounds[1]) * self._row_bytes if converted else 0

    def _widths(self, whole: bool) -> Integers:
        """The columns that are read of each block."""
        rows, stops = self.source.rows, self.bounds[1:]
        skipped = (rows - stops) * self.source.dtype.itemsize
        worth = skipped >= (_WORTH_SKIPPING if self.source.raw else 0)
        return np.where(worth & (not whole), stops, rows)

    def sizes(self, whole: bool) -> Integers:
        return np.diff(self.bounds) * self._widths(whole) * self.source.dtype.itemsize

    def footprints(self, whole: bool) -> Integers:
        heights = np.diff(self.bounds)
        square = heights**2 * self.source.dtype.itemsize
        if self.source.array is not None:
            return buffer_sizes(square)
        apart = self._widths(whole) < self.source.rows if self.source.raw else False
        return buffer_sizes(self.sizes(whole) + apart * heights * (SLACK + PAGE))

    def read(self, index: int, whole: bool, buffer: Bytes) -> Block:
        source = self.source
        start, stop = map(int, self.bounds[index : index + 2])
        end, height = source.rows if whole else stop, stop - start
        if source.array is not None:
            panel = source.array[start:stop]
        elif source.raw is not None:
            panel = self._read_raw(*source.raw, start, stop, end, buffer)
        else:
            panel = buffer[: height * end * source.dtype.itemsize].view(source.dtype).reshape(height, end)
            source.read(start, stop, panel)
        block = dense_block(panel[None], start, stop, end)
        if self.exact:
            return block
        square = panel[:, start:stop]
        if source.array is not None:
            square = buffer[: square.nbytes].view(source.dtype).reshape(height, height)
            square[:] = panel[:, start:stop]
            inner = DensePiece(square[None], (0, height), (0, height), start, start)
            block = dataclasses.replace(block, inner=(inner,))
        for row in range(height):
            square[:row, row] = square[row, :row]
        return block

    def _read_raw(self, path: str, offset: int, start: int, stop: int, end: int, buffer: Bytes) -> Array:
        dtype, height = self.source.dtype, stop - start
        offset += start * self._row_bytes
        first, length = offset % PAGE, end * dtype.itemsize
        if self._row_bytes - length < _WORTH_SKIPPING:
            stride, spans = self._row_bytes, [(offset, first, height * self._row_bytes)]
        else:
            # Rows lie in the buffer as they do in the file, modulo a page, with room for whole pages.
            stride = length + SLACK + (self._row_bytes - length) % PAGE
            spans = [(offset + row * self._row_bytes, first + row * stride, length) for row in range(height)]
        read_in_place(self._request, path, spans, buffer, direct=height * self._row_bytes >= DIRECT_MINIMUM)
        return buffer[first : first + height * stride].view(dtype).reshape(height, -1)


def in_place_matrix(source: DenseSource, request: Request) -> Matrix:
    """Nothing is known of its entries, nor that it is symmetric, until a first pass has looked at them."""
    return Matrix(
        name=request.name,
        shape=(source.rows, source.rows),
        dtype=source.dtype,
        kind="dense",
        blocks=InPlaceReader(source, request),
        entries=source.rows**2,
        is_hermitian=True,
        in_panels=False,
        read_labels=lambda axis, folder: source.labels,
        held_bytes=request.held,
    )
