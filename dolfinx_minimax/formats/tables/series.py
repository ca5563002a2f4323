"""One measured quantity as a function of time."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from dolfinx_minimax.errors import InputError, check_number
from dolfinx_minimax.formats.tables.options import TableOptions, naming
from dolfinx_minimax.formats.tables.sources import name_of
from dolfinx_minimax.formats.tables.table import Table

# A curve that is down to this fraction of its peak has passed, or has yet to come.
_PASSED = 0.01


@dataclass(frozen=True, eq=False)
class Series:
    """A field that is the same everywhere, and linear in time between records.

    Attributes:
        source: The file, for messages.
        times: The times of the records, rising strictly.
        values: The value at each.
        before: The value before the first record, or None if it is unknown.
        after: The value after the last record, or None if it is unknown.
        zone: The time zone that was taken, and why; None if there are no dates.
    """

    source: str
    times: np.ndarray
    values: np.ndarray
    before: float | None = None
    after: float | None = None
    zone: str | None = None

    def __call__(self, x: np.ndarray, t: float) -> float:
        """Return the value at time ``t``, whatever the points ``x``."""
        self.check_covers(t, t)
        first, last = self.times[0], self.times[-1]
        if first - self._round_off <= t <= last + self._round_off:
            return float(np.interp(t, self.times, self.values))
        return float(self.nearest(t))

    def breaks(self, start: float, end: float) -> np.ndarray:
        """Return the times of the records in between."""
        return self.times[slice(*np.searchsorted(self.times, [start, end]))]

    def nearest(self, t: Any) -> np.ndarray:
        """Return the values at these times, or the nearest record's where they are unknown."""
        return np.interp(t, self.times, self.values, self.before, self.after)

    def check_covers(self, t0: float, t1: float) -> None:
        """Raise :class:`InputError` unless the value is known from ``t0`` to ``t1``."""
        first, last = self.times[0], self.times[-1]
        early = self.before is None and t0 < first - self._round_off
        late = self.after is None and t1 > last + self._round_off
        if early or late:
            raise InputError(
                f"{self.source}: the records run from t = {first:.10g} to {last:.10g}, but a value "
                f'is needed at t = {t0 if early else t1:.10g}; set outside = "hold" to keep the '
                "nearest value, or give one, as in outside = 0.0"
            )

    @property
    def _round_off(self) -> float:
        return 1e-9 * float(self.times[-1] - self.times[0])


def read_series(
    path: Any,
    *,
    outside: str | float | None = None,
    origin: datetime | None = None,
    **options: Any,
) -> Series:
    """Read a table of ``time,value``. Gaps are bridged, and values at one time are averaged.

    Args:
        path: As for :func:`read_readings`.
        outside: The value before and after the records, or ``"hold"`` for the nearest one. By
            default it is zero beyond an end where the curve is within 1% of its peak from zero,
            as a whole breakthrough curve is, and unknown beyond any other end.
        origin: As for :func:`read_readings`.
        **options: As for :func:`read_readings`.
    """
    with naming(name_of(path)):
        if isinstance(outside, str) and outside != "hold":
            raise InputError(f'outside must be "hold" or a number, not "{outside}"')
        table = Table(path, TableOptions.checked(options, ("outside",)), origin)
        table.check_one_station("a series is the record of one station")
        for axis in ("x", "y"):
            if axis in table and len(np.unique(table.numbers(axis)[table.present])) > 1:
                raise InputError(
                    f'a series is the record of one place, but column "{axis}" has several; keep '
                    "the rows of one"
                )
        if not table.present.any():
            raise InputError("there are no values; add rows of time,value")
        times, record = np.unique(table.times[table.present], return_inverse=True)
        values = np.bincount(record, table.values[table.present]) / np.bincount(record)
        before, after = (_beyond(values[end], values, outside) for end in (0, -1))
        return Series(name_of(path), times, values, before, after, table.zone)


def _beyond(end: float, values: np.ndarray, outside: str | float | None) -> float | None:
    if outside is None:
        return 0.0 if abs(end) <= _PASSED * np.abs(values).max() else None
    return float(end) if outside == "hold" else check_number("outside", outside)
