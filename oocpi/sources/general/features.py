"""Choosing features: by a mask, by number, by name, from a file, by a column of AnnData's `var`, or by 10x's kinds."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...loaders.candidates import reading_as
from ...loaders.formats.tenx import feature_types
from ...loaders.sources import Request
from ...loaders.text.files import TextFile
from ...storage.backends import has_hdf5_signature, has_zarr_metadata
from ...storage.common.arrays import Array
from ...storage.common.errors import InputError
from ...storage.labels import Labels

_USUAL_COLUMN, _GENES = "highly_variable", "Gene Expression"


@dataclass(frozen=True)
class Chosen:
    """A `mask` over the features, or None for all. `is_reordered` if they were listed in another order than theirs."""

    mask: Array | None = None
    is_reordered: bool = False


def kept_labels(labels: Labels | None, kept: Array | None) -> Labels | None:
    if labels is None or kept is None:
        return labels
    return Labels(labels.data[np.repeat(kept, np.diff(np.flatnonzero(labels.data == 0), prepend=-1))])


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
    given, first = features, 0
    if isinstance(features, str | os.PathLike):
        name = os.fspath(features)
        given = _column(source, frame, name, request)
        if given is None and (of_type := _types(source, frame, request) == os.fsencode(name)).any():
            given = of_type
        elif given is None:
            given, first = _listed(name, labels, frame, request), 1
        elif given.dtype != bool:
            raise InputError(f"the column {frame}/{name} is not one of true and false; --features needs one that is")
    given = np.asarray(given)
    if given.dtype == bool:
        if given.shape != (count,):
            raise InputError(f"--features has {given.size:,} marks, but {request.name} has {count:,} features")
        mask, is_reordered = given.copy(), False
    elif given.dtype.kind in "iu" or not given.size:
        numbers, mask = given.astype(np.int64).ravel() - first, np.zeros(count, bool)
        if len(wrong := numbers[(numbers < 0) | (numbers >= count)]):
            raise InputError(f"--features has {wrong[0] + first}, but they run from {first} to {count - 1 + first}")
        if len(np.unique(numbers)) < len(numbers):
            raise InputError("--features has a number twice; list each feature once, or give a mask of true and false")
        mask[numbers], is_reordered = True, bool((np.diff(numbers) < 0).any())
    else:
        mask, is_reordered = _named([str(name) for name in given.ravel().tolist()], labels, request)
    if not mask.any():
        raise InputError("--features chooses no feature; list at least one")
    if is_reordered:
        request.note("the features keep the source's order, not that of --features")
    return Chosen(mask, is_reordered)


def _named(names: list[str], labels: Labels | None, request: Request) -> tuple[Array, bool]:
    if labels is None:
        raise request.error("has no names for its features; give --features their numbers")
    wanted = set(names)
    mask = np.fromiter((label in wanted for label in labels), bool, len(labels))
    if absent := wanted.difference(labels):
        example = next(name for name in names if name in absent)
        raise request.error(
            f"lacks {len(absent):,} of the features asked for, such as {example!r}; its own are like {labels[0]!r}"
        )
    return mask, list(itertools.compress(labels, mask)) != names


def _listed(path: str, labels: Labels | None, frame: str, request: Request) -> Any:
    """A name in each line or, where they are not the features' names, a number from 1."""
    try:
        lines = (line for chunk in TextFile(path, request).chunks() for line in chunk.splitlines())
        names = [name for line in lines if (name := line.decode().strip())]
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"--features {path} is neither a text file nor a column of {request.name}'s {frame}; check the name"
        ) from error
    are_numbers = all(name.isdecimal() for name in names) and not (labels and any(map(str.isdecimal, labels)))
    return [int(name) for name in names] if are_numbers else names


@contextlib.contextmanager
def _root(source: Any) -> Iterator[Any]:
    path = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    if has_hdf5_signature(path):
        from ...storage.backends.hdf5_store import open_file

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
        if column is None or hasattr(column, "dtype"):
            return None if column is None else np.asarray(column[...])
        if "mask" in column and column["values"].dtype == bool:
            return column["values"][...] & ~column["mask"][...]
        return np.zeros(0)
