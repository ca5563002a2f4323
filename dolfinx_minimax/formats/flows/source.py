"""One file of a flow: what it holds, and reading a time of it."""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dolfinx_minimax.formats import netcdf
from dolfinx_minimax.formats.flows.layers import Layers
from dolfinx_minimax.formats.flows.times import TimeAxis
from dolfinx_minimax.formats.flows.variables import SUMMED, Components
from dolfinx_minimax.formats.models.files import Output
from dolfinx_minimax.formats.netcdf import text

# Masks by standard name or name, with the value that marks land or a dry cell.
_LAND_VALUES = {
    **dict.fromkeys(["sea_binary_mask", "mask_rho", "wetdry_mask_rho"], 0),
    **dict.fromkeys(["wet_cells", "wet_nodes"], 0),
    **dict.fromkeys(["land_binary_mask", "wetdry_node", "wetdry_elem"], 1),
    **dict.fromkeys(["dryFlagNode", "dryFlagElement"], 1),
}


class Records(Protocol):
    """What a file has to offer for its times to be read."""

    @property
    def path(self) -> Path:
        """The file, for messages."""

    @property
    def time(self) -> TimeAxis | None:
        """Its times, if it has any."""

    @property
    def shape(self) -> tuple[int, int]:
        """The number of components, and that of the values in one time."""

    @property
    def missing(self) -> str:
        """What a missing value is: "gap", "land", or "either"."""

    def read(self, record: int, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a row for each component, in SI with NaN where missing, and which are land."""

    def top(self) -> "Records":
        """Return the same for the top layer alone."""


@dataclasses.dataclass(frozen=True)
class Source:
    """A CF dataset. It is opened for each read, so that a long series holds no handles.

    Attributes:
        horizontal: The size of each horizontal dimension. Values are numbered row by row.
        masks: The variables that mark land, each with the value that does so.
        missing: What a missing value is: "gap", "land", or "either".
    """

    output: Output
    current: Components
    time: TimeAxis | None
    layers: Layers
    horizontal: dict[str, int]
    masks: dict[str, int]
    missing: str

    @property
    def path(self) -> Path:
        """The file, for messages."""
        return self.output.name

    @property
    def shape(self) -> tuple[int, int]:
        """The number of components, and that of the values in one time and layer."""
        return 1 if self.current.direction == SUMMED else 2, math.prod(self.horizontal.values())

    def top(self) -> "Source":
        """Return the same for the top layer alone."""
        return dataclasses.replace(self, layers=self.layers.top())

    def read(self, record: int, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a row for each component, in SI with NaN where missing, and which are land."""
        places = np.unravel_index(columns, tuple(self.horizontal.values()))
        window: dict[str | None, Any] = {self.time.dimension: record} if self.time else {}
        for name, place in zip(self.horizontal, places, strict=True):
            window[name] = slice(place.min(), place.max() + 1)
        within = tuple(place - place.min() for place in places)

        def pick(variable: Any, layer: int, component: int | None = None) -> np.ndarray:
            chosen = window | {self.layers.dimension: layer}
            index = [chosen.get(name, 0) for name in variable.dimensions]
            if component is not None and len(self.current.names) == 1:
                index[-1] = component
            stored = [name for name in variable.dimensions if name in self.horizontal]
            block = netcdf.unpack(variable, tuple(index))
            return block.transpose([stored.index(name) for name in self.horizontal])[within]

        with self.output.open() as dataset:

            def read_layer(layer: int) -> np.ndarray:
                names, scales = self.current.names, self.current.scales
                if self.current.direction == SUMMED:
                    terms = zip(names, scales, strict=True)
                    return np.sum([[s * pick(dataset[name], layer)] for name, s in terms], axis=0)
                u = scales[0] * pick(dataset[names[0]], layer, 0)
                v = scales[-1] * pick(dataset[names[-1]], layer, 1)
                return np.where(np.isnan(u + v), np.nan, [u, v])

            values = self.layers.combine(read_layer, columns)
            land = np.isnan(values[0]) & (self.missing == "land")
            for name, land_value in self.masks.items():
                land |= pick(dataset[name], self.layers.order[0]) == land_value
        return values, land


def find_masks(dataset: Any, current: Components, horizontal: tuple[str, ...]) -> dict[str, int]:
    """Find the land and dry-cell masks that lie at the same points as the current."""
    return {
        name: _LAND_VALUES[key]
        for name, variable in dataset.variables.items()
        for key in (text(variable, "standard_name"), name)
        if key in _LAND_VALUES
        and set(horizontal) <= set(variable.dimensions) <= set(current.dimensions)
    }


def meaning_of_missing(dataset: Any, current: Components, land_is_marked: bool) -> str:
    """Say whether a missing value is a "gap", "land", or may be "either"."""
    if text(dataset[current.names[0]], "dry_Value"):  # ADCIRC
        return "land"
    about = " ".join(text(dataset, name) for name in ("title", "source", "summary", "instrument"))
    is_radar = re.search(r"radar|codar|seasonde|\bwera\b|\bhfr", about.lower())
    is_measured = is_radar and not re.search("assimilat|forecast|model", about.lower())
    return "gap" if land_is_marked or is_measured else "either"
