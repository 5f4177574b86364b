"""Hi-C contact maps in the cooler format, one resolution or several. The counts are read unbalanced."""

from collections.abc import Iterator
from typing import Any

from oocpi.storage.labels import Labels

from ..arrays import coordinate_batches, sparse_source
from ..candidates import Candidate
from ..sources import Request, SparseSource

_BATCH = 2**14


def candidate(name: str, node: Any, request: Request) -> Candidate | None:
    if (
        hasattr(node, "dtype")
        or not hasattr(node, "keys")
        or not all(part in node for part in ("pixels", "bins", "chroms"))
    ):
        return None
    shape = (node["bins/start"].shape[0],) * 2

    def load() -> SparseSource:
        rows, pixels = request.declare(shape), node["pixels"]
        batches = coordinate_batches(request, rows, pixels["bin1_id"], pixels["bin2_id"], pixels["count"])
        source = sparse_source(request, rows, pixels["count"].dtype, batches)
        source.mirrored = node.attrs.get("storage-mode", "symmetric-upper") not in ("square", b"square")
        source.labels = Labels.of(_bin_names(node, rows))
        request.hold(source.labels.data.nbytes, f"for the names of {rows:,} bins")
        if "weight" in node["bins"]:
            request.note("the raw counts are read; the file's balancing weights are not applied")
        return source

    return Candidate(name, shape, load)


def _bin_names(node: Any, rows: int) -> Iterator[bytes]:
    chromosomes = node["chroms/name"][:].tolist()
    for first in range(0, rows, _BATCH):
        columns = (node["bins"][column][first : first + _BATCH].tolist() for column in ("chrom", "start", "end"))
        for chromosome, start, end in zip(*columns, strict=True):
            yield b"%s:%d-%d" % (chromosomes[chromosome], start, end)
