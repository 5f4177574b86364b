"""Arrays as sources: NumPy, SciPy sparse, h5py, Zarr, and anything else that can be sliced."""

import itertools
import math
import mmap
import os
import threading
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from oocpi.core.arrays import Array
from oocpi.core.errors import InputError, OocpiError
from oocpi.core.sizes import MIB
from oocpi.matrix.labels import Labels

from .datasets import is_hdf5, readable_chunks, streamed
from .frames import axis_labels, frame_values, is_frame
from .packing import unpacked
from .panel_sources import compressed
from .raw import raw_source, real_part, stored_type
from .sources import DenseSource, Entries, Request, SparseSource
from .symmetry import tolerance_of_type
from .variables import TIME, as_stored, coordinate_labels, describe_dimensions, dimension_names, feature_dimension

Shape = tuple[int, ...]
BAD_POINTERS = "is malformed: its pointers do not rise from the first entry to the last"


def load_array(array: Any, request: Request, origin: int = 0) -> DenseSource | SparseSource:
    """Messages about a compressed sparse array count its rows from `origin`."""
    if hasattr(array, "tocoo"):
        return _scipy_source(array, request, origin)
    if getattr(array, "format", None) in ("csr", "csc") and hasattr(array, "to_memory"):
        # AnnData's sparse matrix on disk, as `read_h5ad(path, backed="r").X` is.
        return compressed_source(request, array.shape, array.group, array.format == "csc")
    if hasattr(array, "obs") and hasattr(array, "layers"):
        raise InputError("an AnnData holds several matrices; pass its .X, one of its .layers, or the path of its file")
    if hasattr(array, "data_vars"):
        example = next((name for name, variable in array.data_vars.items() if variable.ndim == 2), "name")
        raise InputError(f"an xarray Dataset is not a matrix; pass one of its variables, as in dataset[{example!r}]")
    if is_frame(array):
        source = sliced_source(frame_values(array, request), request)
        source.labels = axis_labels(getattr(array, "index", None), request)
        rows, columns = ([str(name) for name in getattr(array, side, ())] for side in ("index", "columns"))
        if rows != columns and sorted(rows) == sorted(columns):
            raise request.error("names its rows and its columns in different orders; sort them alike")
        return source
    if any(map(np.ma.is_masked, array if isinstance(array, list | tuple) else [array])):
        raise request.error("has masked entries; fill them in first")
    if isinstance(array, list | tuple | np.matrix) or (hasattr(array, "to_numpy") and not hasattr(array, "dims")):
        try:
            array = np.asarray(array)
        except ValueError as error:
            raise request.error("has rows of different lengths; make them all as long") from error
    if not all(hasattr(array, name) for name in ("shape", "dtype", "__getitem__")):
        raise InputError(
            f"a {type(array).__name__} is not a matrix that oocpi can read; pass a path, a NumPy or SciPy "
            "sparse array, an h5py dataset or a Zarr array"
        )
    source, dimensions = sliced_source(array, request), dimension_names(array)
    describe_dimensions(dimensions, request, TIME.fullmatch)
    if not request.expected.is_hermitian and hasattr(array, "coords"):
        source.labels, source.column_labels = (_coordinate(array, name, request) for name in array.dims)
    return source


def _coordinate(array: Any, name: str, request: Request) -> Labels | None:
    """The labels that an xarray would have in a file."""
    if name not in array.coords:
        return None
    values = array.coords[name].values
    if values.dtype.kind in "iuf" and name == feature_dimension(tuple(map(str, array.dims)), request, TIME.fullmatch):
        return coordinate_labels(name, values, request)
    return request.labels(values) if isinstance(values[0], str | bytes) else None


