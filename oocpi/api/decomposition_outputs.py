"""A decomposition written to a file, a run of rows at a time. A format is one function and one line in `_WRITERS`."""

import contextlib
import csv
import os
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..core.arrays import Floats, raw_bytes
from ..core.errors import InputError, printable
from ..linalg.disk_array import DiskArray
from ..loaders.writing import write_member
from ..storage.staging import staged_file
from .outputs import csv_cell, require_output, write_label_dataset, write_label_member

_PLINK = (".eigenvec", ".eigenval")


@dataclass(frozen=True)
class Contents:
    """Small `arrays`, single `counts`, `tables` with the samples' first, and lists of `names`."""

    arrays: dict[str, Any]
    counts: dict[str, Any]
    tables: dict[str, DiskArray]
    names: dict[str, Sequence[str]]

    @property
    def samples(self) -> DiskArray:
        return next(iter(self.tables.values()))

    @property
    def has_scores(self) -> bool:
        return "scores" in self.tables

    @property
    def columns(self) -> list[str]:
        stem = "PC" if self.has_scores else "left_vector_"
        return [f"{stem}{number + 1}" for number in range(self.samples.count)]


def _shape(name: str, disk_array: DiskArray) -> tuple[int, ...]:
    if name in ("mean", "scale"):
        return (disk_array.rows,)
    return (disk_array.count, disk_array.rows) if name == "components" else (disk_array.rows, disk_array.count)


def _pieces(name: str, disk_array: DiskArray) -> Iterator[tuple[Any, Floats]]:
    """(place, values) of the array that a disk array stands for, in C order."""
    if name != "components":
        for start, stop in disk_array.runs():
            rows = np.ascontiguousarray(disk_array.read(start, stop))
            yield slice(start, stop), rows.reshape(-1, *_shape(name, disk_array)[1:])
        return
    for number, start, entries in disk_array.pieces():
        yield (number, slice(start, start + len(entries))), entries


def _write_table(file: IO[bytes], name: str, disk_array: DiskArray) -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": np.dtype(np.float64).str, "fortran_order": False, "shape": _shape(name, disk_array)}
    )
    for _, values in _pieces(name, disk_array):
        file.write(raw_bytes(values).data)


def _write_npz(contents: Contents, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in contents.arrays.items():
            write_member(archive, name, np.asarray(array))
        for name, count in contents.counts.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, count)
        for name, disk_array in contents.tables.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                _write_table(member, name, disk_array)
        for name, labels in contents.names.items():
            write_label_member(archive, name, labels)


def _write_npy(contents: Contents, path: Path) -> None:
    with open(path, "wb") as file:
        _write_table(file, "scores", contents.samples)


def _write_hdf5(contents: Contents, path: Path) -> None:
    from ..storage.backends.hdf5_store import NewFile

    with contextlib.closing(NewFile(path)) as new:
        file = new.file
        file.attrs.update(contents.counts)
        for name, array in contents.arrays.items():
            file[name] = np.asarray(array)
        for name, disk_array in contents.tables.items():
            dataset = file.create_dataset(name, _shape(name, disk_array), np.float64)
            for place, values in _pieces(name, disk_array):
                dataset[place] = values
        for name, labels in contents.names.items():
            write_label_dataset(file, name, labels)


def _sample_rows(contents: Contents, factors: Floats | float = 1.0) -> Iterator[tuple[int, list[float]]]:
    for start, stop in contents.samples.runs():
        for number, row in enumerate(contents.samples.read(start, stop) * factors, start):
            yield number, row.tolist()


def _write_csv(contents: Contents, path: Path) -> None:
    labels = contents.names.get("labels")
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["row" if labels is None else "label", *contents.columns])
        for number, row in _sample_rows(contents):
            writer.writerow([number + 1 if labels is None else csv_cell(labels[number]), *row])


def _write_eigenvec(contents: Contents, path: Path) -> None:
    """PLINK's vectors are the scores over the singular values, and its fields have no spaces."""
    values, names = contents.arrays["singular_values"], contents.names
    factors = np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
    labels = names.get("labels") or range(1, contents.samples.rows + 1)
    identifiers = {"FID": names.get("families"), "IID": getattr(labels, "individuals", labels)}
    given = {title: column for title, column in identifiers.items() if column is not None}
    with open(path, "w", newline="", encoding="utf-8") as file:
        file.write("#" + "\t".join([*given, *contents.columns]) + "\n")
        for number, row in _sample_rows(contents, factors):
            words = ("_".join(printable(str(column[number])).split()) or "_" for column in given.values())
            file.write("\t".join([*words, *map(repr, row)]) + "\n")


def _write_eigenval(contents: Contents, path: Path) -> None:
    values = contents.arrays.get("eigenvalues", contents.arrays["explained_variance"])
    path.write_text("".join(f"{value!r}\n" for value in values.tolist()))


_WRITERS: dict[str, Callable[[Contents, Path], None]] = {
    ".npz": _write_npz,
    ".h5": _write_hdf5,
    ".csv": _write_csv,
    ".npy": _write_npy,
    ".eigenvec": _write_eigenvec,
    ".eigenval": _write_eigenval,
}


def output_files(path: str | os.PathLike[str], has_scores: bool) -> list[Path]:
    """The files that `save` would write, since PLINK's come as a pair. Refuses now what it would refuse then."""
    path = Path(path)
    is_pair = path.suffix.lower() in _PLINK
    if is_pair and not has_scores:
        raise InputError(f"{path}: PLINK's files are those of a PCA; use pca, or a name that ends in .npz, .h5 or .csv")
    others = [path.with_suffix(suffix) for suffix in _PLINK if is_pair and suffix != path.suffix.lower()]
    for file in (path, *others):
        require_output(file, _WRITERS)
    return [path, *others]


def save(contents: Contents, path: str | os.PathLike[str]) -> None:
    with contextlib.ExitStack() as drafts:
        for file in output_files(path, contents.has_scores):
            _WRITERS[file.suffix.lower()](contents, drafts.enter_context(staged_file(file)))
