"""Cell Ranger's counts, as a folder or in HDF5. They are genes × cells on disk, and are read as cells × genes."""

import dataclasses
import glob
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from oocpi.core.arrays import Array
from oocpi.matrix.labels import Labels

from ..arrays import compressed_source
from ..candidates import Candidate
from ..datasets import is_group_of, stored_names
from ..description import Axis
from ..sources import Entries, Request, SparseSource
from ..text.files import TextFile
from . import matrix_market
from .preview import Preview

OPTIONS = ()
# Cell Ranger 2 wrote genes.tsv, and Cell Ranger ATAC writes the last two.
_FEATURE_FILES = ("features.tsv", "genes.tsv", "peaks.bed", "motifs.tsv")
# A features.tsv that was saved with commas or semicolons. Names may hold those too, so only the kind gives it away.
_WITHOUT_TABS = re.compile(
    rb'(.+?)([,; ])(.+)\2"?(Gene Expression|Antibody Capture|CRISPR Guide Capture|Multiplexing Capture|Peaks)"?'
)
_NOT_SYMMETRIC = "holds counts of genes in cells, not a symmetric matrix; use `oocpi pca`, or `oocpi svd`"


def _files(folder: str, *patterns: str) -> list[str]:
    """Archives such as GEO put a sample's name before each file's."""
    found = (glob.glob(os.path.join(glob.escape(folder), pattern + end)) for pattern in patterns for end in ("", ".gz"))
    return [path for paths in found for path in sorted(paths)]


def recognises(preview: Preview) -> bool:
    return os.path.isdir(preview.path) and bool(_files(preview.path, "*matrix.mtx"))


def load(preview: Preview, request: Request) -> SparseSource:
    if request.expected.is_hermitian:
        raise request.error(_NOT_SYMMETRIC)
    matrices = _files(preview.path, "*matrix.mtx")
    prefixes = {os.path.basename(path).rpartition("matrix.mtx")[0] for path in matrices}
    if not prefixes:
        raise request.error("is not a folder with a matrix.mtx; check the name and --format")
    if len(prefixes) > 1:
        raise request.error(f"holds {len(prefixes)} files named matrix.mtx; give each sample a folder of its own")
    sample = prefixes.pop()
    prefix = glob.escape(sample)
    source = matrix_market.load_file(matrices[0], request)
    if not isinstance(source, SparseSource) or source.mirrored:
        raise request.error(f"is not a 10x folder: {matrices[0]} is not a general coordinate matrix; name that file")
    listing = next((name for name in _FEATURE_FILES if _files(preview.path, prefix + name)), "features.tsv")
    genes = _names(preview.path, prefix + listing, source.rows, request)
    cells = _names(preview.path, f"{prefix}barcodes.tsv", source.columns, request)
    request.description.rows, request.description.columns = Axis("cells"), Axis(sample + listing)
    return dataclasses.replace(
        source,
        rows=source.columns,
        columns=source.rows,
        labels=cells,
        column_labels=genes,
        batches=(Entries(batch.columns, batch.rows, batch.values) for batch in source.batches),
        find=lambda row, column: source.find(column, row),
    )


def _names(folder: str, pattern: str, count: int, request: Request) -> Labels:
    """The first field of each line. A peak is chr1:100-600, as in Cell Ranger's .h5."""
    paths = _files(folder, pattern)
    if not paths:
        raise request.error(f"has no {pattern}; restore it, or name the .mtx file itself and add --transpose")
    records = _records(paths[0], request)
    if pattern.endswith(".bed"):
        peaks = (fields for fields in records if not fields[0].startswith((b"#", b"track ", b"browser ")))
        names = request.labels(b"%s:%s-%s" % tuple(peak[:3]) if len(peak) > 2 else peak[0] for peak in peaks)
    else:
        names = request.labels(fields[0] for fields in records)
    if len(names) != count:
        raise request.error(
            f"is inconsistent: {paths[0]} has {len(names):,} names where the matrix has {count:,}; copy it again"
        )
    return names


def _records(path: str, request: Request) -> Iterator[list[bytes]]:
    for chunk in TextFile(path, request).chunks():
        for line in filter(bytes.strip, chunk.splitlines()):
            match = None if b"\t" in line else _WITHOUT_TABS.fullmatch(line)
            yield [field.strip(b' "') for field in (match.group(1, 3, 4) if match else line.split(b"\t"))]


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
    if not is_group_of(node, "barcodes", "data", "indices", "indptr", "shape"):
        return None
    genes, cells = map(int, node["shape"][:])

    def load_group() -> SparseSource:
        if request.expected.is_hermitian:
            raise request.error(_NOT_SYMMETRIC)
        source = compressed_source(request, (cells, genes), node, by_columns=False)
        source.labels = stored_names(node["barcodes"], cells, request)
        # Before Cell Ranger 3 there was a group for each genome, with its genes beside the counts.
        source.column_labels = stored_names(node.get("features/id", node.get("genes")), genes, request)
        request.description.rows = Axis("cells")
        request.description.columns = Axis(f"{name}/features" if "features" in node else "genes")
        return source

    return Candidate(name, (cells, genes), load_group, is_main=True)
