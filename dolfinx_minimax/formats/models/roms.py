"""ROMS and CROCO: history and average files, and the grid file."""

import functools
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.models import view as cf
from dolfinx_minimax.formats.models.staggered import Cells, Pair, either_side, sheet
from dolfinx_minimax.formats.netcdf import text, unpack

_LONLAT = ("lon_rho", "nav_lon_rho"), ("lat_rho", "nav_lat_rho")
# The currents that ROMS can write at the rho points, already turned.
_TURNED = {"": cf.CURRENT, "bar": cf.MEAN_CURRENT, "_sur": cf.SURFACE_CURRENT}
_IN_TIME = {"zeta", "wetdry_mask_rho"} | {
    name for at in _TURNED for name in (f"u{at}", f"v{at}", f"u{at}_eastward", f"v{at}_northward")
}


def is_roms(dataset: Any) -> bool:
    """Return whether a dataset has the staggered grid of ROMS, and has not been moved off it."""
    east = cf.first_of(dataset, "u_eastward")
    if east is not None and ("s_rho" not in east.dimensions or "lon_rho" not in dataset.variables):
        return False
    return bool({"xi_u", "x_u"} & dataset.dimensions.keys())


def view_roms(dataset: Any) -> cf.View:
    """Show the cells round the rho points, with currents that point east and north."""
    dataset = cf.with_time(dataset, _IN_TIME)
    x, y, units = _centres(dataset)
    mask, angle = cf.first_of(dataset, "mask_rho"), cf.first_of(dataset, "angle")
    faces = _Faces(dataset, x.shape)
    wet = faces.holding_values() if mask is None else sheet(mask) > 0
    turn = None
    if angle is not None and units == "degrees":
        turn = sheet(angle) * (np.pi / 180 if text(angle, "units").startswith("deg") else 1)
    cells = Cells(x, y, units, wet, turn)
    if (bed := cf.first_of(dataset, "h")) is not None:
        cells.add("h", "", sheet(bed), cf.BED_DEPTH, text(bed, "units") or "m")
    cells.view.no_depth = "it lacks ROMS's h. List the grid file too"
    if (timed := cf.first_of(dataset, "zeta", "ubar", "u", "u_sur", "u_eastward")) is None:
        return cells.view

    cells.add_clock(timed)
    for name, kind in (("zeta", cf.WATER_LEVEL), ("wetdry_mask_rho", cf.WET)):
        if name in dataset.variables:
            read = functools.partial(unpack, dataset[name])
            cells.add(name, "time", read, kind, text(dataset[name], "units") or "m")
    _add_currents(cells, dataset, faces, wet)
    return cells.view


class _Faces:
    """Reads the components where they lie, and gives them at the centres."""

    def __init__(self, dataset: Any, shape: tuple[int, ...]) -> None:
        self._dataset, self._shape = dataset, shape

    def centred(self, names: tuple[str, str], wet: np.ndarray, *index: int) -> Pair:
        """Return both components. A missing one is zero at a wall, and a gap between wet cells."""
        if "wetdry_mask_rho" in self._dataset.variables:
            wet = wet & (unpack(self._dataset["wetdry_mask_rho"], index[0]) > 0)
        parts = []
        for name, axis in zip(names, (1, 0), strict=True):
            sides = self._sides(name, axis, index)
            neighbours = np.roll(wet, 1, axis), np.roll(wet, -1, axis)
            for beside, end in zip(neighbours, (0, -1), strict=True):
                np.moveaxis(beside, axis, 0)[end] = False
            parts.append(np.where(neighbours, sides, np.nan_to_num(sides)).mean(axis=0))
        return parts[0], parts[1]

    def holding_values(self) -> np.ndarray:
        """Return the cells that have a level, or else a face with a current, at the first time."""
        if "zeta" in self._dataset.variables:
            return ~np.isnan(unpack(self._dataset["zeta"], 0))
        for u, v in (("ubar", "vbar"), ("u", "v")):
            if {u, v} <= self._dataset.variables.keys():
                top = (0, -1)[: self._dataset[u].ndim - 2]
                return ~np.isnan([*self._sides(u, 1, top), *self._sides(v, 0, top)]).all(axis=0)
        return np.ones(self._shape, dtype=bool)

    def _sides(self, name: str, axis: int, index: tuple[int, ...]) -> Pair:
        values, count = unpack(self._dataset[name], index), self._shape[axis]
        surplus = values.shape[axis] - count
        if abs(surplus) > 1 or values.shape[1 - axis] != self._shape[1 - axis]:
            raise InputError(
                f"'{name}' has the shape {values.shape}, which does not fit rho points of "
                f"{self._shape}. Cut all of the grid's dimensions to the same part"
            )
        first_is_before = surplus == 1 or (surplus == 0 and self._starts_with_a_face(axis))
        return either_side(values, axis, count, first_is_before)

    def _starts_with_a_face(self, axis: int) -> bool:
        """Tell where a part that has as many faces as cells was cut, from their positions."""
        at = "vu"[axis]
        for x, y in (("lon", "lat"), ("x", "y")):
            names = [f"{name}_{place}" for place in ("rho", at) for name in (x, y)]
            if set(names) <= self._dataset.variables.keys():
                points = np.reshape([sheet(self._dataset[n]) for n in names], (2, 2, *self._shape))
                centres, faces = np.moveaxis(points, 2 + axis, 1)
                return np.nansum((faces[0] - centres[0]) * (centres[1] - centres[0])) < 0
        raise InputError(
            f"it has as many {at} points as rho points, and nothing says on which side they lie. "
            f"Save lon_{at} and lat_{at} with it"
        )


