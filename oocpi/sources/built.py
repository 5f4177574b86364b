"""The quantised copy and levels of a source solved in place. The first pass builds them, in memory or in scratch."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.arrays import Array, Bytes, Integers
from ..core.errors import StoreError
from ..core.scratch import ScratchFile
from ..core.sizes import round_up
from ..matrix.blocks import Block
from ..storage.checksums import checksum
from ..storage.files import PAGE, allocate, buffer_sizes
from ..storage.quantised.copy import quantise, quantised_block, quantised_sizes
from ..storage.quantised.levels import level_block, level_sizes, refine


@dataclass(frozen=True)
class PlannedBlocks:
    """The planner's view of blocks that are yet to be built."""

    bounds: Integers
    block_bytes: Integers
    scratch: int = 0

    def sizes(self, whole: bool) -> Integers:
        return self.block_bytes

    def footprints(self, whole: bool) -> Integers:
        return buffer_sizes(self.block_bytes)


class _Shelf:
    """The bytes of each block, in `parts` equal parts. Blocks that are not `held` in memory go to a scratch file."""

    def __init__(self, sizes: Integers, parts: int, held: Sequence[int], folder: Path | None) -> None:
        self.sizes, self.parts = sizes, parts
        self.is_filed = ~np.isin(np.arange(len(sizes)), held)
        in_memory, filed = sizes * ~self.is_filed, -(-sizes // PAGE) * PAGE * self.is_filed
        self._homes = np.split(allocate(int(in_memory.sum())), np.cumsum(in_memory)[:-1])
        self._offsets, self._checksums = np.cumsum(filed) - filed, np.zeros((len(sizes), parts), np.uint64)
        self.largest_write = int(filed.max())
        self._file = ScratchFile(folder, int(filed.sum())) if folder and filed.any() else None

    def target(self, index: int, buffer: Bytes) -> Bytes:
        """Where to build a block, before `keep` is called with the same buffer."""
        return buffer[: self.sizes[index]] if self.is_filed[index] else self._homes[index]

    def keep(self, index: int, buffer: Bytes) -> None:
        if self.is_filed[index]:
            assert self._file
            self._checksums[index] = [checksum(part) for part in self.target(index, buffer).reshape(self.parts, -1)]
            self._file.write(int(self._offsets[index]), buffer[: round_up(int(self.sizes[index]), PAGE)])

    def read(self, index: int, parts: int, buffer: Bytes) -> Bytes:
        """The first `parts` of a block."""
        size = int(self.sizes[index]) // self.parts * parts
        if not self.is_filed[index]:
            return self._homes[index][:size]
        assert self._file
        self._file.read(int(self._offsets[index]), buffer[: round_up(size, PAGE)])
        if [checksum(part) for part in buffer[:size].reshape(parts, -1)] != self._checksums[index, :parts].tolist():
            raise StoreError(
                f"a scratch file in {self._file.folder} is damaged; check that disk, or name another with --scratch"
            )
        return buffer[:size]

    def close(self) -> None:
        if self._file:
            self._file.close()


@dataclass(frozen=True)
class _ShelfReader:
    """Blocks that are in memory have no size, since there is nothing to read."""

    shelf: _Shelf
    parts: int
    bounds: Integers
    as_block: Callable[[Bytes, int, int], Block]
    scratch: int = 0

    def sizes(self, whole: bool) -> Integers:
        return self.shelf.sizes // self.shelf.parts * self.parts * self.shelf.is_filed

    def footprints(self, whole: bool) -> Integers:
        return buffer_sizes(self.sizes(whole)) * self.shelf.is_filed

    def read(self, index: int, whole: bool, buffer: Bytes) -> Block:
        data = self.shelf.read(index, self.parts, buffer)
        return self.as_block(data, int(self.bounds[index]), int(self.bounds[index + 1]))


class BuiltQuantised:
    """The `held` blocks of the quantised copy stay in memory. The others, and `levels` finer levels, go to `folder`."""

    def __init__(
        self, bounds: Integers, held: Sequence[int], levels: int, folder: Path | None, cleanup: contextlib.ExitStack
    ) -> None:
        self._bounds, self.held = bounds, held
        self._coarse = _Shelf(quantised_sizes(bounds), 1, held, folder)
        cleanup.callback(self._coarse.close)
        self._finer = _Shelf(levels * level_sizes(bounds), levels, (), folder)
        cleanup.callback(self._finer.close)
        self.reader = _ShelfReader(self._coarse, 1, bounds, quantised_block)
        self.levels = [_ShelfReader(self._finer, count + 1, bounds, level_block) for count in range(levels)]

    def new_buffer(self) -> Bytes:
        """For the calls of `add` on one thread."""
        return allocate(self._coarse.largest_write + self._finer.largest_write)

    def add(self, index: int, panel: Array, buffer: Bytes) -> None:
        """`panel` has the contiguous rows of the block."""
        coarse, finer = np.split(buffer, [self._coarse.largest_write])
        quantised = quantise(panel, int(self._bounds[index]), self._coarse.target(index, coarse))
        self._coarse.keep(index, coarse)
        if self.levels:
            refine(panel, quantised, self._finer.target(index, finer))
            self._finer.keep(index, finer)
