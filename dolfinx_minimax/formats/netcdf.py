"""What meshes and flows share of NetCDF and the CF conventions."""

import contextlib
import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.geography import LONLAT, parse_crs
from dolfinx_minimax.formats.units import METRES_IN

_GIRTH = 4e7  # of the globe, in metres
_ROLES_BY_STANDARD_NAME = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
}
_ROLES_BY_NAME = {
    **dict.fromkeys(["lon", "longitude", "nav_lon", "lon_rho"], "lon"),
    **dict.fromkeys(["lat", "latitude", "nav_lat", "lat_rho"], "lat"),
    "x": "x",
    "y": "y",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Coordinates:
    """Horizontal positions, in the units of ``crs``; or in metres, if the file names none."""

    x: np.ndarray
    y: np.ndarray
    crs: Any


def text(owner: Any, name: str) -> str:
    """Return an attribute of a variable or dataset as text, empty if it is absent."""
    return str(owner.getncattr(name)).strip() if name in owner.ncattrs() else ""


def named_in(owner: Any, name: str) -> list[Any]:
    """Return the variables that an attribute lists, as far as the file holds them."""
    variables = owner.group().variables
    return [variables[word] for word in text(owner, name).split() if word in variables]


def lies_along(coordinate: Any, variable: Any) -> bool:
    """Return whether a coordinate runs along one dimension of a variable."""
    return coordinate.ndim == 1 and coordinate.dimensions[0] in variable.dimensions


def find_clock(variable: Any) -> Any:
    """Return the variable that gives the times of another, or None."""
    variables = variable.group().variables
    along = [v for v in variables.values() if lies_along(v, variable)]
    # The coordinate of a dimension outranks others on it, such as the start of a forecast.
    along.sort(key=lambda candidate: candidate.name not in variable.dimensions)
    scalars = named_in(variable, "coordinates") + [
        v for v in variables.values() if v.name == "time"
    ]
    for candidate in along + [scalar for scalar in scalars if scalar.size == 1]:
        standard_name = text(candidate, "standard_name")
        if standard_name != "forecast_reference_time" and (
            " since " in text(candidate, "units").lower()
            or "time" in (standard_name, candidate.name.lower())
        ):
            return candidate
    return None


def unpack(variable: Any, index: Any = ...) -> np.ndarray:
    """Read values as float64, scaled, with NaN where they are missing or invalid."""
    attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
    stored = np.asarray(variable[index])
    missing = np.isin(stored, _fill_values(stored.dtype, attributes))
    if text(variable, "_Unsigned").lower() == "true" and stored.dtype.kind == "i":
        stored = stored.astype(stored.dtype.str.replace("i", "u"))
    values = stored.astype(float) * float(attributes.get("scale_factor", 1))
    values += float(attributes.get("add_offset", 0))

    limits = attributes.get("valid_range", [attributes.get(f"valid_{e}") for e in ("min", "max")])
    for limit, beyond in zip(limits, (np.less, np.greater), strict=False):
        if isinstance(limit, np.number):
            # CF wants limits in the packed type; many files give them unpacked, as floats.
            unpacked = stored.dtype.kind in "iu" and limit.dtype.kind == "f"
            missing |= beyond(values, limit) if unpacked else beyond(stored, _like(limit, stored))
    return np.where(missing | ~np.isfinite(values), np.nan, values)


def _like(limit: np.number, stored: np.ndarray) -> np.number:
    return limit.astype(stored.dtype) if limit.itemsize == stored.itemsize else limit


def _fill_values(dtype: np.dtype, attributes: dict[str, Any]) -> np.ndarray:
    fills = [attributes[name] for name in ("_FillValue", "missing_value") if name in attributes]
    if "_FillValue" not in attributes and dtype.itemsize > 1:
        fills.append(require("netCDF4", "netcdf").default_fillvals[dtype.str[1:]])
    numbers: list[float] = []
    for fill in fills:
        with contextlib.suppress(ValueError):
            numbers.extend(np.asarray(fill, dtype=float).ravel())
    return np.array(numbers, dtype=dtype if dtype.kind == "f" else float)


def role(variable: Any) -> str:
    """Return which coordinate a variable is: "lon", "lat", "x", "y", or "" for none."""
    units = text(variable, "units").lower()
    found = _ROLES_BY_STANDARD_NAME.get(text(variable, "standard_name"), "")
    if not found and (way := re.fullmatch(r"degrees?[ _]?(e|east|n|north)", units)):
        found = "lon" if way[1].startswith("e") else "lat"
    found = found or _ROLES_BY_NAME.get(variable.name.lower(), "")
    found = found or {"X": "x", "Y": "y"}.get(text(variable, "axis").upper(), "")
    # ADCIRC and SCHISM keep the names of longitude and latitude on Cartesian meshes.
    return {"lon": "x", "lat": "y"}.get(found, found) if units in METRES_IN else found


def find_pair(variables: Iterable[Any], first: str, second: str) -> tuple[Any, Any] | None:
    """Return the first variables that have these two roles, if both are there."""
    by_role = {role(variable): variable for variable in reversed(list(variables))}
    return (by_role[first], by_role[second]) if {first, second} <= by_role.keys() else None


def read_coordinates(x: Any, y: Any, crs: Any) -> Coordinates:
    """Read two coordinate variables. ``crs`` is their system, unless only they are lon/lat."""
    units = text(x, "units").lower()
    in_degrees = crs is not None and crs.is_geographic and units not in METRES_IN
    if role(x) == "lon" or (units.startswith("degree") and not in_degrees):
        if text(x, "standard_name") == "grid_longitude":
            raise InputError("nothing says where the grid's rotated pole is. Name it with crs")
        has_datum = in_degrees and not crs.is_derived  # which a rotated pole is
        return Coordinates(unpack(x), unpack(y), crs if has_datum else parse_crs(LONLAT))
    if in_degrees:
        return Coordinates(unpack(x), unpack(y), crs)
    crs = crs if crs is not None and crs.is_projected else None
    unit = 1.0 if crs is None else crs.axis_info[0].unit_conversion_factor
    return Coordinates(_lengths(x, unit), _lengths(y, unit), crs)


def _lengths(coordinate: Any, unit: float) -> np.ndarray:
    """Read a coordinate in multiples of ``unit`` metres."""
    units = text(coordinate, "units").lower()
    if units and units not in METRES_IN:
        raise InputError(
            f"the coordinate '{coordinate.name}' is in '{units}', which is not a known length. "
            "Set its units to 'm' or 'km'"
        )
    scale = METRES_IN.get(units, unit) / unit
    # "feet" may be either kind of foot, and the coordinate system knows which.
    return unpack(coordinate) * (1.0 if np.isclose(scale, 1, rtol=1e-5) else scale)


def grid_mapping(variables: Iterable[Any]) -> Any:
    """Return the ``pyproj.CRS`` named by the first variable that names a usable one, or None."""
    for variable in variables:
        dataset = variable.group()
        for name in text(variable, "grid_mapping").replace(":", " ").split():
            if name in dataset.variables and (crs := crs_of(dataset[name])) is not None:
                return crs
    return None


def crs_of(mapping: Any) -> Any:
    """Return the ``pyproj.CRS`` that a grid mapping variable describes, or None."""
    pyproj = require("pyproj", "netcdf")
    for name in ("crs_wkt", "wkt", "epsg", "epsg_code", "EPSG_code", "proj4", "proj4_params"):
        with contextlib.suppress(InputError):
            return parse_crs(text(mapping, name))
    with contextlib.suppress(pyproj.exceptions.CRSError, KeyError, ValueError):
        return pyproj.CRS.from_cf(_in_metres(mapping))
    return None


def _in_metres(mapping: Any) -> dict[str, Any]:
    """Return a grid mapping's attributes. CF gives its offsets in the units of the axes."""
    attributes = {name: mapping.getncattr(name) for name in mapping.ncattrs()}
    axes = find_pair(mapping.group().variables.values(), "x", "y") or ()
    for name, axis in zip(("false_easting", "false_northing"), axes, strict=False):
        if name in attributes:
            metres = float(attributes[name]) * METRES_IN.get(text(axis, "units").lower(), 1.0)
            # Some writers give metres all the same, which shows beside kilometres.
            attributes[name] = metres if abs(metres) < _GIRTH else attributes[name]
    return attributes
