"""Tar archives, as the SuiteSparse collection makes them: NAME/NAME.mtx or NAME/NAME.rb, with extras."""

import dataclasses
import shutil
import tarfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from oocpi.storage.staging import require_space

from ..sources import Request
from ..text.files import decompressed
from . import hdf5, matlab, npz
from .preview import Preview

OPTIONS = ("dataset", "nodes", "weight", "skip", "header", "decimal")


def recognises(preview: Preview) -> bool:
    return preview.content[257:262] == b"ustar" and not preview.is_member


def load(preview: Preview, request: Request) -> Preview:
    wanted, copy = request.options.dataset, request.folder / "member.spill"

    def is_main(name: PurePosixPath) -> bool:
        if wanted:
            return wanted in (str(name), name.name)
        return (name.stem == name.parent.name and name.suffix in (".mtx", ".rb")) or name.name.startswith("out.")

    names, found = _extract(preview, is_main, copy)
    data = [name for name in names if not name.name.lower().startswith((".", "readme", "meta."))]
    if found:
        # --dataset has been used up, and does not name a matrix inside the file as well.
        request.options = dataclasses.replace(request.options, dataset=None)
    elif len(data) == 1:
        found = _extract(preview, data[0].__eq__, copy)[1]
        if wanted and not any(module.recognises(Preview(str(copy), request, found)) for module in (hdf5, matlab, npz)):
            found = None
    if not found:
        problem = f"has no file {wanted!r}" if wanted else "holds several files" if names else "holds no file"
        remedy = "if it is a 10x folder, unpack it and name that folder; otherwise " if _has_barcodes(names) else ""
        raise request.error(f"{problem}; {remedy}name one with --dataset: {', '.join(map(str, names[:30]))}")
    if request.expected.samples_are_rows and "matrix.mtx" in found and _has_barcodes(names):
        request.warn(
            f"{found} is part of a 10x folder, so its rows are genes; for cells as the samples, "
            "unpack the archive and name the folder, or add --transpose"
        )
    request.name += f" ({found})"
    return Preview(str(copy), request, found)


def _has_barcodes(names: list[PurePosixPath]) -> bool:
    return any("barcodes.tsv" in name.name for name in names)


def _extract(
    preview: Preview, matches: Callable[[PurePosixPath], bool], copy: Path
) -> tuple[list[PurePosixPath], str | None]:
    """Copy out the first file that matches. Returns the names of all files, and of that one."""
    names, found = [], None
    try:
        with decompressed(preview.path, preview.request) as (stream, _):
            with tarfile.open(fileobj=stream, mode="r|") as archive:
                for member in filter(tarfile.TarInfo.isfile, archive):
                    names.append(PurePosixPath(member.name))
                    if not found and matches(names[-1]) and (content := archive.extractfile(member)):
                        require_space(copy.parent, member.size)
                        with open(copy, "wb") as file:
                            shutil.copyfileobj(content, file)
                        found = member.name
            # A compressed stream's checksum is at its very end.
            while stream.read(2**20):
                pass
    except tarfile.TarError as error:
        raise preview.request.error(f"is not a sound tar archive ({error}); copy or download it again") from error
    return names, found
