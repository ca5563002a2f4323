"""Dates with a time of day and a zone, as seconds since 1970."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache, lru_cache

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.cells import MISSING_WORDS, QUOTES, Column
from dolfinx_minimax.formats.tables.days import midnights
from dolfinx_minimax.formats.tables.options import TableOptions
from dolfinx_minimax.formats.tables.stated_zones import Zones
from dolfinx_minimax.formats.tables.zones import DAY, EPOCH, parse_zone, utc_offsets

_CLOCK = re.compile(
    r"(?<![\d:+])(\d\d?):(\d\d?)(?::(\d\d?(?:[.,]\d+)?))?(?:\s*([ap])\.?m\b\.?)?", re.IGNORECASE
)
_COMPACT = re.compile(r"^(\d{8}|\d{4}-\d\d-\d\d(?=T))[T_ ]?(\d\d)(\d\d)?(\d\d)?(?![\d:])")


def parse_date(text: str, timezone: str | tzinfo | None = None) -> datetime:
    """Return the moment that a text such as ``2024-03-31 14:30 +01:00`` gives, in UTC.

    Args:
        text: A date, with or without a time of day and a zone.
        timezone: The zone if the text gives none. The default is UTC.
    """
    zones = Zones(None if timezone is None else parse_zone(timezone))
    column = Column("", "", [str(text).strip()], np.ones(1, int))
    try:
        (seconds,) = parse_dates(column, TableOptions(), zones)
    except InputError as error:
        # The mends for a table name options that a single date does not have.
        problem = str(error).partition('in column "" ')[2].partition(";")[0]
        raise InputError(f'"{text}" {problem}; write it as 2024-03-31T14:30:00+01:00') from None
    return (EPOCH + timedelta(seconds=seconds)).replace(tzinfo=UTC)


def parse_dates(
    column: Column,
    options: TableOptions,
    zones: Zones,
    *,
    origin: datetime | None = None,
    zone_column: Column | None = None,
    stations: Sequence[str] | None = None,
) -> np.ndarray:
    """Return a column of dates as seconds since ``origin``, or else since 1970 in UTC.

    Args:
        column: The dates.
        options: Their format and order, where the user gave them.
        zones: What decides their zones.
        origin: The start of the run.
        zone_column: A column that gives the zone of each date.
        stations: The station of each date, whose rows are in order when the clocks go back.
    """
    if options.date_format:
        whole, fraction, zone_names = _formatted(column, options.date_format)
    else:
        whole, fraction, zone_names = _free_form(column, options.date_order, origin)
    given = [] if zone_column is None else _zones_in(zone_column)
    if given:
        zone_names = [own or other for own, other in zip(zone_names, given, strict=True)]

    rows_in_zone: dict[str, list[int]] = {}
    for row, name in enumerate(zone_names):
        rows_in_zone.setdefault(name, []).append(row)
    for name, rows in rows_in_zone.items():
        if name:
            zone = zones.named(name, column, rows[0], is_of_all=set(given) == {name})
        else:
            is_odd = bool(rows_in_zone.keys() - {"", "Z", "UTC", "+00:00"})
            zone = zones.unnamed(column, rows[0], others_have_one=is_odd)
        names = [stations[row] for row in rows] if stations else [""] * len(rows)
        whole[rows] -= utc_offsets(whole[rows], zone, names)
        column.refuse(
            np.isnan(whole),
            f"was skipped or shown twice when the clocks changed in {zone}; add its offset from "
            'UTC or, if the logger kept one time all year, set e.g. timezone = "-05:00"',
        )
    # Fractions are added last: next to the seconds since 1970 they would lose digits.
    return whole - (origin.timestamp() if origin else 0.0) + fraction


def _zones_in(column: Column) -> list[str]:
    """Return the zones in a column. In one of offsets, hours east need no sign."""
    is_offset = "offset" in column.name.lower()
    unit = re.search(r"(?<![a-z])(min|s(ec|$|\)))", column.heading.lower())
    zones = {}
    for cell in set(column.cells):
        if unit and re.fullmatch(r"[-+]?\d+", cell):
            hours, minutes = divmod(abs(int(cell)) // (1 if unit[1] == "min" else 60), 60)
            zones[cell] = f"{'-' if cell[0] == '-' else '+'}{hours:02}:{minutes:02}"
        elif re.fullmatch(r"[-+]?\d{3}", cell):
            raise column.error(column.cells.index(cell), "may be minutes; write it as -05:00")
        elif cell.lower() not in MISSING_WORDS:
            zones[cell] = "+" * (cell[0].isdigit() and (is_offset or not cell.strip("0.:"))) + cell
    return [zones.get(cell, "") for cell in column.cells]


def _formatted(column: Column, date_format: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return whole local seconds, their fractions and zones, by a ``strptime`` format."""
    if "%Z" in date_format or not re.search("%[Yy]", date_format):
        raise InputError(
            f'date_format must be like "%d.%m.%Y %H:%M", with a year and without %Z, or like '
            f'"seconds since 1970-01-01", not "{date_format}"'
        )
    whole, fraction = np.empty((2, len(column.cells)))
    zones = []
    for row, cell in enumerate(column.cells):
        try:
            moment = datetime.strptime(cell, date_format)
        except (ValueError, re.error):
            raise column.error(row, f'does not fit date_format = "{date_format}"') from None
        whole[row] = (moment.replace(tzinfo=None, microsecond=0) - EPOCH).total_seconds()
        fraction[row] = moment.microsecond / 1e6
        zones.append(moment.strftime("%z") if moment.tzinfo else "")
    return whole, fraction, zones