def _real_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type of the real part. MATLAB keeps a complex number as a record of two fields."""
    return dtype["real"] if dtype.names == ("real", "imag") else np.empty(0, dtype).real.dtype


def _numbers(values: Array) -> Array:
    if not values.dtype.names:
        return values
    numbers = values["real"].astype(complex)
    numbers.imag = values["imag"]
    return numbers


def sliced_source(array: Any, request: Request, transposed: bool = False) -> DenseSource:
    """With `transposed`, `array` holds the transpose of the matrix."""
    array = as_stored(array)
    precision, array, original = _real_type(np.dtype(array.dtype)), unpacked(array, request), array
    given = np.dtype(array.dtype)
    dtype = stored_type(request, _real_type(given))
    shape = array.shape[::-1] if transposed else array.shape
    request.declare(shape, dtype.itemsize)
    chunk = readable_chunks(original, request)
    place = _place_in_file(array) if given.kind in "biufc" else None
    if isinstance(array, np.ndarray) and not array.flags.c_contiguous and array.flags.f_contiguous:
        array, transposed = array.T, not transposed
    if place:
        source = raw_source(request, *place, array.shape[0], given, columns=array.shape[1], transposed=transposed)
        source.lasting = True
        return source
    width = array.shape[1]
    if chunk:
        # Slabs of a few chunks bound what the library decodes at once: as stored, decoded, and cut.
        size = math.prod(chunk) * given.itemsize
        width = chunk[1] * max(1, MIB // size)
        request.hold(3 * size, "to decode one chunk of the source")
    else:
        chunk = (1, width)
    # The libraries gain little from several threads, and each thread would hold chunks of its own.
    lock = threading.Lock()

    def position(top: int, first: int, down: int, across: int) -> tuple[int, int]:
        row, column = top + down + source.origin, first + across + source.origin
        return (column, row) if transposed else (row, column)

    def read(start: int, stop: int, out: Array) -> None:
        tall = chunk[0] * max(1, MIB // (chunk[0] * width * given.itemsize))
        edges = [start, *range(start // tall * tall + tall, stop, tall), stop]
        with lock, np.errstate(over="ignore"):
            for (top, bottom), first in itertools.product(itertools.pairwise(edges), range(0, out.shape[1], width)):
                last = min(first + width, out.shape[1])
                try:
                    slab = array[top:bottom, first:last]
                    # A lazy array, such as Dask's, shows only now whether its blocks are sparse or masked.
                    slab = slab.compute() if hasattr(slab, "compute") else slab
                    slab = np.asanyarray(slab.toarray() if hasattr(slab, "toarray") else slab)
                except OocpiError:
                    raise
                except (OSError, RuntimeError, ValueError) as error:
                    raise request.error(f"cannot be read at row {top} ({error}); it may be damaged") from error
                if not slab.dtype.names and np.ma.is_masked(slab):
                    entry = position(top, first, *map(int, np.argwhere(np.ma.getmask(slab))[0]))
                    raise request.error(
                        f"has a missing value: entry {entry} is masked; fill in the missing values first"
                    )
                slab = _numbers(np.asarray(slab))
                out[top - start : bottom - start, first:last] = real_part(request, slab, partial(position, top, first))

    plain = isinstance(array, np.ndarray) and given == dtype and array.flags.c_contiguous and array.flags.aligned
    source = DenseSource(
        rows=shape[0],
        columns=shape[1],
        tolerance=tolerance_of_type(precision),
        dtype=dtype,
        read=read,
        transposed=transposed,
        chunk_rows=chunk[0],
        lasting=True,
        array=np.asarray(array) if plain else None,
    )
    return source


def _place_in_file(array: Any) -> tuple[str, int] | None:
    """The file and offset of an array that lies there as plain rows, and is faster read from there.

    Reading a memory map through its pages would also count them all against the budget.
    """
    if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap) and array.mode != "c":
        place = str(array.filename), array.offset
    elif is_hdf5(array) and array.file.mode == "r" and array.file.driver == "sec2":
        plain = array.chunks is None and not array.external and not array.is_virtual
        # An unwritten dataset has no storage, and a compact one lies inside its header, with no offset.
        if not plain or array.id.get_storage_size() != array.nbytes or array.id.get_offset() is None:
            return None
        place = array.file.filename, array.id.get_offset()
    else:
        return None
    # The name may lead to another file by now, and HDF5 has number types that NumPy does not.
    first = array[:, 0] if isinstance(array, np.ndarray) and np.isfortran(array) else array[0]
    same = os.path.isfile(place[0]) and np.fromfile(place[0], array.dtype, len(first), offset=place[1]).tobytes()
    return place if same == first.tobytes() else None


def batch_size(request: Request) -> int:
    """Entries to take from a source at once. Each is held in several forms of 8 bytes."""
    return min(2**20, request.memory // 256)


def _checked(
    request: Request, shape: Shape, rows: Array, columns: Array, values: Array | None, origin: int = 0
) -> Entries:
    if len(rows) != len(columns) or (values is not None and len(values) != len(rows)):
        raise request.error("is malformed: its arrays of indices and values differ in length")
    for indices, size, noun in zip((rows, columns), shape, ("rows", "columns"), strict=True):
        if indices.dtype.kind not in "iu":
            raise request.error(f"is malformed: its indices are of type {indices.dtype}, not integers")
        if len(indices) and not 0 <= indices.min() <= indices.max() < size:
            bad = int(indices[(indices < 0) | (indices >= size)][0]) + origin
            raise request.error(f"is malformed: it has the index {bad}, outside a matrix of {size} {noun}")
    if values is None:
        return Entries(rows, columns, None)
    real = real_part(request, _numbers(values), lambda at: (int(rows[at]) + origin, int(columns[at]) + origin))
    with np.errstate(over="ignore"):
        return Entries(rows, columns, real.astype(np.float64))


def coordinate_batches(request: Request, shape: Shape, rows: Any, columns: Any, values: Any) -> Iterator[Entries]:
    """Batches from three arrays that can be sliced, in order."""
    step, count = batch_size(request), max(array.shape[0] for array in (rows, columns, values))
    for first in range(0, count, step):
        i, j, v = (np.asarray(array[first : first + step]) for array in (rows, columns, values))
        yield _checked(request, shape, i, j, v)
        request.progress("reading", 16 * min(first + step, count), 16 * count)


def compressed_batches(
    request: Request, shape: Shape, pointers: Any, indices: Any, values: Any, by_columns: bool, origin: int = 0
) -> Iterator[Entries]:
    """Batches from CSR or CSC arrays, which are sliced in order and never held whole. `values` may be None."""
    step, count, size = batch_size(request), indices.shape[0], shape[by_columns]
    malformed = request.error(BAD_POINTERS)
    edges = np.asarray(pointers[0:1]).astype(np.int64)
    if pointers.shape != (size + 1,) or edges[0] != 0:
        raise malformed
    for first_row in range(0, size, step):
        edges = np.append(edges[-1], np.asarray(pointers[first_row + 1 : first_row + step + 1]).astype(np.int64))
        if np.any(np.diff(edges) < 0) or edges[-1] > count:
            raise malformed
        for first in range(edges[0], edges[-1], step):
            last = min(first + step, int(edges[-1]))
            lengths: Array = np.diff(np.clip(edges, first, last))
            major = np.repeat(np.arange(first_row, first_row + len(lengths)), lengths)
            minor = np.asarray(indices[first:last])
            rows, columns = (minor, major) if by_columns else (major, minor)
            part = None if values is None else np.asarray(values[first:last])
            yield _checked(request, shape, rows, columns, part, origin)
            request.progress("reading", 12 * last, 12 * count)
    if edges[-1] != count:
        raise malformed


def skew_batches(request: Request, batches: Iterable[Entries]) -> Iterator[Entries]:
    """All entries of a skew-symmetric matrix, from those of one triangle."""
    sides: set[int] = set()
    for rows, columns, given in batches:
        values = np.ones(len(rows)) if given is None else given
        sides.update(np.unique(np.sign(rows - columns)[values != 0]).tolist())
        if 0 in sides or len(sides) > 1:
            raise request.error(
                "says that it is skew-symmetric, but has entries on the diagonal or on both sides of it; "
                "if it lists the whole matrix, correct its header"
            )
        yield Entries(rows.copy(), columns.copy(), values.copy())
        yield Entries(columns, rows, -values)


def sparse_source(request: Request, shape: Shape, dtype: np.dtype[Any], batches: Iterator[Entries]) -> SparseSource:
    """A source of entries whose values had this type."""
    (rows, columns), dtype = shape, _real_type(dtype)
    stored_type(request, dtype)
    if dtype.kind != "b":
        return SparseSource(rows=rows, columns=columns, tolerance=tolerance_of_type(dtype), batches=batches)
    # Booleans add by "or", so a repeat counts once.
    present = (Entries(i[v != 0], j[v != 0], None) for i, j, v in batches)
    return SparseSource(rows=rows, columns=columns, tolerance=0.0, batches=present, pattern=True)


def compressed_source(request: Request, shape: Shape, group: Any, by_columns: bool) -> SparseSource:
    """The CSR or CSC matrix in an HDF5 or Zarr group of `indptr`, `indices` and `data`."""
    request.declare(shape)
    pointers, indices, values = streamed(request, group["indptr"], group["indices"], group["data"])
    batches = compressed_batches(request, shape, pointers, indices, values, by_columns)
    return compressed(sparse_source(request, shape, values.dtype, batches), pointers, indices, values, by_columns)


def _scipy_source(matrix: Any, request: Request, origin: int) -> SparseSource:
    request.declare(matrix.shape)
    if matrix.format in ("csr", "csc"):
        arrays = (matrix.indptr, matrix.indices[: matrix.nnz], matrix.data[: matrix.nnz])
        batches = compressed_batches(request, matrix.shape, *arrays, matrix.format == "csc", origin)
    else:
        if matrix.format != "coo":
            request.hold(32 * matrix.nnz, f"to copy a {matrix.format} matrix (CSR, CSC and COO need no copy)")
        entries = matrix.tocoo(copy=False)
        batches = coordinate_batches(request, matrix.shape, entries.row, entries.col, entries.data)
    return sparse_source(request, matrix.shape, matrix.dtype, batches)
