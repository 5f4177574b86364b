"""From entries in any order to a sparse store."""

from collections.abc import Callable

import numpy as np

from oocpi.core.arrays import Bytes, Integers
from oocpi.core.errors import InputError
from oocpi.core.sizes import ceil_div
from oocpi.matrix.bounds import SpectralBounds
from oocpi.storage.dense import MIN_BLOCKS, even_bounds
from oocpi.storage.sparse import MAX_HEIGHT, SparseWriter, Tile, encode_block
from oocpi.storage.staging import require_space
from oocpi.storage.streams import chunk_size
from oocpi.storage.writer import StoreWriter

from ..parallel import map_ahead
from ..sources import Request, SparseSource
from ..symmetry import ROUNDING_NOTE
from ..text.edges import DirectedGraph
from .merging import BOTH, ROUNDED, SINGLE, Conflict, explain, merge_block
from .spill import Spill


def convert_sparse(source: SparseSource, request: Request, begin: Callable[[], StoreWriter]) -> None:
    if min(request.options.block_rows or 0, source.rows) > MAX_HEIGHT:
        raise InputError(f"a sparse block has at most {MAX_HEIGHT} rows; lower --block-rows")
    spill = Spill(source, request)
    spill.gather()
    total = int(spill.counts.sum())
    # Bytes for each entry: in the store, and while its block is sorted, merged and encoded.
    stored, sorting = (4, 26) if spill.constant is not None else (12, 44)
    # The other half is for the row tables, and for the library that writes.
    memory = request.memory // 2
    if request.options.block_rows:
        bounds = even_bounds(source.rows, spill.width)
    else:
        most = min(request.block_bytes // stored, memory // (min(request.threads, 2) * sorting))
        bounds = balanced_bounds(spill.counts, spill.width, source.rows, most)
    largest = max(1, int(np.add.reduceat(spill.counts, bounds[:-1] // spill.width).max()))
    request.budget.require(
        2 * largest * sorting + request.held,
        f"to sort a block of {largest:,} entries",
        "; or lower --block-rows" if request.options.block_rows else "",
    )
    require_space(request.folder, total * (4 + stored * (request.folder == request.draft_folder)))
    require_space(request.draft_folder, total * stored)
    spill.deal(bounds)
    workers = min(request.threads, memory // (largest * sorting))
    chunk = chunk_size(total * stored, request.memory // 24)
    try:
        _write(spill, bounds, begin(), chunk, workers if workers > 1 else 0)
    except Conflict as conflict:
        raise explain(spill, conflict) from None


def balanced_bounds(counts: Integers, width: int, rows: int, most: int) -> Integers:
    """Blocks of whole bins with about equal entries, and no more than `most` unless one bin has more."""
    before = np.append(0, np.cumsum(counts))
    bins, edges = len(counts), [0]
    blocks = max(min(MIN_BLOCKS, bins), ceil_div(int(before[-1]), max(1, most * 15 // 16)))
    while (first := edges[-1]) < bins:
        left = max(1, blocks - len(edges) + 1)
        share = min(ceil_div(int(before[-1] - before[first]), left), most)
        last = int(np.searchsorted(before, before[first] + share, side="right")) - 1
        if share == 0:
            last = first + ceil_div(bins - first, left)
        # Leave a bin for each block that is still to come, as far as there are bins.
        spared = max(0, MIN_BLOCKS - len(edges))
        edges.append(max(first + 1, min(last, first + MAX_HEIGHT // width, bins - spared)))
    return np.minimum(np.array(edges, np.int64) * width, rows)


def _write(spill: Spill, bounds: Integers, store: StoreWriter, chunk: int, workers: int) -> None:
    source, request = spill.source, spill.request

    def prepare(index: int) -> tuple[list[tuple[Tile, Bytes]], SpectralBounds, Integers]:
        start, stop = map(int, bounds[index : index + 2])
        merged = merge_block(spill, index, start, stop)
        return encode_block(index, start, stop, merged.keys, merged.values), merged.spectral_bounds, merged.tally

    matrix = SparseWriter(store.builder, chunk)
    tally, done = np.zeros(3, np.int64), 8 * np.cumsum(spill.sizes)
    for index, (tiles, spectral_bounds, counts) in enumerate(map_ahead(prepare, range(len(bounds) - 1), workers)):
        matrix.write(tiles)
        store.record(spectral_bounds, sum(tile.size for tile, _ in tiles))
        tally += counts
        request.progress("writing", int(done[index]), int(done[-1]))
    if tally[ROUNDED]:
        request.note(ROUNDING_NOTE)
    if isinstance(source, DirectedGraph) and tally[SINGLE] and not request.options.symmetrize:
        request.warn(
            "the file says that the graph is directed, and some edges are listed in one direction only, but it is read "
            "as undirected; pass --symmetrize max if that is meant, or keep the directions with --general, "
            "`oocpi pagerank` or `oocpi svd`"
        )
    elif source.is_graph and tally[SINGLE]:
        request.note(
            "some edges are listed in one direction only; the graph is read as undirected "
            "(--general and `oocpi pagerank` keep the directions)"
        )
    elif source.mirrored and tally[BOTH] and not source.is_graph:
        request.note("this symmetric file lists some entries in both triangles; each pair is counted once")
    table, entries = matrix.finish()
    store.finish("sparse", "float64", entries, 0, {"bounds": bounds, "tiles": table}, source.labels, request.notes)
