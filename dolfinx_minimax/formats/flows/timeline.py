"""The times of a series of files, and the slices that a moment lies between."""

import itertools
import math
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows.times import EPOCH, TimeAxis

_SLACK = 1e-3  # seconds: covers the rounding in a sum of time steps


class Slice(NamedTuple):
    """One time of one file."""

    file: int
    record: int


class Timeline:
    """Slices in order of time. Where files overlap, the one that starts later is used.

    Attributes:
        origin: The date of ``t = 0``, if there is one.
        times: Of the slices, in seconds since the origin.
        slices: Where to find each.
        zone: The zones that were taken for the files, in words; None if they have no dates.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        axes: Sequence[TimeAxis | None],
        origin: datetime | None,
        fill: bool,
    ) -> None:
        self._name, self._fill = _describe_files(paths), fill
        timed = [axis for axis in axes if axis is not None]
        if len(axes) > 1 and (len(timed) < len(axes) or len({a.dated for a in timed}) > 1):
            raise InputError(f"{self._name}: not every file is dated. Give a series, or one file")
        self.steady = not timed
        self.zone = "; ".join(dict.fromkeys(axis.zone for axis in timed if axis.zone)) or None

        by_time = {0.0: Slice(0, 0)} if self.steady else _merge(timed)
        seconds = np.array(sorted(by_time))
        self.slices = [by_time[time] for time in seconds]
        self.origin = origin
        skips = np.reshape([skip for axis in timed for skip in axis.skips], (-1, 2))
        if timed and timed[0].dated:
            self.origin = origin or EPOCH + timedelta(seconds=seconds[0])
            seconds -= (self.origin - EPOCH).total_seconds()
            skips = skips - (self.origin - EPOCH).total_seconds()
        self.times, self._skips = seconds, skips.tolist()
        self.start = -math.inf if self.steady else float(seconds[0])
        self.end = math.inf if self.steady else float(seconds[-1])
        self._holes = self._find_holes()

    def check_covers(self, t0: float, t1: float) -> None:
        """Raise unless the files cover the times from ``t0`` to ``t1``, or may be filled."""
        if self._fill:
            return
        for t in (t0, t1):
            if not self.start - _SLACK <= t <= self.end + _SLACK:
                raise InputError(
                    f"{self._name}: the flow is needed at {self.describe(t)}, but is known only "
                    f"from {self.describe(self.start)} to {self.describe(self.end)}. Keep the run "
                    'within that, add files, or set time_gaps="fill" to hold the nearest time'
                )
        for before, after in self._skips:
            if t0 < after - _SLACK and t1 > before + _SLACK:
                raise InputError(
                    f"{self._name}: its calendar, such as noleap, leaves out a real day between "
                    f"{self.describe(before)} and {self.describe(after)}. Keep the run to one "
                    'side, or set time_gaps="fill" to interpolate'
                )
        for before, after in self._holes:
            if t0 < after - _SLACK and t1 > before + _SLACK:
                raise InputError(
                    f"{self._name}: no file covers the time between {self.describe(before)} and "
                    f'{self.describe(after)}. Add it, or set time_gaps="fill" to interpolate'
                )

    def weights(self, t: float) -> dict[int, float]:
        """Return the one or two slices that give the flow at ``t``, by number, with weights."""
        self.check_covers(t, t)
        after = min(int(np.searchsorted(self.times, t - _SLACK)), len(self.times) - 1)
        if after == 0 or t >= self.times[after] - _SLACK:
            return {after: 1.0}
        share = (t - self.times[after - 1]) / (self.times[after] - self.times[after - 1])
        return {after - 1: 1 - share, after: share}

    def describe(self, t: float) -> str:
        """Spell out a time for a message."""
        if self.origin is None or not abs(t) < 1e10:
            return f"t = {t:.10g} s"
        date = self.origin.astimezone(UTC) + timedelta(seconds=t)
        return f"{date:%Y-%m-%d %H:%M:%S} UTC (t = {t:.10g} s)"

    def _find_holes(self) -> list[tuple[float, float]]:
        """Find missing files: joins much longer than the usual step and than those beside them."""
        steps = np.diff(self.times)
        if not steps.size:
            return []
        is_join = np.array([a.file != b.file for a, b in itertools.pairwise(self.slices)])
        inner = np.pad(np.where(is_join, 0, steps), 1)
        usual = np.maximum(np.quantile(steps, 0.5, method="lower"), inner[:-2].clip(inner[2:]))
        holes = np.flatnonzero(is_join & (steps > 1.5 * usual))
        return [(self.times[i], self.times[i + 1]) for i in holes]


def _describe_files(paths: Sequence[Path]) -> str:
    """Name some files for a message."""
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} to {paths[-1].name}"


def _merge(axes: Sequence[TimeAxis]) -> dict[float, Slice]:
    files = sorted(range(len(axes)), key=lambda file: axes[file].seconds.min())
    return {
        time: Slice(file, record)
        for file in files
        for record, time in enumerate(axes[file].seconds.tolist())
    }
