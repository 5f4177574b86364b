"""An earlier PCA as `project` uses it, and the matching of its features with those of new samples."""

import contextlib
import os
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ...loaders.sources import Request
from ...storage.backends import has_hdf5_signature
from ...storage.common.arrays import Array, Floats, Integers
from ...storage.common.errors import InputError, OocpiError
from ...storage.labels import Labels
from .results import PcaResult
from .subject import Sides

_VALUES = ("singular_values", "explained_variance", "explained_variance_ratio", "eigenvalues")
_BATCH = 2**12
# What a .bim has for the allele that a monomorphic variant lacks.
_UNSEEN = {"0", "."}


@dataclass(frozen=True)
class Model:
    """`components` gives them in turn, so that they are never held together."""

    values: dict[str, Floats]
    mean: Floats
    scale: Floats
    components: Callable[[], Iterator[Floats]]
    mask: Array | None
    names: Sequence[str] | None
    alleles: Sequence[str] | None
    is_reordered: bool


def open_model(model: Any, cleanup: contextlib.ExitStack) -> Model:
    if isinstance(model, PcaResult):
        spool = model._spool("components")
        values = {name: getattr(model, name) for name in _VALUES if getattr(model, name) is not None}

        def components() -> Iterator[Floats]:
            return (spool.vectors(group)[0] for group in spool.groups(1))

        features = model.feature_mask, model.column_labels, model.alleles, model.features_reordered
        return Model(values, model.mean, model.scale, components, *features)
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"the model must be the result of oocpi.pca or its .npz or .h5, not {type(model).__name__}")
    path = os.fspath(model)
    if not os.path.exists(path):
        raise InputError(f"the model {path} does not exist; check the name")
    with _reading(path):
        if has_hdf5_signature(path):
            from ...storage.backends.hdf5_store import open_file

            return _saved(path, cleanup.enter_context(open_file(path)))
        archive = cleanup.enter_context(zipfile.ZipFile(path))
        members = (name for name in archive.namelist() if name.endswith(".npy"))
        return _saved(path, {name.removesuffix(".npy"): _Member(archive, name) for name in members})


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except (OocpiError, MemoryError):
        raise
    except Exception as error:  # zipfile, h5py and NumPy's header parser raise many types
        raise InputError(
            f"{path} is not the model of a PCA, or is damaged ({error}); "
            "give the .npz or .h5 that `oocpi pca -o` wrote, and then the new samples"
        ) from error


