"""The run without sensors, and a bound on all that earlier errors can still do.

Errors ``|e| ≤ q`` before some time add at most ``Σ |a| q ≤ √count ‖a q‖`` to a quantity. A few
*trials* with Gaussian errors of size ``q`` pass through the model beside the run. The quantity's
weights on the state find ``N(0, ‖a q‖²)`` in each, and so bound that norm with no sweep through
the past, and no assumption on the model's stability.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from dolfinx_minimax.certification.support import Box
from dolfinx_minimax.certification.tested import Tested
from dolfinx_minimax.estimation.filter import MinimaxFilter, control_of, report_of
from dolfinx_minimax.estimation.interfaces import ErrorMaps
from dolfinx_minimax.estimation.step.chain import FilterStep, Signals
from dolfinx_minimax.parallel import joined, total
from dolfinx_minimax.problem.ranges import ends_of

TRIALS = 4
_SAFETY = 300  # the chance that four trials understate the norm by so much is 2.5e-10


@dataclass(frozen=True, eq=False)
class Past:
    """What a certificate needs to know of the time up to a step.

    Attributes:
        free: The state of the model without sensors.
        trials: A column for each trial's error of that state, or none.
        count: The number of errors so far.
        least: The least mass that the "model" and the "inflow" errors have added.
    """

    free: np.ndarray
    trials: np.ndarray
    count: float
    least: dict[str, float]

    def most(self, seen: np.ndarray) -> np.ndarray:
        """Return the most that its errors add to columns, given what these find in each trial."""
        return _SAFETY * np.sqrt(self.count * np.mean(seen**2, axis=0))


class Store(Protocol):
    """Keeps a filter's state and its past from one certificate to the next. Collective."""

    def tested(self, estimator: MinimaxFilter) -> Tested | None:
        """Return that of the last certificate, if there was one."""

    def load(self, estimator: MinimaxFilter, before: float) -> Past | None:
        """Put the filter into the stored state, if there is one from before that time."""

    def save(self, estimator: MinimaxFilter, past: Past, tested: Tested) -> None:
        """Store the filter's present state."""


class Errors:
    """How a filter's errors are limited, and how they enter its steps. Collective throughout."""

    def __init__(self, estimator: MinimaxFilter):
        report, self._nodes = report_of(estimator), estimator.transport.nodes
        self._layout, self.limits = report.layout, report.limits
        volumes = self._layout.sum_sides(control_of(estimator).storage.volumes)
        self.initial_room = self.limits.initial_room(volumes)
        masses = None if self.initial_room is None else volumes
        self.initial = Box("initial", 0, *ends_of(self.limits.initial), masses)

    def boxes(self, number: int, length: float, maps: ErrorMaps) -> list[Box]:
        """Return those of a step."""
        model, inflow = (Box(kind, number, *maps.ends[kind], None) for kind in ("model", "inflow"))
        if self.limits.has_total("model"):
            masses = self.weights("model", maps, np.full(self._layout.owned, length))
            model = model._replace(masses=masses)
        if maps.intake is not None:
            # Not the whole load, whose penalty on the boundary the state takes back.
            inflow = inflow._replace(masses=length * self._layout.sum_sides(maps.intake))
        return [model] if maps.boundary is None else [model, inflow]

    def weights(self, kind: str, maps: ErrorMaps, on_loads: np.ndarray) -> np.ndarray:
        """Return the weights on a step's errors, given those on its loads."""
        matrix = maps.boundary if kind == "inflow" else maps.mass
        assert matrix is not None
        return self._layout.sum_sides(self._layout.apply(matrix.multTranspose, on_loads))

    def begin(self, estimate: np.ndarray, trials: int) -> Past:
        """Return the past at the start, which holds only the initial error."""
        errors = self._trial(self.initial, trials) if trials else np.empty((len(estimate), 0))
        return Past(estimate, errors, self._nodes.count, {"model": 0.0, "inflow": 0.0})

    def advance(
        self, past: Past, number: int, length: float, step: FilterStep, maps: ErrorMaps | None
    ) -> tuple[Past, np.ndarray]:
        """Return the past after a step, and its forecasts. Trials and totals need the ``maps``."""
        given = step.inputs
        free = step.forecast.apply(given._replace(start=past.free, offsets=0 * given.offsets))
        if maps is None:
            return replace(past, free=free.state), free.forecasts
        least, trials, loads = dict(past.least), past.trials, np.zeros(past.trials.shape)
        count, boxes = trials.shape[1], self.boxes(number, length, maps)
        for box in boxes:
            least[box.kind] += float(total(self._nodes.comm, box.least_mass))
            if count and (matrix := maps.boundary if box.kind == "inflow" else maps.mass):
                loads += self._layout.apply(matrix.mult, self._trial(box, count))
        if count:
            loads = np.broadcast_to(loads, (*given.loads.shape, count))
            zeros = (np.zeros((len(like), count)) for like in (given.readings, given.offsets))
            trials = step.forecast.apply(Signals.given(trials, loads, *zeros)).state
        errors = past.count + len(boxes) * self._nodes.count
        later = replace(past, free=free.state, trials=trials, count=errors, least=least)
        return later, free.forecasts

    def random(self, box: Box, columns: int) -> np.ndarray:
        """Return normal numbers for each node of a box, the same on any number of ranks."""
        rng = np.random.default_rng([box.step, box.kind == "inflow", columns])
        return rng.standard_normal((self._nodes.count, columns))[self._places]

    @cached_property
    def _places(self) -> np.ndarray:
        nodes = self._nodes
        order = np.lexsort(joined(nodes.comm, nodes.sort_keys()).T[::-1])
        return np.argsort(order)[nodes.first : nodes.first + nodes.owned]

    def _trial(self, box: Box, count: int) -> np.ndarray:
        sizes = np.maximum(np.abs(box.low), np.abs(box.high))
        return self._layout.to_state(sizes[:, None] * self.random(box, count))
