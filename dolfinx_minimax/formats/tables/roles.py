"""Which column plays which role."""

import re
from collections.abc import Mapping, Sequence

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.layout import TableLayout
from dolfinx_minimax.formats.tables.names import (
    CLOCK_NAMES,
    DATE_NAMES,
    ROLES,
    bare,
    date_parts,
    matching,
)
from dolfinx_minimax.formats.tables.options import quoted

_CLOCK = re.compile(r"\d{1,2}:\d\d")
_DAY = re.compile(r"\d+([-/.])\w+\1\d\d")


def find_roles(
    layout: TableLayout, columns: Mapping[str, Sequence[str]], *, dated: bool
) -> dict[str, list[int]]:
    """Return the columns of each role that the table has. Only time can have several.

    Args:
        layout: The table.
        columns: The columns that the user named.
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
    elif len(roles["time"]) == 1:
        take("time", _clock_beside(roles["time"][0], free, layout))
    for role, usual in ROLES.items():
        if role not in roles:
            take(role, _usual(role, usual, free, layout))

    others = [index for index, name in enumerate(free) if bare(name)]
    if "value" not in roles and len(others) == 1 and not roles.keys() & {"x", "lon"}:
        take("value", others)
    for role in ("time", "value"):
        if role not in roles:
            raise column_error(
                layout, f'no column is called {role}; name it with columns = {{ {role} = "..." }}'
            )
    return roles


def column_error(layout: TableLayout, problem: str) -> InputError:
    """Return an error about the header, which lists the columns."""
    return InputError(
        f"line {layout.header + 1}: {problem}. The columns are {quoted(layout.names)}"
    )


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
    if date and (clock := _clock_beside(date[0], free, layout)):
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
    """Return the one column that holds dates, whatever its name, unless clocks stand apart."""
    cells = {index: layout.first_cell(index) for index, name in enumerate(free) if name}
    found = [index for index, cell in cells.items() if _DAY.match(cell) or _CLOCK.match(cell)]
    return found if len(found) == 1 else []


def _clock_beside(date: int, free: list[str], layout: TableLayout) -> list[int]:
    """Return the column of times of day that completes a column of bare dates."""
    if bare(layout.names[date]) not in DATE_NAMES or _CLOCK.search(layout.first_cell(date)):
        return []
    clocks = [
        index
        for index, name in enumerate(free)
        if bare(name) in CLOCK_NAMES and _CLOCK.match(layout.first_cell(index))
    ]
    if len(clocks) > 1:
        raise _undecided("time", [date, *clocks], layout)
    return clocks


def _undecided(role: str, rivals: list[int], layout: TableLayout) -> InputError:
    names = quoted([layout.names[index] for index in rivals])
    return column_error(
        layout, f'{names} could each give the {role}; choose with columns = {{ {role} = "..." }}'
    )
