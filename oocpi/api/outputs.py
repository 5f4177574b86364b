"""A result written to a file, a batch of rows at a time. A format is one function and one line in `_WRITERS`."""

import contextlib
import csv
import io
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ..core.arguments import PathLike
from ..core.arrays import Array, Floats, raw_bytes
from ..core.errors import InputError, printable
from ..core.mapped import fetch
from ..loaders.writing import write_array, write_values
from ..storage.files import SETTLE_BYTES, create_file, sync_file
from ..storage.staging import require_writable, staged_file
from ..storage.store import is_store

if TYPE_CHECKING:
    from ..linalg.disk_array import DiskArray

# These two files are always written together.
PLINK = (".eigenvec", ".eigenval")
# Labels that are written at once, their characters, and numbers.
_BATCH, _CHARACTERS, _NUMBERS = 2**12, 2**18, 2**16
# Rows that are worth a read for each vector, where those lie in a scratch file.
_LEAST_ROWS = 2**10


@dataclass(frozen=True)
class Table:
    """Vectors that may be on disk, as an array of (rows, count), of (count, rows), or of (rows,) for a single one."""

    vectors: "DiskArray"
    is_transposed: bool = False
    is_flat: bool = False
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, ...]:
        rows, count = self.vectors.rows, self.vectors.count
        return (rows,) if self.is_flat else (count, rows) if self.is_transposed else (rows, count)


@dataclass(frozen=True)
class Contents:
    """The part of a result that goes into a file.

    .npz and .h5 hold the `arrays`, the `tables`, the lists of `names` and the single `counts`; .h5 also has the
    `attributes`. Other formats hold the `columns`, which have a row for each of the matrix's, and are keyed by what
    comes before the number in their titles.
    """

    arrays: dict[str, Any]
    columns: dict[str, Floats | Table]
    names: dict[str, Sequence[str]] = field(default_factory=dict)
    counts: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)

    @property
    def vectors(self) -> Floats | Table:
        """For the formats that hold one array."""
        return next(iter(self.columns.values()))

    @property
    def titles(self) -> list[str]:
        """A single vector has no number in its title, and a complex one has two titles."""
        numbers = {stem: range(1, a.shape[1] + 1) if len(a.shape) > 1 else [""] for stem, a in self.columns.items()}
        parts = ("_real", "_imaginary") if self.vectors.dtype.kind == "c" else ("",)
        return [f"{stem}{number}{part}" for stem, own in numbers.items() for number in own for part in parts]


def batches(array: Array | Table) -> Iterator[tuple[Any, Array]]:
    """(index, values) that cover the array in C order. The index is a slice of rows, unless it is transposed."""
    if not isinstance(array, Table):
        step = max(_LEAST_ROWS, _NUMBERS // array[:1].size)
        for start in range(0, len(array), step):
            yield slice(start, min(start + step, len(array))), fetch(array[start : start + step])
    elif array.is_transposed:
        for number, start, entries in array.vectors.pieces():
            yield (number, slice(start, start + len(entries))), entries
    else:
        for start, stop in array.vectors.runs():
            yield slice(start, stop), array.vectors.read(start, stop).reshape(-1, *array.shape[1:])


def _label_batches(labels: Sequence[str], longest: int) -> Iterator[tuple[int, Sequence[str]]]:
    step = max(1, min(_BATCH, _CHARACTERS // max(longest, 1)))
    return ((first, labels[first : first + step]) for first in range(0, len(labels), step))


def _write_header(file: IO[bytes], dtype: np.dtype[Any], shape: tuple[int, ...]) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})


def _write_numbers(file: IO[bytes], array: Any) -> None:
    """As .npy. An array keeps its own order, and a table is written in C order."""
    if not isinstance(array, Table):
        write_array(file, np.asarray(array))
        return
    _write_header(file, array.dtype, array.shape)
    for _, values in batches(array):
        file.write(raw_bytes(np.ascontiguousarray(values)).data)


def _write_labels(file: IO[bytes], labels: Sequence[str]) -> None:
    longest = max(map(len, labels))
    dtype = np.dtype(f"U{max(1, longest)}")
    _write_header(file, dtype, (len(labels),))
    for _, batch in _label_batches(labels, longest):
        file.write(np.array(batch, dtype).tobytes())


def _write_npz(contents: Contents, path: Path) -> None:
    def write_all(members: dict[str, Any], write: Callable[[IO[bytes], Any], None], may_be_large: bool = True) -> None:
        for name, value in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=may_be_large) as member:
                write(member, value)

    with create_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        write_all(contents.arrays, _write_numbers)
        write_all(contents.counts, np.save, may_be_large=False)
        write_all(contents.tables, _write_numbers)
        write_all(contents.names, _write_labels)


def _write_npy(contents: Contents, path: Path) -> None:
    with create_file(path) as file:
        _write_numbers(file, contents.vectors)