def _free_form(
    column: Column, order: str | None, origin: datetime | None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return whole local seconds, their fractions and zones. Each day is read only once."""
    first_rows: dict[str, int] = {}
    days, zones, clocks = [], [], np.empty(len(column.cells))
    day_and_zone, seconds_of_day = cache(_day_and_zone), lru_cache(DAY)(_seconds_of_day)
    for row, cell in enumerate(column.cells):
        clock = _CLOCK.search(cell := _with_colons(cell.strip(QUOTES)))
        around = (cell[: clock.start()], cell[clock.end() :]) if clock else (cell, "")
        day, zone = day_and_zone(*around)
        first_rows.setdefault(day, row)
        days.append(day)
        zones.append(zone)
        clocks[row] = seconds_of_day(*clock.groups()) if clock else 0.0
    if "" in first_rows:
        raise column.error(
            first_rows[""],
            'has no date; add it, or name its column as in columns = { time = ["Date", "Time"] }',
        )
    column.refuse(np.isnan(clocks), "has an impossible time of day; correct it")
    starts = midnights(column, first_rows, order, origin)
    fraction, whole = np.modf(clocks)
    return whole + np.array([starts[day] for day in days]), fraction, zones


def _with_colons(cell: str) -> str:
    """Spell out the time of day in a date such as 20240331T1430."""
    if match := _COMPACT.match(cell):
        day, hour, minute, second = match.groups("00")
        return f"{day} {hour}:{minute}:{second}{cell[match.end() :]}"
    return cell


def _day_and_zone(before: str, after: str) -> tuple[str, str]:
    """Sort what stands around the time of day: the year or the whole day may come after it."""
    day, zone = (
        re.sub(r"(?<=\d)[Tt]$|\sat\s$", "", before).strip(",_" + QUOTES),
        after.strip("," + QUOTES),
    )
    if not day:
        return zone, ""
    if year := re.search(r"(^|\s)\d{4}$", zone):
        return f"{day} {year[0]}", zone[: year.start()]
    return day, zone


def _seconds_of_day(hours: str, minutes: str, seconds: str | None, half: str | None) -> float:
    hour, minute, second = int(hours), int(minutes), float((seconds or "0").replace(",", "."))
    if half:
        if hour > 12:
            return np.nan
        hour = hour % 12 + 12 * (half in "pP")
    total = 3600 * hour + 60 * minute + second
    return total if minute < 60 and second < 61 and total <= DAY else np.nan
