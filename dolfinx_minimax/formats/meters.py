"""The record of one wind or current meter, as a velocity that is the same everywhere."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows.variables import speed_in
from dolfinx_minimax.formats.tables.layout import TableLayout
from dolfinx_minimax.formats.tables.names import bare, stem
from dolfinx_minimax.formats.tables.options import TableOptions, naming, quoted
from dolfinx_minimax.formats.tables.roles import column_error
from dolfinx_minimax.formats.tables.series import Series
from dolfinx_minimax.formats.tables.sources import find_header, name_of
from dolfinx_minimax.formats.tables.table import Table

_NAMES = {
    "u": ("u", "east", "eastward", "vx"),
    "v": ("v", "north", "northward", "vy"),
    "w": ("w", "up", "upward", "vz"),
    "speed": ("speed", "windspeed", "currentspeed", "wspd", "ws", "spd"),
    "direction": ("direction", "dir", "winddirection", "winddir", "currentdirection", "wdir", "wd"),
}
_SIGNS = {"from": -1, "towards": 1}


@dataclass(frozen=True, eq=False)
class Meter:
    """A velocity with a series for each axis."""

    components: tuple[Series, ...]

    def __call__(self, x: np.ndarray, t: float) -> np.ndarray:
        """Return the components at time ``t`` as rows, with a column for each point."""
        return np.outer([each(x, t) for each in self.components], np.ones(np.shape(x)[1:]))

    @property
    def times(self) -> np.ndarray:
        """Those of the records."""
        return self.components[0].times

    @property
    def zone(self) -> str | None:
        """The time zone that was taken, and why; None if there are no dates."""
        return self.components[0].zone

    def check_covers(self, t0: float, t1: float) -> None:
        """Raise :class:`InputError` unless the velocity is known from ``t0`` to ``t1``."""
        self.components[0].check_covers(t0, t1)


def read_meter(
    path: Any,
    *,
    direction: str | None = None,
    dimension: int = 2,
    units: str | None = None,
    outside: str | None = None,
    origin: datetime | None = None,
    **options: Any,
) -> Meter:
    """Read a table of ``time,u,v[,w]``, or of ``time,speed,direction[,w]``.

    The components are linear in time between the whole records.

    Args:
        path: A text file, a workbook or a pandas DataFrame.
        direction: Whether directions say where the flow comes ``"from"``, as is usual for wind,
            or goes ``"towards"``, as for currents. They are degrees clockwise from the y axis.
        dimension: That of the mesh. A 2D one drops ``w``, and a 3D one takes 0 if there is none.
        units: Those of the speeds, such as ``"knots"``, to convert to m/s. By default they are
            those that the headings state; without any, the numbers are taken as they are.
        outside: ``"hold"``, to keep the nearest record before and after the table.
        origin: As for :func:`read_readings`.
        **options: As for :func:`read_readings`. ``columns`` may also name ``u``, ``v``, ``w``,
            ``speed`` and ``direction``.
    """
    with naming(name_of(path)):
        if direction not in (None, *_SIGNS):
            raise InputError(f'direction must be "from" or "towards", not {direction!r}')
        if outside not in (None, "hold"):
            raise InputError(f'outside must be "hold" for a velocity, not {outside!r}')
        if not isinstance(units, str | None):
            raise InputError(f'units must be text such as "m/s", not {units!r}')
        named, checked = _split_columns(options)
        names = _choose(find_header(path, checked), named, direction, dimension)
        tables = {
            role: Table(
                path,
                dataclasses.replace(checked, columns={**checked.columns, "value": [name]}),
                origin,
            )
            for role, name in names.items()
        }
        values = {role: _values(role, table, units) for role, table in tables.items()}
        if direction is not None:
            speed = _SIGNS[direction] * values["speed"]
            angle = np.where(speed == 0, 0, values["direction"])  # a calm has no direction
            values |= {"u": speed * np.sin(angle), "v": speed * np.cos(angle)}

        first, *_ = tables.values()
        first.check_one_station("a velocity is the record of one meter")
        parts = np.array([values.get(axis, 0 * first.values) for axis in "uvw"[:dimension]])
        if not (whole := ~np.isnan(parts).any(axis=0)).any():
            raise InputError(f"no row has a value in each of {quoted(list(names.values()))}")
        times, record = np.unique(first.times[whole], return_inverse=True)
        means = [np.bincount(record, part[whole]) / np.bincount(record) for part in parts]
        series = [Series(name_of(path), times, mean, zone=first.zone) for mean in means]
        if outside:
            series = [
                dataclasses.replace(s, before=s.values[0], after=s.values[-1]) for s in series
            ]
        return Meter(tuple(series))


def _split_columns(options: dict[str, Any]) -> tuple[dict[str, str], TableOptions]:
    """Return the columns that the user named for the velocity, and the other options."""
    named, columns = {}, options.get("columns")
    if isinstance(columns, Mapping):
        named = {role: name for role, name in columns.items() if role in _NAMES}
        options = options | {"columns": {r: name for r, name in columns.items() if r not in named}}
    if not all(isinstance(name, str) for name in named.values()):
        raise InputError(f"each of columns must be a name in quotes, not {named!r}")
    return named, TableOptions.checked(options, ("direction", "units", "outside"))


def _choose(
    layout: TableLayout, named: dict[str, str], direction: str | None, dimension: int
) -> dict[str, str]:
    """Return the name of the column of each role that is needed."""
    words = {re.sub(r"[ _](ms|m s|mps|m s-1)$", "", stem(name)): name for name in layout.names}
    found = {
        role: [name for word, name in words.items() if bare(word) in usual]
        for role, usual in _NAMES.items()
    } | {role: [name] for role, name in named.items()}
    needed = ["speed", "direction"] if direction else [*"uv"[:dimension]]
    if not direction and not found["u"] and found["direction"]:
        raise InputError(
            'say what its directions mean: direction = "from" where the flow comes from, as is '
            'usual for wind, or direction = "towards" where it goes, as is usual for currents'
        )
    for role in needed:
        if len(found[role]) != 1:
            raise column_error(
                layout,
                f"{'several columns are' if found[role] else 'no column is'} called {role}. A "
                "meter's table has u and v, or speed and direction together with the option "
                f'direction; name the column with columns = {{ {role} = "..." }}',
            )
    return {role: found[role][0] for role in needed + ["w"] * (dimension == 3 and bool(found["w"]))}


def _values(role: str, table: Table, units: str | None) -> np.ndarray:
    """Return a column in radians, or in metres a second if its unit is known."""
    name, values = table.layout.names[table.index("value")], table.values
    in_name = re.search(r"[(\[]\s*(.*?)\s*[)\]]", name)
    stated = table.layout.units[table.index("value")] or (in_name[1] if in_name else "")
    if role == "direction":
        if stated.lower().startswith("rad"):
            raise InputError(f'column "{name}" is in radians; give directions in degrees')
        table["value"].refuse(np.abs(values) > 360, "is no direction; list it under missing")
        return np.radians(values)
    if role == "speed":
        table["value"].refuse(values < 0, "is a negative speed; list it under missing")
    return values * speed_in(unit, name) if (unit := units or stated) else values
