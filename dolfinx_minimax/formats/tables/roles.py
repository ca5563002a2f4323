"""Which column plays which role."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.cells import MIDNIGHT, is_data
from dolfinx_minimax.formats.tables.companions import find_companions, is_about_quality, kind_of
from dolfinx_minimax.formats.tables.kinds import find_kinds, is_about_kinds
from dolfinx_minimax.formats.tables.layout import TableLayout
from dolfinx_minimax.formats.tables.names import (
    CLOCK_NAMES,
    DATE_NAMES,
    ROLES,
    bare,
    date_parts,
    fold,
    matching,
)
from dolfinx_minimax.formats.tables.options import quoted
from dolfinx_minimax.formats.tables.stated_zones import is_about_zones, is_in_utc, is_zone
from dolfinx_minimax.formats.tables.verdicts import is_not_detected

_CLOCK = re.compile(r"\d{1,2}:\d\d")
_DAY = re.compile(r"\d+([-/.])\w+\1\d\d")


def find_roles(
    layout: TableLayout,
    columns: Mapping[str, Sequence[str]],
    signs: Collection[int],
    *,
    dated: bool,
) -> dict[str, list[int]]:
    """Return the columns of each role that the table has.

    Args:
        layout: The table.
        columns: The columns that the user named.
        signs: The columns that hold a lone ``<``.
        dated: Whether the run starts at a date, so that dates are of use.
    """
    roles: dict[str, list[int]] = {}
    free = list(layout.names)

    def take(role: str, indices: list[int]) -> None:
        for index in indices:
            roles.setdefault(role, []).append(index)
            free[index] = ""

    for role, names in columns.items():
        for name in names:
            take(role, [_named(role, name, free, layout, split=len(names) > 2)])
    if "time" not in roles:
        take("time", _time(free, layout, dated))
    if len(roles.get("time", ())) == 1 or _is_only_a_day(roles.get("time", []), layout):
        take("time", _clock_beside(roles["time"], free, layout, is_chosen="time" in columns))
    if "time" in roles and "timezone" not in roles:
        # Beside times in UTC, a zone is only that of the place.
        in_utc = any(is_in_utc(f"{layout.names[i]} ({layout.units[i]})") for i in roles["time"])
        take("local zone" if in_utc else "timezone", _zone_beside(roles["time"][-1], free, layout))
    for role, usual in ROLES.items():
        if role not in roles:
            take(role, _usual(role, usual, free, layout))

    others = [index for index, name in enumerate(free) if bare(name) and index not in signs]
    if len(others) > 1:
        others = [i for i in others if not (is_about_quality(free[i]) or is_about_kinds(free[i]))]
    if "value" not in roles and len(others) == 1 and not roles.keys() & {"x", "lon"}:
        take("value", others)
    for role in ("time", "value"):
        if role not in roles:
            raise column_error(
                layout, f'no column is called {role}; name it with columns = {{ {role} = "..." }}'
            )
    (value,) = roles["value"]
    for kind, indices in find_kinds(free, layout.names[value]).items():
        take(kind, indices)
    # A column of text cannot be what a flag or a sign is about.
    unused = {*range(len(free))}.difference(*roles.values())
    texts = {i for i in unused if _is_text(layout.first_cell(i)) and not is_about_quality(free[i])}
    beside = find_companions(layout.names, unused - (texts - {*signs}), value, signs)
    if named := roles.pop("flag", []):
        beside |= {"flag": [], "unsure": []}
        beside.setdefault(kind_of(layout.names[named[0]]), []).extend(named)
    for kind, indices in beside.items():
        if kind not in roles:
            take(kind, indices)
    return roles


def find_where(layout: TableLayout, names: Sequence[str]) -> list[int]:
    """Return the column that each key of ``where`` means."""
    found = {name: matching(name, layout.names) for name in names}
    for name, indices in found.items():
        if len(indices) != 1:
            fits = quoted([layout.names[index] for index in indices]) or "no column"
            raise column_error(layout, f'"{name}" in where fits {fits}')
    return [indices[0] for indices in found.values()]


def column_error(layout: TableLayout, problem: str) -> InputError:
    """Return an error about the header, which lists the columns."""
    return InputError(
        f"line {layout.header + 1}: {problem}. The columns are {quoted(layout.names)}"
    )


def _is_text(cell: str) -> bool:
    return bool(cell) and not is_data(cell) and not is_not_detected(cell)


def _named(role: str, name: str, free: list[str], layout: TableLayout, *, split: bool) -> int:
    found = matching(name, free)
    if len(found) == 1 or (found and split):
        return found[0]
    fits = quoted([free[index] for index in found]) + "; give more of the name" if found else ""
    raise column_error(layout, f'columns.{role} = "{name}" fits {fits or "no unused column"}')


def _usual(role: str, usual: Sequence[str], free: list[str], layout: TableLayout) -> list[int]:
    bare_names = list(map(bare, free))
    for spelling in usual:
        found = [index for index, name in enumerate(bare_names) if name == spelling]
        if len(found) > 1:
            raise _undecided(role, found, layout)
        if found:
            return found
    return []


def _time(free: list[str], layout: TableLayout, dated: bool) -> list[int]:
    date = _usual("time", DATE_NAMES, free, layout)
    if date and (clock := _clock_beside(date, free, layout, is_chosen=False)):
        return date + clock
    time, parts = _usual("time", ROLES["time"], free, layout), date_parts(free)
    if not time or (parts and bare(free[time[0]]) == "t"):
        return parts or _only_dates(free, layout)
    if len(parts) == 3 and _CLOCK.match(layout.first_cell(time[0])):
        return parts + time
    if dated and re.fullmatch(r"[\d.,]{1,7}", layout.first_cell(time[0])):
        # Beside a date, 1230 may be seconds since the start or half past twelve.
        dates = _usual("time", [name for name in ROLES["time"][1:] if name != "t"], free, layout)
        if rival := [index for index in dates or parts if index != time[0]]:
            raise _undecided("time", time + rival, layout)
    return time


def _only_dates(free: list[str], layout: TableLayout) -> list[int]:
    """Return the one column that holds dates, whatever its name."""
    cells = {index: layout.first_cell(index) for index, name in enumerate(free) if name}
    found = [index for index, cell in cells.items() if _DAY.match(cell)]
    return found if len(found) == 1 else []


def _is_only_a_day(parts: list[int], layout: TableLayout) -> bool:
    return len(parts) == 3 and parts == date_parts(layout.names)[:3]


def _clock_beside(
    date: list[int], free: list[str], layout: TableLayout, *, is_chosen: bool
) -> list[int]:
    """Return the columns with the time of day that completes bare dates.

    A column that only may be one is refused, unless the user has chosen the dates.
    """
    first = date[0]
    days = [MIDNIGHT.sub("", row[first]) for row in layout.sample if first < len(row)]
    is_date = bare(layout.names[first]) in DATE_NAMES or _DAY.match(layout.first_cell(first))
    if not (is_date or len(date) == 3) or any(re.search(r"\d:\d\d|\dT\d", day) for day in days):
        return []
    cells = {i: layout.first_cell(i) for i, name in enumerate(free) if name and i not in date}
    clocks = [index for index, cell in cells.items() if _CLOCK.match(cell)]
    timed = [index for index in cells if "time" in fold(free[index])]
    found = [index for index in clocks if bare(free[index]) in CLOCK_NAMES]
    found = found or _nearest_in_name(first, [index for index in clocks if index in timed], layout)
    found = found or [i for i in cells if bare(free[i]) in CLOCK_NAMES and _is_hhmm(i, layout)]
    doubtful = clocks + [index for index in timed if re.fullmatch(r"\d\d?\.?\d\d", cells[index])]
    if len(found) > 1 or (doubtful and not found and not is_chosen):
        raise _undecided("time", [first, *(found or doubtful)], layout)
    if found:
        return found + [index for index, cell in cells.items() if cell.upper() in ("AM", "PM")][:1]
    hours, minutes = (
        [index for index, cell in cells.items() if bare(free[index]) in names and cell.isdigit()]
        for names in (("hour", "hr", "hh", "hhmm"), ("minute", "min", "mm"))
    )
    return hours[:1] + minutes[:1] if hours else []


def _is_hhmm(column: int, layout: TableLayout) -> bool:
    """Return whether a column holds times of day such as 930, and does not count up from zero."""
    cells = [row[column] for row in layout.sample if column < len(row) and row[column]]
    unit = f"{layout.names[column]} {layout.units[column]}".lower()
    if re.search(r"(?<![a-z])(m?s|sec\w*|min\w*|h|hours|d|days)(?![a-z])", unit):
        return False
    if not all(re.fullmatch(r"(([01]?\d|2[0-3])?[0-5])?\d|2400", cell) for cell in cells):
        return False
    numbers = list(dict.fromkeys(map(int, cells)))
    if max(numbers, default=0) < 100:
        return False
    is_rising = all(int(a) <= int(b) for a, b in pairwise(cells))
    may_count = is_rising and (len(numbers) < 2 or numbers[0] in (0, numbers[1] - numbers[0]))
    return not may_count or any(re.match(r"0\d", cell) for cell in cells)


def _zone_beside(time: int, free: list[str], layout: TableLayout) -> list[int]:
    """Return the column that is called a time zone, or that holds one."""
    named = [
        index
        for index, name in enumerate(free)
        if is_about_zones(name) or re.search(r"((?i:timezone)|[a-z]TZ)(?i:code|cd|name|id)?$", name)
        # A time offset without a sign counts from the start.
        if not (bare(name) == "timeoffset" and layout.first_cell(index)[:1].isdigit())
    ]
    holding = [
        index
        for index, name in enumerate(free)
        if name and is_zone(layout.first_cell(index), bare(name), index == time + 1)
        if not any(bare(name) in usual for usual in ROLES.values())  # a station may be called EST
    ]
    found = _nearest_in_name(time, named or holding, layout)
    if len({layout.first_cell(index) for index in found}) > 1:
        raise _undecided("timezone", found, layout)
    return found[:1]


def _nearest_in_name(column: int, others: list[int], layout: TableLayout) -> list[int]:
    """Of start and end times, say, return those whose name begins most like this column's."""
    own, names = layout.names[column], layout.names
    shared = {i: sum(names[i].startswith(own[: n + 1]) for n in range(len(own))) for i in others}
    most = max(shared.values(), default=0)
    return [index for index in others if shared[index] == most or most < 4]


def _undecided(role: str, rivals: list[int], layout: TableLayout) -> InputError:
    names = quoted([layout.names[index] for index in rivals])
    return column_error(
        layout, f'{names} could each give the {role}; choose with columns = {{ {role} = "..." }}'
    )
