"""Which variables of a file are the current, what they point along, and in which units."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.models.view import own_variables
from dolfinx_minimax.formats.netcdf import named_in, text
from dolfinx_minimax.formats.units import METRES_IN, SECONDS_IN, SPEEDS

# In order of preference. East and north come first, since they need no knowledge of the grid.
_STANDARD_NAMES = [
    "eastward_sea_water_velocity",
    "surface_eastward_sea_water_velocity",
    "eastward_water_velocity",
    "baroclinic_eastward_sea_water_velocity",  # what ROMS calls its whole current
    "sea_water_x_velocity",
    "x_sea_water_velocity",
    "surface_sea_water_x_velocity",
    "surface_geostrophic_eastward_sea_water_velocity",
]
_MEAN_STANDARD_NAMES = [
    "barotropic_eastward_sea_water_velocity",
    "barotropic_sea_water_x_velocity",
]
# The models' own names, where standard names are absent or shared. One name holds both components.
_NAMES: list[tuple[str, ...]] = [
    ("u_eastward", "v_northward"),
    ("uo", "vo"),
    ("water_u", "water_v"),
    ("u", "v"),
    ("u-vel", "v-vel"),
    ("ucx", "ucy"),
    ("horizontalvelx", "horizontalvely"),
    ("hvel",),
    ("vozocrtx", "vomecrty"),
]
_MEAN_NAMES: list[tuple[str, ...]] = [
    ("ubar_eastward", "vbar_northward"),
    ("ua", "va"),
    ("ucxa", "ucya"),
    ("depthaveragevelx", "depthaveragevely"),
    ("dahv",),
    ("ubar", "vbar"),
]
SUMMED = "summed"
_DESTAGGER = (
    "Only those of ROMS, CROCO and NEMO are read. Average both components to the cell centres, "
    "turn them east and north, and save them in one file"
)


@dataclasses.dataclass(frozen=True)
class Components:
    """The variables of a current, or those whose sum is a depth.

    Attributes:
        names: Two variables, or one whose last dimension holds both components.
        scales: Metres a second, or metres, in one unit of each.
        dimensions: Their dimensions, without that of the components.
        direction: "east" for east and north, "grid" for the file's x and y, "" if unstated;
            ``SUMMED`` for a depth.
    """

    names: tuple[str, ...]
    scales: tuple[float, ...]
    dimensions: tuple[str, ...]
    direction: str


def find_components(
    dataset: Any, names: Sequence[str] | None, units: str | None, prefer_mean: bool
) -> Components:
    """Find the current, by standard names unless ``names`` are given."""
    if names is None:
        pair = _first_usable(dataset, prefer_mean)
    elif absent := [name for name in names if name not in dataset.variables]:
        raise InputError(f"there is no variable '{absent[0]}'. {_on_offer(dataset)}")
    else:
        pair = [dataset[name] for name in names]
    if _is_staggered(pair):
        raise InputError(
            f"'{pair[0].name}' and '{pair[1].name}' lie at different points of a staggered "
            f"{'SGRID' if _is_sgrid(dataset) else 'Arakawa C'} grid. {_DESTAGGER}"
        )
    if len(pair) == 1 and pair[0].shape[-1:] != (2,):
        raise InputError(f"'{pair[0].name}' does not hold two components. Name two variables")
    return Components(
        tuple(variable.name for variable in pair),
        tuple(_scale(variable, units) for variable in pair),
        pair[0].dimensions if len(pair) == 2 else pair[0].dimensions[:-1],
        _direction(pair[0]),
    )


def by_plain_name(dataset: Any) -> dict[str, Any]:
    """Return the variables by their names in lower case."""
    # Delft3D-FM puts the name of the mesh before each of its own, and may add a 1D network.
    return {
        name.lower().removeprefix(text(variable, "mesh").lower() + "_"): variable
        for name, variable in dataset.variables.items()
        if all(text(mesh, "topology_dimension") != "1" for mesh in named_in(variable, "mesh"))
    }


def _first_usable(dataset: Any, prefer_mean: bool) -> list[Any]:
    layered = list(_candidates(dataset, _STANDARD_NAMES, _NAMES, _MEAN_NAMES))
    means = list(_candidates(dataset, _MEAN_STANDARD_NAMES, _MEAN_NAMES, _NAMES))
    # A depth mean stands for the surface only in a model without layers.
    candidates = means + layered if prefer_mean else layered or means
    if candidates:
        return next((pair for pair in candidates if not _is_staggered(pair)), candidates[0])
    if "SCHISM_hgrid_node_x" in dataset.variables:
        raise InputError("it has no current. List SCHISM's horizontalVelX and horizontalVelY too")
    raise InputError(
        "no single pair of variables is marked as the current, by standard names such as "
        "eastward_sea_water_velocity. Where a model splits its output, list all parts. "
        + _on_offer(dataset)
    )


def _candidates(
    dataset: Any,
    standard_names: list[str],
    names: list[tuple[str, ...]],
    other_names: list[tuple[str, ...]],
) -> Iterator[list[Any]]:
    by_name = by_plain_name(dataset)
    present = ([by_name[name] for name in pair] for pair in names if set(pair) <= by_name.keys())
    known = [pair for pair in present if not re.search("wind|sea_ice", _description(pair[0]))]
    for name in (name for pair in other_names for name in pair):
        by_name.pop(name, None)
    for first in standard_names:
        second = first.replace("eastward", "northward").replace("x_", "y_")
        u, v = (
            [variable for variable in by_name.values() if text(variable, "standard_name") == name]
            for name in (first, second)
        )
        if len(u) == len(v) == 1:
            yield u + v
        else:
            yield from (pair for pair in known if text(pair[0], "standard_name") == first)
    yield from known


def _description(variable: Any) -> str:
    words = (text(variable, "standard_name"), text(variable, "long_name"), variable.name)
    return " ".join(words).lower()


def _direction(u: Any) -> str:
    for words in (text(u, "standard_name"), _description(u)):
        if re.search(r"(^|[ _])(x|xi)[ _-]|u-momentum", words):
            return "grid"
        if re.search("east|zonal", words):
            return "east"
    return ""


def _is_staggered(pair: list[Any]) -> bool:
    u, v = pair[0], pair[-1]
    u_places, v_places = ({c.name for c in named_in(each, "coordinates")} for each in (u, v))
    return (
        u.dimensions != v.dimensions
        or text(u, "location") != text(v, "location")
        or bool(u_places - v_places and v_places - u_places)
    )


def _is_sgrid(dataset: Any) -> bool:
    return any(text(each, "cf_role") == "grid_topology" for each in dataset.variables.values())


def _on_offer(dataset: Any) -> str:
    own = own_variables(dataset)
    fields = [name for name, variable in own.items() if variable.ndim > 1]
    return f"Set variables to the two components, among: {', '.join(fields or own) or 'none'}"


def _scale(variable: Any, units: str | None) -> float:
    stated = units or text(variable, "units")
    if not stated and "SCHISM_hgrid_node_x" in variable.group().variables:
        return 1.0  # SCHISM works in SI and seldom says so
    return speed_in(stated, variable.name)


def speed_in(units: str, name: str) -> float:
    """Return the metres a second in one of these units, which a variable of this name has."""
    spelling = units.lower().strip()
    if spelling in SPEEDS:
        return SPEEDS[spelling]
    # The longest first, or mms-1 would be metres a millisecond.
    length, time = "|".join(sorted(METRES_IN, key=len, reverse=True)), "|".join(SECONDS_IN)
    quotient = re.fullmatch(rf"({length})\s*(?:/|[ _]per[ _])\s*({time})", spelling)
    product = re.fullmatch(rf"({length})[ .*]*({time})(?:\^|\*\*)?-1", spelling)
    if match := quotient or product:
        return METRES_IN[match[1]] / SECONDS_IN[match[2]]
    found = f"the units '{units}', which are not a known speed" if units else "no units"
    raise InputError(
        f"'{name}' has {found}. Set units to what its numbers are in, such as 'm/s', 'cm/s', "
        "'knots' or 'mph', or else convert them first"
    )