def _write_mtx(contents: Contents, path: Path) -> None:
    values, vectors = (contents.arrays[name] for name in ("eigenvalues", "eigenvectors"))
    comment, is_complex = "eigenvalues: " + " ".join(map(repr, values.tolist())), vectors.dtype.kind == "c"
    with create_file(path) as file:
        banner = f"%%MatrixMarket matrix array {'complex' if is_complex else 'real'} general"
        file.write("{}\n% {}\n{} {}\n".format(banner, comment, *vectors.shape).encode())
        for vector in vectors.T:
            if is_complex:
                for _, run in batches(vector):
                    file.write("".join(f"{entry.real!r} {entry.imag!r}\n" for entry in run.tolist()).encode())
            else:
                write_values(file, vector)


def _write_hdf5(contents: Contents, path: Path) -> None:
    import h5py

    from ..storage.backends.hdf5_store import NewFile

    with contextlib.closing(NewFile(path)) as new:
        file = new.file
        file.attrs.update(contents.counts | contents.attributes)
        for name, array in (contents.arrays | contents.tables).items():
            if not isinstance(array, np.ndarray | Table):
                file[name] = np.asarray(array)
                continue
            dataset = file.create_dataset(name, array.shape, array.dtype)
            for index, values in batches(array):
                dataset[index] = values
            if dataset.nbytes >= SETTLE_BYTES:
                sync_file(path, evict=True)
        for name, labels in contents.names.items():
            dataset = file.create_dataset(name, (len(labels),), h5py.string_dtype())
            for first, batch in _label_batches(labels, max(map(len, labels))):
                dataset[first : first + len(batch)] = batch


def _text_file(path: Path) -> io.TextIOWrapper:
    return io.TextIOWrapper(create_file(path), "utf-8", newline="")


def _rows(contents: Contents) -> Iterator[Floats]:
    for parts in zip(*map(batches, contents.columns.values()), strict=True):
        rows = np.column_stack([values for _, values in parts])
        yield from np.ascontiguousarray(rows).view(np.float64) if rows.dtype.kind == "c" else rows


def _csv_cell(label: str) -> str:
    """A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first."""
    text = label if label.isprintable() else printable(label)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not text.removeprefix("-").isdecimal()
    return f"'{text}" if is_formula else text


def _write_csv(contents: Contents, path: Path) -> None:
    labels = contents.names.get("labels")
    names = range(1, contents.vectors.shape[0] + 1) if labels is None else map(_csv_cell, labels)
    with _text_file(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["row" if labels is None else "label", *contents.titles])
        writer.writerows([name, *row.tolist()] for name, row in zip(names, _rows(contents), strict=True))


def _write_eigenvec(contents: Contents, path: Path) -> None:
    """PLINK's vectors are the scores over the singular values, and its fields have no spaces."""
    values, names = contents.arrays["singular_values"], contents.names
    factors = np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
    labels = names.get("labels") or range(1, contents.vectors.shape[0] + 1)
    identifiers = {"FID": names.get("families"), "IID": getattr(labels, "individuals", labels)}
    given = {title: column for title, column in identifiers.items() if column is not None}
    with _text_file(path) as file:
        file.write("#" + "\t".join([*given, *contents.titles]) + "\n")
        for number, row in enumerate(_rows(contents)):
            words = ("_".join(printable(str(column[number])).split()) or "_" for column in given.values())
            file.write("\t".join([*words, *map(repr, (row * factors).tolist())]) + "\n")


def _write_eigenval(contents: Contents, path: Path) -> None:
    values = contents.arrays.get("eigenvalues", contents.arrays["explained_variance"])
    path.write_text("".join(f"{value!r}\n" for value in values.tolist()))


_WRITERS: dict[str, Callable[[Contents, Path], None]] = {
    ".npz": _write_npz,
    ".npy": _write_npy,
    ".mtx": _write_mtx,
    ".h5": _write_hdf5,
    ".csv": _write_csv,
    ".eigenvec": _write_eigenvec,
    ".eigenval": _write_eigenval,
}


def output_files(path: PathLike, suffixes: Collection[str]) -> list[Path]:
    """The files that `save` would write, for a result that has these `suffixes`. Refuses now what it would then."""
    suffix = Path(path).suffix.lower()
    if suffix in PLINK and suffix not in suffixes:
        raise InputError(f"{path}: PLINK's files are those of a PCA; use pca, or a name that ends in .npz, .h5 or .csv")
    if suffix not in suffixes:
        raise InputError(f"{path}: the output's name must end in one of {', '.join(suffixes)}")
    files = [Path(path), *(Path(path).with_suffix(other) for other in PLINK if suffix in PLINK and other != suffix)]
    for file in files:
        if is_store(str(file)):
            raise InputError(f"{file} is an oocpi store, which a result must not overwrite; choose another name")
        require_writable(file)
    return files


def save(contents: Contents, path: PathLike, suffixes: Collection[str] = tuple(_WRITERS)) -> None:
    with contextlib.ExitStack() as staged:
        for file in output_files(path, suffixes):
            _WRITERS[file.suffix.lower()](contents, staged.enter_context(staged_file(file)))
