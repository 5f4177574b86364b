"""How much of its past output the decoder of a zstd or xz file keeps, from the file's headers alone.

A file may join parts with different settings, so all are looked at. A window fills only as far as the
content goes. Damage is left for the decoder to report.
"""

import os
from collections.abc import Iterator
from typing import IO

from oocpi.core.sizes import KIB, round_up

_ZSTD_FRAME, _ZSTD_SKIPPABLE = 0xFD2FB528, 0x184D2A50
_ZSTD_BLOCK = 128 * KIB
# The length of the header and of the footer of an xz stream.
_XZ_END = 12


def _number(file: IO[bytes], size: int) -> int:
    return int.from_bytes(file.read(size), "little")


def zstd_window(file: IO[bytes]) -> int:
    """The layout is that of RFC 8878, section 3.1."""
    largest = 0
    file.seek(0)
    while (magic := _number(file, 4)) == _ZSTD_FRAME or magic & ~15 == _ZSTD_SKIPPABLE:
        if magic != _ZSTD_FRAME:
            file.seek(_number(file, 4), os.SEEK_CUR)
            continue
        flags = _number(file, 1)
        single_segment = flags >> 5 & 1
        exponent, mantissa = divmod(_number(file, 1 - single_segment), 8)
        file.read((0, 1, 2, 4)[flags & 3])
        declared = _number(file, (single_segment, 2, 4, 8)[flags >> 6]) + 256 * (flags >> 6 == 1)
        window = declared if single_segment else (8 + mantissa) << (7 + exponent)
        content = is_last = 0
        while not is_last and (header := file.read(3)):
            block = int.from_bytes(header, "little")
            is_last, is_run = block & 1, block >> 1 & 3 == 1
            file.seek(1 if is_run else block >> 3, os.SEEK_CUR)
            content += _ZSTD_BLOCK
        # The frame's checksum, if it has one.
        file.read(flags & 4)
        largest = max(largest, min(window, content))
    return largest


def xz_window(file: IO[bytes]) -> int:
    """The layout is that of "The .xz File Format": each stream ends with an index of its blocks."""
    try:
        return max((min(_dictionary(file, start), size) for start, size in _xz_blocks(file)), default=0)
    except (ValueError, OSError):
        return _dictionary(file, _XZ_END)


def _dictionary(file: IO[bytes], block: int) -> int:
    """A block's header ends with the code for the dictionary's size, zeros for padding, and a checksum."""
    file.seek(block)
    header = file.read(max(0, 4 * _number(file, 1) - 1)).rstrip(b"\0")
    code = header[-1] if header[-3:-1] == b"\x21\x01" else 0
    return (2 | code & 1) << (min(code, 40) // 2 + 11)


def _xz_blocks(file: IO[bytes]) -> Iterator[tuple[int, int]]:
    """The offset of each block, and the size of its content."""
    end = file.seek(0, os.SEEK_END)
    while end:
        file.seek(end - _XZ_END)
        footer = file.read(_XZ_END)
        if footer.endswith(bytes(4)):
            end -= 4
            continue
        if not footer.endswith(b"YZ"):
            raise ValueError("no footer")
        end -= _XZ_END + 4 * (int.from_bytes(footer[4:8], "little") + 1)
        file.seek(end + 1)
        sizes = [(round_up(_varint(file), 4), _varint(file)) for _ in range(_varint(file))]
        for stored, content in reversed(sizes):
            end -= stored
            yield end, content
        end -= _XZ_END


def _varint(file: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 63, 7):
        (byte,) = file.read(1)
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise ValueError("a number is too long")
