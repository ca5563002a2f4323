"""Which readings the last certificate had, so that the next can tell what is new or gone."""

import math
from dataclasses import dataclass, field

import numpy as np

from dolfinx_minimax.estimation.state import Innovations


@dataclass(frozen=True, eq=False)
class Tested:
    """What a certificate notes of its readings, beside the state that it stores.

    Attributes:
        t: The time of that state.
        checked: The time up to which readings have been found consistent.
        met: How many there were between the two.
        earlier: How many there were before.
        marks: By step, written as text, the :func:`mark_of` its readings.
        depth: How many steps before a reading its test has been found to need, or 0.
    """

    t: float
    checked: float
    met: int = 0
    earlier: int = 0
    marks: dict[str, float] = field(default_factory=dict)
    depth: int = 0

    def has_met(self, step: int, mark: float) -> bool:
        """Return whether a step's readings and their forecasts are as they were."""
        return math.isclose(self.marks.get(str(step), math.nan), mark, rel_tol=1e-5, abs_tol=1e-5)

    def lost(self, times: np.ndarray, counts: list[int]) -> int:
        """Return how many readings are gone, given those in the steps between these times."""
        starts, found = times[:-1], np.array(counts)
        lost = 0
        if times[-1] >= self.checked:
            lost += max(self.met - found[(starts >= self.t) & (starts < self.checked)].sum(), 0)
        if times[0] < self.t <= times[-1]:
            lost += max(self.earlier - found[starts < self.t].sum(), 0)
        return int(lost)


def mark_of(innovations: Innovations) -> float:
    """Return a number that changes with any of a step's readings."""
    surprises = (innovations.values - innovations.forecasts) / innovations.noise
    return float(np.sum(1 + surprises + surprises**2))
