"""A look at the start of a file, by which its format is recognised."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from oocpi.core.sizes import KIB
from oocpi.matrix.labels import Labels

from ..sources import Request
from ..text.delimited import Sample
from ..text.files import TextFile, decompressed
from ..text.quoted import QuotedFile


@dataclass(frozen=True)
class Schema:
    """What a Parquet file says of the table that it was written out as.

    The first `index` columns are a data frame's index. `labels` reads one that was not written out, which with
    `is_leftover` only numbers the rows. `codes` are the columns that were stored as text, categories or durations,
    and `nested` those of lists or records, which are written out empty.
    """

    rows: int | None = None
    index: int = 0
    labels: Callable[[], Labels] | None = None
    is_leftover: bool = True
    codes: frozenset[int] = frozenset()
    nested: frozenset[int] = frozenset()


class Preview:
    """The ways of looking at a file's start, each taken at most once."""

    def __init__(self, path: str, request: Request, member: str | None = None, schema: Schema | None = None) -> None:
        """`member` is the name that the file had in an archive."""
        self.path, self.request, self.is_member = path, request, member is not None
        self.schema = schema or Schema()
        self.name = os.path.basename((member or path).rstrip("/\\")).lower()

    @cached_property
    def magic(self) -> bytes:
        """The first bytes as they are on disk; none for a folder."""
        if os.path.isdir(self.path):
            return b""
        with open(self.path, "rb") as file:
            return file.read(KIB)

    @cached_property
    def text(self) -> bytes:
        """The first lines, decompressed and decoded."""
        return next(TextFile(self.path, self.request).chunks(64 * KIB), b"") if self.magic else b""

    @cached_property
    def content(self) -> bytes:
        """The first bytes, decompressed."""
        if not self.magic:
            return b""
        with decompressed(self.path, self.request) as (stream, _):
            return stream.read(KIB)

    @cached_property
    def sample(self) -> Sample | None:
        """The first lines as fields; None if this is not text."""
        start = self.text[:KIB]
        # A tenth of random bytes are these control codes, which text does not have.
        binary = not start or b"\0" in start or 50 * len(re.findall(rb"[\1-\10\16-\31\34-\37]", start)) > len(start)
        return None if binary else Sample.of(QuotedFile(self.path, self.request))
