"""A text file as runs of whole UTF-8 lines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import os
import sys
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from oocpi.core.errors import OocpiError
from oocpi.core.sizes import KIB, MIB, format_size

from ..sources import Request
from .windows import xz_window, zstd_window

MAX_LINE = 64 * MIB
MAX_HEADER = 16 * MIB
# A chunk is held about this many times over for each thread: as text, and as the numbers in it.
_CHUNK_COPIES = 24
# The window that is set aside for each open request and file, however often that file is opened.
_windows: dict[tuple[int, str], int] = {}


def _open_zip(file: IO[bytes], request: Request) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if request.options.dataset in names:
        return archive.open(request.options.dataset)
    data = [name for name in names if not os.path.basename(name).lower().startswith(("readme", "."))]
    if len(data) != 1:
        raise request.error(f"is a zip archive of {len(names)} files; name one with --dataset: {names[:20]}")
    return archive.open(data[0])


def _hold_window(file: IO[bytes], request: Request, measure: Callable[[IO[bytes]], int]) -> None:
    key = id(request), file.name
    if key not in _windows:
        window = measure(file)
        request.hold(window, f"to decompress this file, whose window is {format_size(window)} (or decompress it first)")
        _windows[key] = window
        request.cleanup.callback(_windows.pop, key)
    file.seek(0)


def _open_xz(file: IO[bytes], request: Request) -> Any:
    _hold_window(file, request, xz_window)
    return lzma.LZMAFile(file)


def _open_zstd(file: IO[bytes], request: Request) -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    _hold_window(file, request, zstd_window)
    # The library's own limit on the window is 128 MiB. Ours is the budget.
    limit = zstd.DecompressionParameter.window_log_max
    return zstd.ZstdFile(file, options={limit: limit.bounds()[1]})


_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes], Request], Any]] = {
    b"\x1f\x8b": lambda file, request: gzip.GzipFile(fileobj=file),
    b"BZh": lambda file, request: bz2.BZ2File(file),
    b"\xfd7zXZ\0": _open_xz,
    b"\x28\xb5\x2f\xfd": _open_zstd,
    # pzstd begins with a frame that decoders skip.
    b"\x50\x2a\x4d\x18": _open_zstd,
    b"PK\x03\x04": _open_zip,
}

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) >= 4 and start[:4].count(0) == 2 and start[0:4:2].count(0) != 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return None


@contextlib.contextmanager
def decompressed(path: str, request: Request) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The content of a file that may be compressed, and the file itself."""
    with open(path, "rb") as file:
        magic = file.read(8)
        file.seek(0)
        opener = next((opener for mark, opener in _DECOMPRESSORS.items() if magic.startswith(mark)), None)
        if opener is None:
            yield file, file
            return
        try:
            with opener(file, request) as stream:
                yield stream, file
        except Exception as error:  # each decompressor has error types of its own
            if isinstance(error, OocpiError | MemoryError) or getattr(error, "errno", None):
                raise
            raise request.error(
                f"cannot be decompressed ({error}); it is cut short or damaged, so copy or download it again"
            ) from error


class TextFile:
    def __init__(self, path: str, request: Request) -> None:
        self.path, self.request = path, request

    def expect_readers(self, count: int) -> None:
        """Count a window for each of several runs through a file that has been opened, if they go side by side."""
        window = _windows.get((id(self.request), self.path), 0)
        self.request.hold((count - 1) * window, f"to decompress this file in {count} places at once")

    def chunks(self, size: int | None = None, task: str | None = None) -> Iterator[bytes]:
        """Runs of whole lines, each with its line end. Progress is reported under the name `task`."""
        request = self.request
        size = size or max(16 * KIB, min(2 * MIB, request.memory // (_CHUNK_COPIES * (request.threads + 1))))
        total, pending = os.path.getsize(self.path), bytearray()
        with decompressed(self.path, request) as (stream, file):
            for data in self._utf8(stream, size):
                # A final CR may be the first half of a CRLF.
                cut = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
                if cut:
                    yield b"".join((pending, memoryview(data)[:cut]))
                    pending = bytearray(data[cut:])
                else:
                    pending += data
                    self._check_line(pending)
                if task:
                    request.progress(task, min(file.tell(), total), total)
        if pending:
            yield bytes(pending) + b"\n"

    def _check_line(self, line: bytearray) -> None:
        if len(line) > MAX_LINE:
            raise self.request.error(
                f"has a line longer than the limit of {format_size(MAX_LINE)}; "
                "check that it is a text file with line ends"
            )
        self.request.budget.require(4 * len(line), f"for a line of over {format_size(len(line))}")

    def _utf8(self, stream: IO[bytes], size: int) -> Iterator[bytes]:
        data = stream.read(size)
        encoding = _wide_encoding(data)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            while data:
                yield decoder.decode(data).encode() if decoder else data
                data = stream.read(size)
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError as error:
            raise self.request.error(f"is not valid {encoding}; save it again as UTF-8") from error

    def lines(self) -> Iterator[tuple[int, bytes]]:
        """Numbered lines without their ends, for reading a header."""
        number = size = 0
        for chunk in self.chunks(16 * KIB):
            if size > MAX_HEADER:
                raise self.request.error(
                    f"has a header longer than the limit of {format_size(MAX_HEADER)}; remove its comments"
                )
            size += len(chunk)
            for line in chunk.splitlines():
                number += 1
                yield number, line


def shown(text: bytes, limit: int = 60) -> str:
    """Part of a file, quoted so that it is safe to print."""
    decoded = text.strip().decode(errors="replace")
    return repr(decoded[:limit] + ("…" if len(decoded) > limit else ""))
