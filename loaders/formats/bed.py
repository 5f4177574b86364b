"""PLINK 1 genotypes: a .bed file of 2-bit codes, with the .bim and .fam that name its variants and samples."""

import os
from collections.abc import Iterator

import numpy as np

from oocpi.core.arrays import Array
from oocpi.core.sizes import MIB, ceil_div
from oocpi.matrix.labels import Labels
from oocpi.matrix.panels import DOSAGES, PackedPanel
from oocpi.matrix.pedigree import Pedigree

from ..panel_sources import GenotypeSource
from ..sources import Request
from ..text.files import TextFile
from .chromosomes import choose_chromosomes
from .preview import Preview

OPTIONS = ("chr_set", "nonfounders")
_MAGIC, _BY_VARIANT = b"\x6c\x1b", b"\x6c\x1b\x01"
# In place of the chromosome of a variant with a negative position, by which PLINK is told to leave it out.
_EXCLUDED = -1
_NO_ID = {b".", b"-", b"NA"}


def recognises(preview: Preview) -> bool:
    return preview.magic.startswith(_MAGIC) and (preview.magic.startswith(_BY_VARIANT) or preview.name.endswith(".bed"))


def load(preview: Preview, request: Request) -> GenotypeSource:
    if not preview.magic.startswith(_BY_VARIANT):
        raise request.error("is not a .bed file with a variant in each row; write it again with `plink2 --make-bed`")
    if request.expected.is_hermitian:
        raise request.error("holds genotypes, not a symmetric matrix; use `oocpi pca`, or `oocpi svd`")
    stem = os.path.splitext(preview.path)[0]
    pedigree, variants = _pedigree(stem, request)
    samples, count = len(pedigree.founders), len(pedigree.autosomal)
    row_bytes, size = ceil_div(samples, 4), os.path.getsize(preview.path)
    if size != (expected := len(_BY_VARIANT) + count * row_bytes):
        raise request.error(
            f"has {size:,} bytes, but the {samples:,} samples of {stem}.fam and the {count:,} variants of {stem}.bim "
            f"take {expected:,}; one of the three is cut short or from another set, so copy or write them again"
        )
    request.declare((samples, count))
    request.description.rows.name, request.description.columns.name = "individuals", "variants"

    def read(start: int, stop: int, out: Array) -> None:
        codes = np.fromfile(preview.path, np.uint8, (stop - start) * row_bytes, offset=3 + start * row_bytes)
        out[:] = DOSAGES[PackedPanel(codes.reshape(-1, row_bytes), out.shape[1]).unpacked(0, stop - start)]

    return GenotypeSource(
        rows=samples,
        columns=count,
        labels=pedigree.labels(),
        column_labels=variants,
        tolerance=0.0,
        dtype=np.dtype(np.float32),
        read=read,
        transposed=True,
        path=preview.path,
        offset=len(_BY_VARIANT),
        pedigree=pedigree,
    )


def _pedigree(stem: str, request: Request) -> tuple[Pedigree, Labels]:
    """With the names of the variants."""
    families, individuals, founders = _samples(f"{stem}.fam", request)
    variants, alleles, counts, places = _variants(f"{stem}.bim", request)
    chromosomes = choose_chromosomes(counts, request)
    doubts = [chromosomes.doubt] if chromosomes.doubt else []
    if not (founders.any() or request.options.nonfounders):
        doubts.append("every sample has a parent named, so allele frequencies come from all, as with --nonfounders")
    if request.options.nonfounders or not founders.any():
        founders = np.ones_like(founders)
    autosomal = np.array([*chromosomes.is_used, False])[places]
    reasons = [f"on {chromosomes.left_out}"] * bool(chromosomes.left_out)
    reasons += ["with a negative position"] * bool((places == _EXCLUDED).any())
    used, left_out = f"on chromosomes {chromosomes.used or 'none'}", " or ".join(reasons)
    return Pedigree(families, individuals, founders, alleles, autosomal, used, left_out, doubts), variants


def _records(path: str, request: Request, least: int = 6) -> Iterator[list[list[bytes]]]:
    """Batches of lines, each as its fields. They have six or more, or all have `least` if the first has."""
    if not os.path.isfile(path):
        raise request.error(f"needs {path} beside it; a .bed, a .bim and a .fam of one name make a set")
    # The names are a part of the text, and have an index beside them.
    request.hold(2 * os.path.getsize(path), f"for the names in {path}")
    number = width = 0
    for chunk in TextFile(path, request).chunks(MIB // 8):
        records = [line.split() for line in chunk.splitlines()]
        for place, fields in enumerate(records, number + 1):
            width = width or (len(fields) and min(max(len(fields), least), 6))
            if fields and min(len(fields), 6) != width:
                raise request.error(f"cannot be read: line {place} of {path} has {len(fields)} fields, not {width}")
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
    return _labels(families), _labels(names), np.frombuffer(founders, bool)


def _variant_name(fields: list[bytes]) -> bytes:
    """A variant without an id goes by its chromosome and position, so that two sets can still be matched."""
    return b"%s:%s" % (fields[0], fields[3]) if fields[1] in _NO_ID else fields[1]


def _variants(path: str, request: Request) -> tuple[Labels, Labels, dict[str, int], Array]:
    """Their names and alleles, how many each chromosome has, and the place of each one's chromosome among those."""
    names, alleles = bytearray(), bytearray()
    chromosomes: dict[bytes, int] = {}
    batches = [np.zeros(0, np.int32)]

    def place(fields: list[bytes]) -> int:
        is_negative = fields[3].startswith(b"-") and fields[3].strip(b"-0")
        return _EXCLUDED if is_negative else chromosomes.setdefault(fields[0], len(chromosomes))

    for records in _records(path, request, least=5):
        if records and len(records[0]) == 5:
            # The position in centimorgans is optional.
            records = [[*fields[:2], b"0", *fields[2:]] for fields in records]
        names += b"".join(_variant_name(fields) + b"\0" for fields in records)
        alleles += b"".join(b"%s/%s\0" % (fields[4], fields[5]) for fields in records)
        batches.append(np.array([place(fields) for fields in records], np.int32))
    counts = np.zeros(len(chromosomes) + 1, np.int64)
    for batch in batches:
        np.add.at(counts, batch, 1)
    named = {name.decode("latin-1"): int(counts[number]) for name, number in chromosomes.items()}
    return _labels(names), _labels(alleles), named, np.concatenate(batches)
