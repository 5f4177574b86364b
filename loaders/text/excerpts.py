"""Parts of a text file, rewritten so that the scanner can read them."""

from collections.abc import Callable, Generator, Iterator

from .files import TextFile


def with_line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


class Excerpt(TextFile):
    """The lines of `file` from `first` to before `stop`, all ended by line feeds.

    Earlier lines are blank, so that each keeps its number. `rewrite` gets runs of lines, and must keep their count.
    """

    def __init__(
        self, file: TextFile, first: int, stop: int | None = None, rewrite: Callable[[bytes], bytes] = bytes
    ) -> None:
        super().__init__(file.path, file.request)
        self.first, self._stop, self._rewrite = first, stop, rewrite

    def chunks(self, size: int | None = None, task: str | None = None) -> Iterator[bytes]:
        line = 1
        for text in map(with_line_feeds, super().chunks(size, task)):
            count = text.count(b"\n")
            before = min(count, max(0, self.first - line))
            if self._stop is not None and line + count > self._stop:
                text = text[: len(text) - len(_after(text, self._stop - line))]
            yield b"\n" * before + (self._rewrite(_after(text, before)) if before < count else b"")
            line += count
            if self._stop is not None and line >= self._stop:
                return


def lines_from(file: TextFile, first: int) -> Generator[bytes, None, None]:
    """The lines from number `first` on, without their ends."""
    before = first - 1
    for text in map(with_line_feeds, file.chunks()):
        if before < (count := text.count(b"\n")):
            yield from _after(text, before).splitlines()
        before = max(0, before - count)


def _after(text: bytes, lines: int) -> bytes:
    return text.split(b"\n", lines)[-1] if lines else text
