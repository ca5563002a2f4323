"""The record of one wind or current meter, as a velocity that is the same everywhere."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows.variables import speed_in
from dolfinx_minimax.formats.meter_headings import NAMES, check_degrees, choose_columns, speed_scale
from dolfinx_minimax.formats.tables.body import read_columns
from dolfinx_minimax.formats.tables.names import stem
from dolfinx_minimax.formats.tables.options import TableOptions, naming, quoted
from dolfinx_minimax.formats.tables.roles import find_where
from dolfinx_minimax.formats.tables.series import Series
from dolfinx_minimax.formats.tables.sources import find_header, find_table, name_of
from dolfinx_minimax.formats.tables.table import Table

_PLACE = re.compile(
    r"\b(depth|height|altitude|elevation|level|layer|bin|cell|range|distance|[xyz]|lon(gitude)?"
    r"|lat(itude)?|easting|northing)\b"
)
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
    outside: str | float | None = None,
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
        outside: ``"hold"``, to keep the nearest record before and after the table, or 0 for no
            flow there.
        origin: As for :func:`read_readings`.
        **options: As for :func:`read_readings`. ``columns`` may also name ``u``, ``v``, ``w``,
            ``speed`` and ``direction``.
    """
    with naming(name_of(path)):
        if direction not in (None, *_SIGNS):
            raise InputError(f'direction must be "from" or "towards", not {direction!r}')
        if outside not in (None, "hold", 0) or outside is False:
            raise InputError(f'outside must be "hold" or 0 for a velocity, not {outside!r}')
        if not isinstance(units, str | None):
            raise InputError(f'units must be text such as "m/s", not {units!r}')
        named, checked = _split_columns(options)
        layout = find_header(path, checked)
        names = choose_columns(layout, named, direction, dimension, own=not units)
        choices = {
            role: dataclasses.replace(checked, columns={**checked.columns, "value": [name]})
            for role, name in names.items()
        }
        tables = {role: Table(path, choice, origin) for role, choice in choices.items()}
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
        if not np.allclose(np.array(means)[:, record], parts[:, whole], rtol=1e-9, atol=0):
            sheet, *_ = find_table(path, next(iter(choices.values())), dated=origin is not None)
            picked = find_where(first.layout, [*checked.where]) + [
                t.index("value") for t in tables.values()
            ]
            _check_one_place(sheet.lines, first, picked, first["value"].lines[whole], record)
        series = [Series(name_of(path), times, mean, zone=first.zone) for mean in means]
        if outside == 0:
            series = [dataclasses.replace(s, before=0.0, after=0.0) for s in series]
        elif outside:
            series = [
                dataclasses.replace(s, before=s.values[0], after=s.values[-1]) for s in series
            ]
        return Meter(tuple(series))


def _split_columns(options: dict[str, Any]) -> tuple[dict[str, str], TableOptions]:
    """Return the columns that the user named for the velocity, and the other options."""
    named, columns = {}, options.get("columns")
    if isinstance(columns, Mapping):
        named = {role: name for role, name in columns.items() if role in NAMES}
        options = options | {"columns": {r: name for r, name in columns.items() if r not in named}}
    if not all(isinstance(name, str) for name in named.values()):
        raise InputError(f"each of columns must be a name in quotes, not {named!r}")
    return named, TableOptions.checked(options, ("direction", "units", "outside"))


def _check_one_place(
    lines: Sequence[str], table: Table, picked: list[int], rows: np.ndarray, record: np.ndarray
) -> None:
    """Refuse rows of one time that differ in depth or position. The table checks other labels.

    Args:
        lines: Those of the file.
        table: Any of the velocity's tables.
        picked: The columns of the velocity, and those in which the user has chosen the rows.
        rows: The numbers of the lines in use.
        record: The number of the time of each.
    """
    names = table.layout.names
    places = [i for i, name in enumerate(names) if i not in picked and _PLACE.search(stem(name))]
    station_first = "station" in table and table.index("station") == 0
    for column in read_columns(lines, table.layout, places, station_first=station_first).values():
        cells = column.where(np.isin(column.lines, rows)).cells
        if len(set(zip(record, cells, strict=True))) > record.max() + 1:
            labels = list(dict.fromkeys(cells))
            raise InputError(
                "a velocity is the record of one meter at one place, but rows of one time differ "
                f'in column "{column.name}", which has {quoted(labels)}; choose with where = '
                f'{{ "{column.name}" = "{labels[0]}" }}, or average them first'
            )


def _values(role: str, table: Table, units: str | None) -> np.ndarray:
    """Return a column in radians, or in metres a second if its unit is known."""
    heading, values = table["value"].heading, table.values
    if role == "direction":
        check_degrees(heading)
        table["value"].refuse(np.abs(values) > 360, "is no direction; list it under missing")
        return np.radians(values)
    if role == "speed":
        table["value"].refuse(values < 0, "is a negative speed; list it under missing")
    return values * (speed_in(units, heading) if units else speed_scale(heading))
