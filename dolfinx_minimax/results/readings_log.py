"""What became of each reading, over all the parts of a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.observation.sensors import Sensors
from dolfinx_minimax.discretisation.observation.sources import PointSource
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.problem.readings import Readings
from dolfinx_minimax.results.columns import Columns, fingerprints, joined_tables, places_in, select
from dolfinx_minimax.results.readings_archive import Archive
from dolfinx_minimax.results.tally import (
    AFTER,
    BEFORE,
    BELOW,
    DRY,
    FLAGGED,
    HELD_OUT,
    LATE,
    MISSING,
    OUTSIDE,
    REJECTED,
    SCORED,
    USED,
)

_WORTH_ARCHIVING = 1000  # fewer readings cost nothing to keep in the checkpoint


class ReadingsLog:
    """The point readings of a run. Not collective.

    Args:
        folder: That of the run.
        dimension: That of the mesh.
        stored: From :meth:`stored` of the run that this one resumes, or empty.

    Attributes:
        archive: The readings that it no longer holds itself.
    """

    def __init__(self, folder: Path, dimension: int, stored: Mapping[str, Any]):
        self._dimension, self.archive = dimension, Archive(folder, dimension, stored)
        self._earlier = self._blank(Readings([], [], [], []))
        if stored:
            unknown = np.full(len(stored[_entry("time")]), np.nan)  # for columns of later formats
            self._earlier = {
                name: np.asarray(stored.get(_entry(name), unknown), dtype=column.dtype)
                for name, column in self._earlier.items()
            }
        self._tables: dict[Readings, Columns] = {}

    def note(self, sensors: Sensors, innovations: Innovations) -> None:
        """Enter a step's readings, and any set of readings that is new."""
        for number, (given, source) in enumerate(zip(sensors.given, sensors.sources, strict=True)):
            if not isinstance(given, Readings) or not isinstance(source, PointSource):
                continue
            if given not in self._tables:
                self._tables[given] = table = self._blank(given)
                table["station"] = source.stations
                table["status"][source.outside] = OUTSIDE
            table, mine = self._tables[given], innovations.sources == number
            kinds = innovations.used, innovations.rejected, innovations.dry
            status = np.select(kinds, [USED, REJECTED, DRY], HELD_OUT)
            rows = innovations.indices[mine]
            is_below = given.below_limit[rows] & (status[mine] == USED)
            table["status"][rows] = np.where(is_below, BELOW, status[mine])
            table["forecast"][rows] = np.where(innovations.dry, np.nan, innovations.forecasts)[mine]
            table["spread"][rows] = np.where(innovations.dry, np.nan, innovations.spreads)[mine]
            table["moved"][rows] = np.where(innovations.used, innovations.moved, np.nan)[mine]

    def stored(self) -> dict[str, Any]:
        """Return the readings whose step was taken, as entries of a checkpoint."""
        met = [select(t, np.isin(t["status"], (*SCORED, DRY))) for t in self._tables.values()]
        table = joined_tables([self._earlier, *met])
        columns = table | {"station": list(map(str, table["station"].tolist()))}
        return {_entry(name): column for name, column in columns.items()} | self.archive.stored()

    def close(self, start: float, end: float, offsets: Mapping[str, float]) -> Columns:
        """Archive the resumed readings that are no longer given, if that pays, and list the rest.

        The list has any that are left of those, and then every reading in the order given.
        """
        table = joined_tables([select(self._earlier, []), *self._tables.values()])
        waiting = table["status"] == LATE
        table["status"][waiting & (table["time"] < start)] = BEFORE
        table["status"][waiting & (table["time"] > end)] = AFTER

        rows = np.flatnonzero(waiting)
        earlier = places_in(_keys(self._earlier), _keys(table)[rows])
        rows, earlier = rows[earlier >= 0], earlier[earlier >= 0]
        for column in ("status", "forecast", "spread", "moved"):
            table[column][rows] = self._earlier[column][earlier]
        table = self._without_archived(table)

        is_given = np.zeros(len(self._earlier["time"]), dtype=bool)
        is_given[earlier] = True
        left = select(self._earlier, ~is_given)
        if len(left["time"]) < _WORTH_ARCHIVING or not self._tables:
            return joined_tables([left, table])
        self.archive.add(left, offsets)
        self._earlier = select(self._earlier, is_given)
        return table

    def _without_archived(self, table: Columns) -> Columns:
        """Drop the readings that are given once more after they have gone into the archive."""
        is_old = (table["status"] == LATE) & (table["time"] <= self.archive.contents.latest)
        if not is_old.any():
            return table
        is_old[is_old] = places_in(_keys(self.archive.whole()), _keys(table)[is_old]) >= 0
        return select(table, ~is_old)

    def _blank(self, readings: Readings) -> Columns:
        skipped = [readings.flagged, np.isnan(readings.values)]
        return {
            "time": readings.times,
            "position": readings.positions(self._dimension)[:, : self._dimension],
            "value": readings.values,
            "noise": readings.noise,
            "station": readings.stations,
            "status": np.select(skipped, [FLAGGED, MISSING], LATE).astype(np.int8),
            "forecast": np.full(len(readings), np.nan),
            "spread": np.full(len(readings), np.nan),
            "moved": np.full(len(readings), np.nan),
        }


def _keys(table: Columns) -> np.ndarray:
    return fingerprints(*(table[name] + 0.0 for name in ("time", "value", "position")))  # no −0


def _entry(column: str) -> str:
    return f"readings/{column}.{'json' if column == 'station' else 'npy'}"
