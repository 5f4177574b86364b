"""Choosing the matrix in a file that can hold many things."""

import contextlib
import errno
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from oocpi.core.errors import InputError, OocpiError

from .sources import DenseSource, Entries, Request, SparseSource


class Candidate(NamedTuple):
    """`is_main` marks the matrix that the file's own format names as its main one.

    With `takes_weight`, it has several columns of values for --weight to choose from.
    A `role`, such as "a coordinate", says that it only describes other data. It is then read only if it is named.
    """

    name: str
    shape: tuple[int, ...]
    load: Callable[[], DenseSource | SparseSource]
    is_main: bool = False
    takes_weight: bool = False
    dimensions: tuple[str, ...] = ()
    role: str | None = None

    def __str__(self) -> str:
        details = ["×".join(map(str, self.shape)), " × ".join(self.dimensions), self.role]
        return f"{self.name} ({'; '.join(filter(None, details))})"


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


def _listing(candidates: list[Candidate], most: int = 30) -> str:
    more = f" and {len(candidates) - most:,} more" if len(candidates) > most else ""
    return ", ".join(map(str, candidates[:most])) + more


def _is_usable(candidate: Candidate, request: Request) -> bool:
    return len(candidate.shape) == 2 and (not request.expected.is_hermitian or candidate.shape[0] == candidate.shape[1])


def _refusal_of_field(field: Candidate, request: Request, others: str = "") -> InputError:
    name = "an array" if field.name == "/" else f"the variable {field}, an array"
    target = "one square matrix" if request.expected.is_hermitian else "samples × features"
    return request.error(
        f"holds {name} of {len(field.shape)} dimensions, not a matrix; "
        f"reshape or slice it to {target}, and save that{others}"
    )


def _named(candidates: list[Candidate], wanted: str, request: Request) -> Candidate:
    usable = [c for c in candidates if _is_usable(c, request)]
    chosen = [c for c in candidates if c.name.strip("/") == wanted.strip("/") or c.name.replace("/", ".") == wanted]
    if not chosen:
        # A group stands for the one matrix in it, as AnnData's "raw" does for "raw/X".
        inside = [c for c in candidates if c.name.startswith(f"{wanted.strip('/')}/")]
        chosen = [c for c in inside if c.name == "raw/X"] or ([_main_matrix(inside, request)] if inside else [])
    if len(chosen) != 1:
        listing = _listing(chosen or usable or candidates)
        raise request.error(f"has no matrix {wanted!r}; --dataset can be {listing or 'nothing in this file'}")
    return chosen[0]


def _main_matrix(candidates: list[Candidate], request: Request) -> Candidate:
    """The matrix that the file is about, where that is beyond doubt."""
    data = [c for c in candidates if c.role is None]
    usable = [c for c in data if _is_usable(c, request)]
    # SuiteSparse keeps its matrix there. Scalars and vectors count only if there is nothing else.
    main = [c for c in usable if c.is_main or c.name == "Problem/A"]
    chosen = main or [c for c in usable if min(c.shape) > 1]
    if len(candidates) == 1 and data:
        return data[0]
    # Beside a larger array of more dimensions, a matrix is more often its mask or its labels than the data.
    # For a symmetric matrix the doubt arises only if that array could be a stack of square ones.
    fields = [
        c
        for c in data
        if len(c.shape) > 2 and (not request.expected.is_hermitian or not chosen or len(set(c.shape)) < len(c.shape))
    ]
    field = max(fields, key=lambda c: math.prod(c.shape), default=None)
    if field and not main and all(math.prod(c.shape) <= math.prod(field.shape) for c in chosen):
        beside = [c for c in candidates if _is_usable(c, request) and min(c.shape) > 1]
        others = f". A matrix beside it is read only if --dataset names it: {_listing(beside)}" if beside else ""
        raise _refusal_of_field(field, request, others)
    if len(chosen) == 1:
        return chosen[0]
    if chosen:
        raise request.error(f"holds several matrices; name one with --dataset: {_listing(chosen)}")
    noun, remedy = "square matrix" if request.expected.is_hermitian else "matrix", ""
    if any(len(c.shape) == 2 and min(c.shape) > 1 for c in data):
        remedy = "; for a data matrix, use `oocpi svd` or `oocpi pca`"
    elif len(data) < len(candidates):
        noun, remedy = f"{noun} of data", "; coordinates, bounds and masks are read only if --dataset names them"
    raise request.error(f"holds no {noun}{f', only {_listing(candidates)}' if candidates else ''}{remedy}")


def load_chosen(candidates: list[Candidate], kind: str, request: Request) -> DenseSource | SparseSource:
    """Load the one that --dataset names, or else the only one that can be meant."""
    wanted = request.options.dataset
    if wanted is None and any(c.name.strip("/") == request.expected.dataset for c in candidates):
        wanted = request.expected.dataset
    chosen = _main_matrix(candidates, request) if wanted is None else _named(candidates, wanted, request)
    if len(chosen.shape) > 2:
        raise _refusal_of_field(chosen, request)
    if request.options.weight is not None and not chosen.takes_weight:
        raise request.error(f"has the matrix {chosen.name}, to which --weight does not apply; drop it")
    request.description.variable = chosen.name.strip("/") or None
    if wanted is None and (others := [c for c in candidates if c is not chosen and math.prod(c.shape) > 1]):
        request.note(f"the matrix {chosen.name} is read (--dataset), and not {_listing(others, 4)}")
    with reading_as(kind, request):
        source = chosen.load()
    if isinstance(source, SparseSource):
        source.batches = _guarded(source.batches, kind, request)
    return source
