"""Which variables of a file give the depth of the water."""

from collections.abc import Sequence
from typing import Any

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows.variables import SUMMED, Components, by_plain_name
from dolfinx_minimax.formats.models.view import View, own_variables
from dolfinx_minimax.formats.netcdf import text
from dolfinx_minimax.formats.units import METRES_IN

# The beginnings of standard names, and then the models' own names, in order of preference.
_COLUMN = ("sea_floor_depth_below_sea_surface",), ("waterdepth", "water_depth", "total_depth")
_BED = (
    ("sea_floor_depth", "model_sea_floor_depth", "depth_below_geoid", "bedrock_altitude"),
    ("h", "depth", "deptho", "bathymetry", "bathy", "flowelem_bl", "node_z"),
)
_LEVEL = (
    ("sea_surface_height", "sea_surface_elevation", "water_surface_height"),
    ("zeta", "elevation", "elev", "zos", "ssh", "surf_el", "s1"),
)
_ALTITUDES = "flowelem_bl", "node_z"
_NOT_THE_LEVEL = "amplitude", "bias", "correction", "error", "maximum", "minimum"


def find_depth(dataset: Any, names: Sequence[str] | None, units: str | None) -> Components:
    """Find the water column, or the bed and the level whose difference it is.

    ``names`` are those of the column, or of the bed and then the level.
    """
    if names is not None and (absent := [n for n in names if n not in dataset.variables]):
        raise InputError(f"there is no variable '{absent[0]}'. {_on_offer(dataset)}")
    first, *level = _first_usable(dataset) if names is None else [dataset[n] for n in names]
    if level and not set(_places(first)) <= set(level[0].dimensions):
        raise InputError(
            f"the bed '{first.name}' and the level '{level[0].name}' lie at different points. "
            f"{_on_offer(dataset)}"
        )
    variables = [*level, first]
    scales = [_metres(variable, units) for variable in variables]
    if _is_altitude(first):
        scales[-1] *= -1
    names = tuple(variable.name for variable in variables)
    return Components(names, tuple(scales), variables[0].dimensions, SUMMED)


def _first_usable(dataset: Any) -> list[Any]:
    columns, beds, levels = (_candidates(dataset, *kind) for kind in (_COLUMN, _BED, _LEVEL))
    # Some models call a bed that never changes by the name of the whole column.
    if changing := [column for column in columns if _places(column) != column.dimensions]:
        return changing[:1]
    if not (beds := [bed for bed in beds + columns if _places(bed)]):
        if isinstance(dataset, View) and dataset.no_depth:
            raise InputError(f"it has no depth: {dataset.no_depth}")
        if "deptht" in dataset.dimensions or text(dataset, "description").startswith("ocean T"):
            raise InputError(
                "it has no depth: it is NEMO's grid_T, without a domain or currents of its times. "
                "List mesh_mask.nc or domain_cfg.nc too"
            )
        raise InputError(
            "it has no depth: no variable has a standard name such as sea_floor_depth_below_geoid. "
            f"Give it as a number or an expression, or from another file. {_on_offer(dataset)}"
        )
    pairs = ([bed, level] for bed in beds for level in levels)
    fitting = (pair for pair in pairs if set(_places(pair[0])) <= set(pair[1].dimensions))
    return next(fitting, [beds[0], *levels[:1]])


def _candidates(dataset: Any, standard_names: tuple[str, ...], names: tuple[str, ...]) -> list[Any]:
    variables = by_plain_name(dataset)
    found = [
        variable
        for beginning in standard_names
        for variable in variables.values()
        if (standard_name := text(variable, "standard_name")).startswith(beginning)
        and not any(word in standard_name for word in _NOT_THE_LEVEL)
    ]
    found.sort(key=lambda variable: variable.name.lower() not in names)
    # A variable that has its own dimension lists the depths of layers.
    named = (variables[name] for name in names if name in variables)
    return found + [variable for variable in named if variable.name not in variable.dimensions]


def _places(variable: Any) -> tuple[str, ...]:
    """Return a variable's dimensions but for that of time."""
    variables = variable.group().variables
    return tuple(
        name
        for name in variable.dimensions
        if "time" not in name.lower()
        and not (name in variables and " since " in text(variables[name], "units"))
    )


def _is_altitude(bed: Any) -> bool:
    if (standard_name := text(bed, "standard_name")).startswith("sea_floor_depth"):
        return False
    if positive := text(bed, "positive").lower():
        return positive == "up"
    return "altitude" in standard_name or bed.name.lower().endswith((*_ALTITUDES, "elevation"))


def _metres(variable: Any, units: str | None) -> float:
    stated = (units or text(variable, "units")).lower()
    if not stated and "SCHISM_hgrid_node_x" in variable.group().variables:
        return 1.0  # SCHISM works in SI and seldom says so
    if stated not in METRES_IN:
        found = f"the units '{stated}', which are not a known length" if stated else "no units"
        raise InputError(f"'{variable.name}' has {found}. Set units, for example to 'm' or 'ft'")
    return METRES_IN[stated]


def _on_offer(dataset: Any) -> str:
    return (
        "Set variables to the water column, or to the bed and the water level, among: "
        + ", ".join(name for name, variable in own_variables(dataset).items() if variable.ndim)
    )
