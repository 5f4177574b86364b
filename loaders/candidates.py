"""Choosing the matrix in a file that can hold many things."""

import contextlib
import errno
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from oocpi.storage.common.errors import OocpiError

from .sources import DenseSource, Entries, Request, SparseSource


class Candidate(NamedTuple):
    """`is_main` marks the matrix that the file's own format makes its subject.

    With `takes_weight`, it has several columns of values for --weight to choose from.
    """

    name: str
    shape: tuple[int, ...]
    load: Callable[[], DenseSource | SparseSource]
    is_main: bool = False
    takes_weight: bool = False


@contextlib.contextmanager
def reading_as(kind: str, request: Request) -> Iterator[None]:
    """Explain a library's failure to read a file, which it may raise under almost any type."""
    try:
        yield
    except Exception as error:
        if (
            isinstance(error, OocpiError | MemoryError)
            or getattr(error, "filename", None)
            or getattr(error, "errno", 0) == errno.ENOSPC
        ):
            raise
        raise request.error(
            f"cannot be read as {kind} ({type(error).__name__}: {error}); it may be damaged, so copy or save it again"
        ) from error


def _guarded(batches: Iterable[Entries], kind: str, request: Request) -> Iterator[Entries]:
    with reading_as(kind, request):
        yield from batches


def _has_data_matrix(candidates: list[Candidate]) -> bool:
    return any(len(c.shape) == 2 and min(c.shape) > 1 for c in candidates)


def load_chosen(candidates: list[Candidate], kind: str, request: Request) -> DenseSource | SparseSource:
    """Load the one that --dataset names, or else the only one of a shape that the request can use."""
    wanted = request.options.dataset
    if wanted is None and any(c.name.strip("/") == request.preferred_dataset for c in candidates):
        wanted = request.preferred_dataset
    usable = [c for c in candidates if len(c.shape) == 2 and (request.general or c.shape[0] == c.shape[1])]
    if wanted is not None:
        chosen = [c for c in candidates if c.name.strip("/") == wanted.strip("/") or c.name.replace("/", ".") == wanted]
        # A group stands for the one matrix in it, as AnnData's "raw" does for "raw/X".
        inside = [c for c in usable if c.name.startswith(f"{wanted.strip('/')}/")]
        chosen = chosen or [c for c in inside if c.name == "raw/X" or len(inside) == 1]
    else:
        # SuiteSparse keeps its matrix there. Scalars and vectors count only if there is nothing else.
        chosen = [c for c in usable if c.is_main or c.name == "Problem/A"] or [c for c in usable if min(c.shape) > 1]
        chosen = chosen or (candidates if len(candidates) == 1 else [])
    if len(chosen) != 1:
        offered = chosen or usable or candidates
        listing = ", ".join(f"{c.name} ({'×'.join(map(str, c.shape))})" for c in offered[:30])
        if wanted is not None:
            raise request.error(f"has no matrix {wanted!r}; --dataset can be {listing or 'nothing in this file'}")
        if chosen:
            raise request.error(f"holds several matrices; name one with --dataset: {listing}")
        noun = "matrix" if request.general else "square matrix"
        remedy = "; for a data matrix, use `oocpi svd` or `oocpi pca`" if _has_data_matrix(candidates) else ""
        raise request.error(f"holds no {noun}{f', only {listing}' if listing else ''}{remedy}")
    if request.options.weight is not None and not chosen[0].takes_weight:
        raise request.error(f"has the matrix {chosen[0].name}, to which --weight does not apply; drop it")
    request.description.variable = chosen[0].name.strip("/") or None
    if wanted is None and len(candidates) > 1:
        request.note(f"the matrix {chosen[0].name} is read (--dataset)")
    with reading_as(kind, request):
        source = chosen[0].load()
    if isinstance(source, SparseSource):
        source.batches = _guarded(source.batches, kind, request)
    return source
