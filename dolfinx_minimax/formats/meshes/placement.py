"""From the coordinates in a file to those of the mesh: flat, and in metres."""

import warnings
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.geography import LONLAT, Projection, is_metric, parse_crs, transform

_TOLERATED_STRETCH = 0.05


def drop_unused_axes(points: np.ndarray, dim: int, flatten: bool) -> np.ndarray:
    """Return the first ``dim`` coordinates, having checked that the others do not vary."""
    extent = np.ptp(points, axis=0)
    if dim == 1 and (extent[1:] > 1e-9 * extent.max()).any():
        raise InputError(
            "its cells are lines that do not lie along the x axis. If it should be a 2D mesh, "
            "add a Physical Surface: Gmsh saves only physical groups once there is one"
        )
    if dim == 2 and not flatten and (extent[2:] > 1e-9 * extent.max()).any():
        raise InputError(
            "its cells are 2D, but z varies. If z is the bed level, set flatten to ignore it; "
            "if it should be a 3D mesh, add a Physical Volume in Gmsh"
        )
    return points[:, :dim]


def project(
    points: np.ndarray, stated: Any, crs: Any, lonlat: bool
) -> tuple[np.ndarray, Projection | None, bool]:
    """Return the points in metres, their projection if it is known, and if they were degrees.

    Args:
        points: One row for each node.
        stated: The ``pyproj.CRS`` that the file states, if any.
        crs: See :func:`read_mesh`.
        lonlat: See :func:`read_mesh`.
    """
    crs = None if crs is None else parse_crs(crs)
    if crs is not None and crs.is_geographic:
        stated, crs = crs, None
    elif lonlat:
        stated = parse_crs(LONLAT)
    if stated is None and crs is None:
        return points, None, False
    if points.shape[1] == 1:
        raise InputError("a 1D mesh cannot be placed on a map. Leave out crs and lonlat")
    if stated is None or is_metric(stated):
        return points, Projection(stated if crs is None else crs), False

    x, y = points[:, :2].T
    if stated.is_geographic and np.abs(y).max() > 90:
        raise InputError(
            f"y reaches {np.abs(y).max():g}, so it is not a latitude. For a mesh in metres, "
            "let crs name its projection"
        )
    lon, lat = transform(stated, LONLAT, x, y)
    projection = Projection.around(lon, lat) if crs is None else Projection(crs)
    projected = np.column_stack([*projection.to_mesh(lon, lat), points[:, 2:]])
    if not np.isfinite(projected).all():
        raise InputError(f"the crs '{projection.crs.name}' does not reach it. Leave crs out")
    _warn_of_stretch(projection, projected[:, :2])
    return projected, projection, stated.is_geographic


def _warn_of_stretch(projection: Projection, points: np.ndarray) -> None:
    x, y = points[np.append(points.argmin(axis=0), points.argmax(axis=0))].T
    globe = parse_crs(LONLAT).get_geod()
    metre = globe.inv(*projection.to_lonlat(x, y), *projection.to_lonlat(x + 1, y))[2]
    if (stretch := np.abs(1 / metre - 1).max()) > _TOLERATED_STRETCH:
        warnings.warn(
            f"the projection '{projection.crs.name}' changes lengths on this mesh by up to "
            f"{stretch:.0%}, and travel times with them. Choose a crs made for the region",
            stacklevel=2,
        )
