"""Runs a filter forwards, and then hands out its steps in reverse with little memory."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.discretisation.matrices.storage import Storage
from dolfinx_minimax.estimation.interfaces import Control, ErrorMaps, Snapshot
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.estimation.step.chain import FilterStep
from dolfinx_minimax.problem.clock import Interval


@dataclass(frozen=True, eq=False)
class Record:
    """All that a backward sweep needs of a step, whose ``number`` is 1 for the first."""

    number: int
    step: FilterStep
    errors: ErrorMaps
    innovations: Innovations
    storage: Storage


class History:
    """``N`` steps as ``√N`` snapshots, between which steps are taken anew when they are needed.

    Its methods are collective.

    Attributes:
        times: The start, and the end of each step.
        snapshots: The states between which steps are taken anew.
        latest: The step that :meth:`forwards` has just taken.
    """

    latest: FilterStep

    def __init__(self, control: Control, until: float):
        self._control, self._until = control, until
        self.times = np.array([control.t, *(interval.end for interval in self._intervals())])
        self.length = max(math.isqrt(len(self.times) - 1), 1)
        self.snapshots: list[Snapshot] = []

    def forwards(self) -> Iterator[int]:
        """Take all steps, and yield the number of each."""
        for done, interval in enumerate(self._intervals()):
            if done % self.length == 0:
                self.snapshots.append(self._control.snapshot())
            self.latest = self._control.advance(interval)
            yield done + 1

    def backwards(self) -> Iterator[Record]:
        """Yield all steps, the last one first."""
        for snapshot in reversed(self.snapshots):
            yield from self.back_to(snapshot)

    def back_to(self, snapshot: Snapshot) -> Iterator[Record]:
        """Yield the steps between one of the snapshots and the next, the last one first."""
        control = self._control
        control.restore(snapshot)
        intervals, records = itertools.islice(self._intervals(), self.length), []
        for number, interval in enumerate(intervals, start=snapshot.step + 1):
            step = control.advance(interval, keep=True)
            records.append(
                Record(number, step, control.error_maps(), control.innovations, control.storage)
            )
        while records:
            yield records.pop()

    def _intervals(self) -> Iterator[Interval]:
        return self._control.clock.steps(self._control.t, self._until)
