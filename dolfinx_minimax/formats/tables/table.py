"""What readings and series share: values, and the times at which they were taken."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.tables.body import read_columns
from dolfinx_minimax.formats.tables.cells import Column, is_data
from dolfinx_minimax.formats.tables.kinds import check_one_kind, rows_with, warn_of_merged
from dolfinx_minimax.formats.tables.numbers import NumberStyle
from dolfinx_minimax.formats.tables.options import TableOptions, quoted
from dolfinx_minimax.formats.tables.quality import read_values
from dolfinx_minimax.formats.tables.repeats import check_one_series, find_repeats, may_label
from dolfinx_minimax.formats.tables.roles import find_where
from dolfinx_minimax.formats.tables.sources import find_table
from dolfinx_minimax.formats.tables.stated_zones import Zones
from dolfinx_minimax.formats.tables.times import check_origin, read_times


class Table:
    """The columns of a file that play a role.

    Attributes:
        values: The value in each row, or NaN where it is missing or flagged.
        flagged: Which rows a quality flag rules out.
        below: Which rows are below a detection limit. Their value is half of it.
        present: Which rows have a value. Nothing is demanded of the others.
        times: The time of each row, or NaN where a row without a value has none.
        zone: The time zone that was taken, and why; None if there are no dates.
    """

    def __init__(self, source: Any, options: TableOptions, origin: datetime | None) -> None:
        check_origin(origin)
        self._source, self._options, self._origin = source, options, origin
        sheet, self.layout, self._roles = find_table(source, options, dated=origin is not None)
        self._roles.setdefault("substance", []).extend(find_where(self.layout, sheet.kinds))
        self._picking = picking = find_where(self.layout, list(options.where))
        wanted = [index for indices in self._roles.values() for index in indices]
        self._columns = self._read(sheet.lines, [*picking, *wanted])
        self._zones, own_zone = Zones(options.timezone, sheet.titles), sheet.zone
        del sheet
        for index, cells in zip(picking, options.where.values(), strict=True):
            self._keep(rows_with(self._columns[index], cells))
        self._keep_station(options.station)
        sample = [cell for row in self.layout.sample for cell in row]
        self._style = NumberStyle(self.layout.separator, sample, options.decimal)

        # NDBC's archives, known by their header, fill gaps with nines; its live files write MM.
        ndbc = " ".join(self.layout.names[:4]).upper().endswith("YY MM DD HH")
        missing = [*options.missing, *((99, 999) if ndbc and "MM" not in sample else ())]
        by_role = {role: [self._columns[i] for i in each] for role, each in self._roles.items()}
        # What the user has listed together is one quantity.
        for kind in ("substance", "unit", "form"):
            by_role[kind] = [
                self._columns[i] for i in self._roles.get(kind, ()) if i not in picking
            ]
        found = read_values(by_role, self._style, options, missing)
        other_form = check_one_kind(by_role, ~np.isnan(found.numbers) & ~found.below, found.below)
        self.values = np.where(other_form, np.nan, found.numbers)
        self.flagged, self.below = found.flagged | other_form, found.below & ~other_form
        self.present = ~np.isnan(self.values)
        self._timed = self.present.copy()
        self._timed[~self.present] = list(map(is_data, self["time"].where(~self.present).cells))
        self.times = self._where_possible(self._times)
        self.zone = own_zone or self._zones.describe()

    def __contains__(self, role: str) -> bool:
        return role in self._roles

    def __getitem__(self, role: str) -> Column:
        return self._columns[self.index(role)]

    def index(self, role: str) -> int:
        """Return where a role's column is in the ``layout``."""
        return self._roles[role][0]

    def stations(self) -> list[str]:
        """Return the names in the station column, each once."""
        return list(dict.fromkeys(filter(None, self["station"].cells))) if "station" in self else []

    def numbers(self, role: str) -> np.ndarray:
        """Return the numbers in a column, with NaN in its gaps."""
        return self._where_possible(lambda rows: self._style.parse(self[role].where(rows)))

    def check_one_station(self, reason: str) -> None:
        """Refuse a table of several stations."""
        if len(stations := self.stations()) > 1:
            raise InputError(
                f"{reason}, but the file has the stations {quoted(stations)}; choose one with "
                f'station = "{stations[0]}"'
            )
        self.check_one_series()

    def check_one_series(self, points: np.ndarray | None = None) -> None:
        """Refuse rows of one station, time and point that another column tells apart."""
        known = {*self._picking}.union(
            *(each for role, each in self._roles.items() if role not in ("lon", "lat", "z"))
        )
        others = [
            i for i, name in enumerate(self.layout.names) if i not in known and may_label(name)
        ]
        if not others:
            return
        keys = [self.times, *(() if points is None else points.T)]
        for index in (*self._picking, *self._roles.get("station", ())):
            numbers = {cell: n for n, cell in enumerate(set(self._columns[index].cells))}
            keys.append(np.array([numbers[cell] for cell in self._columns[index].cells]))
        if groups := find_repeats([key[self.present] for key in keys], self.values[self.present]):
            # Repeats are rare, so the other columns are read only now.
            sheet, *_ = find_table(self._source, self._options, dated=self._origin is not None)
            columns = self._read(sheet.lines, others).values()
            lines = self["value"].lines[self.present]
            check_one_series(groups, (each.where(np.isin(each.lines, lines)) for each in columns))

    def _read(self, lines: list[str], wanted: list[int]) -> dict[int, Column]:
        station_first = self._roles.get("station") == [0]
        return read_columns(lines, self.layout, wanted, station_first=station_first)

    def _keep_station(self, station: str | None) -> None:
        if station is None or len(stations := self.stations()) < 2:
            return
        if station not in stations:
            raise InputError(f'station = "{station}" is not one of {quoted(stations)}')
        warn_of_merged(self["station"])
        self._keep(np.array([name == station for name in self["station"].cells]))

    def _keep(self, rows: np.ndarray) -> None:
        self._columns = {index: column.where(rows) for index, column in self._columns.items()}

    def _times(self, rows: np.ndarray) -> np.ndarray:
        return read_times(
            [self._columns[index].where(rows) for index in self._roles["time"]],
            self._style,
            self._options,
            self._origin,
            zones=self._zones,
            zone_column=self["timezone"].where(rows) if "timezone" in self else None,
            stations=self["station"].where(rows).cells if "station" in self else None,
        )

    def _where_possible(self, read: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Read every row that has a time or, if that fails, only those that have a value."""
        result = np.full(len(self.values), np.nan)
        try:
            result[self._timed] = read(self._timed)
        except InputError:
            if np.array_equal(self._timed, self.present):
                raise
            result[self.present] = read(self.present)
        return result
