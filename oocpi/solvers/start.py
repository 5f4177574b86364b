"""The vectors that a caller gives to start from. They are read one at a time, so that they need not fit together."""

import bz2
import contextlib
import gzip
import itertools
import lzma
import math
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..core.arguments import PathLike
from ..core.arrays import Array, Floats, raw_bytes
from ..core.errors import InputError
from ..core.mapped import fetch
from ..storage.checksums import running_checksum

# Rows that are read at once.
_BATCH = 2**12
_OPENERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".lzma": lzma.open}
# The columns of vectors in the .csv of a solve, an SVD or a PCA.
_VECTOR_COLUMN = re.compile(r"(eigenvector_|left_vector_|PC)\d+")
_NOT_FINITE = "the start must hold finite real numbers, and not only zeros"


@dataclass(frozen=True)
class Start:
    """`shape` is (N,) or (N, count). `column` gives the entries of one vector, in batches that all columns share."""

    shape: tuple[int, ...]
    column: Callable[[int], Iterable[Array]]

    @classmethod
    def of(cls, given: Any) -> "Start":
        if not isinstance(given, Start):
            given = _from_file(given) if isinstance(given, str | os.PathLike) else _from_array(np.asarray(given))
        start: Start = given
        if not (start.shape and all(start.shape)):
            raise InputError("the start must be a vector with an entry for each row")
        return start

    @property
    def count(self) -> int:
        return math.prod(self.shape[1:])

    def require_shape(self, rows: int, most: int) -> None:
        if len(self.shape) > 2 or self.shape[0] != rows or self.count > most:
            raise InputError(f"the start has shape {self.shape}; it needs {rows} rows, and at most {most} columns")

    def _batches(self, number: int) -> Iterator[Array]:
        for batch in self.column(number):
            if batch.dtype.kind not in "biuf" or not np.isfinite(batch).all():
                raise InputError(_NOT_FINITE)
            yield batch

    def read(self, number: int, out: Floats) -> Floats:
        """Fill `out` with one of the vectors, scaled to unit length."""
        done = 0
        for batch in self._batches(number):
            out[done : done + len(batch)] = batch[: max(0, len(out) - done)]
            done += len(batch)
        if done != len(out):
            raise InputError("the start has changed while it was being read; run again")
        if not (largest := max(out.max(), -out.min())):
            raise InputError(_NOT_FINITE)
        out /= largest
        out /= np.linalg.norm(out)
        return out

    def checksum(self) -> int:
        """That of the whole array in float64, row after row."""
        total = running_checksum()
        for batches in zip(*map(self._batches, range(self.count)), strict=False):
            total.update(raw_bytes(np.stack(batches, axis=1, dtype=float)).data)
        return total.intdigest()


def _spans(rows: int) -> Iterator[slice]:
    return (slice(first, min(first + _BATCH, rows)) for first in range(0, rows, _BATCH))


def _from_array(array: Array) -> Start:
    def column(number: int) -> Iterator[Array]:
        vector = array.reshape(len(array), -1)[:, number]
        return (fetch(vector[rows]) for rows in _spans(len(array)))

    return Start(array.shape, column)


def _from_file(path: PathLike) -> Start:
    @contextlib.contextmanager
    def naming_failure() -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
            raise InputError(
                f"the start {path} cannot be read ({error}); give an earlier result, a .npy vector, or one number "
                "a line"
            ) from error

    def column(number: int) -> Iterator[Array]:
        with naming_failure():
            yield from start.column(number)

    with naming_failure():
        if os.path.exists(path) and not os.path.isfile(path):
            # A pipe can be read only once.
            return _from_array(np.loadtxt(path))
        start = _READERS.get(Path(path).suffix.lower(), _from_text)(Path(path).absolute())
    return Start(start.shape, column)


def _vectors_among(names: Container[str], suffix: str = "") -> str:
    """The name of the vectors in the result of a solve, an SVD or a PCA."""
    known = [name + suffix for name in ("eigenvectors", "right_vectors", "scores")]
    return next((name for name in known if name in names), known[0])


