"""The interface of all adapters: a CF dataset whose values stay in their file until asked for.

It offers what the readers use of ``netCDF4.Dataset``, so that they serve every format.
"""

import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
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

_CLOCKS = "ocean_time", "time_counter", "time", "scrum_time"
_STRUCTURE = "mesh", "faces", "crs", "x", "y", "time", "layer", "land"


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


@dataclasses.dataclass(frozen=True)
class _OneRecord:
    """A variable with a further first dimension, of length 1."""

    variable: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if isinstance(first, int):
            return np.asarray(self.variable[tuple(rest) or ...])
        return np.asarray(self.variable[...])[None][index]


class View(_Attributed):
    """A dataset that an adapter fills.

    Attributes:
        boundaries: Groups of the mesh's boundary, as pairs of nodes or as single nodes. If one
            is called "open", the rest of the boundary is closed.
        no_depth: What the files lack for a depth, and the mend, if the adapter knows.
    """

    data_model = "VIEW"

    def __init__(self, attributes: Mapping[str, Any] | None = None) -> None:
        super().__init__(dict(attributes or {}))
        self.variables: dict[str, Variable] = {}
        self.dimensions: dict[str, range] = {}
        self.boundaries: dict[str, np.ndarray] = {}
        self.no_depth = ""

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

    def add_layers(self, heights: np.ndarray) -> None:
        """Add the dimension "layer", from numbers that only give the order from the bed."""
        self.add("layer", "layer", heights, "ocean_s_coordinate", positive="up")


def own_variables(dataset: Any) -> dict[str, Any]:
    """Return the variables of a dataset, without those by which an adapter describes its mesh."""
    is_adapted = isinstance(dataset, View) and {"mesh", "faces"} <= dataset.variables.keys()
    hidden = _STRUCTURE if is_adapted else ()
    return {name: variable for name, variable in dataset.variables.items() if name not in hidden}


def scalar_clock(dataset: Any) -> Any:
    """Return the time of a dataset from which one record was picked, or None."""
    clock = first_of(dataset, *_CLOCKS)
    return clock if clock is not None and clock.ndim == 0 else None


def with_dimension(dataset: Any, dimension: str, names: Collection[str]) -> View:
    """Give some variables back a first dimension of length 1, which was squeezed out."""
    view = View(attributes_of(dataset))
    for name, variable in dataset.variables.items():
        values, dimensions = variable, variable.dimensions
        if name in names:
            values = _OneRecord(variable, (1, *variable.shape), variable.dtype)
            dimensions = (dimension, *dimensions)
        view.adopt(name, dimensions, values, attributes_of(variable))
    return view


def with_time(dataset: Any, names: Collection[str]) -> Any:
    """Give these variables back their dimension of time, if one record was picked."""
    clock = scalar_clock(dataset)
    if clock is None or any("time" in name for name in dataset.dimensions):
        return dataset
    return with_dimension(dataset, clock.name, {clock.name, *names})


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
