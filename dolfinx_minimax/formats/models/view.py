"""The interface of all adapters: a CF dataset whose values stay in their file until asked for.

It offers what the readers use of ``netCDF4.Dataset``, so that they serve every format.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np

# The standard names by which the readers know what an adapter offers.
CURRENT = "sea_water_x_velocity", "sea_water_y_velocity"
SURFACE_CURRENT = "surface_sea_water_x_velocity", "surface_sea_water_y_velocity"
MEAN_CURRENT = "barotropic_sea_water_x_velocity", "barotropic_sea_water_y_velocity"
COLUMN = "sea_floor_depth_below_sea_surface"
BED_DEPTH = "sea_floor_depth_below_geoid"
BED_LEVEL = "bedrock_altitude"
WATER_LEVEL = "sea_surface_height"
WET = "sea_binary_mask"


@dataclasses.dataclass(eq=False)
class _Attributed:
    attributes: dict[str, Any]

    def ncattrs(self) -> list[str]:
        return list(self.attributes)

    def getncattr(self, name: str) -> Any:
        return self.attributes[name]


@dataclasses.dataclass(eq=False)
class Variable(_Attributed):
    """A variable of a :class:`View`. ``values`` is an array, or anything indexed like one."""

    name: str
    dimensions: tuple[str, ...]
    values: Any
    view: "View"

    def __post_init__(self) -> None:
        self.shape = tuple(self.values.shape)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.dtype = self.values.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.asarray(self.values[index])

    def group(self) -> "View":
        """Return the view that holds it."""
        return self.view


@dataclasses.dataclass(frozen=True)
class _Records:
    shape: tuple[int, ...]
    read: Callable[..., np.ndarray]
    leading: int
    dtype = np.dtype(float)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        return self.read(*index[: self.leading])[index[self.leading :]]


class View(_Attributed):
    """A dataset that an adapter fills.

    Attributes:
        boundaries: Groups of the mesh's boundary, as pairs of nodes or as single nodes. If one
            is called "open", the rest of the boundary is closed.
    """

    data_model = "VIEW"

    def __init__(self, attributes: Mapping[str, Any] | None = None) -> None:
        super().__init__(dict(attributes or {}))
        self.variables: dict[str, Variable] = {}
        self.dimensions: dict[str, range] = {}
        self.boundaries: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> Variable:
        return self.variables[name]

    def adopt(
        self, name: str, dimensions: Sequence[str], values: Any, attributes: Mapping[str, Any]
    ) -> None:
        """Add a variable just as another dataset has it."""
        self.variables[name] = Variable(dict(attributes), name, tuple(dimensions), values, self)
        self.dimensions |= zip(dimensions, map(range, values.shape), strict=True)

    def add(self, name: str, dimensions: str, values: Any, kind: str = "", **notes: Any) -> None:
        """Add a variable with the standard name ``kind``, and NaN where it is missing.

        ``values`` may be a function that reads a record, given its number and that of its layer.
        """
        names = dimensions.split()
        if callable(values):
            shape = tuple(len(self.dimensions[name]) for name in names)
            values = _Records(shape, values, len({"time", "layer"} & set(names)))
        self.adopt(name, names, values, {"standard_name": kind, "_FillValue": np.nan} | notes)

    def add_mesh(self, x: Any, y: Any, faces: np.ndarray, units: str = "m", crs: str = "") -> None:
        """Add the dimensions "node" and "face". ``faces`` count from 0, and are padded with −1."""
        topology = {"node_coordinates": "x y", "face_node_connectivity": "faces"}
        self.add("mesh", "", np.array(0), face_dimension="face", **topology)
        self.add("faces", "face corner", faces, start_index=0)
        self.add("crs", "", np.array(0), crs_wkt=crs)
        kinds = ("longitude", "latitude") if units == "degrees" else ("", "")
        for name, values, kind in zip("xy", (x, y), kinds, strict=True):
            self.add(name, "node", values, kind, units=units, grid_mapping="crs" if crs else "")

    def add_times(self, seconds: Any, start: datetime | None) -> None:
        """Add the dimension "time". A start without a zone is in UTC."""
        since = "" if start is None else f" since {start.isoformat()}"
        notes = {"units": f"seconds{since}", "calendar": "proleptic_gregorian"}
        self.add("time", "time", np.asarray(seconds, dtype=float), "time", **notes)

    def add_layers(self, count: int) -> None:
        """Add the dimension "layer", which counts from the bed and says nothing of thickness."""
        self.add("layer", "layer", np.arange(count), "ocean_s_coordinate", positive="up")


def attributes_of(owner: Any) -> dict[str, Any]:
    """Return all attributes of a variable or a dataset."""
    return {name: owner.getncattr(name) for name in owner.ncattrs()}


def first_of(dataset: Any, *names: str) -> Any:
    """Return the first of these variables that a dataset has, or None."""
    return next((dataset[name] for name in names if name in dataset.variables), None)


def padded(rows: Sequence[Sequence[int]]) -> np.ndarray:
    """Return rows of any length as an array, filled with −1."""
    sizes = np.fromiter(map(len, rows), int, len(rows))
    table = np.full((len(rows), sizes.max()), -1)
    table[np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(rows)
    return table


def mean_between_levels(values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return the mean along the first axis of values that are linear between rising levels.

    Levels below the bed are NaN. A column without thickness gives its top value.
    """
    thickness = np.nan_to_num(np.diff(heights, axis=0))
    parts = np.where(thickness > 0, thickness * (values[1:] + values[:-1]) / 2, 0)
    depth = thickness.clip(0).sum(axis=0)
    return np.divide(parts.sum(axis=0), depth, out=values[-1].astype(float), where=depth > 0)
