"""Choosing features: by a mask, by number, by name, from a file, by a column of AnnData's `var`, or by 10x's kinds."""

import contextlib
import itertools
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.errors import InputError
from ..core.sizes import KIB
from ..loaders.candidates import reading_as
from ..loaders.formats.tenx import feature_types
from ..loaders.sources import Request
from ..loaders.text.files import TextFile
from ..matrix.labels import Labels
from ..storage.backends import has_hdf5_signature, has_zarr_metadata
from ..storage.sorting import RUN, Sorter, runs_of

_USUAL_COLUMN, _GENES = "highly_variable", "Gene Expression"
# Short lines take some forty times their size as Python strings.
_CHUNK = 32 * KIB


@dataclass(frozen=True)
class Chosen:
    """A `mask` over the features, or None for all. `is_reordered` if they were listed in another order than theirs."""

    mask: Array | None = None
    is_reordered: bool = False


def choose_features(
    features: Any, count: int, labels: Labels | None, source: Any, frame: str, request: Request
) -> Chosen:
    """Among `count` features. `frame` is the AnnData frame that describes them."""
    if features is None:
        if (usual := _column(source, frame, _USUAL_COLUMN, request)) is not None and usual.shape == (count,):
            request.note(f"all {count:,} features are used; for scanpy's choice, pass --features {_USUAL_COLUMN}")
        types = _types(source, frame, request)
        others = int(np.count_nonzero(types != _GENES.encode()))
        # Without any genes, the advice would choose nothing.
        if 0 < others < len(types):
            request.note(
                f"{others:,} features that are no genes are used too; scanpy's choice is --features '{_GENES}'"
            )
        return Chosen()
    request.require(request.held + count, f"to choose among {count:,} features")
    given = features
    if isinstance(features, str | os.PathLike):
        name = os.fspath(features)
        given = _column(source, frame, name, request)
        if given is None and (of_type := _types(source, frame, request) == os.fsencode(name)).any():
            given = of_type
        elif given is not None and given.dtype != bool:
            raise InputError(f"the column {frame}/{name} is not one of true and false; --features needs one that is")
    chosen = _listed(name, count, labels, frame, request) if given is None else _given(given, count, labels, request)
    assert chosen.mask is not None
    if not chosen.mask.any():
        raise InputError("--features chooses no feature; list at least one")
    if chosen.is_reordered:
        request.note("the features keep the source's order, not that of --features")
    return chosen


def _given(given: Any, count: int, labels: Labels | None, request: Request) -> Chosen:
    """A mask, numbers from 0, or names. A long list is never copied whole."""
    if not isinstance(given, Sequence) or len(given) <= RUN:
        given = np.asarray(given).ravel()
    kinds = {np.asarray(run).dtype.kind for run in runs_of(given)}
    if kinds == {"b"}:
        if len(given) != count:
            raise InputError(f"--features has {len(given):,} marks, but {request.name} has {count:,} features")
        return Chosen(np.array(given, bool))
    if kinds <= {"i", "u"}:
        return _numbered(map(np.asarray, runs_of(given)), 0, count)
    return _named(lambda: map(str, given), len(given), labels, request)


def _listed(path: str, count: int, labels: Labels | None, frame: str, request: Request) -> Chosen:
    """A name in each line or, where they are not the features' names, a number from 1."""

    def batches() -> Iterator[list[str]]:
        try:
            for chunk in TextFile(path, request).chunks(_CHUNK):
                yield [name for line in chunk.splitlines() if (name := line.decode().strip())]
        except (OSError, UnicodeError) as error:
            raise InputError(
                f"--features {path} is neither a text file nor a column of {request.name}'s {frame}; check the name"
            ) from error

    length, are_numbers = 0, not (labels and any(map(str.isdecimal, labels)))
    for batch in batches():
        length, are_numbers = length + len(batch), are_numbers and all(map(str.isdecimal, batch))
    if are_numbers:
        return _numbered((np.array(list(map(int, batch))) for batch in batches() if batch), 1, count)
    return _named(lambda: itertools.chain.from_iterable(batches()), length, labels, request)


def _numbered(runs: Iterable[Array], first: int, count: int) -> Chosen:
    """`first` is the number of the first feature."""
    mask, length, last, is_reordered = np.zeros(count, bool), 0, -1, False
    for run in runs:
        if len(wrong := run[(run < first) | (run >= first + count)]):
            raise InputError(f"--features has {wrong[0]}, but they run from {first} to {count - 1 + first}")
        places = run.astype(np.int64) - first
        mask[places] = True
        is_reordered |= bool((np.diff(places, prepend=last) < 0).any())
        length, last = length + len(places), places[-1]
    if np.count_nonzero(mask) < length:
        raise InputError("--features has a number twice; list each feature once, or give a mask of true and false")
    return Chosen(mask, is_reordered)


def _named(names: Callable[[], Iterator[str]], length: int, labels: Labels | None, request: Request) -> Chosen:
    """`names` gives the `length` names anew at each call."""
    if labels is None:
        raise request.error("has no names for its features; give --features their numbers")
    sorter = Sorter(max(length, len(labels)), request.memory, request.place)
    mask, lacking, example = np.zeros(len(labels), bool), 0, length
    for wanted, present in zip(sorter.by_name(names()), sorter.by_name(labels), strict=True):
        mask[present[np.isin(present[:, 0], wanted[:, 0]), 1]] = True
        absent = wanted[~np.isin(wanted[:, 0], present[:, 0])]
        lacking, example = lacking + len(np.unique(absent[:, 0])), int(absent[:, 1].min(initial=example))
    if lacking:
        raise request.error(
            f"lacks {lacking:,} of the features asked for, such as {name_at(names(), example)!r}; "
            f"its own are like {labels[0]!r}"
        )
    return Chosen(mask, not are_same_names(itertools.compress(labels, mask.data), names()))


def name_at(names: Iterable[str], number: int) -> str:
    return next(itertools.islice(names, number, None))


def are_same_names(ours: Iterable[str], theirs: Iterable[str]) -> bool:
    return all(itertools.starmap(operator.eq, itertools.zip_longest(ours, theirs)))


@contextlib.contextmanager
def _root(source: Any) -> Iterator[Any]:
    path = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    if has_hdf5_signature(path):
        from ..storage.backends.hdf5_store import open_file

        with open_file(path) as file:
            yield file
    elif path and has_zarr_metadata(path):
        import zarr

        yield zarr.open(path, mode="r")
    else:
        yield None


def _types(source: Any, frame: str, request: Request) -> Array:
    """Cell Ranger's kinds of feature, unless --transpose has made the cells the features."""
    if frame != "var" or not isinstance(source, str | os.PathLike):
        return np.zeros(0, bytes)
    with reading_as("Cell Ranger's counts", request), _root(source) as root:
        return feature_types(os.fspath(source), root, request)


def _column(source: Any, frame: str, name: str, request: Request) -> Array | None:
    with reading_as("AnnData", request), _root(source) as root:
        table = root.get(frame) if hasattr(root, "get") else None
        if table is None:
            return None
        if hasattr(table, "dtype"):
            # Before anndata 0.7 a frame was one array of records.
            return np.asarray(table[...][name]) if name in (table.dtype.names or ()) else None
        column = table.get(name) if "/" not in name and name.strip(".") else None
        if column is None:
            return None
        if hasattr(column, "dtype"):
            return np.asarray(column[...]) if column.dtype == bool else np.zeros(0)
        if "mask" in column and column["values"].dtype == bool:
            return column["values"][...] & ~column["mask"][...]
        return np.zeros(0)
