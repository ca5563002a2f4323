"""From the layers of a 3D current to one value in each water column."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.meshes.unstructured import FaceMesh
from dolfinx_minimax.formats.netcdf import named_in, text, unpack

_SCHISM_LAYERS = "nSCHISM_vgrid_layers"  # counted from the bed, with no coordinate


@dataclasses.dataclass(frozen=True)
class Layers:
    """A choice of layers.

    Attributes:
        dimension: None if the current has no layers.
        order: The layers to read, from the top down.
        thickness: For a depth mean, of every layer: one number each, or one for each column.
        may_start_dry: Layers at fixed heights may lie above the water, and then hold no value.
    """

    dimension: str | None = None
    order: tuple[int, ...] = (0,)
    thickness: np.ndarray | None = None
    may_start_dry: bool = False

    def top(self) -> "Layers":
        """Return the first of these layers alone."""
        return Layers(self.dimension, self.order[:1])

    def combine(self, read: Callable[[int], np.ndarray], columns: np.ndarray) -> np.ndarray:
        """Return the value in some columns, given a function that reads one layer of them."""
        if self.thickness is None:
            values = read(self.order[0])
            for layer in self.order[1:]:
                if not np.isnan(values).any():
                    break
                values = np.where(np.isnan(values), read(layer), values)
            return values

        total, depth = np.zeros((2, len(columns))), np.zeros(len(columns))
        ended = np.zeros(len(columns), dtype=bool)
        for layer in self.order:
            values = read(layer)
            wet = ~np.isnan(values[0])
            weight = self.thickness[layer]
            weight = wet * (weight[columns] if weight.ndim else weight)
            total += weight * np.nan_to_num(values)
            depth += weight
            total[:, wet & ended] = np.nan  # what looked like the bed was a gap
            ended |= ~wet & ((depth > 0) | (not self.may_start_dry))
        return total / np.where(depth > 0, depth, np.nan)


def choose_layers(
    variable: Any, dimensions: list[str], layer: str | int, mesh: FaceMesh | None
) -> Layers:
    """Choose among the ``dimensions`` of a current that are neither horizontal nor time."""
    dataset = variable.group()
    several = [name for name in dimensions if len(dataset.dimensions[name]) > 1]
    if len(several) > 1:
        raise InputError(
            f"'{variable.name}' varies along {' and '.join(several)}, besides time and place. "
            "Save a file in which only the depth is left"
        )
    count = len(dataset.dimensions[several[0]]) if several else 1
    if not isinstance(layer, str):
        if not -count <= layer < count:
            raise InputError(f"there is no layer {layer}. Choose one from 0 to {count - 1}")
        return Layers(several[0], (layer % count,)) if several else Layers()
    if not several:
        if layer == "mean" and _is_one_level(variable, dimensions):
            raise InputError(
                f"'{variable.name}' is known at one depth only, so it has no depth mean. "
                'Set layer="surface"'
            )
        return Layers()

    dimension = several[0]
    if dimension == _SCHISM_LAYERS and layer == "surface":
        return Layers(dimension, (count - 1,))
    coordinate = _vertical_coordinate(dataset, dimension)
    if coordinate is None:
        mend = "List its zCoordinates files too, or set" if dimension == _SCHISM_LAYERS else "Set"
        raise InputError(
            f"nothing says how deep the entries of '{dimension}' lie, which layer=\"{layer}\" "
            f"needs. {mend} layer to an index from 0 to {count - 1}"
        )
    heights = _heights(coordinate)
    order = tuple(np.argsort(-np.nanmean(heights.reshape(count, -1), axis=1)).tolist())
    may_start_dry = mesh is not None and _kind(coordinate) != "sigma"
    if layer == "surface":
        return Layers(dimension, order if may_start_dry else order[:1], None, may_start_dry)
    thickness = _thickness(coordinate, heights, list(order))
    if thickness.ndim > 1 and mesh is not None and mesh.face_dimension in variable.dimensions:
        corners = mesh.faces >= 0
        if coordinate.dimensions[1] == mesh.node_dimension:
            thickness = (thickness[:, mesh.faces] * corners).sum(axis=2) / corners.sum(axis=1)
    return Layers(dimension, order, thickness.reshape(count, -1).squeeze(), may_start_dry)


def _kind(coordinate: Any) -> str:
    """Return "depth" below the surface, "sigma", fixed "height", "stretched", or ""."""
    name = text(coordinate, "standard_name") or coordinate.name.lower()
    if name.startswith(("ocean_s_", "ocean_sigma_z", "ocean_double", "s_rho")):
        return "stretched"
    if "sigma" in name or name == "siglay":
        return "sigma"
    if name.startswith("depth"):
        return "depth"
    if name in ("altitude", "height"):
        return "height"
    return {"down": "depth", "up": "height"}.get(text(coordinate, "positive").lower(), "")


def _vertical_coordinate(dataset: Any, dimension: str) -> Any:
    candidates = [
        variable
        for variable in dataset.variables.values()
        if (variable.name == dimension or variable.dimensions == (dimension,)) and _kind(variable)
    ]
    return min(candidates, key=lambda variable: variable.name != dimension, default=None)


def _is_one_level(variable: Any, dimensions: list[str]) -> bool:
    levels = [_vertical_coordinate(variable.group(), name) for name in dimensions]
    levels += [scalar for scalar in named_in(variable, "coordinates") if scalar.ndim == 0]
    return text(variable, "standard_name").startswith("surface_") or any(
        level is not None and _kind(level) in ("depth", "stretched") for level in levels
    )


def _heights(coordinate: Any) -> np.ndarray:
    values = unpack(coordinate)
    is_named_only = _kind(coordinate) == "depth" and not text(coordinate, "standard_name")
    if is_named_only and text(coordinate, "positive").lower() == "up" and np.nanmin(values) >= 0:
        raise InputError(
            f"'{coordinate.name}' is called a depth, but has positive=\"up\" and no negative "
            "value, so either end may be the surface. Set layer to an index"
        )
    if _kind(coordinate) == "depth" and (np.nanmax(values) <= 0 or np.nanmin(values) >= 0):
        return -np.abs(values)  # files disagree with their own `positive` about the sign
    is_down = _kind(coordinate) == "depth" or text(coordinate, "positive").lower() == "down"
    return -values if is_down else values


def _thickness(coordinate: Any, heights: np.ndarray, order: list[int]) -> np.ndarray:
    kind, count = _kind(coordinate), len(heights)
    if kind == "stretched":
        raise InputError(
            f"the layers of '{coordinate.name}' change in thickness, so their mean is not taken. "
            "Save the model's depth-averaged current, and name it in variables"
        )
    for bounds in named_in(coordinate, "bounds"):
        return np.ptp(unpack(bounds), axis=-1)
    for interfaces in coordinate.group().variables.values():
        if (
            interfaces.shape == (count + 1, *coordinate.shape[1:])
            and interfaces.dimensions[1:] == coordinate.dimensions[1:]
            and (_kind(interfaces) == kind or interfaces.name == "siglev")
        ):
            return np.abs(np.diff(unpack(interfaces), axis=0))

    levels = heights[order]
    top, bed = levels[:1], levels[-1:]
    if kind == "depth":
        top = np.maximum(top, 0)
    elif kind == "sigma":  # from −1 to 0, from 0 to 1, or from −1 to 1
        top, bed = np.ceil(top), np.floor(bed)
    thickness = np.empty_like(heights)
    thickness[order] = -np.diff(np.concatenate([top, (levels[1:] + levels[:-1]) / 2, bed]), axis=0)
    return thickness
