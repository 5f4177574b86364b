"""The first pass over a source that is solved in place: check it, learn its bounds, and quantised copy it."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..kernels.symmetric import apply
from ..loaders.conversion.dense_checks import checked_bounds, fingerprint
from ..loaders.in_place import InPlaceReader
from ..loaders.sources import DenseSource, Request
from ..loaders.symmetry import unsymmetric
from ..matrix.blocks import Block, DensePiece
from ..matrix.bounds import EMPTY, SpectralBounds
from ..operators.cache import BlockCache
from ..operators.protocols import EPSILON
from ..operators.threads import WorkerThreads
from ..solvers.spectrum import random_stream
from ..storage.checksums import checksum
from .built import BuiltQuantised

# Rows that are compared with their columns entry by entry, if the test vector makes them suspect.
_SUSPECTS = 3
_STREAM = 6


@dataclass(frozen=True)
class Survey:
    """`exact` is whether the two triangles agree to the last bit."""

    spectral_bounds: SpectralBounds
    exact: bool
    identity: str


def survey(
    reader: InPlaceReader,
    request: Request,
    cache: BlockCache,
    threads: WorkerThreads,
    quantised: BuiltQuantised | None,
    identify: bool,
) -> Survey:
    source, bounds = reader.source, reader.bounds
    rows = source.rows
    # A z and Aᵀ z agree only if A is symmetric. Small entries keep the sums from overflowing.
    rng = random_stream(0, _STREAM)
    test_vector = rng.uniform(0.5, 1, (1, rows)) * rng.choice([-1, 1], rows) / rows
    by_rows, by_columns = np.zeros((1, rows)), np.zeros((threads.count, 1, rows))
    balances, peaks = np.zeros((threads.count, rows), np.uint64), np.zeros(rows)
    spectral_bounds, sums = [EMPTY] * (len(bounds) - 1), np.zeros(rows if identify else 0, np.uint64)
    buffers = [quantised.new_buffer() for _ in range(threads.count)] if quantised else []

    def work(thread: int, block: Block) -> None:
        square = block.inner[0]
        assert isinstance(square, DensePiece)
        index, start, padded = int(np.searchsorted(bounds, block.start)), block.start, square.tiles[0]
        panel = padded[:, :rows]
        spectral_bounds[index], peaks[start : block.stop] = checked_bounds(source, request, padded, start)
        fingerprint(padded.view(f"u{padded.itemsize}"), rows, start, balances[thread])
        piece = DensePiece(square.tiles, (0, len(panel)), (0, rows), start, 0)
        apply(piece, test_vector, by_rows, True, False)
        apply(piece, test_vector, by_columns[thread], False, True)
        if quantised:
            quantised.add(index, padded, buffers[thread])
        if identify:
            sums[start : block.stop] = [checksum(row) for row in panel]

    threads.run(cache, np.arange(len(bounds) - 1), True, work)
    exact = not balances.sum(axis=0).any()
    if not exact:
        _require_rounding(source, request, rows * np.abs(by_rows - by_columns.sum(axis=0))[0], peaks)
    return Survey(functools.reduce(SpectralBounds.merge, spectral_bounds), exact, f"{checksum(sums):016x}")


def _require_rounding(source: DenseSource, request: Request, mismatch: Floats, peaks: Floats) -> None:
    """Look for an entry that rounding cannot explain, in the rows where A z and Aᵀ z differ most."""
    rows = source.rows
    # Rounding of the entries adds up like a random walk, and that of the sums at worst in line.
    explained = source.tolerance * max(0.5, math.sqrt(rows) / 16) + EPSILON * rows / 4
    excess = mismatch / np.maximum(peaks, 1e-300)
    for row in np.argsort(-excess)[:_SUSPECTS].tolist():
        if excess[row] <= explained:
            return
        own, other = np.empty((1, rows), source.dtype), np.empty(rows, source.dtype)
        source.read(row, row + 1, own)
        step = max(1, request.block_bytes // own.nbytes)
        for first in range(0, rows, step):
            panel = np.empty((min(step, rows - first), row + 1), source.dtype)
            source.read(first, first + len(panel), panel)
            other[first : first + step] = panel[:, row]
        with np.errstate(over="ignore"):
            wrong = np.abs(own[0] - other) > source.tolerance * np.sqrt(peaks[row]) * np.sqrt(peaks)
        if wrong.any():
            column = int(np.argmax(wrong))
            values = (other[column], own[0, column]) if source.transposed else (own[0, column], other[column])
            raise unsymmetric(request, source, row, column, *map(float, values))
