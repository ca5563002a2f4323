"""Longitude and latitude, and the metric plane in which a mesh lies."""

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_minimax.errors import InputError, require

LONLAT = "EPSG:4326"
EARTH_RADIUS = 6371008.8

_LOCAL_NAME = "Local stereographic"
_WIDEST_ANGLE = 45.0  # degrees from the centre, where lengths are stretched by a sixth


class Projection:
    """The coordinate system of a mesh, in metres. Longitudes and latitudes are on WGS 84.

    Args:
        crs: Anything that ``pyproj.CRS`` accepts, such as ``"EPSG:32610"``.
    """

    def __init__(self, crs: Any) -> None:
        self.crs = parse_crs(crs)
        if is_in_feet(self.crs):
            raise InputError(
                f"the crs '{self.crs.name}' is not a projection in metres, but in the unit "
                f"'{self.crs.axis_info[0].unit_name}'. If the coordinates are in that unit, "
                "convert them to a system in metres before you name it: only degrees are converted"
            )
        if not is_metric(self.crs):
            raise InputError(
                f"the crs '{self.crs.name}' is not a projection in metres. "
                "Name one that is, such as the UTM zone 'EPSG:32610'"
            )

    @classmethod
    def around(cls, lon: ArrayLike, lat: ArrayLike) -> "Projection":
        """Return the stereographic projection centred on these points, which is conformal."""
        directions = unit_vectors(*_checked(lon, lat)).reshape(3, -1)
        # Working in space rather than in degrees takes care of the date line and the poles.
        centre = (directions.min(axis=1) + directions.max(axis=1)) / 2
        farthest = (centre @ directions).min()
        if farthest <= np.cos(np.radians(_WIDEST_ANGLE)) * np.linalg.norm(centre):
            raise InputError(
                "the region covers too much of the globe to lie in one plane. Cut out the part "
                "of interest, or name a projection with crs"
            )
        lon_0 = np.degrees(np.arctan2(centre[1], centre[0]))
        lat_0 = np.degrees(np.arctan2(centre[2], np.hypot(centre[0], centre[1])))
        crs = parse_crs(f"+proj=stere +lon_0={lon_0:.2f} +lat_0={lat_0:.2f} +datum=WGS84 +units=m")
        return cls(crs.to_json_dict() | {"name": _LOCAL_NAME})

    @property
    def is_local(self) -> bool:
        """Whether :meth:`around` chose this projection, so that no other file can be in it."""
        return self.crs.name == _LOCAL_NAME

    def to_mesh(self, lon: ArrayLike, lat: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(x, y)`` in metres. Longitudes may run from 0 to 360 or from −180 to 180."""
        x, y = transform(LONLAT, self.crs, *_checked(lon, lat))
        return x, y

    def to_lonlat(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(lon, lat)`` in degrees, with longitudes from −180 to 180."""
        lon, lat = transform(self.crs, LONLAT, x, y)
        return lon, lat

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Projection) and self.crs == other.crs

    def __repr__(self) -> str:
        return f"Projection({self.crs.name!r})"


def parse_crs(crs: Any) -> Any:
    """Return the horizontal part of a coordinate system, as a ``pyproj.CRS``."""
    pyproj = require("pyproj", "geo")
    try:
        parsed = pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"the crs {crs!r} is not known. Give a code such as 'EPSG:32610', or a PROJ string"
        ) from error
    return parsed.sub_crs_list[0] if parsed.is_compound else parsed


def is_metric(crs: Any) -> bool:
    """Return whether a ``pyproj.CRS`` is a projection in metres."""
    return crs.is_projected and all(axis.unit_conversion_factor == 1 for axis in crs.axis_info)


def is_in_feet(crs: Any) -> bool:
    """Return whether a ``pyproj.CRS`` is a projection in feet, or in any length but metres."""
    return crs.is_projected and not is_metric(crs)


def transform(source: Any, target: Any, x: ArrayLike, y: ArrayLike) -> np.ndarray:
    """Move points between coordinate systems. ``None`` stands for the same as the other.

    Returns:
        The two coordinates, stacked. They are infinite where the target does not reach.
    """
    points = np.array(np.broadcast_arrays(x, y), dtype=float)
    if source is None or target is None or source is target:
        return points
    transformer = _transformer(source, target)
    first, second = points.reshape(2, -1)
    if transformer.source_crs is not None and transformer.source_crs.is_geographic:
        first = np.where(np.abs(first) > 180, (first + 180) % 360 - 180, first)
    return np.reshape(transformer.transform(first, second), points.shape)


def axes_of(source: Any, target: Any, points: np.ndarray) -> np.ndarray:
    """Return the directions of the axes of ``source`` at points of the metric plane ``target``.

    Entry ``[i, j, k]`` is component ``i`` of the unit vector along axis ``j`` at point ``k``.
    """
    in_source = transform(target, source, *points)
    step = 10.0
    if parse_crs(source).is_geographic:
        step = 1e-4
        in_source[1] = np.clip(in_source[1], -90 + 2 * step, 90 - 2 * step)
    columns = [
        transform(source, target, *(in_source + shift))
        - transform(source, target, *(in_source - shift))
        for shift in step * np.eye(2)[:, :, None]
    ]
    axes = np.stack(columns, axis=1)
    return axes / np.hypot(*axes)


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    """Return the points of the unit sphere at these longitudes and latitudes, stacked."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@functools.lru_cache(maxsize=32)
def _transformer(source: Any, target: Any) -> Any:
    return require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)


def _checked(lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
    degrees = np.array(np.broadcast_arrays(lon, lat), dtype=float)
    for name, values, limit in zip(("longitude", "latitude"), degrees, (720, 90), strict=True):
        beyond = np.extract(np.abs(values) > limit, values)
        if beyond.size:
            raise InputError(
                f"{beyond[0]:g} is not a {name}. Give degrees, the longitude before the latitude"
            )
    return degrees