class _Member:
    """An array in a .npz, with as much of h5py's interface as a model needs. Its rows are read in order."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._archive, self._name = archive, name
        self._file: IO[bytes] | None = None
        with self._open():
            pass

    def _open(self) -> IO[bytes]:
        file = self._archive.open(self._name)
        np.lib.format.read_magic(file)
        self.shape, self._is_fortran, self.dtype = np.lib.format.read_array_header_1_0(file)
        return file

    def __getitem__(self, rows: slice | tuple[()]) -> Array:
        if self._is_fortran or not isinstance(rows, slice):
            with self._archive.open(self._name) as whole:
                return np.load(whole)[rows]
        start, stop, _ = rows.indices(self.shape[0])
        if self._file is None or start == 0:
            self._file = self._open()
        size = (stop - start) * int(np.prod(self.shape[1:])) * self.dtype.itemsize
        return np.frombuffer(self._file.read(size), self.dtype).reshape(stop - start, *self.shape[1:])


def _saved(path: str, arrays: Any) -> Model:
    if absent := [name for name in ("components", "mean", "scale", *_VALUES[:3]) if name not in arrays]:
        raise ValueError(f"it has no '{absent[0]}'")
    count, features = arrays["components"].shape

    def checked(name: str, numbers: Array, length: int) -> Floats:
        if numbers.shape != (length,) or not np.isfinite(numbers).all() or (name == "scale" and numbers.min() <= 0):
            raise ValueError(f"'{name}' has the wrong shape or values")
        return numbers.astype(np.float64)

    def names(name: str) -> Labels | None:
        if name not in arrays:
            return None
        if arrays[name].shape != (features,):
            raise ValueError(f"'{name}' has the wrong shape")
        batches = (arrays[name][first : first + _BATCH].tolist() for first in range(0, features, _BATCH))
        return Labels.of(label for batch in batches for label in batch)

    def components() -> Iterator[Floats]:
        for number in range(count):
            with _reading(path):
                component = checked("components", arrays["components"][number : number + 1][0], features)
            yield component

    values = {name: checked(name, arrays[name][:], count) for name in _VALUES if name in arrays}
    mean, scale = (checked(name, arrays[name][:], features) for name in ("mean", "scale"))
    mask = arrays["feature_mask"][:].astype(bool) if "feature_mask" in arrays else None
    if mask is not None and mask.sum() != features:
        raise ValueError("'feature_mask' disagrees with the components")
    is_reordered = "features_reordered" in arrays and bool(arrays["features_reordered"][()])
    return Model(values, mean, scale, components, mask, names("column_labels"), names("alleles"), is_reordered)


def matched_features(model: Model, sides: Sides, request: Request) -> Integers:
    """The place in the new samples of each of the model's features: by name where both have names."""
    count, ours, theirs = len(model.mean), model.names, sides.feature_labels
    places = np.arange(count) if sides.features == count else None
    if model.mask is not None and len(model.mask) == sides.features:
        places = np.flatnonzero(model.mask)
    if ours is None or theirs is None:
        if places is None:
            chosen = "" if model.mask is None else f", chosen from {len(model.mask):,}"
            turn = "add or drop --transpose" if sides.samples == count else "give the same ones in the same order"
            raise request.error(f"has {sides.features:,} features, and the model has {count:,}{chosen}; {turn}")
        if model.is_reordered and sides.features == count:
            raise request.error(
                "cannot be matched with the model by name, and may have its features in the order of the list that pca "
                "was given or in that of pca's source; give it all of that source's features, or sort the list and run "
                "pca again"
            )
        if ours is not None or theirs is not None:
            request.note("the features have names on one side only, so they are taken to be in the model's order")
        return places
    if places is not None and all(name == theirs[place] for name, place in zip(ours, map(int, places), strict=True)):
        return places
    # Hashes stand for the names, which as Python strings would take ten times the memory.
    wanted, present = (np.fromiter(map(hash, names), np.int64, len(names)) for names in (ours, theirs))
    order = np.argsort(present)
    first, last = (np.searchsorted(present[order], wanted, side) for side in ("left", "right"))
    if len(absent := np.flatnonzero(first == last)):
        raise request.error(
            f"lacks {len(absent):,} of the model's {count:,} features, such as {ours[int(absent[0])]!r}; its own are "
            f"like {theirs[0]!r}. Give it the same features, or run pca again with --features on those that both have"
        )
    if len(twice := np.flatnonzero((last - first > 1) | (np.bincount(first)[first] > 1))):
        raise request.error(
            f"has its features in another order than the model, and the name {ours[int(twice[0])]!r} is not unique; "
            "put them in the same order, or give each a name of its own"
        )
    unused = f", and its {sides.features - count:,} others are not used" if sides.features > count else ""
    request.note(f"the features of {request.name} are matched with the model's by name{unused}")
    return order[first]


def swapped_alleles(model: Model, sides: Sides, places: Integers, request: Request) -> Array:
    """Marks the model's variants for which the new samples count the other allele."""
    swapped = np.zeros(len(places), bool)
    if model.alleles is None or sides.pedigree is None:
        return swapped

    def agree(ours: Sequence[str], theirs: Sequence[str]) -> bool:
        return all(a == b or a in _UNSEEN or b in _UNSEEN for a, b in zip(ours, theirs, strict=False))

    for number, (old, place) in enumerate(zip(model.alleles, places, strict=True)):
        if old == (new := sides.pedigree.alleles[place]):
            continue
        ours, theirs = old.split("/", 1), new.split("/", 1)
        # Where an allele is unseen both orders may agree, and the one that pairs a known allele is right.
        swapped[number] = agree(ours, theirs[::-1]) and (not agree(ours, theirs) or ours == theirs[::-1])
        if not (swapped[number] or agree(ours, theirs)):
            name = model.names[number] if model.names else number + 1
            raise request.error(
                f"has the alleles {new} at variant {name!r}, where the model has {old}; "
                "put both sets on the same strand, or run pca again without that variant"
            )
    if swapped.any():
        request.note(f"{int(swapped.sum()):,} variants count the other allele than the model's, which is allowed for")
    return swapped
