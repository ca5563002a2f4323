"""What became of each reading, over all the parts of a run."""

from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.observation.sensors import Sensors
from dolfinx_minimax.discretisation.observation.sources import PointSource
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.problem.readings import Readings
from dolfinx_minimax.results.columns import Columns, select

STATUSES = (
    *("used", "held out", "rejected"),
    *("missing", "outside mesh", "before start", "after end", "late", "dry"),
    *("flagged", "below limit"),
)
USED, HELD_OUT, REJECTED, MISSING, OUTSIDE, BEFORE, AFTER, LATE, DRY, FLAGGED, BELOW = range(
    len(STATUSES)
)
SCORED = USED, HELD_OUT, REJECTED, BELOW  # those that met a forecast


class ReadingsLog:
    """The point readings of a run. Not collective.

    Args:
        dimension: That of the mesh.
        stored: From :meth:`stored` of the run that this one resumes.
    """

    def __init__(self, dimension: int, stored: dict[str, Any] | None = None):
        self._dimension = dimension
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
        table = _concatenate([self._earlier, *self._tables.values()])
        scored = select(table, np.isin(table["status"], (*SCORED, DRY)))
        columns = scored | {"station": list(map(str, scored["station"]))}
        return {_entry(name): column for name, column in columns.items()}

    def table(self, start: float, end: float) -> Columns:
        """Return every reading in the order given, after resumed ones that are no longer given."""
        table = _concatenate([select(self._earlier, slice(0)), *self._tables.values()])
        waiting = table["status"] == LATE
        table["status"][waiting & (table["time"] < start)] = BEFORE
        table["status"][waiting & (table["time"] > end)] = AFTER

        rows = np.flatnonzero(waiting)
        earlier = places_in(_keys(self._earlier), _keys(select(table, rows)))
        rows, earlier = rows[earlier >= 0], earlier[earlier >= 0]
        for column in ("status", "forecast", "spread", "moved"):
            table[column][rows] = self._earlier[column][earlier]
        left = np.ones(len(self._earlier["time"]), dtype=bool)
        left[earlier] = False
        return _concatenate([select(self._earlier, left), table])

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


def fingerprints(*columns: np.ndarray) -> np.ndarray:
    """Return 64 bits that tell each row of these numbers from the others."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for bits in np.column_stack(columns).astype(float).view(np.uint64).T:
        keys ^= bits
        for _ in range(2):
            keys ^= keys >> np.uint64(31)
            keys *= np.uint64(0x9E3779B97F4A7C15)
    return keys


def places_in(known: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return where each key is among the known ones, or −1. Equal ones pair off in their order."""
    order, turn = np.argsort(known, kind="stable"), np.argsort(keys, kind="stable")
    known, keys, places = known[order], keys[turn], np.full(len(keys), -1)
    found = np.searchsorted(known, keys) + np.arange(len(keys)) - np.searchsorted(keys, keys)
    is_known = found < np.searchsorted(known, keys, side="right")
    places[turn[is_known]] = order[found[is_known]]
    return places


def _keys(table: Columns) -> np.ndarray:
    return fingerprints(*(table[name] + 0.0 for name in ("time", "value", "position")))  # no −0


def _entry(column: str) -> str:
    return f"readings/{column}.{'json' if column == 'station' else 'npy'}"


def _concatenate(tables: list[Columns]) -> Columns:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
