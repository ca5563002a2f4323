"""Time zones, and what a change of the clocks does to local times."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from dolfinx_minimax.errors import InputError

DAY = 86400
EPOCH = datetime(1970, 1, 1)

_OFFSET = re.compile(
    r"(?:UTC|GMT)?[ _]?([-+−–]) ?(\d\d?)(?::?([0-5]\d)(?::00)?|[.,](00?|50?|75))?", re.IGNORECASE
)
HOURS_EAST = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9},
    **{"NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5},
    **{"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


def parse_zone(zone: object, home: tzinfo | None = None) -> tzinfo:
    """Return the zone of an IANA name, an offset or an abbreviation.

    Args:
        zone: Such as ``"Europe/Dublin"``, ``"-04:00"``, ``"GMT+1"`` or ``"EDT"``.
        home: The user's own zone, whose abbreviations come first: CST is in China as well.
    """
    if isinstance(zone, tzinfo):
        return zone
    if isinstance(zone, str):
        name = zone.strip(" ()[]")
        for month in (1, 7):
            moment = datetime(2020, month, 1, tzinfo=home)
            if moment.tzname() == name.upper():
                return timezone(moment.utcoffset() or timedelta())
        if name.upper() in HOURS_EAST:
            return timezone(timedelta(hours=HOURS_EAST[name.upper()]))
        if (match := _OFFSET.fullmatch(name)) and int(match[2]) <= 14:
            offset = timedelta(
                hours=float(f"{match[2]}.{match[4] or 0}"), minutes=int(match[3] or 0)
            )
            return timezone(offset if match[1] == "+" else -offset)
        for spelling in (name, name.title()):
            try:
                return ZoneInfo(spelling)
            except (KeyError, ValueError, OSError):
                continue
    raise InputError(
        f'{zone!r} is not a known time zone; give one such as timezone = "Europe/Dublin" or '
        'timezone = "-04:00"'
    )


def utc_offsets(local: np.ndarray, zone: tzinfo, stations: Sequence[str]) -> np.ndarray:
    """Return the seconds by which local times, counted from 1970, are ahead of UTC.

    A time that the clocks skipped gets NaN. So does one that they showed twice, unless the order
    of that station's rows tells which it is.
    """
    if (fixed := zone.utcoffset(None)) is not None:
        return np.full(len(local), fixed.total_seconds())
    days, day_of_row = np.unique(local // DAY * DAY, return_inverse=True)
    dawn = np.array([_offset(day - 1, zone, fold=0) for day in days])
    dusk = np.array([_offset(day + DAY, zone, fold=1) for day in days])
    offsets = dawn[day_of_row]
    repeated = defaultdict(list)
    for row in np.flatnonzero((dawn != dusk)[day_of_row]).tolist():
        before, after = (_offset(local[row], zone, fold) for fold in (0, 1))
        offsets[row] = before if before == after else np.nan
        if before > after:
            repeated[stations[row], day_of_row[row]].append(row)
    for rows in repeated.values():
        if local[0] > local[-1]:
            rows.reverse()
        steps = np.diff(local[rows])
        turns = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        if len(turns) == 1:
            for place, row in enumerate(rows):
                offsets[row] = _offset(local[row], zone, fold=int(place > turns[0]))
    return offsets


def _offset(local: float, zone: tzinfo, fold: int) -> float:
    moment = (EPOCH + timedelta(seconds=local)).replace(fold=fold)
    return (zone.utcoffset(moment) or timedelta()).total_seconds()
