"""What became of each reading, and how well each station agrees with the filter."""

import collections
import math
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np

from dolfinx_minimax.discretisation.sensors import PointSource, Sensors
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.files.geography import Projection
from dolfinx_minimax.files.results.folder import date_of
from dolfinx_minimax.problem.readings import Readings

Table = dict[str, np.ndarray]

STATUSES = (
    *("used", "held out", "rejected"),
    *("missing", "outside mesh", "before start", "after end", "late"),
)
_USED, _HELD_OUT, _REJECTED, _MISSING, _OUTSIDE, _BEFORE, _AFTER, _LATE = range(len(STATUSES))


class Ledger:
    """The point readings of a run. Not collective.

    Args:
        dimension: That of the mesh.
        earlier: From :meth:`scored` of the run that this one resumes.
    """

    def __init__(self, dimension: int, earlier: Table | None = None):
        self._dimension = dimension
        self._earlier = earlier or self._blank(Readings([], [], [], []))
        self._tables: dict[Readings, Table] = {}

    def note(self, sensors: Sensors, innovations: Innovations) -> None:
        """Enter a step's readings, and any set of readings that is new."""
        for number, (given, source) in enumerate(zip(sensors.given, sensors.sources, strict=True)):
            if not isinstance(given, Readings) or not isinstance(source, PointSource):
                continue
            if given not in self._tables:
                self._tables[given] = table = self._blank(given)
                table["station"] = source.stations
                table["status"][source.outside] = _OUTSIDE
            table, mine = self._tables[given], innovations.sources == number
            status = np.select(
                [innovations.used, innovations.rejected], [_USED, _REJECTED], _HELD_OUT
            )
            rows = innovations.indices[mine]
            table["status"][rows] = status[mine]
            table["forecast"][rows] = innovations.forecasts[mine]
            table["spread"][rows] = innovations.spreads[mine]

    def scored(self) -> Table:
        """Return the readings that have met a forecast."""
        table = _concatenate([self._earlier, *self._tables.values()])
        return _select(table, table["status"] <= _REJECTED)

    def table(self, start: float, end: float) -> Table:
        """Return every reading in the order given, after resumed ones that are no longer given."""
        table = _concatenate([_select(self._earlier, slice(0)), *self._tables.values()])
        waiting = table["status"] == _LATE
        table["status"][waiting & (table["time"] < start)] = _BEFORE
        table["status"][waiting & (table["time"] > end)] = _AFTER

        unmatched: dict[Any, collections.deque] = collections.defaultdict(collections.deque)
        for row, key in enumerate(_keys(self._earlier)):
            unmatched[key].append(row)
        left = np.ones(len(self._earlier["time"]), dtype=bool)
        candidates = np.flatnonzero(waiting & bool(unmatched))
        for row, key in zip(candidates.tolist(), _keys(_select(table, candidates)), strict=True):
            if unmatched.get(key):
                earlier = unmatched[key].popleft()
                left[earlier] = False
                for column in ("status", "forecast", "spread"):
                    table[column][row] = self._earlier[column][earlier]
        return _concatenate([_select(self._earlier, left), table])

    def _blank(self, readings: Readings) -> Table:
        return {
            "time": readings.times,
            "position": readings.positions(self._dimension)[:, : self._dimension],
            "value": readings.values,
            "noise": readings.noise,
            "station": readings.stations,
            "status": np.where(np.isnan(readings.values), _MISSING, _LATE).astype(np.int8),
            "forecast": np.full(len(readings), np.nan),
            "spread": np.full(len(readings), np.nan),
        }


def rows(table: Table, origin: datetime | None, projection: Projection | None) -> Iterator[Any]:
    """Return the header and the rows of ``readings.csv``."""
    columns = {"time": table["time"], **dict(zip("xyz", table["position"].T, strict=False))}
    columns |= {name: table[name] for name in ("value", "noise", "station")}
    columns["status"] = np.array(STATUSES, dtype=object)[table["status"]]
    columns |= {"forecast": table["forecast"], "innovation": table["value"] - table["forecast"]}
    columns["spread"] = table["spread"]
    if projection is not None:
        columns["lon"], columns["lat"] = projection.to_lonlat(columns["x"], columns["y"])
    if origin is not None:
        times, row = np.unique(table["time"], return_inverse=True)
        columns["date"] = np.array([date_of(origin, t) for t in times], dtype=object)[row]
    yield list(columns)
    yield from zip(*(column.tolist() for column in columns.values()), strict=True)


def count_statuses(table: Table) -> dict[str, int]:
    """Return how many readings have each status that occurs."""
    counts = np.bincount(table["status"], minlength=len(STATUSES)).tolist()
    return {status: count for status, count in zip(STATUSES, counts, strict=True) if count}


def score_stations(table: Table) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Return each station's innovation statistics, and warnings about those that surprise."""
    table = _select(table, table["status"] <= _REJECTED)
    numbers: dict[str, int] = {}
    station = np.array([numbers.setdefault(s, len(numbers)) for s in table["station"]], dtype=int)
    kept, innovations = table["status"] != _REJECTED, table["value"] - table["forecast"]
    terms = 1, table["status"] == _HELD_OUT, innovations, innovations**2
    terms += (table["spread"] ** 2 + table["noise"] ** 2,)  # type: ignore[assignment]
    sums = [np.bincount(station, kept * term).tolist() for term in terms]
    rejections = np.bincount(station, ~kept)

    scores, warnings = {}, []
    for name, rejected, count, held_out, *moments in zip(numbers, rejections, *sums, strict=True):
        score = {"readings": int(count), "held_out": held_out > 0, "rejected": int(rejected)}
        scores[str(name)] = score
        if not count:
            continue
        rms, expected = math.sqrt(moments[1] / count), math.sqrt(moments[2] / count)
        score |= {"bias": moments[0] / count, "rms_innovation": rms, "expected_rms": expected}
        evidence = (
            f"station {name}: innovations of {rms:.3g} rms disagree with the spread and noise"
        )
        if rms > (2 + 2 / math.sqrt(count)) * expected:
            warnings.append(f"{evidence}, {expected:.3g}; raise the uncertainty or fit the model")
        elif rms < expected / 20 and count >= 20:
            warnings.append(f"{evidence}, {expected:.3g}; the uncertainty could be lowered")
    return scores, warnings


def _keys(table: Table) -> Iterator[tuple[float, ...]]:
    return zip(
        *np.column_stack([table["time"], table["value"], table["position"]]).T.tolist(), strict=True
    )


def _select(table: Table, chosen: Any) -> Table:
    return {name: column[chosen] for name, column in table.items()}


def _concatenate(tables: list[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
