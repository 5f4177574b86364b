"""Variables with named dimensions: those of netCDF and xarray, in a file or as the objects of their libraries."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from oocpi.core.arrays import Array
from oocpi.matrix.labels import Labels

from .datasets import is_hdf5
from .description import Axis
from .sources import Request

TIME = re.compile(r"(.*_)?(time|date)s?(_.*|\d*)|(year|month|day)s?", re.IGNORECASE)
# What netCDF puts where nothing was written, in a variable without a _FillValue. Bytes have no such mark.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_LIMITS = ("valid_range", "valid_min", "valid_max")


def text_attribute(node: Any, name: str) -> str:
    """Empty if the attribute is absent or is not text."""
    value = node.attrs.get(name)
    parts = np.ravel(value).tolist() if isinstance(value, np.ndarray) else [value]
    words = (part.decode(errors="replace") if isinstance(part, bytes) else part for part in parts)
    return " ".join(word for word in words if isinstance(word, str))


def dimension_names(array: Any) -> tuple[str, ...]:
    """Empty unless every dimension has a name."""
    names = None
    if is_hdf5(array):
        # A dataset that was copied from another file may refer to scales that stayed behind.
        with contextlib.suppress(RuntimeError, OSError, KeyError, ValueError, AttributeError):
            names = [axis[0].name.rpartition("/")[2] if len(axis) else axis.label for axis in array.dims]
    elif hasattr(array, "attrs") or hasattr(array, "ncattrs"):
        names = (
            getattr(array, "dims", None)
            or getattr(array, "dimensions", None)
            or getattr(getattr(array, "metadata", array), "dimension_names", None)
            or getattr(array, "attrs", {}).get("_ARRAY_DIMENSIONS")
        )
    return tuple(map(str, names)) if names and all(names) and len(names) == len(array.shape) else ()


def describe_dimensions(names: tuple[str, ...], request: Request, is_time: Callable[[str], object]) -> None:
    """Name the axes of a variable of two dimensions."""
    if len(names) != 2:
        return
    rows, columns = names
    request.description.rows, request.description.columns = Axis(rows), Axis(columns)
    # Either reading is in use, and the order of the dimensions does not say which is meant.
    if request.expected.samples_are_rows and is_time(columns) and not is_time(rows):
        request.warn(
            f"the variable is stored as ({rows}, {columns}), so the samples are along {rows}; "
            f"for samples along {columns}, as in an EOF analysis, add --transpose to svd, pca and project"
        )


def coordinate_labels(dimension: str, values: Iterable[float], request: Request) -> Labels:
    """Names like station=10, which no number in --features is taken for. Fractions agree in either precision."""
    return request.labels(f"{dimension}={int(v) if v % 1 == 0 else np.float32(v)!s}" for v in values)


def feature_dimension(names: tuple[str, ...], request: Request, is_time: Callable[[str], object]) -> str | None:
    """The dimension whose numbers name the features. Times do not, since new samples may cover another period."""
    # A store of (station, time) is written before anyone says --transpose.
    is_first = request.expected.samples_are_columns if request.expected.sample_axis is not None else is_time(names[1])
    return None if is_time(name := names[not is_first]) else name


@dataclass
class _Variable:
    """Stored numbers and the attributes that explain them, as h5py shows a variable of a netCDF file."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any]
    chunks: tuple[int, ...] | None
    read: Callable[[Any], Array]

    def __getitem__(self, spans: Any) -> Array:
        return self.read(spans)


def as_stored(array: Any) -> Any:
    """A library's variable in the form that `packing.unpacked` understands. Other arrays stay as they are."""
    library = type(array).__module__.partition(".")[0]
    if library == "xarray" and hasattr(array, "dtype"):
        return _from_xarray(array)
    if library == "netCDF4" and hasattr(array, "chunking"):
        return _from_netcdf4(array)
    if library == "netCDF4" and hasattr(array, "dtype") and array.dtype.kind in "iu":
        # A variable of an MFDataset is masked and unpacked file by file, and its dtype is that of the packed numbers.
        return _Variable(array.shape, np.dtype(float), {}, None, array.__getitem__)
    if library == "h5netcdf" and hasattr(array, "dtype"):
        attrs = _default_fill(array.dtype) | dict(array.attrs)
        return _Variable(array.shape, np.dtype(array.dtype), attrs, array.chunks, array.__getitem__)
    if library == "zarr" and "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2:
        # In Zarr 2, xarray keeps the _FillValue as the array's own fill, and leaves that null if there is none.
        attrs = ({} if array.fill_value is None else {"_FillValue": array.fill_value}) | dict(array.attrs)
        return _Variable(array.shape, array.dtype, attrs, array.chunks, array.__getitem__)
    return array


def _default_fill(dtype: Any) -> dict[str, Any]:
    fill = _DEFAULT_FILLS.get(np.dtype(dtype).str[1:])
    return {} if fill is None else {"_FillValue": np.array(fill, dtype)}


def _from_netcdf4(variable: Any) -> _Variable:
    def read(spans: Any) -> Array:
        masks, scales = variable.mask, variable.scale
        variable.set_auto_maskandscale(False)
        try:
            return variable[spans]
        finally:
            variable.set_auto_mask(masks)
            variable.set_auto_scale(scales)

    attrs = _default_fill(variable.dtype) | {name: variable.getncattr(name) for name in variable.ncattrs()}
    chunks = tuple(lengths) if isinstance(lengths := variable.chunking(), list) else None
    return _Variable(variable.shape, np.dtype(variable.dtype), attrs, chunks, read)


def _from_xarray(array: Any) -> Any:
    """xarray moves the attributes that it has applied to `encoding`. It applies no valid range or default fill."""
    attrs, encoding = dict(array.attrs), array.encoding
    limits = {name: np.ravel(attrs.pop(name)) for name in _LIMITS if name in attrs}
    # Arithmetic drops the encoding, but keeps limits that no longer hold.
    if "dtype" in encoding:
        attrs |= _decoded_limits(limits, encoding)
        attrs = (_default_fill(array.dtype) if array.dtype.kind == "f" else {}) | attrs
    if array.chunks:
        chunks = tuple(map(max, array.chunks))
    else:
        chunks = tuple(encoding.get("preferred_chunks", {}).get(name, 0) for name in array.dims)
    is_lazy = array.chunks or "dtype" in encoding
    if not is_lazy and not attrs.keys() & {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}:
        return np.asarray(array)
    chunks, values = tuple(map(min, chunks, array.shape)), getattr(array, "variable", array)
    return _Variable(array.shape, array.dtype, attrs, chunks if all(chunks) else None, lambda at: values[at].values)


def _decoded_limits(limits: dict[str, Array], encoding: Mapping[str, Any]) -> dict[str, Any]:
    if "_Unsigned" in encoding:
        limits = {
            name: given.view(f"u{given.itemsize}") if given.dtype.kind == "i" else given
            for name, given in limits.items()
        }
    if not encoding.keys() & {"scale_factor", "add_offset"}:
        return limits
    # As for a file, only limits of the packed integers count. Half a step more allows for rounding.
    packed = {name: given.tolist() for name, given in limits.items() if given.dtype.kind in "iu"}
    lowest = max([*packed.get("valid_range", [])[:1], *packed.get("valid_min", [])], default=-np.inf)
    highest = min([*packed.get("valid_range", [])[1:], *packed.get("valid_max", [])], default=np.inf)
    ends = np.array([lowest - 0.5, highest + 0.5]) * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0)
    return {"valid_range": np.sort(ends)}
