"""The blocks of a matrix that stay in memory once they have been read."""

from collections.abc import Sequence
from concurrent.futures import Future

import numpy as np

from ..matrix.blocks import Block, BlockReader
from ..storage.files import allocate


class BlockCache:
    """A reader, and the `pinned` blocks of it that stay in memory once read (whole if `pin_whole`).

    None is kept during the first `idle_passes`. If it `lingers`, and the other blocks all fit the read buffers at once,
    they are used from there for as long as no other cache needs the buffers.
    """

    def __init__(
        self,
        reader: BlockReader,
        pinned: Sequence[int] = (),
        pin_whole: bool = False,
        idle_passes: int = 0,
        lingers: bool = False,
    ) -> None:
        self.reader, self.pin_whole, self.idle_passes = reader, pin_whole, idle_passes
        self.lingers = lingers
        self.sizes = {whole: reader.sizes(whole).tolist() for whole in (False, True)}
        self.footprints = {whole: reader.footprints(whole).tolist() for whole in (False, True)}
        sizes = [self.footprints[pin_whole][index] for index in pinned]
        arena, ends = allocate(sum(sizes)), np.cumsum(sizes)
        self.homes = {index: arena[end - size : end] for index, size, end in zip(pinned, sizes, ends, strict=True)}
        self.resident: dict[int, Block] = {}
        # Pinned blocks that are being read before any pass has asked for them.
        self.loading: dict[int, Future[Block]] = {}

    def repin(self, pinned: Sequence[int]) -> None:
        """Change the pinned blocks. Those that stay pinned stay resident."""
        footprints, chosen = self.footprints[self.pin_whole], set(pinned)
        self.resident = {index: block for index, block in self.resident.items() if index in chosen}
        self.homes = {index: home for index, home in self.homes.items() if index in chosen}
        self.homes |= {index: allocate(footprints[index]) for index in chosen - set(self.homes)}
