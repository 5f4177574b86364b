"""From an open source to panels, along its long side wherever that is cheap or needed."""

import dataclasses
import functools
import math
from typing import Any

from oocpi.core.errors import InputError
from oocpi.matrix.matrix import COLUMNS, Matrix, in_hand
from oocpi.storage.staging import require_space

from .conversion.regrouping import RegroupedPanelReader
from .formats import open_source
from .panel_readers import CompressedPanelReader, DensePanelReader, PackedPanelReader, panel_bytes
from .panel_sources import CompressedSource, GenotypeSource, compressed
from .raw import raw_source, spill_values
from .sources import DenseSource, Request, SparseSource
from .square_names import require_aligned_names


def open_general(source: Any, request: Request) -> DenseSource | SparseSource:
    if request.options.layout != "rows":
        raise InputError("--layout is for symmetric stores; a general matrix is cut along its long side")
    opened = open_source(source, request)
    if request.options.symmetrize and opened.rows != opened.columns:
        raise request.error("is not square, so --symmetrize cannot apply; drop it")
    if request.options.symmetrize:
        require_aligned_names(opened.labels, opened.column_labels, opened.rows, request)
    if isinstance(opened, SparseSource) and hasattr(source, "indptr") and source.format in ("csr", "csc"):
        arrays = source.indptr, source.indices[: source.nnz], source.data[: source.nnz]
        return compressed(opened, *arrays, by_columns=source.format == "csc")
    return opened


def is_symmetric(source: DenseSource | SparseSource, request: Request) -> bool:
    """Whether entries stand for their mirror images, so that only a symmetric store can give whole rows."""
    return bool(request.options.symmetrize or (source.triangle if isinstance(source, DenseSource) else source.mirrored))


def in_panels(source: DenseSource | SparseSource, request: Request, widest: int) -> Matrix:
    """A source whose minor axis is the longer one, and longer than `widest`, is copied to be cut the other way."""
    shape = source.rows, source.columns
    is_graph = isinstance(source, SparseSource) and source.is_graph and source.rows == source.columns
    labels = in_hand(source.labels, source.column_labels or (source.labels if is_graph else None))
    matrix = functools.partial(Matrix, name=request.name, shape=shape, origin=source.origin, read_labels=labels)
    if isinstance(source, GenotypeSource):
        blocks, pedigree = PackedPanelReader(source, request), source.pedigree
        matrix = functools.partial(matrix, major_axis=COLUMNS, read_pedigree=lambda: pedigree)
        return matrix(blocks=blocks, kind="genotypes", dtype=source.dtype, entries=math.prod(shape))
    if isinstance(source, DenseSource):
        major, minor = source.stored_shape
        if minor > max(major, widest) and source.raw is None and source.array is None:
            source = _as_plain_file(source, request)
        across = minor > major and (source.raw is not None or source.array is not None)
        # Reading across takes a call for each stored row, which is not worth it for a matrix that is nearly square.
        dense = DensePanelReader(source, request, across and minor > min(widest, 2 * major))
        axis = int(dense.by_columns)
        return matrix(blocks=dense, kind="dense", dtype=source.dtype, major_axis=axis, entries=math.prod(shape))
    sparse: CompressedPanelReader | RegroupedPanelReader
    if isinstance(source, CompressedSource) and shape[not source.by_columns] <= max(shape[source.by_columns], widest):
        sparse = CompressedPanelReader(source, request)
        matrix = functools.partial(matrix, held_bytes=sparse.held)
    else:
        sparse = RegroupedPanelReader(source, request)
    axis = int(sparse.by_columns)
    return matrix(blocks=sparse, kind="sparse", dtype=sparse.dtype, major_axis=axis, entries=sparse.entries)


def _as_plain_file(source: DenseSource, request: Request) -> DenseSource:
    rows, width = source.stored_shape
    row_bytes = width * source.dtype.itemsize
    request.budget.require(3 * row_bytes + request.held, f"to read a row of {width:,} numbers")
    require_space(request.folder, rows * row_bytes)
    height = max(panel_bytes(request) // row_bytes, min(source.chunk_rows, request.memory // (3 * row_bytes)), 1)
    bands = source.bands(height, functools.partial(request.progress, "copying"))
    # The source may itself be the scratch file of that name, so the copy gets a folder of its own.
    path = spill_values(dataclasses.replace(request), bands)
    return raw_source(request, path, 0, rows, source.dtype, columns=width, transposed=source.transposed)
