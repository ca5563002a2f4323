"""The time axis of one file."""

import dataclasses
import re
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, require
from dolfinx_minimax.formats.netcdf import find_clock, lies_along, text, unpack
from dolfinx_minimax.formats.units import SECONDS_IN

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_REFERENCE = re.compile(
    r"(\d{1,4})[-/](\d\d?)[-/](\d\d?)(?:[t ]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:z|utc|gmt)?\s*(?:([+-]|(?<=\s))(\d\d?):?([0-5]\d)?)?\s*(?:utc|!.*)?"
)
# UDUNITS also takes a date or a time of day without separators.
_PACKED_DATE = re.compile(r"^(\d{4})(\d\d)(\d\d)(?!\d)")
_PACKED_CLOCK = re.compile(r"^([\d/-]+[t ]+)(\d\d)(\d\d)(\d\d)?(?![\d:])")
_WIDEST_ZONE = timedelta(hours=14)


@dataclasses.dataclass(frozen=True)
class TimeAxis:
    """The times in a file.

    Attributes:
        dimension: None if the file has one time and no dimension for it.
        seconds: Since :data:`EPOCH` if ``dated``, else on the model's own clock.
        skips: Pairs of those between which the file's calendar leaves out a real day.
        zone: The one that was taken for the dates, in words.
    """

    dimension: str | None
    seconds: np.ndarray
    dated: bool
    skips: tuple[tuple[float, float], ...] = ()
    zone: str | None = None


def read_time_axis(variable: Any) -> TimeAxis | None:
    """Read the times of a data variable; None if it has none."""
    clock = find_clock(variable)
    if clock is None:
        return None
    dimension = clock.dimensions[0] if lies_along(clock, variable) else None
    scale, reference = _scale_and_reference(clock)
    values = unpack(clock).ravel()
    if not values.size or np.isnan(values).any():
        raise InputError(f"'{clock.name}' is empty or has missing values. Cut those times out")
    seconds = _round_off(values, clock.dtype, scale)
    if not reference:
        return TimeAxis(dimension, seconds, dated=False)
    counted, seconds = np.sort(seconds), _since_epoch(seconds, reference, clock)
    real = np.sort(seconds)
    # One day more between monthly means does no harm.
    skips = tuple(
        (real[i], real[i + 1]) for i in np.flatnonzero(np.diff(real) > 1.1 * np.diff(counted) + 1)
    )
    exact = _fvcom_seconds(variable.group(), dimension)
    # A file whose time was edited afterwards still carries the old exact times.
    if exact is not None and np.abs(exact - seconds).max() <= 1 + 3e-7 * scale * abs(values).max():
        seconds = exact
    return TimeAxis(dimension, seconds, dated=True, skips=skips, zone=zone_of(clock))


def read_clock(clock: Any) -> tuple[np.ndarray, bool]:
    """Return any array of times in seconds, with NaN where missing, and whether since 1970."""
    (scale, reference), values = _scale_and_reference(clock), unpack(clock)
    known = ~np.isnan(values)
    times, place = np.unique(values[known], return_inverse=True)
    seconds = _round_off(times, clock.dtype, scale)
    values[known] = (_since_epoch(seconds, reference, clock) if reference else seconds)[place]
    return values, bool(reference)


def zone_of(clock: Any) -> str:
    """Say which zone the dates of a clock are taken to be in."""
    units = text(clock, "units").lower()
    reference = units.partition(" since ")[2]
    if _units(clock) != units:
        return f"UTC{0 - float(text(clock, 'base_date').split()[4]):+g}, from its base_date"
    if (match := _match_reference(reference.strip())) and match[8]:
        return f"UTC{match[7] or '+'}{int(match[8]):02}:{match[9] or '00'}, from its units of time"
    stated = re.search("z|utc|gmt", reference)
    return "UTC, from its units of time" if stated else "UTC, since it names no zone"


def _scale_and_reference(clock: Any) -> tuple[float, str]:
    """Return the seconds in a clock's unit, and its date; none for an idealised run."""
    unit, _, reference = _units(clock).partition(" since ")
    if (scale := SECONDS_IN.get(unit.strip())) is None:
        raise InputError(
            f"'{clock.name}' has the units '{text(clock, 'units')}'. Set them to something like "
            "'seconds since 2024-01-01 00:00:00'"
        )
    return scale, reference.strip() if reference.strip("0. ") else ""


