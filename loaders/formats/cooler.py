"""Hi-C contact maps in the cooler format, one resolution or several. The counts are read unbalanced."""

from collections.abc import Iterator
from typing import Any

from oocpi.matrix.labels import Labels

from ..arrays import coordinate_batches, sparse_source
from ..candidates import Candidate
from ..datasets import is_group_of, streamed
from ..description import Axis
from ..sources import Request, SparseSource

_BATCH = 2**14


def candidate(name: str, node: Any, request: Request) -> Candidate | None:
    if not is_group_of(node, "pixels", "bins", "chroms"):
        return None
    shape = (node["bins/start"].shape[0],) * 2

    def load() -> SparseSource:
        rows, pixels = request.declare(shape), node["pixels"]
        values = pixels[_value_column(pixels, request)]
        batches = coordinate_batches(request, shape, *streamed(request, pixels["bin1_id"], pixels["bin2_id"], values))
        source = sparse_source(request, shape, values.dtype, batches)
        source.mirrored = node.attrs.get("storage-mode", "symmetric-upper") not in ("square", b"square")
        source.labels = Labels.of(_bin_names(node, rows, request))
        request.hold(source.labels.data.nbytes, f"for the names of {rows:,} bins")
        request.description.kind = "a cooler contact map"
        request.description.rows, request.description.columns = Axis("bins"), Axis("bins")
        if "weight" in node["bins"]:
            request.note("the raw counts are read; the file's balancing weights are not applied")
        return source

    return Candidate(name, shape, load, takes_weight=True)


def _value_column(pixels: Any, request: Request) -> str:
    """The one that --weight names, or else the counts, or else the only one."""
    columns, wanted = sorted(set(pixels.keys()) - {"bin1_id", "bin2_id"}), request.options.weight
    if wanted is None and "count" not in columns and len(columns) == 1:
        request.note(f"the pixels have no counts; their column {columns[0]!r} is read")
        return columns[0]
    name = "count" if wanted is None else str(wanted)
    if name not in columns:
        remedy = f"name one with --weight: {', '.join(columns)}" if columns else "it has no values at all"
        raise request.error(f"has no column {name!r} in its pixels; {remedy}")
    return name


def _bin_names(node: Any, rows: int, request: Request) -> Iterator[bytes]:
    chromosomes = streamed(request, node["chroms/name"])[0][:].tolist()
    bins = streamed(request, *(node["bins"][column] for column in ("chrom", "start", "end")))
    for first in range(0, rows, _BATCH):
        columns = (column[first : first + _BATCH].tolist() for column in bins)
        for chromosome, start, end in zip(*columns, strict=True):
            yield b"%s:%d-%d" % (chromosomes[chromosome], start, end)
