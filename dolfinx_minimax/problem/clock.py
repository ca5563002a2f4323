"""Time steps, and which of them a reading belongs to."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.errors import InputError, check_number


@dataclass(frozen=True)
class Interval:
    """One time step. It takes the readings after its start, up to and including its end.

    Attributes:
        start: Where it begins.
        end: Where it ends.
        length: Their difference, free of their rounding errors.
        slack: Times closer than this count as equal.
        first: Whether it begins the run, and so takes the readings at its start too.
    """

    start: float
    end: float
    length: float
    slack: float
    first: bool

    def at(self, phase: float) -> float:
        """Return the time at this fraction of the step."""
        return self.end if phase == 1 else self.start + phase * self.length

    def select(self, times: np.ndarray) -> slice:
        """Return the part of these sorted times that belongs to the step."""
        after = self.start - self.slack if self.first else self.start + self.slack
        return slice(*np.searchsorted(times, [after, self.end + self.slack], side="right"))

    def phases(self, times: np.ndarray) -> np.ndarray:
        """Return the fractions of the step at which these times lie."""
        phases = np.clip((times - self.start) / self.length, 0, 1)
        return np.where(times >= self.end - self.slack, 1.0, phases)


class Clock:
    """The times ``start + k dt``. A run that ends between two takes a shorter last step."""

    def __init__(self, start: float, dt: float):
        self.start = check_number("the start time", start)
        self.dt = check_number("the time step", dt, above=0)
        self.slack = 1e-6 * self.dt + 4 * math.ulp(self.start)
        if self.slack > 1e-2 * self.dt:
            raise InputError(f"a step of {dt:g} is lost in rounding at time {start:g}; start at 0")

    def after(self, t: float, until: float = math.inf) -> Interval:
        """Return the step that begins at ``t``."""
        done = math.floor((t - self.start + self.slack) / self.dt)
        end = self.start + (done + 1) * self.dt
        whole = abs(t - (self.start + done * self.dt)) <= self.slack and end <= until + self.slack
        if end >= until - self.slack:
            end = until
        return Interval(t, end, self.dt if whole else end - t, self.slack, t == self.start)

    def steps(self, t: float, until: float) -> Iterator[Interval]:
        """Return the steps from ``t`` to ``until``."""
        if not (count := self.count(t, until)):
            return iter(())
        return itertools.accumulate(
            range(count - 1),
            lambda last, _: self.after(last.end, until),
            initial=self.after(t, until),
        )

    def count(self, t: float, until: float) -> int:
        """Return the number of steps from ``t`` to ``until``."""
        if check_number("the end time", until) < t - self.slack:
            raise InputError(f"the end time {until:g} is before the present time {t:g}")
        if until <= t + self.slack:
            return 0
        done = math.floor((t - self.start + self.slack) / self.dt)
        return max(math.ceil((until - self.start - self.slack) / self.dt) - done, 1)
