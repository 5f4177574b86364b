"""Byte counts as people write and read them."""

import numbers
import re

from .errors import InputError

KIB, MIB, GIB = 2**10, 2**20, 2**30

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?b|i)?|b)?\s*", re.IGNORECASE)


def parse_size(size: int | str) -> int:
    """Bytes in `size`: K, M, G, T and KiB, MiB, ... are powers of 1024; KB, MB, ... of 1000."""
    count = 0
    if isinstance(size, numbers.Real) and 0 < float(size) < 2**63:
        count = int(size)
    elif isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        number, prefix, suffix = match.groups()
        base = 1000 if (suffix or "").lower() == "b" else 1024
        count = int(float(number) * base ** (" kmgt".index(prefix.lower()) if prefix else 0))
    if count <= 0:
        raise InputError(f"{size!r} is not a size; write a positive amount such as 512M, 2G or 1.5GB")
    return count


def format_size(count: float) -> str:
    """`count` bytes in the largest binary unit that keeps the number at 1 or more."""
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


def format_budget(count: int) -> str:
    """A value for --memory that is at least `count` bytes."""
    return f"{ceil_div(count, MIB)}M"


def ceil_div(count: int, unit: int) -> int:
    return -(-count // unit)


def round_up(count: int, unit: int) -> int:
    return ceil_div(count, unit) * unit
