"""The right-hand side ``f`` of each stage of a step."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.loads.means import USE_RELEASES, Mean, Means, Window
from dolfinx_minimax.discretisation.loads.narrow import Subdivision
from dolfinx_minimax.discretisation.loads.releases import PlacedRelease
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.matrices.stepping import GAMMA, Stepping
from dolfinx_minimax.discretisation.observation.points import Locator
from dolfinx_minimax.parallel import collectively, total
from dolfinx_minimax.problem.clock import Clock, Interval

_LOST = 0.1  # the share of the first estimate that the nodes may miss without a word
_PEAKED = 8  # at most, a point's projection over its quotient with the diagonal of M


@dataclass(frozen=True, eq=False)
class StepLoads:
    """What comes into this rank's unknowns in one step.

    Attributes:
        stages: ``f`` for each substep and each of its stages.
        released: The mass from the source and the releases.
        imposed: For each boundary condition, the mass that its values bring.
        rise: The most that the source and the releases can add to the concentration.
        highest: The largest boundary value.
    """

    stages: np.ndarray
    released: float
    imposed: np.ndarray
    rise: float
    highest: float


class Loads:
    """Integrates the source, the releases and the boundary values. Collective throughout."""

    def __init__(self, model: Model, locator: Locator, clock: Clock):
        self._model, transport = model, model.transport
        nodes = transport.nodes
        subdivision = Subdivision(nodes, is_repeated=transport.source.follows_time)
        self._source = Means(transport.source, nodes, subdivision)
        self._imposing = [
            (number, field)
            for number, (kind, field) in enumerate(transport.conditions)
            if kind != "wall"
        ]
        self._values = {field: Means(field, nodes) for _, field in self._imposing}
        self.releases = [
            PlacedRelease(release, number, nodes, locator, clock)
            for number, release in enumerate(transport.releases, start=1)
        ]
        self._latest = defaultdict[int | None, Latest[tuple[np.ndarray, float]]](Latest)
        self._concerns = self._check_initial(clock.start)

    @property
    def concerns(self) -> dict[str, str]:
        """What the user should know, by subject."""
        source = self._source.concern
        return self._concerns | ({"source": source} if source else {})

    def check(self, intervals: Iterable[Interval], until: float) -> None:
        """Raise now if a release would be unusable in these steps, or lies beyond the end."""
        with collectively(self._model.layout.comm):
            for placed in self.releases:
                placed.check_until(until)
            rates = [placed for placed in self.releases if placed.release.mass is None]
            for interval in intervals if rates else ():
                for placed in rates:
                    start, end = placed.overlap(interval)
                    if start < end:
                        placed.check_rate((start + end) / 2)

    def is_abrupt(self, interval: Interval) -> bool:
        """Return whether a mass is released at once in this step."""
        return any(placed.is_spilt_in(interval) for placed in self.releases)

    def of(self, interval: Interval, stepping: Stepping) -> StepLoads:
        """Return the loads of the model's present step."""
        substeps = _windows(interval, stepping)
        windows = [window for each in substeps for window in each]
        durations = np.ravel([system.h * np.array(system.shares) for system in stepping.systems])
        stages, sizes = self._loads(None, self._source.over(windows))
        rise = durations @ sizes
        for placed in self.releases:
            if (rates := placed.rates(interval, substeps).ravel()).any():
                weights = self._spread(placed, interval)
                stages += np.outer(rates, weights)
                peak = np.abs(weights / self._model.diagonal).max(initial=0)
                rise += _PEAKED * peak * (durations @ rates)
        released = float(durations @ stages.sum(axis=1))

        means = {field: each.over(windows) for field, each in self._values.items()}
        highest, imposed = 0.0, np.zeros(len(self._model.boundaries))
        for number, field in self._imposing:
            loads, sizes = self._loads(number, means[field])
            imposed[number] = durations @ loads.sum(axis=1)
            stages, highest = stages + loads, max(highest, *sizes)
        shape = len(substeps), len(substeps[0]), stages.shape[1]
        return StepLoads(stages.reshape(shape), released, imposed, rise, highest)

    def _loads(self, condition: int | None, means: list[Mean]) -> list[np.ndarray]:
        """Return the loads and the sizes of a boundary condition's values, or of the source's."""
        model, latest = self._model, self._latest[condition]
        version = () if condition is None and model.transport.depth is None else model.version

        def assemble(values: np.ndarray) -> tuple[np.ndarray, float]:
            if condition is None:
                load = model.test(model.water.depth[:, None] * values)
                return load, np.abs(values).max(initial=0)
            part = model.boundaries[condition]
            return part.impose(values, model.coefficients.symbols), np.abs(values[part.cells]).max(
                initial=0
            )

        pairs = [latest.get((m.version, version), partial(assemble, m.values)) for m in means]
        return [np.array(each) for each in zip(*pairs, strict=True)]

    def _spread(self, placed: PlacedRelease, interval: Interval) -> np.ndarray:
        """Return the load of a unit rate at a release's point."""
        layout, storage = self._model.layout, self._model.storage
        nodal = placed.row.toarray()[0]
        if storage.clearance is not None and total(layout.comm, nodal @ storage.clearance) <= 0:
            self._concerns.setdefault(
                placed.name,
                f"{placed.name} falls on dry ground at t = {interval.end:.10g}, where it stays at "
                "a high concentration until water comes; move it if it was meant for the water",
            )
        return layout.split_up(nodal, storage.shares)

    def _check_initial(self, start: float) -> dict[str, str]:
        field, nodes = self._model.transport.initial, self._model.transport.nodes
        found = Means(field, nodes, Subdivision(nodes, is_rough=True)).look_between_nodes(start)
        if found is None or abs(found.seen - found.amount) <= _LOST * found.size:
            return {}
        return {
            "initial": f"{field.name} has the integral {found.amount:.3g}, but its values at the "
            f"nodes give {found.seen:.3g}; refine the mesh, or {USE_RELEASES}"
        }


def _windows(interval: Interval, stepping: Stepping) -> list[list[Window]]:
    """Return the window of each stage of each substep."""
    count = len(stepping.systems)
    # The last stage looks just before the end, where a pulse may stop.
    stiff = (0, 1 - GAMMA, GAMMA), (1 - GAMMA, 1, 1 - 1e-5)
    stages = stiff if stepping.systems[0].is_stiff else [(0, 1, 0.5)]
    return [
        [Window(*(interval.at((substep + phase) / count) for phase in stage)) for stage in stages]
        for substep in range(count)
    ]