def _units(clock: Any) -> str:
    units = text(clock, "units").lower()
    start = text(clock, "base_date").split()
    if len(start) != 5:
        return units
    # SCHISM: year, month, day, hour, and hours west, which its units give as if they were east.
    year, month, day, hour, west = map(float, start)
    local = datetime(int(year), int(month), int(day)) + timedelta(hours=hour)
    unit, _, reference = units.partition(" since ")
    match = _match_reference(reference.strip())
    stated = match and tuple(int(group or 0) for group in match.groups()[:4])
    if reference and stated != local.timetuple()[:4]:
        return units  # they have been changed since
    date = local + timedelta(hours=west)
    return f"{unit if reference else 'seconds'} since {date:%Y-%m-%d %H:%M:%S}"


def _match_reference(reference: str) -> re.Match[str] | None:
    reference = _PACKED_DATE.sub(r"\1-\2-\3", reference)
    reference = _PACKED_CLOCK.sub(lambda m: f"{m[1]}{m[2]}:{m[3]}:{m[4] or 0}", reference)
    return _REFERENCE.fullmatch(reference)


def _fvcom_seconds(dataset: Any, dimension: str | None) -> np.ndarray | None:
    """Read FVCOM's exact times: its ``time`` is in single precision, and can be minutes off."""
    variables = dataset.variables
    if "Times" in variables and variables["Times"].dimensions[:1] == (dimension,):
        stamps = [row if isinstance(row, str) else row.tobytes() for row in variables["Times"][:]]
        try:
            dates = np.char.strip(np.array(stamps).astype(str)).astype("datetime64[ms]")
        except ValueError:
            return None
        return None if np.isnat(dates).any() else dates.astype(np.int64) / 1e3
    if {"Itime", "Itime2"} <= variables.keys() and variables["Itime"].dimensions == (dimension,):
        reference = text(variables["Itime"], "units").lower().partition("days since ")[2]
        if reference.strip("0. "):
            seconds = 86400 * unpack(variables["Itime"]) + unpack(variables["Itime2"]) / 1e3
            return _since_epoch(seconds, reference, variables["Itime"])
    return None


def _round_off(values: np.ndarray, dtype: np.dtype, scale: float) -> np.ndarray:
    """Return seconds, on the roundest grid that the stored precision cannot tell them from."""
    seconds = values * scale
    if dtype == np.float32:
        slack = scale * np.abs(np.spacing(values.astype(np.float32)))
        for step in (3600, 900, 600, 60, 1):
            rounded = step * np.round(seconds / step)
            if (np.abs(rounded - seconds) <= slack / 2).all():
                return rounded
    return seconds.round(4)


def _since_epoch(seconds: np.ndarray, reference: str, clock: Any) -> np.ndarray:
    cftime = require("cftime", "netcdf")
    calendar = text(clock, "calendar").lower() or "standard"
    try:
        # cftime skips what it cannot parse, such as the zone in "00:00 -8", so it gets no text.
        if (match := _match_reference(reference)) is None:
            raise ValueError("the reference is not a date with a numeric time zone")
        if match[8] and not (match[4] or match[7]):
            raise ValueError("what follows the date is neither a time of day nor a zone")
        if calendar == "360_day":
            raise ValueError("its days are not real ones")
        year, month, day, hour, minute = (int(group or 0) for group in match.groups()[:5])
        zone = timedelta(hours=int(match[8] or 0), minutes=int(match[9] or 0))
        if zone > _WIDEST_ZONE:
            raise ValueError("there is no such time zone")
        start = cftime.datetime(year, month, day, hour, minute, calendar=calendar)
        start += timedelta(seconds=float(match[6] or 0)) + (zone if match[7] == "-" else -zone)
        dates = [start + timedelta(seconds=offset) for offset in seconds]
        stamps = [
            datetime(d.year, d.month, d.day, d.hour, d.minute, d.second, d.microsecond, UTC)
            for d in dates
        ]
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"the times in '{clock.name}' ('{text(clock, 'units')}', {calendar} calendar) cannot "
            f"be dated: {error}. Use units like 'seconds since 2024-01-01 00:00:00 +01:00' and "
            "the standard calendar"
        ) from error
    return np.array([(stamp - EPOCH).total_seconds() for stamp in stamps])
