"""A square matrix cut down to the largest component of its graph, in which every entry but a zero is a link."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Literal

import numpy as np

from ..core.arrays import Array, Integers
from ..loaders.in_place import InPlaceReader
from ..loaders.sources import DenseSource, Entries, Request, SparseSource
from ..matrix.blocks import Block, SparsePiece
from ..matrix.labels import Labels
from ..matrix.matrix import COLUMNS, ROWS, Matrix, in_hand
from ..matrix.views import Select
from ..operators.transforms.components import Forest
from ..storage.dense import panel_of
from ..storage.files import allocate
from .links import sparse_panels
from .reading import converted
from .strong_components import LinkPanel, LinkReader, group_sizes, strong_components

Kind = Literal["connected component", "weakly connected component", "strongly connected component", "closed class"]

# Bytes for each node: in a search by union and find, and in one for strong components.
_FOREST_BYTES, _SEARCH_BYTES = 12, 24
# Bytes for each entry of a panel or a tile while it is turned into links, and the most entries that a tile has.
_ENTRY_BYTES, _TILE_ENTRIES = 48, 2**18
# The digits of a node's number, and the zero after them.
_NUMBER_BYTES = 11
_RUN = 2**16
_PURPOSE = "to find the largest component"


def largest_of_panels(matrix: Matrix, request: Request, kind: Kind) -> tuple[Matrix, Array | None]:
    """A view of the component, and a mask of its nodes; or the matrix itself and None. Links lead from rows."""
    nodes, footprint = matrix.major_size, int(matrix.blocks.footprints(True).max())
    is_undirected = matrix.is_hermitian or kind == "weakly connected component"
    entries = footprint // 12 if matrix.kind == "sparse" else int(np.diff(matrix.bounds).max()) * nodes
    needed = matrix.held_bytes + footprint + matrix.blocks.scratch + _ENTRY_BYTES * entries
    needed += nodes * (_FOREST_BYTES if is_undirected else _SEARCH_BYTES)
    request.require(needed, _PURPOSE)
    read, is_closed = functools.partial(_link_panels, matrix, request), kind == "closed class"
    if is_undirected:
        forest = Forest(nodes)
        for panel in read(False):
            forest.link_lines(*panel)
        components = forest.components()
    else:
        components = strong_components(read, nodes, request.budget.spare(needed), needs_all=is_closed)
    sizes = group_sizes(components, nodes)
    if is_closed and not is_undirected:
        _clear_those_with_exits(sizes, components, read, matrix.major_axis)
    if (mask := _largest(components, sizes, kind, request)) is None:
        return matrix, None
    whole = matrix.labels or matrix.column_labels
    held = matrix.held_bytes + 9 * nodes
    request.require(held + (whole.data.nbytes if whole else _NUMBER_BYTES * nodes), "for the names of its nodes")
    labels = _kept_labels(whole, mask)
    view = dataclasses.replace(
        matrix.viewed(Select(matrix.major_axis, mask), Select(1 - matrix.major_axis, mask)),
        is_hermitian=matrix.is_hermitian,
        read_labels=in_hand(labels, labels),
        held_bytes=held + labels.data.nbytes,
        thread_bytes=matrix.thread_bytes + _ENTRY_BYTES * entries,
    )
    return view, mask


def largest_of_triangle(matrix: Matrix, request: Request) -> Matrix:
    """For a Hermitian matrix that is not in panels. No view can cut its blocks, so the component is stored anew."""
    nodes, reader = matrix.major_size, matrix.blocks
    # A dense source has not yet been checked for symmetry, so both of its triangles are read.
    is_dense, size = matrix.kind == "dense", int(reader.sizes(True).max())
    reading = int(reader.footprints(is_dense).max()) + reader.scratch
    request.budget.require(matrix.held_bytes + reading + _FOREST_BYTES * nodes, _PURPOSE)
    forest = Forest(nodes)
    for block in _blocks(matrix, request, is_dense):
        for piece in block.left + block.inner + block.folded + block.right:
            forest.link(piece, True)
    components = forest.components()
    if (mask := _largest(components, group_sizes(components, nodes), "connected component", request)) is None:
        return matrix
    del forest, components
    held = matrix.held_bytes + 5 * nodes
    reading += 3 * size if is_dense else _ENTRY_BYTES * min(size // 4, _TILE_ENTRIES)
    request.budget.require(held + reading + (2 * matrix.label_bytes or _NUMBER_BYTES * nodes), "to copy its component")
    labels = _kept_labels(matrix.read_labels(ROWS, None), mask)
    # A request of its own has folders of its own. Dense blocks are read while the new ones are written.
    options = dataclasses.replace(request.options, symmetrize=None)
    request = dataclasses.replace(request, options=options, held=held + labels.data.nbytes + reading * is_dense)
    request.declare((len(labels), len(labels)), matrix.dtype.itemsize * is_dense)
    if is_dense:
        return converted(_dense_part(matrix, mask, labels), request)
    batches = _kept_entries(matrix, mask, request)
    return converted(
        SparseSource(rows=len(labels), tolerance=0, labels=labels, batches=batches, mirrored=True), request
    )


def _largest(components: Array, sizes: Array, kind: Kind, request: Request) -> Array | None:
    """Marks its nodes, unless those are all. Of equal ones, it has the earliest node."""
    nodes, kept = len(components), int(sizes.max())
    remarks = request.description.rows.remarks
    if kept == nodes:
        remarks.append(f"one {kind}, so nothing is left out")
        return None
    remarks.append(f"the largest {kind}, which leaves out {nodes - kept:,} of {nodes:,} nodes")
    return components == components[(sizes == kept)[components].argmax()]


def _kept_labels(labels: Labels | None, mask: Array) -> Labels:
    """Nodes without names are called by their numbers in the whole matrix, from 1."""
    if labels:
        return labels.where(mask)
    data = bytearray()
    for first in range(0, len(mask), _RUN):
        numbers = first + 1 + np.flatnonzero(mask[first : first + _RUN])
        data += "".join(f"{number}\0" for number in numbers.tolist()).encode()
    return Labels(np.frombuffer(data, np.uint8))


def _in_turn(matrix: Matrix, request: Request, whole: bool, is_reversed: bool = False) -> Iterator[int]:
    """The numbers of the blocks, with a report of progress after each."""
    sizes, done = matrix.blocks.sizes(whole), 0
    total = int(sizes.sum())
    for index in range(len(sizes))[:: -1 if is_reversed else 1]:
        yield index
        request.progress("components", done := done + int(sizes[index]), total)


def _link_panels(matrix: Matrix, request: Request, is_reversed: bool) -> Iterator[LinkPanel]:
    buffer = allocate(int(matrix.blocks.footprints(True).max()))
    for index in _in_turn(matrix, request, True, is_reversed):
        for block, panel in sparse_panels(matrix, range(index, index + 1), buffer):
            pointers, targets = panel.pointers, panel.indices
            if not panel.values.all():
                places = np.flatnonzero(panel.values)
                pointers, targets = np.searchsorted(places, pointers), targets[places]
            yield block.start, pointers, targets


def _clear_those_with_exits(sizes: Array, components: Array, read: LinkReader, major_axis: int) -> None:
    """A class is closed if no link leaves it."""
    for start, pointers, targets in read(False):
        majors, minors = (
            np.repeat(components[start : start + len(pointers) - 1], np.diff(pointers)),
            components[targets],
        )
        sizes[(minors if major_axis == COLUMNS else majors)[majors != minors]] = 0


def _blocks(matrix: Matrix, request: Request, whole: bool) -> Iterator[Block]:
    buffer = allocate(int(matrix.blocks.footprints(whole).max()))
    return (matrix.blocks.read(index, whole, buffer) for index in _in_turn(matrix, request, whole))


def _kept_entries(matrix: Matrix, mask: Array, request: Request) -> Iterator[Entries]:
    """Those of one triangle, with the kept nodes numbered anew."""
    counts = np.cumsum(mask, dtype=np.uint32)
    for block in _blocks(matrix, request, False):
        for piece in block.left + block.folded + block.inner:
            assert isinstance(piece, SparsePiece)
            rows, columns, values = piece.coordinates()
            is_kept = mask[rows] & mask[columns]
            yield Entries(counts[rows[is_kept]] - 1, counts[columns[is_kept]] - 1, values[is_kept].astype(np.float64))


def _dense_part(matrix: Matrix, mask: Array, labels: Labels) -> DenseSource:
    reader, kept = matrix.blocks, np.flatnonzero(mask)
    buffer = allocate(int(reader.footprints(True).max()))
    owners: Integers = np.searchsorted(reader.bounds, kept, side="right") - 1

    @functools.lru_cache(1)
    def rows_of(index: int) -> Array:
        return panel_of(reader.read(index, True, buffer), len(mask))

    def read(start: int, stop: int, out: Array) -> None:
        for row, index, target in zip(kept[start:stop].tolist(), owners[start:stop].tolist(), out, strict=True):
            target[:] = rows_of(index)[row - reader.bounds[index], kept[: len(target)]]

    source = reader.source if isinstance(reader, InPlaceReader) else None
    return DenseSource(
        rows=len(kept),
        tolerance=source.tolerance if source else 0.0,
        transposed=bool(source and source.transposed),
        labels=labels,
        dtype=matrix.dtype,
        read=read,
    )
