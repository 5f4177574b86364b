"""Genomic relationship matrices of GCTA and PLINK: NAME.grm.bin, a float32 lower triangle, and NAME.grm.id."""

import math
import os

import numpy as np

from oocpi.storage.labels import Labels

from ..raw import raw_source
from ..sources import DenseSource, Request
from ..text.files import TextFile
from .probe import Probe

OPTIONS = ()


def _id_file(path: str) -> str:
    return os.path.splitext(path)[0] + ".id"


def _rows(path: str) -> int | None:
    size = os.path.getsize(path)
    rows = math.isqrt(size // 2)
    return rows if 2 * rows * (rows + 1) == size else None


def recognises(probe: Probe) -> bool:
    """The file has no signature: its name gives it away, or its length together with the file beside it."""
    if probe.name.endswith((".grm.bin", ".grm.n.bin")):
        return True
    beside = os.path.isfile(_id_file(probe.path)) and not probe.name.endswith(".id")
    return beside and max(probe.magic, default=0) > 127 and _rows(probe.path) is not None


def load(probe: Probe, request: Request) -> DenseSource:
    if probe.name.endswith(".grm.n.bin") and not request.options.format:
        raise request.error("holds the numbers of markers, not the relationships; pass the .grm.bin file")
    rows, ids = _rows(probe.path), _id_file(probe.path)
    if rows is None:
        raise request.error("is not a whole triangle of float32 values; it is cut short, so write or copy it again")
    request.declare((rows, rows), 4)
    source = raw_source(request, probe.path, 0, rows, np.dtype("<f4"), "lower")
    source.origin = 1
    if not os.path.isfile(ids):
        request.note(f"{os.path.basename(ids)} is missing, so the rows have no names")
        return source
    lines = (line for chunk in TextFile(ids, request).chunks() for line in chunk.splitlines())
    people = [line.split()[:2] for line in lines if line.strip() and not line.startswith((b"#FID", b"#IID"))]
    if len(people) != rows:
        raise request.error(f"has {rows} rows but {ids} names {len(people)}; the two files do not belong together")
    # An individual's id need only be unique within its family.
    unique = len({person[-1] for person in people}) == rows
    source.labels = Labels.of(person[-1] if unique else b":".join(person) for person in people)
    return source
