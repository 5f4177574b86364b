"""Quoted fields that run over several lines, as a spreadsheet's cells may."""

import re
from collections.abc import Iterator

from oocpi.core.sizes import KIB

from .excerpts import with_line_feeds
from .files import TextFile

# ASCII's record separator stands for a line break inside a field until the field has been cut out.
LINE_BREAK = b"\x1e"
# A comment, or a quoted field, which may still be open where the text ends.
_FIELD = re.compile(rb'^[#%].*|(?:^|(?<=[,;|\t])|(?<=" )) *"(?:[^"]|"")*+(?:"(?=[,;|\s])|\Z)', re.MULTILINE)
_OTHER_BYTES = bytes(set(range(256)) - set(b'"\r\n'))
# A quote that stays open for longer is a stray one, which the scanner reports.
_LONGEST_FIELD = 16 * KIB


class QuotedFile(TextFile):
    """Each record is on one line. Blank lines follow one that was joined, so that later lines keep their numbers."""

    def chunks(self, size: int | None = None, task: str | None = None) -> Iterator[bytes]:
        unfinished = b""
        for chunk in super().chunks(size, task):
            if unfinished or (b'"' in chunk and b'"' in chunk.translate(None, _OTHER_BYTES).replace(b'""', b"")):
                chunk, unfinished = _joined(unfinished + with_line_feeds(chunk))
            if chunk:
                yield chunk
        if unfinished:
            yield unfinished


def _joined(text: bytes) -> tuple[bytes, bytes]:
    """The whole records, each on one line, and the start of a last one whose quote is still open."""

    def join(match: re.Match[bytes]) -> bytes:
        return match[0].replace(b"\n", LINE_BREAK) if len(match[0]) <= _LONGEST_FIELD else match[0]

    *lines, last = _FIELD.sub(join, text).split(b"\n")
    return b"".join(line + b"\n" * (1 + line.count(LINE_BREAK)) for line in lines), last.replace(LINE_BREAK, b"\n")
