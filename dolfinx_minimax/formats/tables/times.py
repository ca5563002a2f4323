"""The times of a table, on the clock of the run."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.cells import MIDNIGHT, MISSING_WORDS, QUOTES, Column, is_data
from dolfinx_minimax.formats.tables.dates import parse_dates
from dolfinx_minimax.formats.tables.names import DATE_NAMES, bare
from dolfinx_minimax.formats.tables.numbers import NumberStyle, to_number
from dolfinx_minimax.formats.tables.options import TableOptions
from dolfinx_minimax.formats.tables.stated_zones import Zones
from dolfinx_minimax.formats.units import SECONDS_IN

_UNIT = "|".join(SECONDS_IN)
_SINCE = re.compile(rf"\b({_UNIT}) since (\d[^)\]]*)", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")


def read_times(
    parts: Sequence[Column],
    style: NumberStyle,
    options: TableOptions,
    origin: datetime | None,
    *,
    zones: Zones,
    zone_column: Column | None,
    stations: Sequence[str] | None,
) -> np.ndarray:
    """Return numbers as they are, and dates as seconds since ``origin``."""
    for part in parts:
        for row, cell in enumerate(part.cells):
            if cell.lower() in MISSING_WORDS:
                raise part.error(row, "leaves a value without its time; fill it or delete the row")
    column, options = _joined(parts, options)
    if not column.cells:
        return np.empty(0)

    since = _SINCE.search(options.date_format or column.heading)
    if not since and not options.date_format and _holds_numbers(column, origin):
        times = style.parse(column)
        if origin is not None:
            _check_seconds(column, times, origin)
        return times
    if origin is None:
        if not since and not re.search(r"\d\D+\d|\d{8}", column.cells[0]):
            raise column.error(0, "is neither a number nor a date; correct it")
        raise column.error(
            0, "is a date, so give `start` as a date too (in the library, pass `origin`)"
        )
    if since:
        # Unix time is UTC, whichever zone the rest of the file is in.
        is_unix = re.fullmatch(r"1970-01-01( 00:00(:00)?)?", since[2]) and not options.timezone
        epoch = replace(column, cells=["1970-01-01T00:00Z" if is_unix else since[2].strip()])
        start = parse_dates(epoch, TableOptions(), zones, origin=origin)
        return style.parse(column) * SECONDS_IN[since[1].lower()] + start
    return parse_dates(
        column, options, zones, origin=origin, zone_column=zone_column, stations=stations
    )


def _joined(parts: Sequence[Column], options: TableOptions) -> tuple[Column, TableOptions]:
    """Join a day and a time of day, or a year, month, day and so on, into one column."""
    if len(parts) == 1:
        return parts[0], options
    texts = [[cell.strip(QUOTES) for cell in part.cells] for part in parts]
    has_clock = len(parts) in (2, 4) and not options.date_format
    if has_clock and any(len(cell) > 2 and cell.isdigit() for cell in texts[-1]):
        # Among times such as 930, 15 is a quarter past midnight.
        texts[-1] = [cell.zfill(4) if cell.isdigit() else cell for cell in texts[-1]]
    rows = zip(*texts, strict=True)
    if options.date_format:
        cells = list(map(" ".join, rows))
    elif len(parts) == 2 or ":" in "".join(parts[1].cells[:1]):
        cells = [
            " ".join((MIDNIGHT.sub("", day), _as_clock(clock), *rest)) for day, clock, *rest in rows
        ]
    elif not all(cell.isdigit() for cell in parts[0].cells[:1]):  # a day, an hour and a minute
        cells = [f"{MIDNIGHT.sub('', day)} {':'.join(clock)}" for day, *clock in rows]
    else:
        cells = [f"{'-'.join(row[:3])} {_as_clock(':'.join(row[3:]))}".strip() for row in rows]
        cells = [re.sub(r":(?=[AaPp][Mm]$)", " ", cell) for cell in cells]
        options = replace(options, date_order="ymd")
    name = " ".join(part.heading for part in parts)
    return Column(name, "", cells, parts[0].lines), options


def _as_clock(text: str) -> str:
    """Spell out a bare hour, and hours and minutes such as 930."""
    if not text.isdigit() or len(text) > 4:
        return text
    return f"{text}:00" if len(text) <= 2 else f"{text[:-2]}:{text[-2:]}"


def _holds_numbers(column: Column, origin: datetime | None) -> bool:
    first = column.cells[0]
    if _COMPACT_DATE.fullmatch(first):
        named_date = bare(column.name).startswith(DATE_NAMES)
        return not (named_date or (origin is not None and len(first) > 8))
    # A mistyped first number should be reported as a number, not as a date.
    typical = next(filter(is_data, column.cells), first)
    return to_number(first, ".") is not None or to_number(typical, ".") is not None


def _check_seconds(column: Column, times: np.ndarray, origin: datetime) -> None:
    """Refuse numbers that are plainly not seconds since the start of a dated run."""
    unit = re.search(rf"[(\[,/_ ]({_UNIT})[)\] ]*$", column.heading.lower())
    origin_in_spreadsheet = (origin - datetime(1899, 12, 30, tzinfo=UTC)).days
    near_origin = np.abs(times - origin_in_spreadsheet).max() < 400
    if unit and SECONDS_IN[unit[1]] != 1:
        likely = f"{unit[1]} since {origin.isoformat()}"
    elif times.min() > 5e8:
        likely = f"{'milliseconds' if times.min() > 1e11 else 'seconds'} since 1970-01-01"
    elif not unit and (near_origin or bare(column.name).startswith(DATE_NAMES)):
        likely = "days since 1899-12-30"
    else:
        return
    raise column.error(
        0,
        "does not look like seconds since the start; say what it counts, as in "
        f'date_format = "{likely}"',
    )


def check_origin(origin: object) -> None:
    """Refuse an origin that does not fix a moment."""
    if origin is not None and not (isinstance(origin, datetime) and origin.tzinfo):
        raise InputError(f"origin must be a datetime with a time zone, not {origin!r}")
