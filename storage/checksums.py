"""The one checksum of the format: XXH3, 64 bits."""

import numpy as np
import xxhash

from oocpi.core.arrays import Array, raw_bytes


class Damage(Exception):
    """Stored bytes are not those that were written. The reader adds the store's name and the remedy."""


def checksum(data: Array) -> int:
    return xxhash.xxh3_64_intdigest(raw_bytes(np.ascontiguousarray(data)).data)


def running_checksum() -> xxhash.xxh3_64:
    """For data that comes in pieces."""
    return xxhash.xxh3_64()


def text_checksum(text: str) -> str:
    return xxhash.xxh3_64_hexdigest(text.encode())


def check_tile(data: Array, expected: int, tile: int) -> None:
    if checksum(data) != expected:
        raise Damage(f"tile {tile} does not match its checksum")
