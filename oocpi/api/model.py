"""An earlier PCA as `project` uses it. What it has for each feature is streamed, and never held whole."""

import contextlib
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ..core.arrays import Array, Floats
from ..core.errors import InputError, OocpiError
from ..core.sizes import KIB
from ..storage.backends import has_hdf5_signature
from ..storage.sorting import RUN
from .results import MODEL_FORMAT, PcaResult

_VALUES = ("singular_values", "explained_variance", "explained_variance_ratio", "eigenvalues")
# Names are read in batches of about this size, counting each as at least the second as a Python string.
_NAME_BYTES, _STRING_BYTES = 256 * KIB, 64


@dataclass(frozen=True)
class Model:
    """`runs` gives "mean", "scale" or one of the "components" after another, each cut into runs of RUN features."""

    values: dict[str, Floats]
    features: int
    runs: Callable[[str], Iterator[Floats]]
    mask: Array | None
    names: Iterable[str] | None
    alleles: Iterable[str] | None
    is_reordered: bool
    dataset: str | None


def open_model(model: Any, cleanup: contextlib.ExitStack) -> Model:
    if isinstance(model, PcaResult):
        return _in_hand(model)
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"the model must be the result of oocpi.pca or its .npz or .h5, not {type(model).__name__}")
    path = os.fspath(model)
    if not os.path.exists(path):
        raise InputError(f"the model {path} does not exist; check the name")
    with _reading(path):
        if has_hdf5_signature(path):
            from ..storage.backends.hdf5_store import open_file

            file = cleanup.enter_context(open_file(path))
            return _saved(path, file, file.attrs.get)
        archive = cleanup.enter_context(zipfile.ZipFile(path))
        names = (name for name in archive.namelist() if name.endswith(".npy"))
        members = {name.removesuffix(".npy"): _ModelArray(archive, name) for name in names}
        return _saved(path, members, lambda name: members[name][()] if name in members else None)


def _spans(features: int) -> Iterator[slice]:
    return (slice(first, min(first + RUN, features)) for first in range(0, features, RUN))


def _in_hand(model: PcaResult) -> Model:
    features = model._vectors()["components"].rows

    def runs(name: str) -> Iterator[Floats]:
        disk_array = model._vectors()[name]
        return (
            disk_array.read(s.start, s.stop, group)[:, 0] for group in disk_array.groups(1) for s in _spans(features)
        )

    values = {name: getattr(model, name) for name in _VALUES if getattr(model, name) is not None}
    names = model.column_labels, model.alleles
    return Model(values, features, runs, model.feature_mask, *names, model.features_reordered, model.dataset)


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


class _ModelArray:
    """An array in a .npz, with as much of h5py's interface as a model needs. It is read from its start, in order."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._archive, self._name = archive, name
        self._file = self._open()

    def _open(self) -> IO[bytes]:
        file = self._archive.open(self._name)
        np.lib.format.read_magic(file)
        self.shape, self._is_fortran, self.dtype = np.lib.format.read_array_header_1_0(file)
        return file

    def _next(self, count: int) -> Array:
        return np.frombuffer(self._file.read(count * self.dtype.itemsize), self.dtype, count)

    def __getitem__(self, index: Any) -> Any:
        """`index` is (), a slice, or a row and a slice."""
        row, span = (0, index) if isinstance(index, slice) else index or (0, slice(1))
        start, stop, _ = span.indices(self.shape[-1] if self.shape else 1)
        if start == 0 and (row == 0 or self._is_fortran):
            self._file = self._open()
        if self._is_fortran and len(self.shape) == 2:
            step = max(1, RUN // self.shape[0])
            parts = (self._next(self.shape[0] * min(step, stop - first)) for first in range(start, stop, step))
            return np.concatenate([part[row :: self.shape[0]].copy() for part in parts])
        return self._next(stop - start) if self.shape else self._next(1)[0]


@dataclass(frozen=True)
class _Names:
    path: str
    array: Any

    def __iter__(self) -> Iterator[str]:
        first, step = 0, 1
        while first < self.array.shape[0]:
            with _reading(self.path):
                batch = self.array[first : first + step].tolist()
            names = [name.decode(errors="backslashreplace") if isinstance(name, bytes) else str(name) for name in batch]
            yield from names
            longest = max(self.array.dtype.itemsize, _STRING_BYTES, *map(len, names))
            first, step = first + step, max(1, min(2 * step, _NAME_BYTES // longest))


def _saved(path: str, arrays: Any, setting: Callable[[str], Any]) -> Model:
    """`setting` gives a single value, or None if the file has none of that name."""
    if (number := setting("model_format") or 1) > MODEL_FORMAT:
        raise InputError(f"{path} is a model of format {number}, and this oocpi reads up to {MODEL_FORMAT}; upgrade it")
    if absent := [name for name in ("components", "mean", "scale", *_VALUES[:3]) if name not in arrays]:
        raise ValueError(f"it has no '{absent[0]}'")
    count, features = arrays["components"].shape
    lengths = dict.fromkeys(_VALUES, count) | dict.fromkeys(("mean", "scale", "column_labels", "alleles"), features)
    for name, length in lengths.items():
        if name in arrays and (arrays[name].shape != (length,) or not length):
            raise ValueError(f"'{name}' has the wrong shape")

    def checked(name: str, index: Any) -> Floats:
        with _reading(path):
            numbers = arrays[name][index]
            if not np.isfinite(numbers).all() or (name == "scale" and numbers.min() <= 0):
                raise ValueError(f"'{name}' has the wrong values")
            return np.asarray(numbers, np.float64)

    def runs(name: str) -> Iterator[Floats]:
        if name == "components":
            return (checked(name, (row, span)) for row in range(count) for span in _spans(features))
        return (checked(name, span) for span in _spans(features))

    values = {name: np.array(checked(name, slice(None))) for name in _VALUES if name in arrays}
    mask = np.asarray(arrays["feature_mask"][:], bool) if "feature_mask" in arrays else None
    if mask is not None and np.count_nonzero(mask) != features:
        raise ValueError("'feature_mask' disagrees with the components")
    names, alleles = (_Names(path, arrays[name]) if name in arrays else None for name in ("column_labels", "alleles"))
    is_reordered = "features_reordered" in arrays and bool(arrays["features_reordered"][()])
    return Model(values, features, runs, mask, names, alleles, is_reordered, str(setting("dataset") or "") or None)
