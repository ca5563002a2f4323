"""Readings of point sensors from a table."""

import os
import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.formats.tables.options import TableOptions, naming
from dolfinx_minimax.formats.tables.roles import column_error
from dolfinx_minimax.formats.tables.sources import name_of
from dolfinx_minimax.formats.tables.table import Table
from dolfinx_minimax.problem.readings import Readings

_DEGREES = (("longitude", -180, 360), ("latitude", -90, 90))


def read_readings(
    path: Any,
    *,
    noise: float | None = None,
    at: Sequence[float] | float | None = None,
    origin: datetime | None = None,
    projection: Projection | None = None,
    lonlat: bool = True,
    **options: Any,
) -> Readings:
    """Read a table of ``time,x[,y[,z]],value[,noise][,station]``, or one station's export.

    Each row becomes one reading, in the order of the file. A missing or flagged value becomes
    NaN. One below a detection limit becomes half the limit, which is added to its noise.

    Args:
        path: The file: text, a workbook or NetCDF. Or a pandas DataFrame.
        noise: The largest root-mean-square error of a reading whose row gives none.
        at: The position of the station, for a file of one.
        origin: The moment of ``t = 0``, with its time zone. Dates become seconds since then.
        projection: With it, positions are longitudes and latitudes, and are returned projected.
        lonlat: If false, ``at``, ``x`` and ``y`` are in the mesh's coordinates despite a
            projection, which then serves only a table that has no ``x`` but a longitude.
        **options: ``columns``, ``where``, ``sheet``, ``station``, ``good_flags``,
            ``detection_limit``, ``timezone``, ``date_order``, ``date_format``, ``missing``,
            ``decimal`` and ``encoding``: see :class:`TableOptions`.
    """
    with naming(name_of(path)):
        checked = TableOptions.checked(options, ("noise", "at"))
        if noise is not None:
            noise = check_number("noise", noise, above=0)
        table = Table(path, checked, origin)
        if not lonlat and (at is not None or "x" in table or "lon" not in table):
            projection = None
        if at is None:
            points = _points_in_columns(table, geographic=projection is not None)
            table.check_one_series(points)
        else:
            points = _points_at(at, table, geographic=projection is not None)
        if projection is not None:
            known = ~np.isnan(points).any(axis=1)
            if known.any():
                points[known, 0], points[known, 1] = projection.to_mesh(*points[known, :2].T)

        stations: str | list[str]
        if checked.station is None and "station" in table:
            garbled = np.array(["\ufffd" in name for name in table["station"].cells], bool)
            table["station"].refuse(garbled, 'is garbled; set e.g. encoding = "cp1251"')
            stations = list(map(sys.intern, table["station"].cells))
        else:
            is_one_file = at is not None and isinstance(path, str | os.PathLike)
            stations = checked.station or (Path(path).stem if is_one_file else "")
        return Readings(
            table.times,
            points,
            table.values,
            np.hypot(_noise(table, noise), np.where(table.below, table.values, 0)),
            stations=stations,
            flagged=table.flagged,
            below_limit=table.below,
            zone=table.zone,
        )


def _points_in_columns(table: Table, *, geographic: bool) -> np.ndarray:
    axes = ["lon", "lat", "z"] if geographic and "lon" in table else ["x", "y", "z"]
    if not geographic and "x" not in table and "lon" in table:
        raise column_error(
            table.layout,
            "positions are longitudes and latitudes, but the mesh has no projection; give the "
            "mesh's `crs`, or give positions as x and y",
        )
    count = max([1 + geographic, *(axes.index(axis) + 1 for axis in axes if axis in table)])
    coordinates = []
    for axis in axes[:count]:
        if axis not in table:
            raise column_error(
                table.layout,
                f"no column is called {axis}; give the station's position with at = [...], or "
                f'name the column with columns = {{ {axis} = "..." }}',
            )
        coordinates.append(table.numbers(axis))
        table[axis].refuse(
            table.present & np.isnan(coordinates[-1]),
            "leaves a value without its position; fill it or delete the row",
        )
    if geographic:
        for axis, degrees, (name, low, high) in zip(axes, coordinates, _DEGREES, strict=False):
            off_globe = (degrees < low) | (degrees > high)
            table[axis].refuse(
                table.present & off_globe, f"is not a {name}; on this mesh, give degrees"
            )
            degrees[off_globe] = np.nan
    return np.column_stack(coordinates)


def _points_at(at: Any, table: Table, *, geographic: bool) -> np.ndarray:
    given = list(at) if isinstance(at, list | tuple | np.ndarray) else [at]
    point = [check_number("each coordinate of at", coordinate) for coordinate in given]
    if not 1 + geographic <= len(point) <= 3:
        raise InputError(f"at must have {1 + geographic} to 3 coordinates, not {len(point)}")
    if geographic and not all(
        low <= angle <= high for angle, (_, low, high) in zip(point, _DEGREES, strict=False)
    ):
        raise InputError(f"on this mesh, at must be [longitude, latitude] in degrees, not {point}")
    table.check_one_station("`at` gives one position")
    for axis in ("x", "y"):
        if axis in table and len(set(table[axis].where(table.present).cells)) > 1:
            raise InputError(f'`at` gives one position, but column "{axis}" has several; remove it')
    return np.tile(point, (len(table.values), 1))


def _noise(table: Table, default: float | None) -> np.ndarray | float:
    mend = "give the largest root-mean-square error of a reading, as in noise = 0.05"
    if "noise" not in table:
        if default is None and table.present.any():
            raise InputError(f"there is no noise column; {mend}")
        return default or np.nan
    noise = table.numbers("noise")
    noise[np.isnan(noise) | (noise <= -999)] = default or np.nan
    table["noise"].refuse(table.present & np.isnan(noise), f"gives no noise; {mend}")
    table["noise"].refuse(table.present & (noise <= 0), "must be above 0; correct it or empty it")
    return noise
