"""Releases as loads on the unknowns."""

import math
from collections.abc import Sequence

import numpy as np

from dolfinx_minimax.discretisation.loads.means import Window, forgiving
from dolfinx_minimax.discretisation.loads.timing import Timing
from dolfinx_minimax.discretisation.matrices.stepping import GAMMA
from dolfinx_minimax.discretisation.observation.functionals import point_row
from dolfinx_minimax.discretisation.observation.points import Locator
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import collectively
from dolfinx_minimax.problem.clock import Clock, Interval
from dolfinx_minimax.problem.fields import as_function
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.problem.readings import pad_points
from dolfinx_minimax.problem.releases import Release


class PlacedRelease:
    """A release in a mesh and a run. Collective, as are its methods.

    Attributes:
        name: What messages call it.
        row: The weights of its point on this rank's nodal arrays.
        first: Its first time.
        last: Its last time.
    """

    def __init__(self, release: Release, number: int, nodes: Nodes, locator: Locator, clock: Clock):
        self.release, self._comm, self._clock = release, nodes.comm, clock
        self.name = release.label or f"release {number}"
        try:
            self.row = point_row(release.at, nodes, locator)
        except InputError as error:
            raise InputError(f"{self.name}.at: {error}") from None
        self._x = pad_points(release.at, nodes.cells.dimension).T
        self._rate, self._is_steady = as_function(release.rate)
        self.first, self.last = release.span(clock.start)
        if self.last < clock.start - clock.slack:
            key = "end" if release.mass is None else "time"
            raise InputError(
                f"{self.name}.{key} is {self.last:.10g}, before the run starts at "
                f"{clock.start:.10g}; start the run earlier, or correct the release"
            )

    def check_until(self, until: float) -> None:
        """Raise if the release begins after this time."""
        if self.first > until + self._clock.slack:
            key = "start" if self.release.mass is None else "time"
            raise InputError(
                f"{self.name}.{key} is {self.first:.10g}, after the run ends at {until:.10g}; "
                "end the run later, or correct the release"
            )

    def is_spilt_in(self, interval: Interval) -> bool:
        """Return whether a mass is released in this step."""
        chosen = interval.select(np.array([self.first]))
        return self.release.mass is not None and chosen.stop > chosen.start

    def rates(self, interval: Interval, substeps: Sequence[Sequence[Window]]) -> np.ndarray:
        """Return the mass per unit time in each stage of each substep."""
        if self.release.mass is None:
            return np.array([[self._mean_rate(window) for window in each] for each in substeps])
        count, stages = len(substeps), len(substeps[0])
        rates = np.zeros((count, stages))
        if self.is_spilt_in(interval):
            place = count * float(interval.phases(np.array([self.first]))[0])
            substep = min(math.floor(place), count - 1)
            # Two stages can share the mass so that it travels for just the rest of the substep.
            early = (substep + 1 - place) / GAMMA - 1
            shares = [early / (1 - GAMMA), (1 - early) / GAMMA] if stages == 2 else [1.0]
            rates[substep] = self.release.mass * count / interval.length * np.array(shares)
        return rates

    def check_rate(self, t: float) -> np.ndarray:
        """Return the rate at a time, or raise if it is unusable. Not collective."""
        try:
            rate = np.asarray(self._rate(self._x, t), dtype=float).reshape(())
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.name}.rate must give one number ({error})") from None
        if not 0 <= rate < np.inf:
            raise InputError(
                f"{self.name}.rate must be finite and 0 or more, but is {rate:g} at t = {t:.10g}; "
                "correct it, or clip it at 0"
            )
        return rate

    def overlap(self, span: Interval | Window) -> tuple[float, float]:
        """Return the part of a span in which it flows, which is empty unless it ends later."""
        return max(span.start, self.first), min(span.end, self.last)

    def _mean_rate(self, window: Window) -> float:
        start, end = self.overlap(window)
        if end <= start:
            return 0.0
        with collectively(self._comm):
            rate = float(usual := self.check_rate((start + end) / 2))
        if not self._is_steady:
            sample = forgiving(lambda t: np.reshape(self._rate(self._x, t), ()), usual)
            timing = Timing(self.release.rate, sample, (self._x, self._x), self._comm)
            rate = sum(weight * float(sample(t)) for t, weight in timing.rule(start, end))
        return rate * (end - start) / (window.end - window.start)
