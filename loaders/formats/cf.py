"""The CF conventions of netCDF and xarray: which variables only describe others, and what the dimensions are."""

import re
from typing import Any

from oocpi.matrix.labels import Labels

from ..datasets import stored_names, stored_values
from ..sources import Request, Source
from ..variables import TIME, coordinate_labels, describe_dimensions, dimension_names, feature_dimension, text_attribute

_COORDINATE, _BOUNDS, _MEASURE, _MASK = "a coordinate", "cell bounds", "a cell measure", "a mask or flag"
_ANCILLARY, _MESH = "ancillary data", "part of a mesh"
# Attributes that list other variables, and what that makes those. UGRID adds the ones with a prefix.
_REFERENCES = {
    r"(\w+_)?coordinates|formula_terms": _COORDINATE,
    "bounds|climatology": _BOUNDS,
    "cell_measures": _MEASURE,
    "ancillary_variables": _ANCILLARY,
    r"\w+_connectivity": _MESH,
}
# An attribute, the values by which it tells what its own variable is, and that role.
_DECLARATIONS = (
    ("standard_name", r"(grid_)?(latitude|longitude)|projection_[xy]_coordinate|time", _COORDINATE),
    ("standard_name", r"cell_(area|thickness)", _MEASURE),
    ("standard_name", r"\w+_binary_mask|(land|sea)_area_fraction|(.*[ _])?(status|quality)_flag", _MASK),
    ("standard_name", r"\w+ +(standard_error|number_of_observations|detection_minimum)", _ANCILLARY),
    ("units", r"degrees?_?(north|east|N|E)", _COORDINATE),
    ("cf_role", r"\w+_connectivity", _MESH),
    ("CLASS", "DIMENSION_SCALE", _COORDINATE),
)
# Many files say it only by a customary name.
_BOUNDS_NAME = r".+_(bnds|bounds|vertices)|(bounds|vertices)_.+"
_FIXED_NAMES = {
    r"(nav_|x|geo)?(lat|lon|long|latitude|longitude)(_?2d|_rho|_[uv])?": _COORDINATE,
    r"(cell_?|grid_?|[tu])area|area(cell[ao])?": _MEASURE,
    r"(.+_|land|sea|landsea|ls|[tuv])?mask(_.+)?|lsm": _MASK,
}


def referenced(node: Any) -> dict[str, str]:
    """The roles that a variable or group gives to other variables, by their names without a path."""
    return {
        word.rpartition("/")[2]: role
        for attribute in node.attrs
        for pattern, role in _REFERENCES.items()
        if re.fullmatch(pattern, str(attribute))
        # In "area: cell_area", the first word is a key.
        for word in re.sub(r"\w+:", " ", text_attribute(node, attribute)).split()
    }


def role(name: str, node: Any) -> str | None:
    """What a variable is by its own account, unless it is data."""
    for attribute, pattern, declared in _DECLARATIONS:
        if re.fullmatch(pattern, text_attribute(node, attribute).strip()):
            return declared
    if "flag_values" in node.attrs or "flag_masks" in node.attrs:
        return _MASK
    if not (dimensions := dimension_names(node)):
        return None
    if re.fullmatch(_BOUNDS_NAME, name, re.IGNORECASE):
        return _BOUNDS
    # An area that changes with time, such as that of sea ice, is a measurement.
    if any(map(TIME.fullmatch, dimensions)):
        return None
    return next((named for pattern, named in _FIXED_NAMES.items() if re.fullmatch(pattern, name, re.IGNORECASE)), None)


def describe(source: Source, root: Any, name: str, dimensions: tuple[str, ...], request: Request) -> None:
    """Name the axes of the variable `name`, and label them by their coordinates. Numbers label only features."""

    def coordinate(dimension: str) -> Any:
        path = f"{name.rpartition('/')[0]}/{dimension}".lstrip("/")
        found = root.get(path if path in root else dimension) if hasattr(root, "keys") else None
        return found if hasattr(found, "dtype") else None

    def is_time(dimension: str) -> bool:
        axis = coordinate(dimension)
        declared = axis is not None and (
            " since " in text_attribute(axis, "units") or text_attribute(axis, "axis") == "T"
        )
        return declared or bool(TIME.fullmatch(dimension))

    def labels(dimension: str, count: int) -> Labels | None:
        axis = coordinate(dimension)
        # netCDF keeps a dimension without a coordinate as a dataset that was never written.
        if axis is None or axis.shape != (count,) or "not a netCDF variable" in text_attribute(axis, "NAME"):
            return None
        if axis.dtype.kind in "iuf" and dimension == feature_dimension(dimensions, request, is_time):
            return coordinate_labels(dimension, stored_values(axis, request), request)
        return stored_names(axis, count, request) if axis.dtype.kind in "OSUT" else None

    describe_dimensions(dimensions, request, is_time)
    if not request.expected.is_hermitian:
        source.labels, source.column_labels = map(labels, dimensions, (source.rows, source.columns))
