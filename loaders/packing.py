"""netCDF's attributes for packed and missing values, as they occur in HDF5 files and in xarray's Zarr."""

import base64
from typing import Any

import numpy as np

from oocpi.core.arrays import Array

from .datasets import is_hdf5
from .sources import Request


def unpacked(array: Any, request: Request) -> Any:
    """`array` itself, unless its attributes say that the stored numbers are not simply its values."""
    if not hasattr(array, "attrs") or array.dtype.kind not in "iuf":
        return array
    view = _Unpacked(array, request)
    return view if view.changes_values else array


class _Unpacked:
    """Slices give stored × scale_factor + add_offset. Marks of missing values apply to the stored numbers."""

    def __init__(self, array: Any, request: Request) -> None:
        self._array, self._request, self.shape = array, request, array.shape
        unsigned = array.dtype.kind == "i" and array.attrs.get("_Unsigned") in ("true", b"true", "True", b"True")
        self._stored = np.dtype(f"u{array.dtype.itemsize}") if unsigned else array.dtype
        (self._scale,), (self._offset,) = self._factor("scale_factor", 1.0), self._factor("add_offset", 0.0)
        self._scaled = (self._scale, self._offset) != (1, 0)
        self.dtype = np.dtype(float) if self._scaled else self._stored
        marks = [*self._as_stored("_FillValue"), *self._as_stored("missing_value"), *self._implied_fill()]
        # NaN needs no mark: it is refused wherever it occurs.
        self._marks = [mark for mark in marks if not np.isnan(mark)]
        limits = self._as_stored("valid_range")
        self._lowest = [*limits[:1], *self._as_stored("valid_min")]
        self._highest = [*limits[1:], *self._as_stored("valid_max")]
        self.changes_values = bool(unsigned or self._scaled or self._marks or self._lowest or self._highest)

    def _factor(self, name: str, default: float) -> list[float]:
        given = np.ravel(self._array.attrs.get(name, default))
        try:
            return [float(given.item())]
        except (TypeError, ValueError) as error:
            raise self._request.error(f"has a {name} that is not one number; correct that attribute") from error

    def _as_stored(self, name: str) -> list[Any]:
        """The numbers in an attribute, leaving out any that cannot be meant for the stored type."""
        given = self._array.attrs.get(name, [])
        if name == "_FillValue" and isinstance(given, str) and given.endswith("="):
            # JSON has no NaN, so xarray writes a float's eight bytes as text.
            given = np.frombuffer(base64.b64decode(given), "<f8")
        given = np.ravel(given)
        # Limits of another type than the packed integers are, against the convention, in unpacked units.
        is_float_for_integers = given.dtype.kind == "f" and self._stored.kind != "f"
        in_other_units = name.startswith("valid") and self._scaled and is_float_for_integers
        if given.dtype.kind not in "iuf" or in_other_units:
            return []
        if self._stored.kind == "f" or (given.dtype.kind == "i" and self._stored != self._array.dtype):
            with np.errstate(over="ignore"):
                given = given.astype(self._stored)
        return list(given)

    def _implied_fill(self) -> list[Any]:
        """Without the attribute, netCDF and xarray mark what was never written by the array's own fill."""
        array = self._array
        if "_FillValue" in array.attrs:
            return []
        if is_hdf5(array):
            # netCDF has no default mark for bytes, where every value may be data.
            netcdf = "_NCProperties" in array.file.attrs or "_Netcdf4Coordinates" in array.attrs
            fill = array.fillvalue if netcdf and array.dtype.itemsize > 1 else None
        else:
            # An array that was migrated to Zarr 3. `as_stored` has already given one of Zarr 2 the attribute.
            fill = getattr(array, "fill_value", None) if "_ARRAY_DIMENSIONS" in array.attrs else None
        return [np.array(fill).astype(self._stored)] if fill else []

    def __getitem__(self, spans: tuple[slice, slice]) -> Array:
        stored = np.asarray(self._array[spans]).astype(self._stored, copy=False)
        missing = np.zeros(stored.shape, bool)
        for test, bounds in ((np.equal, self._marks), (np.less, self._lowest), (np.greater, self._highest)):
            for bound in bounds:
                missing |= test(stored, bound)
        if missing.any():
            row, column = np.unravel_index(np.argmax(missing), missing.shape)
            raise self._request.error(
                f"has a missing value: entry ({spans[0].start + row}, {spans[1].start + column}) is stored as "
                f"{stored[row, column]}, which its _FillValue, missing_value or valid range marks as no data; "
                "fill in the missing values first"
            )
        if not self._scaled:
            return stored
        values = stored.astype(float)
        values *= self._scale
        values += self._offset
        return values
