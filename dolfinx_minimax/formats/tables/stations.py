"""The series of stations and tracks in a NetCDF file, in any of CF's layouts."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats import netcdf
from dolfinx_minimax.formats.flows.times import read_clock, zone_of
from dolfinx_minimax.formats.netcdf import named_in, text, unpack
from dolfinx_minimax.formats.tables.ancillaries import flags_of, is_flag, is_numeric, meanings
from dolfinx_minimax.formats.tables.companions import is_about_quality
from dolfinx_minimax.formats.tables.names import ROLES, bare, matching
from dolfinx_minimax.formats.tables.options import quoted
from dolfinx_minimax.formats.tables.sheet import Sheet, as_lines
from dolfinx_minimax.formats.tables.stated_zones import is_about_zones


class _Rows:
    """Spreads any variable over the entries of the chosen one."""

    def __init__(self, variable: Any) -> None:
        indices = np.indices(variable.shape).reshape(variable.ndim, -1)
        self.index = dict(zip(variable.dimensions, indices, strict=True))
        self._count = variable.size
        for link in variable.group().variables.values():  # ragged arrays
            if (sample := text(link, "sample_dimension")) in self.index:
                owners = np.repeat(np.arange(link.size), np.nan_to_num(unpack(link)).astype(int))
                self.index[link.dimensions[0]] = owners.take(self.index[sample], mode="clip")
            elif text(link, "instance_dimension") and link.dimensions[0] in self.index:
                owners = np.nan_to_num(unpack(link)).astype(int)
                self.index[text(link, "instance_dimension")] = owners[
                    self.index[link.dimensions[0]]
                ]

    def alias(self, variable: Any, clock: Any) -> None:
        """Let a position with a dimension of its own, as Copernicus has, follow the times."""
        if variable.ndim == 1 == clock.ndim and variable.shape == clock.shape:
            self.index.setdefault(variable.dimensions[0], self.index[clock.dimensions[0]])

    def reach(self, variable: Any) -> bool:
        """Return whether a variable has one value for each row."""
        sizes = zip(_dimensions(variable), variable.shape, strict=False)
        return all(name in self.index or size == 1 for name, size in sizes)

    def spread(self, variable: Any, values: np.ndarray) -> np.ndarray:
        """Return the value of each row."""
        index = tuple(self.index.get(name, 0) for name in _dimensions(variable))
        return np.broadcast_to(values[index], self._count)


def station_sheet(
    dataset: Any, wanted: Sequence[str], others: Sequence[str], timezone: tzinfo | None
) -> Sheet:
    """Return a row for each value of a variable, with its time, place, station and flags.

    Args:
        dataset: An open file.
        wanted: The variable that the user named, if any.
        others: Further variables that the user named.
        timezone: The zone that the user gave.
    """
    variable = _choose(dataset, wanted)
    rows, everything = _Rows(variable), named_in(variable, "coordinates") + _all(dataset)
    clocks = [each for each in everything if _is_clock(each) and rows.reach(each)]
    if not clocks:
        raise InputError(f"nothing gives the times of '{variable.name}'. Save them with it")
    clock = min(
        clocks, key=lambda each: "time" not in (text(each, "standard_name"), each.name.lower())
    )
    seconds, is_dated = read_clock(clock)
    zone = zone_of(clock) if is_dated else None
    titles = _said_of_zone(clock)
    if zone and "names no zone" in zone and (titles or timezone):
        zone = None  # to be decided as for any table
    times = _dates(seconds, in_utc=zone is not None) if is_dated else seconds
    columns = [("time", rows.spread(clock, times))]
    columns.append((variable.name, _cells(variable).ravel()))

    for each in everything:
        if netcdf.role(each) or each.name == "POSITION_QC":
            rows.alias(each, clock)
    nearby = [each for each in everything if rows.reach(each)]
    places = netcdf.find_pair(nearby, "lon", "lat") or netcdf.find_pair(nearby, "x", "y") or ()
    if places:
        where = netcdf.read_coordinates(*places, None)
        for each, values in zip(places, (where.x, where.y), strict=True):
            columns.append((netcdf.role(each), rows.spread(each, values)))
    names = next((each for each in nearby if _is_station(each)), None)
    if names is not None:
        columns.append(("station", rows.spread(names, _cells(names))))
    elif platform := text(dataset, "platform_code"):
        columns.append(("station", np.full(variable.size, platform)))
    for name, flags in flags_of(variable, [clock, *places[:1]]):
        if rows.reach(flags) and flags.name not in others:
            columns.append((name, rows.spread(flags, meanings(flags))))

    known = {
        name for each in (clock, *places, names) if each is not None for name in each.dimensions
    }
    kinds = [name for name in variable.dimensions if name not in known]
    columns += [(name, _levels(name, nearby, rows)) for name in kinds]
    for each in nearby:
        is_label = each is not names and _is_label(each, clock)
        if (each.name in others or is_label) and each.name not in dict(columns):
            values = meanings(each) if is_flag(each) else _cells(each)
            columns.append((each.name, rows.spread(each, values)))
    header, cells = zip(*columns, strict=True)
    lines = as_lines([header, *zip(*cells, strict=True)])
    return Sheet(lines, titles=titles, value=variable.name, kinds=kinds, zone=zone)


def _said_of_zone(clock: Any) -> list[str]:
    """Return the attributes that may give the zone of a clock, as the titles of a table would."""
    # Unix time is UTC, whichever zone the station is in.
    is_unix = "since 1970-01-01" in text(clock, "units")
    for owner in [clock] if is_unix else [clock, clock.group()]:
        if keys := list(filter(is_about_zones, owner.ncattrs())):
            return [f"{key}: {text(owner, key)}" for key in keys]
    return [f"time: {said}" for key in ("long_name", "comment") if (said := text(clock, key))]


def _is_label(variable: Any, clock: Any) -> bool:
    """Return whether a variable may tell the rows of a long table apart."""
    name = bare(variable.name)
    has_role = is_flag(variable) or _is_clock(variable) or is_about_quality(variable.name)
    if has_role or is_about_zones(name) or any(name in usual for usual in ROLES.values()):
        return False
    is_link = text(variable, "instance_dimension")
    is_along = bool(clock.dimensions) and _dimensions(variable) == clock.dimensions
    return is_along and np.dtype(variable.dtype).kind != "f" and not is_link


def _choose(dataset: Any, wanted: Sequence[str]) -> Any:
    timed = {name for each in _all(dataset) if _is_clock(each) for name in each.dimensions}
    helpers = {
        helper.name
        for each in _all(dataset)
        for key in ("ancillary_variables", "coordinates", "bounds")
        for helper in named_in(each, key)
    }
    numbers = [each for each in _all(dataset) if is_numeric(each) and timed & set(each.dimensions)]
    found = offered = [
        each
        for each in numbers
        if not (each.name in helpers or netcdf.role(each) or _is_clock(each) or is_flag(each))
        and not (text(each, "instance_dimension") or _is_station(each) or _is_vertical(each))
    ]
    if wanted:
        found = [each for each in numbers if each.name == wanted[0]]
        found = found or [each for each in offered if text(each, "standard_name") == wanted[0]]
        found = found or [offered[i] for i in matching(wanted[0], [each.name for each in offered])]
    if len(found) != 1:
        choices = quoted([each.name for each in offered]) or "none, for want of times"
        raise InputError(f'name the variable with columns = {{ value = "..." }}; it has {choices}')
    return found[0]


def _levels(dimension: str, nearby: list[Any], rows: _Rows) -> np.ndarray:
    """Label the entries of a further dimension: by their depth if that is fixed, else by number."""
    for each in nearby:
        if each.name == dimension or (dimension in each.dimensions and _is_vertical(each)):
            labels = rows.spread(each, _cells(each))
            if len(set(labels) - {"nan"}) == len(each.group().dimensions[dimension]):
                return labels
    return rows.index[dimension]


def _cells(variable: Any) -> np.ndarray:
    if is_numeric(variable):
        values = unpack(variable)
        is_plain = variable.dtype == np.float32 and not text(variable, "scale_factor")
        return np.char.mod(
            "%.15g", values.astype(np.float32).astype(str).astype(float) if is_plain else values
        )
    stored = np.asarray(variable[...])
    if len(_dimensions(variable)) < variable.ndim:
        stored = np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
    return (
        np.char.decode(stored, errors="replace") if stored.dtype.kind == "S" else stored.astype(str)
    )


def _dates(seconds: np.ndarray, *, in_utc: bool) -> np.ndarray:
    moments = np.nan_to_num(1e3 * seconds).round().astype("datetime64[ms]")
    dates = np.datetime_as_string(moments, timezone="UTC" if in_utc else "naive")
    return np.where(np.isnan(seconds), "", dates)


def _dimensions(variable: Any) -> tuple[str, ...]:
    """Return a variable's dimensions, but for the one along the letters of a text."""
    is_spelt = variable.dtype == np.dtype("S1") and not is_flag(variable)
    return variable.dimensions[:-1] if is_spelt else variable.dimensions


def _all(dataset: Any) -> list[Any]:
    return list(dataset.variables.values())


def _is_clock(variable: Any) -> bool:
    is_named = variable.name.lower() == "time"
    return is_numeric(variable) and (is_named or " since " in text(variable, "units").lower())


def _is_station(variable: Any) -> bool:
    return text(variable, "cf_role") in ("timeseries_id", "trajectory_id") or (
        bare(variable.name) in ROLES["station"]
    )


def _is_vertical(variable: Any) -> bool:
    return text(variable, "axis") == "Z" or bool(text(variable, "positive"))
