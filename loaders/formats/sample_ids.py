"""What GCTA's and PLINK's matrices of samples share: above all, the .id file that names their rows."""

import os
import re
from collections.abc import Iterator

from oocpi.matrix.labels import Labels
from oocpi.matrix.pedigree import has_repeats

from ..sources import Request
from ..text.files import TextFile

COMPRESSED = r"(\.(?:gz|bgz|zst|bz2|xz|zip))?$"


def id_file(path: str) -> str:
    """NAME.rel.id for NAME.rel, NAME.rel.bin and NAME.rel.zst alike."""
    return re.sub(rf"(\.(?:bin|sp))?{COMPRESSED}", "", path, count=1, flags=re.IGNORECASE) + ".id"


def read_ids(path: str, request: Request) -> Labels | None:
    """Individual ids, with the family and sample ids too where they alone do not tell the rows apart."""
    if not os.path.isfile(path):
        request.note(f"{os.path.basename(path)} is missing, so the rows have no names")
        return None

    def people() -> Iterator[tuple[bytes, bytes]]:
        individual, width = 1, 2
        for chunk in TextFile(path, request).chunks():
            for fields in filter(None, map(bytes.split, chunk.replace(b"\x1a", b"").splitlines())):
                if fields[0] in (b"#FID", b"#IID") or fields[:2] == [b"FID", b"IID"]:
                    individual, width = int(fields[0] != b"#IID"), len(fields)
                else:
                    yield fields[min(individual, len(fields) - 1)], b":".join(fields[:width])

    count, size = 0, 0
    for _, whole in people():
        count, size = count + 1, size + len(whole) + 1
    request.hold(size + 24 * count, f"for the names of {count:,} samples")
    repeated = has_repeats((individual for individual, _ in people()), count)
    return Labels.of(names[repeated] for names in people())


def point_to_solve(request: Request, distances: bool = False) -> None:
    """Warn a job that takes the matrix as samples × features, which is seldom meant."""
    if request.expected.is_hermitian:
        return
    wanted, flags = ("coordinates", " --transform pcoa") if distances else ("components, as PLINK's and GCTA's", "")
    request.warn(
        f"{request.name} compares samples with each other, and svd and pca take it as a table of samples × features; "
        f"for the samples' principal {wanted}, use `oocpi solve{flags or ' --which LA'}`"
    )


def is_read_as_pairs(request: Request) -> bool:
    """With these flags, the text forms are read as tables of pairs."""
    options = request.options
    return bool(options.header) or any(flag is not None for flag in (options.nodes, options.weight, options.skip))
