"""Matrices written out as .mtx and .npy files, a piece at a time."""

import contextlib
import gzip
import io
import zipfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from oocpi.core.arrays import Array, raw_bytes
from oocpi.core.errors import InputError
from oocpi.core.mapped import fetch
from oocpi.core.sizes import MIB
from oocpi.storage.staging import require_space

from .sources import DenseSource, Entries, Request, SparseSource

# Numbers formatted at once: their text is a few megabytes.
_BATCH = 2**17


def file_kind(name: str) -> str:
    for suffix in (".mtx", ".mtx.gz", ".npy"):
        if name.lower().endswith(suffix):
            return suffix
    raise InputError(f"{name}: the name must end in .mtx, .mtx.gz or .npy")


@contextlib.contextmanager
def output_stream(path: Path, kind: str) -> Iterator[IO[bytes]]:
    with gzip.open(path, "wb", compresslevel=1) if kind.endswith(".gz") else open(path, "wb") as file:
        yield cast(IO[bytes], file)


def write_npy(
    file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any], panels: Iterable[Array], by_columns: bool = False
) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": by_columns, "shape": shape})
    for panel in panels:
        file.write(raw_bytes(np.ascontiguousarray(panel)).data)


def write_array(file: IO[bytes], array: Array) -> None:
    """Write an array as .npy, in small pieces. NumPy would copy it in large ones, and can overlook a full disk."""
    array = array if array.flags.forc else np.ascontiguousarray(array)
    np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
    data = raw_bytes(array if array.flags.c_contiguous else array.T)
    for first in range(0, len(data), MIB):
        file.write(fetch(data[first : first + MIB]).data)


def write_member(archive: zipfile.ZipFile, name: str, array: Array) -> None:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        write_array(member, array)


def write_values(file: IO[bytes], values: Array) -> None:
    """One number a line, each with the fewest digits that read back exactly."""
    for first in range(0, len(values), _BATCH):
        file.write(_body(fetch(values[first : first + _BATCH])[:, None].astype(np.float64), "real"))


def write_array_mtx(file: IO[bytes], rows: int, panels: Iterable[Array]) -> None:
    """`panels` are the whole rows of a symmetric matrix, in order."""
    file.write(f"%%MatrixMarket matrix array real symmetric\n{rows} {rows}\n".encode())
    start = 0
    for panel in panels:
        write_values(file, np.concatenate([row[start + local :] for local, row in enumerate(panel)]))
        start += len(panel)


def write_coordinate_mtx(
    file: IO[bytes], shape: tuple[int, int], count: int, field: str, symmetry: str, batches: Iterable[Entries]
) -> None:
    """`batches` hold `count` entries, which for a symmetric matrix are those of the lower triangle."""
    from scipy.sparse import coo_array

    file.write(f"%%MatrixMarket matrix coordinate {field} {symmetry}\n{shape[0]} {shape[1]} {count}\n".encode())
    for batch in batches:
        values = np.ones(len(batch.rows)) if batch.values is None else batch.values
        for first in range(0, len(values), _BATCH):
            part = slice(first, first + _BATCH)
            entries = (values[part].astype(np.float64), (batch.rows[part], batch.columns[part]))
            file.write(_body(coo_array(entries, shape=shape), field))


def write_source(file: IO[bytes], kind: str, source: DenseSource | SparseSource, count: int, request: Request) -> None:
    """Write a source that is symmetric as it stands. A sparse one holds `count` entries of its lower triangle."""

    def batches(sparse: SparseSource) -> Iterator[Entries]:
        done = 0
        for batch in sparse.batches:
            yield batch
            done += len(batch.rows)
            request.progress("writing", 16 * done, 16 * count)

    shape = source.rows, source.rows
    if isinstance(source, SparseSource):
        field = "pattern" if source.pattern else "real"
        return write_coordinate_mtx(file, shape, count, field, "symmetric", batches(source))
    row_bytes = source.rows * source.dtype.itemsize
    panels = source.bands(max(1, request.block_bytes // row_bytes), partial(request.progress, "writing"))
    if kind == ".npy":
        require_space(Path(file.name).parent, source.rows * row_bytes)
        write_npy(file, shape, source.dtype, panels)
    else:
        write_array_mtx(file, source.rows, panels)


def _body(matrix: Any, field: str) -> bytes:
    """The entries as SciPy's compiled writer formats them, without the header."""
    from scipy.io import mmwrite

    text = io.BytesIO()
    mmwrite(text, matrix, field=field, symmetry="general")
    text.seek(0)
    while text.readline().startswith(b"%"):
        pass
    return text.read()