def _add_currents(cells: Cells, dataset: Any, faces: _Faces, wet: np.ndarray) -> None:
    def has(*names: str) -> bool:
        return set(names) <= dataset.variables.keys()

    def add(names: tuple[str, str], mean: bool) -> None:
        read, like = functools.partial(faces.centred, names, wet), dataset[names[0]]
        leading = _leading(cells, like)
        kinds = cf.MEAN_CURRENT if mean else cf.CURRENT if like.ndim == 4 else cf.SURFACE_CURRENT
        cells.add_current(names, leading, read, like, kinds)

    for at, kinds in _TURNED.items():
        if has(*(names := (f"u{at}_eastward", f"v{at}_northward"))):
            for variable, kind in zip((dataset[name] for name in names), kinds, strict=True):
                read = functools.partial(lambda each, *index: unpack(each, index), variable)
                cells.add(
                    variable.name, _leading(cells, variable), read, kind, text(variable, "units")
                )
    if has("u", "v"):
        add(("u", "v"), mean=False)
    elif has("u_sur", "v_sur") and not has("u_sur_eastward"):
        add(("u_sur", "v_sur"), mean=False)
    if has("ubar", "vbar"):
        add(("ubar", "vbar"), mean=True)
    elif (
        has("u", "v", "h") and not has("ubar_eastward") and (shares := _shares(dataset)) is not None
    ):

        def mean(record: int) -> Any:
            layers = range(dataset["u"].shape[1])
            return sum(
                shares(k) * np.array(faces.centred(("u", "v"), wet, record, k)) for k in layers
            )

        cells.add_current(("ubar", "vbar"), "time", mean, dataset["u"], cf.MEAN_CURRENT)


def _leading(cells: Cells, variable: Any) -> str:
    if variable.ndim not in (3, 4) or "s_rho" in variable.dimensions[0]:
        raise InputError(f"'{variable.name}' has no dimension of time. Keep it, even of length 1")
    if variable.ndim == 3:
        return "time"
    if "s_rho" not in variable.dimensions[1]:
        raise InputError(f"'{variable.name}' is not on the model's s-levels. Give its own output")
    cells.view.add_layers(_ranks(variable))
    return "time layer"


def _ranks(variable: Any) -> np.ndarray:
    """Return the number of each layer from the bed, where ROMS itself begins."""
    dataset, dimension = variable.group(), variable.dimensions[1]
    for name in (dimension, "Cs_r", "Cs_rho", "sc_r"):
        if name in dataset.variables and dataset[name].dimensions == (dimension,):
            levels = unpack(dataset[name])
            is_down = text(dataset[name], "positive").lower() == "down" and levels.min() >= 0
            if (np.diff(np.sort(levels)) > 0).all():
                return np.argsort(np.argsort(-levels if is_down else levels))
    return np.arange(variable.shape[1])


def _shares(dataset: Any) -> Any:
    """Return each layer's share of the column, as a function; None if the file cannot tell.

    It does not depend on the water level. CROCO keeps the stretching in attributes.
    """

    def numbers(*names: str) -> np.ndarray | None:
        found = [unpack(dataset[name]) for name in names if name in dataset.variables]
        found += [dataset.getncattr(name) for name in names if name in dataset.ncattrs()]
        return np.ravel(found[0]) if found else None

    curve, critical, transform = numbers("Cs_w"), numbers("hc"), numbers("Vtransform")
    if transform is None:
        transform = np.array([1 + (text(dataset, "VertCoordType") == "NEW")])
    count = dataset["u"].shape[1]
    if curve is None or critical is None or dataset["u"].ndim != 4 or len(curve) != count + 1:
        return None
    if not np.isclose(np.ptp(curve), 1):  # only some of the layers were saved
        return None
    stretched = sheet(dataset["h"]) - critical * (transform == 1)
    steps = np.diff(np.sort(curve))[_ranks(dataset["u"])]
    return lambda k: (critical / count + stretched * steps[k]) / (critical + stretched)


def _centres(dataset: Any) -> tuple[np.ndarray, np.ndarray, str]:
    lon, lat = (cf.first_of(dataset, *names) for names in _LONLAT)
    # An idealised run fills its longitudes with one number.
    if lon is not None and lat is not None and np.nanstd(sheet(lon)) > 0:
        return sheet(lon), sheet(lat), "degrees"
    if {"x_rho", "y_rho"} <= dataset.variables.keys() and dataset["x_rho"].ndim > 1:
        x, y = dataset["x_rho"], dataset["y_rho"]
        return sheet(x), sheet(y), text(x, "units") or "m"
    raise InputError("it is from a staggered ROMS grid, but lacks lon_rho. List its grid file too")
