"""Eigenpairs written to a file. A format is one function and one line in `_WRITERS`."""

import contextlib
import csv
import io
import os
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..core.errors import InputError, printable
from ..core.mapped import fetch
from ..loaders.writing import write_array, write_member, write_values
from ..storage.files import SETTLE_BYTES, create_file, sync_file
from ..storage.staging import require_writable, staged_file
from ..storage.store import is_store

# Labels that are written at once, their characters, and numbers.
_BATCH, _CHARACTERS, _NUMBERS = 2**12, 2**18, 2**16
# Rows that are worth a read for each vector, where those lie in a scratch file.
_LEAST_ROWS = 2**10


@dataclass(frozen=True)
class Eigenpairs:
    """The part of a result that goes into a file."""

    eigenvalues: Floats
    eigenvectors: Floats
    residuals: Floats
    labels: Sequence[str] | None
    converged: bool
    coordinates: Floats | None = None
    explained_variance_ratio: Floats | None = None
    error_bounds: Floats | None = None

    def arrays(self) -> dict[str, Floats]:
        names = ("eigenvalues", "eigenvectors", "residuals", "error_bounds", "coordinates", "explained_variance_ratio")
        return {name: array for name in names if (array := getattr(self, name)) is not None}

    @property
    def rows(self) -> int:
        return len(self.eigenvectors)


def _label_batches(labels: Sequence[str], longest: int) -> Iterator[tuple[int, Sequence[str]]]:
    step = max(1, min(_BATCH, _CHARACTERS // max(longest, 1)))
    return ((first, labels[first : first + step]) for first in range(0, len(labels), step))


def row_batches(array: Floats) -> Iterator[tuple[int, Floats]]:
    step = max(_LEAST_ROWS, _NUMBERS // array[:1].size)
    return ((first, fetch(array[first : first + step])) for first in range(0, len(array), step))


def write_label_member(archive: zipfile.ZipFile, name: str, labels: Sequence[str]) -> None:
    longest = max(map(len, labels))
    dtype = np.dtype(f"U{max(1, longest)}")
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        header = {"descr": dtype.str, "fortran_order": False, "shape": (len(labels),)}
        np.lib.format.write_array_header_1_0(member, header)
        for _, batch in _label_batches(labels, longest):
            member.write(np.array(batch, dtype).tobytes())


def write_label_dataset(file: Any, name: str, labels: Sequence[str]) -> None:
    import h5py

    dataset = file.create_dataset(name, (len(labels),), h5py.string_dtype())
    for first, batch in _label_batches(labels, max(map(len, labels))):
        dataset[first : first + len(batch)] = batch


def write_dataset(file: Any, name: str, array: Floats) -> None:
    dataset = file.create_dataset(name, array.shape, np.float64)
    for first, batch in row_batches(array):
        dataset[first : first + len(batch)] = batch


def _write_npz(result: Eigenpairs, path: Path) -> None:
    with create_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in result.arrays().items():
            write_member(archive, name, array)
        if result.labels is not None:
            write_label_member(archive, "labels", result.labels)


def _write_npy(result: Eigenpairs, path: Path) -> None:
    with create_file(path) as file:
        write_array(file, result.eigenvectors)


def _write_mtx(result: Eigenpairs, path: Path) -> None:
    values = " ".join(map(repr, result.eigenvalues.tolist()))
    with create_file(path) as file:
        file.write(f"%%MatrixMarket matrix array real general\n% eigenvalues: {values}\n".encode())
        file.write("{} {}\n".format(*result.eigenvectors.shape).encode())
        for vector in result.eigenvectors.T:
            write_values(file, vector)


def _write_hdf5(result: Eigenpairs, path: Path) -> None:
    from ..storage.backends.hdf5_store import NewFile

    with contextlib.closing(NewFile(path)) as new:
        file = new.file
        file.attrs["converged"] = result.converged
        for name, array in result.arrays().items():
            write_dataset(file, name, array)
            if array.nbytes >= SETTLE_BYTES:
                sync_file(path, evict=True)
        if result.labels is not None:
            write_label_dataset(file, "labels", result.labels)


def csv_cell(label: str) -> str:
    """A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first."""
    text = label if label.isprintable() else printable(label)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not text.removeprefix("-").isdecimal()
    return f"'{text}" if is_formula else text


def _write_csv(result: Eigenpairs, path: Path) -> None:
    with io.TextIOWrapper(create_file(path), "utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        tables = {"eigenvector": result.eigenvectors}
        tables |= {} if result.coordinates is None else {"coordinate": result.coordinates}
        columns = [f"{name}_{number + 1}" for name in tables for number in range(len(result.eigenvalues))]
        writer.writerow(["row" if result.labels is None else "label", *columns])
        names = iter(range(1, result.rows + 1)) if result.labels is None else map(csv_cell, result.labels)
        for batches in zip(*map(row_batches, tables.values()), strict=True):
            writer.writerows([next(names), *row.tolist()] for row in np.hstack([batch for _, batch in batches]))


_WRITERS: dict[str, Callable[[Eigenpairs, Path], None]] = {
    ".npz": _write_npz,
    ".npy": _write_npy,
    ".mtx": _write_mtx,
    ".h5": _write_hdf5,
    ".csv": _write_csv,
}


def require_output(path: str | os.PathLike[str], suffixes: Collection[str] = tuple(_WRITERS)) -> None:
    """Refuse now what `save` would refuse after the solve."""
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"{path}: the output's name must end in one of {', '.join(suffixes)}")
    if is_store(os.fspath(path)):
        raise InputError(f"{path} is an oocpi store, which a result must not overwrite; choose another name")
    require_writable(path)


def save(result: Eigenpairs, path: str | os.PathLike[str]) -> None:
    require_output(path)
    with staged_file(path) as draft:
        _WRITERS[Path(path).suffix.lower()](result, draft)
