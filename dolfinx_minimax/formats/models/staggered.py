"""The cells of an Arakawa C grid as a mesh, with currents from their faces."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.geography import unit_vectors
from dolfinx_minimax.formats.models import view as cf
from dolfinx_minimax.formats.netcdf import find_clock, text, unpack

Pair = tuple[np.ndarray, np.ndarray]
Names = tuple[str, str]
_X_AND_Y = np.array([1, 1j])[:, None, None]


class Cells:
    """A cell round each point of a grid, and the view that shows them.

    Land has nodes of its own, so that its zeros do not thin out the water along the coast.

    Args:
        x: The centres, with NaN where the file has none.
        y: The same.
        units: Of those: "degrees" or a length.
        wet: Which cells are not land.
        angle: From east or x to the grid's first axis, where the file states it.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, units: str, wet: np.ndarray, angle: Any = None
    ) -> None:
        if x.shape != wet.shape or min(x.shape) < 2:
            raise InputError(
                f"its grid has the shape {x.shape}, but its fields {wet.shape}. Give files of one "
                "model, all cut to the same part"
            )
        on_globe = units == "degrees"
        if on_globe and np.nanmax(np.abs(y)) > 90:
            raise InputError(
                "its latitudes go beyond 90. For a run on a plane, list its domain too"
            )
        centres = unit_vectors(x, y) if on_globe else np.array([x, y])
        corners = _between(_between(centres, 1), 2).reshape(len(centres), -1)
        self._axes = _axes(centres, x, y) if angle is None else np.exp(1j * angle) * _X_AND_Y
        number = np.arange(corners.shape[1]).reshape(np.add(x.shape, 1))
        rings = [number[:-1, :-1], number[:-1, 1:], number[1:, 1:], number[1:, :-1]]
        faces = np.stack(rings, axis=-1).reshape(-1, 4)
        placed = np.isfinite(corners[0, faces]).all(axis=1) & np.isfinite(x).ravel()
        water, land = np.flatnonzero(placed & wet.ravel()), np.flatnonzero(placed & ~wet.ravel())
        if not len(water):
            raise InputError("none of its cells is wet. Check its mask")
        self._order = np.concatenate([water, land])
        faces = np.vstack([faces[water], faces[land] + number.size])
        used, faces = np.unique(faces, return_inverse=True)
        nodes = corners[:, used % number.size]
        if on_globe:
            lon, lat = np.arctan2(nodes[1], nodes[0]), np.arctan2(nodes[2], np.hypot(*nodes[:2]))
            nodes = np.degrees([lon, lat])

        self.view = cf.View()
        self.view.add_mesh(nodes[0], nodes[1], faces.reshape(-1, 4), units)
        self.view.add("land", "face", ~wet.ravel()[self._order], "land_binary_mask")
        sides = number[0], number[-1], number[:, 0], number[:, -1]
        rim = np.vstack([np.column_stack([side[:-1], side[1:]]) for side in sides])
        self.view.boundaries["open"] = np.searchsorted(used, rim[np.isin(rim, used).all(axis=1)])

    def add_clock(self, variable: Any) -> None:
        """Take the times of this variable of the file."""
        if (clock := find_clock(variable)) is None:
            raise InputError(f"nothing gives the times of '{variable.name}'. Save them with it")
        notes = cf.attributes_of(clock)
        if text(clock, "calendar") == "360_day":  # an idealised run, whose days are not real ones
            notes["units"] = text(clock, "units").partition(" since ")[0]
        self.view.adopt("time", ["time"], clock, notes)

    def add(self, name: str, leading: str, values: Any, kind: str, units: str = "") -> None:
        """Add a field at the centres: an array, or a function of the ``leading`` dimensions."""

        def read(*index: int) -> np.ndarray:
            return values(*index).ravel()[self._order]

        cells = read if callable(values) else values.ravel()[self._order]
        self.view.add(name, f"{leading} face", cells, kind, units=units)

    def add_current(
        self, names: Names, leading: str, read: Callable[..., Pair], like: Any, kinds: Names
    ) -> None:
        """Add a current that is read at the centres, along the grid, in the units of ``like``."""

        @functools.lru_cache(1)
        def turned(*index: int) -> np.ndarray:
            u, v = read(*index)
            return u * self._axes[0] + v * self._axes[1]

        units = text(like, "units") or "m/s"
        self.add(names[0], leading, lambda *index: turned(*index).real, kinds[0], units)
        self.add(names[1], leading, lambda *index: turned(*index).imag, kinds[1], units)


def sheet(variable: Any) -> np.ndarray:
    """Read the first time and level of a field."""
    return unpack(variable, (0,) * (variable.ndim - 2) or ...)


def either_side(faces: np.ndarray, axis: int, count: int, first_is_before: bool = False) -> Pair:
    """Return the faces before and after each of ``count`` cells. The outermost serve twice.

    Face ``i`` lies after cell ``i``, unless ``first_is_before``.
    """
    before = np.arange(count) - (not first_is_before)
    return faces.take(before, axis, mode="clip"), faces.take(before + 1, axis, mode="clip")


def _steps(points: np.ndarray, axis: int) -> np.ndarray:
    """Return the step from point to point, from whichever neighbours there are."""
    steps = either_side(np.diff(points, axis=axis), axis, points.shape[axis])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(steps, axis=0)


def _between(points: np.ndarray, axis: int) -> np.ndarray:
    """Return the midpoints along an axis, and points half a step beyond each end or hole."""
    points = np.moveaxis(points, axis, 0)
    half, none = _steps(points, 0) / 2, np.full_like(points[:1], np.nan)
    after, before = np.concatenate([none, points + half]), np.concatenate([points - half, none])
    middle = np.concatenate([none, (points[1:] + points[:-1]) / 2, none])
    beside = np.where(np.isnan(after), before, after)
    return np.moveaxis(np.where(np.isnan(middle), beside, middle), 0, axis)


def _axes(centres: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the directions of the grid's two axes, as complex numbers with east or x real."""
    basis = _X_AND_Y
    if len(centres) == 3:
        basis = unit_vectors(x + 90, 0 * y) + 1j * unit_vectors(x, y + 90)
    axes = np.array([(_steps(centres, axis) * basis).sum(axis=0) for axis in (2, 1)])
    return np.exp(1j * np.angle(axes))
