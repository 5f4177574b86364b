"""Cell Ranger's counts, as a folder or in HDF5. They are genes × cells on disk, and are read as cells × genes."""

import dataclasses
import glob
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from oocpi.storage.common.arrays import Array
from oocpi.storage.labels import Labels

from ..arrays import compressed_batches, sparse_source
from ..candidates import Candidate
from ..datasets import streamed
from ..panel_sources import compressed
from ..sources import Entries, Request, SparseSource
from ..text.files import TextFile
from . import matrix_market
from .probe import Probe

OPTIONS = ()
_BATCH = 2**14
_NOT_SYMMETRIC = "holds counts of genes in cells, not a symmetric matrix; use `oocpi pca`, or `oocpi svd`"


def _files(folder: str, *patterns: str) -> list[str]:
    """Archives such as GEO put a sample's name before each file's."""
    found = (glob.glob(os.path.join(glob.escape(folder), pattern + end)) for pattern in patterns for end in ("", ".gz"))
    return [path for paths in found for path in sorted(paths)]


def recognises(probe: Probe) -> bool:
    return os.path.isdir(probe.path) and bool(_files(probe.path, "*matrix.mtx"))


def load(probe: Probe, request: Request) -> SparseSource:
    if not request.general:
        raise request.error(_NOT_SYMMETRIC)
    matrices = _files(probe.path, "*matrix.mtx")
    prefixes = {os.path.basename(path).rpartition("matrix.mtx")[0] for path in matrices}
    if not prefixes:
        raise request.error("is not a folder with a matrix.mtx; check the name and --format")
    if len(prefixes) > 1:
        raise request.error(f"holds {len(prefixes)} files named matrix.mtx; give each sample a folder of its own")
    prefix = glob.escape(prefixes.pop())
    source = matrix_market.load(Probe(matrices[0], request), request)
    if not isinstance(source, SparseSource) or source.mirrored:
        raise request.error(f"is not a 10x folder: {matrices[0]} is not a general coordinate matrix; name that file")
    genes = _names(probe.path, (f"{prefix}features.tsv", f"{prefix}genes.tsv"), source.rows, request)
    cells = _names(probe.path, (f"{prefix}barcodes.tsv",), source.columns, request)
    return dataclasses.replace(
        source,
        rows=source.columns,
        columns=source.rows,
        labels=cells,
        column_labels=genes,
        batches=(Entries(batch.columns, batch.rows, batch.values) for batch in source.batches),
        find=lambda row, column: source.find(column, row),
    )


def _names(folder: str, patterns: tuple[str, ...], count: int, request: Request) -> Labels:
    """The first field of each line."""
    paths = _files(folder, *patterns)
    if not paths:
        raise request.error(f"has no {patterns[0]}; restore it, or name the .mtx file itself and add --transpose")
    names = Labels.of(fields[0] for fields in _records(paths[0], request))
    if len(names) != count:
        raise request.error(
            f"is inconsistent: {paths[0]} has {len(names):,} names where the matrix has {count:,}; copy it again"
        )
    request.hold(names.data.nbytes + 8 * count, f"for {count:,} names")
    return names


def _records(path: str, request: Request) -> Iterator[list[bytes]]:
    for chunk in TextFile(path, request).chunks():
        yield from ([field.strip(b' "') for field in line.split(b"\t")] for line in chunk.splitlines() if line.strip())


def feature_types(path: str, root: Any, request: Request) -> Array:
    """The kind of each feature, such as "Gene Expression", in a folder or an open .h5. Empty if it has none."""
    types: list[bytes] = []
    if os.path.isdir(path) and _files(path, "*matrix.mtx"):
        for file in _files(path, "*features.tsv")[:1]:
            types = [fields[2] for fields in _records(file, request) if len(fields) > 2]
    elif hasattr(root, "get") and (stored := root.get("matrix/features/feature_type")) is not None:
        return np.asarray(stored[...], bytes)
    return np.array(types, bytes)


def candidate(name: str, node: Any, request: Request) -> Candidate | None:
    if hasattr(node, "dtype") or not hasattr(node, "keys"):
        return None
    if not all(key in node for key in ("barcodes", "data", "indices", "indptr", "shape")):
        return None
    genes, cells = map(int, node["shape"][:])

    def load_group() -> SparseSource:
        if not request.general:
            raise request.error(_NOT_SYMMETRIC)
        request.declare((cells, genes))
        pointers, indices, values = streamed(request, node["indptr"], node["indices"], node["data"])
        batches = compressed_batches(request, (cells, genes), pointers, indices, values, by_columns=False)
        source = sparse_source(request, (cells, genes), node["data"].dtype, batches)
        source.labels = _stored_names(node["barcodes"], cells, request)
        # Before Cell Ranger 3 there was a group for each genome, with its genes beside the counts.
        source.column_labels = _stored_names(node.get("features/id", node.get("genes")), genes, request)
        return compressed(source, pointers, indices, values, by_columns=False)

    return Candidate(name, (cells, genes), load_group, is_main=True)


def _stored_names(array: Any, count: int, request: Request) -> Labels | None:
    if array is None or array.shape != (count,):
        return None
    names = Labels.of(name for first in range(0, count, _BATCH) for name in array[first : first + _BATCH].tolist())
    request.hold(names.data.nbytes + 8 * count, f"for {count:,} names")
    return names
