"""Bilinear interpolation on a grid with one axis for each coordinate."""

from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows.stencil import Stencil, weight_matrix
from dolfinx_minimax.formats.geography import transform
from dolfinx_minimax.formats.netcdf import Coordinates


class RectilinearInterpolant:
    """Values in rows of constant y, reaching half a cell beyond the outermost ones."""

    def __init__(self, axes: Coordinates, mesh_crs: Any) -> None:
        self._axes, self._mesh_crs = axes, mesh_crs
        self._x = _Axis(axes.x, is_longitude=axes.crs is not None and axes.crs.is_geographic)
        self._y = _Axis(axes.y, is_longitude=False)

    def stencil(self, points: np.ndarray) -> Stencil:
        """Return the four values around each point, with their weights."""
        x, y = np.nan_to_num(transform(self._mesh_crs, self._axes.crs, *points), posinf=1e30)
        (i, x_weights), (j, y_weights) = self._x.locate(x), self._y.locate(y)
        columns = (j[:, :, None] * len(self._axes.x) + i[:, None, :]).reshape(-1, 4)
        weights = (y_weights[:, :, None] * x_weights[:, None, :]).reshape(-1, 4)
        size = len(self._axes.x) * len(self._axes.y)
        return Stencil(weight_matrix(columns, weights, size), ~weights.any(axis=1))

    def positions(self, columns: np.ndarray) -> np.ndarray:
        """Return the points at which these values lie."""
        j, i = np.divmod(columns, len(self._axes.x))
        return transform(self._axes.crs, self._mesh_crs, self._axes.x[i], self._axes.y[j])


class _Axis:
    def __init__(self, values: np.ndarray, is_longitude: bool) -> None:
        if is_longitude:
            values = np.unwrap(values, period=360)
        steps = np.diff(values)
        if not steps.size or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                "an axis of the grid does not have two or more values in order. Sort the grid"
            )
        self._is_longitude = is_longitude
        self._indices = np.argsort(values)
        self._values = values[self._indices]
        if is_longitude and 0 < 360 - np.ptp(values) < 1.5 * np.abs(steps).max():  # round the globe
            self._indices = np.append(self._indices, self._indices[0])
            self._values = np.append(self._values, self._values[0] + 360)

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the two neighbours of each coordinate and their weights, which are 0 outside."""
        values = self._values
        if self._is_longitude:
            x = x - 360 * np.round((x - (values[0] + values[-1]) / 2) / 360)
        left = np.clip(np.searchsorted(values, x) - 1, 0, len(values) - 2)
        share = (x - values[left]) / (values[left + 1] - values[left])
        inside = np.abs(share - 0.5) <= 1 + 1e-6
        share = share.clip(0, 1)
        weights = np.column_stack([1 - share, share]) * inside[:, None]
        return self._indices[np.column_stack([left, left + 1])], weights
