"""Known amounts of pollutant that enter at a point."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dolfinx_minimax.errors import InputError, check_number


@dataclass(frozen=True, eq=False)
class Release:
    """A ``mass`` at a ``time``, or a ``rate`` between an optional ``start`` and ``end``.

    Mass is concentration times volume: with mg/L and metres, it is in grams. Without a depth,
    the volume of a 2D mesh is its area, and that of a 1D mesh its length.

    Args:
        at: The point.
        mass: What is spilt at once.
        time: When; by default at the start of the run.
        rate: Mass per unit time: a number, a series from :func:`read_series`, or a callable of
            ``(x, t)``, where ``x`` is the point.
        start: When the rate sets in.
        end: When it stops.
        label: What messages call the release.
    """

    at: float | Sequence[float]
    _: KW_ONLY
    mass: float | None = None
    time: float | None = None
    rate: Any = None
    start: float | None = None
    end: float | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        if (self.mass is None) == (self.rate is None):
            raise InputError("give either a mass, with its time, or a rate")
        if self.mass is not None and (self.start, self.end) != (None, None):
            raise InputError("start and end go with a rate; give a mass its time")
        if self.rate is not None and self.time is not None:
            raise InputError("time goes with a mass; give a rate its start and end")
        for name in ("mass", "time", "rate", "start", "end"):
            value = getattr(self, name)
            if value is not None and not (name == "rate" and callable(value)):
                check_number(name, value, least=0 if name in ("mass", "rate") else -math.inf)
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise InputError(f"end must be later than start, {self.start:g}, not {self.end:g}")

    def span(self, start: float) -> tuple[float, float]:
        """Return its first and its last time, in a run that begins at ``start``."""
        if self.mass is not None:
            time = start if self.time is None else self.time
            return time, time
        first = start if self.start is None else self.start
        return first, math.inf if self.end is None else self.end
