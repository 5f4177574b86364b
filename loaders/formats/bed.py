"""PLINK 1 genotypes: a .bed file of 2-bit codes, with the .bim and .fam that name its variants and samples."""

import os
from collections.abc import Iterator

import numpy as np

from oocpi.storage.common.arrays import Array
from oocpi.storage.common.sizes import MIB, ceil_div
from oocpi.storage.general.panels import DOSAGES, PackedPanel
from oocpi.storage.labels import Labels

from ..panel_sources import GenotypeSource, Pedigree
from ..sources import Request
from ..text.files import TextFile
from .probe import Probe

OPTIONS = ()
_MAGIC, _BY_VARIANT = b"\x6c\x1b", b"\x6c\x1b\x01"
# PLINK leaves these out of a PCA, and keeps the pseudo-autosomal regions. In humans they also go by number.
_NAMED, _NUMBERED, _LAST_HUMAN = {b"X", b"Y", b"M", b"MT"}, {b"23", b"24", b"26"}, 26
_NO_ID = {b".", b"-", b"NA"}


def recognises(probe: Probe) -> bool:
    return probe.magic.startswith(_MAGIC) and (probe.magic.startswith(_BY_VARIANT) or probe.name.endswith(".bed"))


def load(probe: Probe, request: Request) -> GenotypeSource:
    if not probe.magic.startswith(_BY_VARIANT):
        raise request.error("is not a .bed file with a variant in each row; write it again with `plink2 --make-bed`")
    if not request.general:
        raise request.error("holds genotypes, not a symmetric matrix; use `oocpi pca`, or `oocpi svd`")
    stem = os.path.splitext(probe.path)[0]
    names, families, founders = _samples(f"{stem}.fam", request)
    variants, alleles, autosomal = _variants(f"{stem}.bim", request)
    samples, count = len(founders), len(autosomal)
    row_bytes, size = ceil_div(samples, 4), os.path.getsize(probe.path)
    if size != (expected := len(_BY_VARIANT) + count * row_bytes):
        raise request.error(
            f"has {size:,} bytes, but the {samples:,} samples of {stem}.fam and the {count:,} variants of {stem}.bim "
            f"take {expected:,}; one of the three is cut short or from another set, so copy or write them again"
        )
    request.declare((samples, count))

    def read(start: int, stop: int, out: Array) -> None:
        codes = np.fromfile(probe.path, np.uint8, (stop - start) * row_bytes, offset=3 + start * row_bytes)
        out[:] = DOSAGES[PackedPanel(codes.reshape(-1, row_bytes), out.shape[1]).unpacked(0, stop - start)]

    return GenotypeSource(
        rows=samples,
        columns=count,
        labels=names,
        column_labels=variants,
        tolerance=0.0,
        dtype=np.dtype(np.float32),
        read=read,
        transposed=True,
        path=probe.path,
        offset=len(_BY_VARIANT),
        pedigree=Pedigree(families, founders, alleles, autosomal),
    )


def _records(path: str, request: Request) -> Iterator[list[list[bytes]]]:
    """Batches of lines, each as its six or more fields."""
    if not os.path.isfile(path):
        raise request.error(f"needs {path} beside it; a .bed, a .bim and a .fam of one name make a set")
    # The names are a part of the text, and have an index beside them.
    request.hold(2 * os.path.getsize(path), f"for the names in {path}")
    number = 0
    for chunk in TextFile(path, request).chunks(MIB // 8):
        records = [line.split() for line in chunk.splitlines()]
        for place, fields in enumerate(records, number + 1):
            if 0 < len(fields) < 6:
                raise request.error(f"cannot be read: line {place} of {path} has {len(fields)} fields, not 6")
        number += len(records)
        yield [fields for fields in records if fields]


def _labels(text: bytearray) -> Labels:
    return Labels(np.frombuffer(text, np.uint8))


def _samples(path: str, request: Request) -> tuple[Labels, Labels, Array]:
    names, families, founders = bytearray(), bytearray(), bytearray()
    for records in _records(path, request):
        families += b"".join(fields[0] + b"\0" for fields in records)
        names += b"".join(fields[1] + b"\0" for fields in records)
        founders += bytes(fields[2] == fields[3] == b"0" for fields in records)
    if founders and not any(founders):
        request.note("every sample has a parent named, so allele frequencies are taken from all of them")
        founders = bytearray([1]) * len(founders)
    return _labels(names), _labels(families), np.frombuffer(founders, bool)


def _variant_name(fields: list[bytes]) -> bytes:
    """A variant without an id goes by its chromosome and position, so that two sets can still be matched."""
    return b"%s:%s" % (fields[0], fields[3]) if fields[1] in _NO_ID else fields[1]


def _variants(path: str, request: Request) -> tuple[Labels, Labels, Array]:
    names, alleles = bytearray(), bytearray()
    chromosomes: dict[bytes, int] = {}
    places = [np.zeros(0, np.int32)]
    for records in _records(path, request):
        names += b"".join(_variant_name(fields) + b"\0" for fields in records)
        alleles += b"".join(b"%s/%s\0" % (fields[4], fields[5]) for fields in records)
        places.append(np.array([chromosomes.setdefault(fields[0], len(chromosomes)) for fields in records], np.int32))
    codes = [name.upper().removeprefix(b"CHR") for name in chromosomes]
    is_human = not any(code.isdigit() and int(code) > _LAST_HUMAN for code in codes)
    kept = np.array([code not in (_NAMED | _NUMBERED if is_human else _NAMED) for code in codes], bool)
    return _labels(names), _labels(alleles), kept[np.concatenate(places)]