@contextlib.contextmanager
def _npy_stream(path: Path) -> Iterator[IO[bytes]]:
    with open(path, "rb") as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        if not is_archive:
            yield file
            return
        with zipfile.ZipFile(file) as archive, archive.open(_vectors_among(archive.namelist(), ".npy")) as member:
            yield member


def _from_numpy(path: Path) -> Start:
    with _npy_stream(path) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        (shape, by_columns, dtype), offset = read_header(file), file.tell()
    if dtype.kind not in "biuf":
        raise InputError(_NOT_FINITE)

    def column(number: int) -> Iterator[Array]:
        width = 1 if by_columns else math.prod(shape[1:])
        with _npy_stream(path) as file:
            # In steps, since an archive's member reads what it passes over.
            for step in range(number * shape[0] * by_columns // _BATCH):
                file.seek(offset + step * _BATCH * dtype.itemsize)
            file.seek(offset + number * shape[0] * by_columns * dtype.itemsize)
            for rows in _spans(shape[0]):
                count = (rows.stop - rows.start) * width
                yield np.frombuffer(file.read(count * dtype.itemsize), dtype, count)[number % width :: width].copy()

    return Start(shape, column)


def _from_hdf5(path: Path) -> Start:
    import h5py

    def column(number: int) -> Iterator[Array]:
        with h5py.File(path, "r") as file:
            vectors = file[_vectors_among(file)]
            for rows in _spans(len(vectors)):
                yield vectors[rows].reshape(rows.stop - rows.start, -1)[:, number].copy()

    with h5py.File(path, "r") as file:
        return Start(getattr(file[_vectors_among(file)], "shape", ()), column)


def _lines(path: Path, comment: str | None) -> Iterator[str]:
    """Those that hold more than a comment."""
    with _OPENERS.get(path.suffix, open)(path, "rt", encoding="utf-8", errors="replace") as file:
        yield from (line for line in file if line.strip() and not (comment and line.lstrip().startswith(comment)))


def _parsed(lines: Iterator[str], width: int, place: int, **options: Any) -> Iterator[Array]:
    """The numbers in one place of lines that have `width` of them."""

    def parse(batch: list[str]) -> Array:
        table = np.loadtxt(batch, ndmin=2, **options)
        if table.shape[1] != width:
            raise ValueError(f"some lines have {table.shape[1]} numbers, and not {width}")
        return table[:, place].copy()

    return map(parse, iter(lambda: list(itertools.islice(lines, _BATCH)), []))


def _from_text(path: Path) -> Start:
    rows = sum(1 for _ in _lines(path, "#"))
    first = np.loadtxt([next(_lines(path, "#"))], ndmin=1) if rows else np.empty(0)
    if rows <= 1:
        return _from_array(first)
    return Start((rows, len(first)), lambda number: _parsed(_lines(path, "#"), len(first), number))


def _from_csv(path: Path) -> Start:
    names = next(_lines(path, None), "").strip().split(",")
    places = [place for place, name in enumerate(names) if _VECTOR_COLUMN.fullmatch(name)]
    if not places:
        return _from_text(path)

    def column(number: int) -> Iterator[Array]:
        lines = itertools.islice(_lines(path, None), 1, None)
        return _parsed(lines, 1, 0, delimiter=",", quotechar='"', comments=None, usecols=places[number])

    return Start((sum(1 for _ in _lines(path, None)) - 1, len(places)), column)


def _from_matrix_market(path: Path) -> Start:
    banner = next(_lines(path, None), "").lower().split()
    if banner[:3] != ["%%matrixmarket", "matrix", "array"] or banner[4:] != ["general"]:
        raise ValueError("it is not a general array")
    rows, count = map(int, next(_lines(path, "%"), "").split())
    if sum(1 for _ in _lines(path, "%")) != 1 + rows * count:
        raise ValueError(f"it does not have the {rows * count} entries that it declares")

    def column(number: int) -> Iterator[Array]:
        return _parsed(itertools.islice(_lines(path, "%"), 1 + number * rows, 1 + (number + 1) * rows), 1, 0)

    return Start((rows, count), column)


_READERS: dict[str, Callable[[Path], Start]] = {
    ".npy": _from_numpy,
    ".npz": _from_numpy,
    ".h5": _from_hdf5,
    ".csv": _from_csv,
    ".mtx": _from_matrix_market,
}
