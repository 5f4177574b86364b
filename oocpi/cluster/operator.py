"""The operator of a matrix whose blocks are with the workers."""

import dataclasses

import numpy as np

from ..core.arrays import Floats, Integers
from ..matrix.bounds import UNKNOWN, SpectralBounds
from ..operators.protocols import Counters, Scale
from .rounds import Patience, Rounds
from .work import COLUMNS, FORMED, ROWS, WHOLE

# Each block's rate of arrival is a mean over about this many of its draws, and is not taken below this.
_MEMORY, _LEAST_RATE = 50, 0.1


class ClusterOperator:
    """`patience` is that of partial steps; a whole product always waits for every block."""

    def __init__(
        self, rounds: Rounds, bounds: Integers, spectral_bounds: SpectralBounds, patience: Patience, counters: Counters
    ) -> None:
        self._rounds, self._patience, self._counters = rounds, patience, counters
        self.scale = Scale.of(spectral_bounds)
        self.bounds, self.spectral_bounds = bounds, self.scale.applied(spectral_bounds)
        self._asked, self._arrived = np.ones((2, len(bounds) - 1))

    def arrival_rates(self) -> Floats:
        return np.maximum(self._arrived / self._asked, _LEAST_RATE)

    def product(self, x: Floats, out: Floats) -> None:
        self._exact(WHOLE, np.arange(len(self.bounds) - 1), x, out)

    def row_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        return self._partial(ROWS, blocks, x, out)

    def column_product(self, blocks: Integers, x: Floats, out: Floats) -> Integers:
        return self._partial(COLUMNS, blocks, x, out)

    def _partial(self, kind: str, blocks: Integers, x: Floats, out: Floats) -> Integers:
        if len(blocks) == len(self.bounds) - 1 and self._patience.is_exact:
            self.product(x, out)
            return blocks
        return self._drawn(kind, blocks, x, out)

    def _exact(self, kind: str, blocks: Integers, x: Floats, out: Floats) -> Integers:
        return self._multiply(kind, blocks, x, out, dataclasses.replace(self._patience, deadline=None, quorum=None))

    def _drawn(self, kind: str, blocks: Integers, x: Floats, out: Floats) -> Integers:
        arrived = self._multiply(kind, blocks, x, out, self._patience)
        for counts, counted in ((self._asked, blocks), (self._arrived, arrived)):
            counts[blocks] *= 1 - 1 / _MEMORY
            counts[counted] += 1
        return arrived

    def _multiply(self, kind: str, blocks: Integers, x: Floats, out: Floats, patience: Patience) -> Integers:
        bounds, arrived = self.bounds, []

        def take(served: Integers, part: Floats, bytes_read: int) -> None:
            if kind == ROWS:
                pieces = np.split(part, np.cumsum(bounds[served + 1] - bounds[served])[:-1], axis=1)
                for block, piece in zip(served, pieces, strict=True):
                    out[:, bounds[block] : bounds[block + 1]] = piece
            else:
                out[:, : part.shape[1]] += part
            arrived.append(served)
            self._counters.bytes_read += bytes_read

        out[:] = 0
        self._rounds.run(kind, blocks, x, patience, take)
        served = np.sort(np.concatenate(arrived))
        self._counters.passes += len(served) / (len(bounds) - 1)
        return served


class ClusterFactor(ClusterOperator):
    """The Z of an SVD, as a `Factor`."""

    def __init__(
        self, rounds: Rounds, bounds: Integers, minor_size: int, patience: Patience, counters: Counters
    ) -> None:
        super().__init__(rounds, bounds, UNKNOWN, patience, counters)
        self.minor_size = minor_size

    def gram(self, x: Floats, out: Floats) -> None:
        self.product(x, out)

    def formed(self) -> Floats:
        gram = np.empty((self.minor_size, self.minor_size))
        self._exact(FORMED, np.arange(len(self.bounds) - 1), np.empty((0, 0)), gram)
        return gram

    def forward(self, blocks: Integers, x: Floats, out: Floats, may_drop: bool = False) -> Integers:
        return (self._drawn if may_drop else self._exact)(ROWS, blocks, x, out)

    def backward(self, blocks: Integers, x: Floats, out: Floats, may_drop: bool = False) -> Integers:
        return (self._drawn if may_drop else self._exact)(COLUMNS, blocks, x, out)
