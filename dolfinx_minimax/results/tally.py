"""What became of readings, as sums that go on from one part of a run to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dolfinx_minimax.results.columns import Columns, numbered, select

STATUSES = (
    *("used", "held out", "rejected"),
    *("missing", "outside mesh", "before start", "after end", "late", "dry"),
    *("flagged", "below limit"),
)
USED, HELD_OUT, REJECTED, MISSING, OUTSIDE, BEFORE, AFTER, LATE, DRY, FLAGGED, BELOW = range(
    len(STATUSES)
)
SCORED = USED, HELD_OUT, REJECTED, BELOW  # those that met a forecast

_DISAGREEMENT = 4.0  # in noises


class StationSums(NamedTuple):
    """Sums over one station's readings.

    Attributes:
        rejected: How many the gate rejected. They count in no other sum.
        readings: How many others met a forecast.
        held_out: How many of those were only scored.
        innovations: Their values less the forecasts.
        squares: The squares of those.
        variances: The squares that spread and noise let one expect.
        used: How many were assimilated.
        far: How many of those disagreed with the forecast.
        gaps: By how much.
        closed: How much of that they closed.
    """

    rejected: float
    readings: float
    held_out: float
    innovations: float
    squares: float
    variances: float
    used: float
    far: float
    gaps: float
    closed: float


@dataclass(frozen=True)
class Tally:
    """How many readings have each status, and the :class:`StationSums` in order of appearance."""

    statuses: Sequence[int] = (0,) * len(STATUSES)
    stations: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def add(self, table: Columns, offsets: Mapping[str, float]) -> "Tally":
        """Return it with these readings too, given the limits of the stations' offsets."""
        statuses = self.statuses + np.bincount(table["status"], minlength=len(STATUSES))
        table = select(table, np.isin(table["status"], SCORED))
        names, station = numbered(table["station"])
        innovations, is_used = table["value"] - table["forecast"], np.isfinite(table["moved"])
        explained = np.array([offsets.get(name, 0.0) for name in names])[station]
        is_far = is_used & (np.abs(innovations) > _DISAGREEMENT * table["noise"] + explained)
        kept, variances = table["status"] != REJECTED, table["spread"] ** 2 + table["noise"] ** 2
        moments = table["status"] == HELD_OUT, innovations, innovations**2, variances
        terms = [~kept, kept, *(kept * moment for moment in moments), is_used, is_far]
        terms += [is_far * np.abs(innovations)]
        terms += [np.where(is_far, table["moved"] * np.sign(innovations), 0)]
        sums = np.column_stack([np.bincount(station, term, len(names)) for term in terms])
        added = {
            name: (row + self.stations.get(name, 0)).tolist()
            for name, row in zip(names, sums, strict=True)
        }
        return Tally(statuses.tolist(), {**self.stations, **added})
