"""Merges readings into a number of sums that a search can afford."""

import numpy as np
from scipy import sparse

from dolfinx_minimax.certification.adjoint import censoring
from dolfinx_minimax.certification.consistency import stations_of
from dolfinx_minimax.certification.run import Run
from dolfinx_minimax.estimation.state import Innovations
from dolfinx_minimax.parallel import joined
from dolfinx_minimax.problem.readings import Readings

_MOST, _FEWEST, _ENTRIES = 600, 24, 20_000_000  # groups; nodes times groups


class Groups:
    """Sums of a station's successive readings, each scaled to a noise of 1. Collective.

    No reading is in two, and the values have no say in which go together.

    Args:
        run: The run.
        found: By step, the readings against the model without sensors.
        breaks: Steps after which a group should end, because a quantity is due.

    Attributes:
        spans: The first and the last step of each, in order of the last.
        innovations: The value of each, less that of the model without sensors.
        censored: The most that readings below a detection limit add to each.
        stations: The station of each, or one of them if neighbours had to be merged too.
    """

    def __init__(self, run: Run, found: dict[int, Innovations], breaks: np.ndarray):
        steps = np.concatenate([np.full(len(each.used), step) for step, each in found.items()])
        self._starts = {step: np.searchsorted(steps, step) for step in found}
        columns = [
            (i.used, i.noise, i.values - i.forecasts, i.sources, i.indices, stations_of(i))
            for i in found.values()
        ]
        used, *rest = map(np.concatenate, zip(*columns, strict=True))
        noise, innovations, sources, indices, stations = (each[used] for each in rest)
        censored = np.concatenate([censoring(run.report, each) for each in found.values()])[used]
        most, steps = int(np.clip(_ENTRIES // run.nodes.count, _FEWEST, _MOST)), steps[used]
        group = np.arange(len(steps))
        if len(steps) > most:
            group = _merged(
                _places(run, sources, indices, stations, most // 2), steps, breaks, most
            )
        last = np.zeros(group.max() + 1)
        np.maximum.at(last, group, steps)
        group = np.argsort(np.argsort(last, kind="stable"))[group]

        norms = np.sqrt(np.bincount(group, noise**-2))
        norms = np.bincount(group, 1 / noise) if run.noise.is_correlated else norms
        weights, firsts = noise**-2 / norms[group], np.unique(group, return_index=True)[1]
        self._matrix = sparse.csr_array(
            (weights, (np.flatnonzero(used), group)), shape=(len(used), len(last))
        )
        self.spans, self.stations = (
            np.column_stack([steps[firsts], np.sort(last)]),
            stations[firsts],
        )
        self.innovations = np.bincount(group, weights * innovations)
        self.censored = np.bincount(group, weights * censored)

    def __len__(self) -> int:
        return len(self.spans)

    def until(self, step: float) -> int:
        """Return how many are complete at the end of the step in which this time lies."""
        return int(np.searchsorted(self.spans[:, 1], np.ceil(step), side="right"))

    def weights(self, step: int, innovations: Innovations) -> sparse.csr_array:
        """Return the weights of a step's readings in each."""
        count = len(innovations.values)
        if step not in self._starts:
            return sparse.csr_array((count, len(self)))
        return self._matrix[self._starts[step] : self._starts[step] + count]


def _places(
    run: Run, sources: np.ndarray, indices: np.ndarray, stations: np.ndarray, most: int
) -> np.ndarray:
    """Number the stations or, if there are too many or regions, the boxes that hold readings."""
    nodes, sensors = run.nodes, run.report.sensors
    names, places = np.unique(stations, return_inverse=True)
    if len(names) <= most and all(isinstance(given, Readings) for given in sensors.given):
        return places
    points, dimension = np.zeros((len(indices), nodes.cells.dimension)), nodes.cells.dimension
    for number, (given, source) in enumerate(zip(sensors.given, sensors.sources, strict=True)):
        mine = indices[sources == number]
        points[sources == number] = (
            given.positions(dimension)[mine, :dimension] - nodes.cells.origin
            if isinstance(given, Readings)
            else joined(nodes.comm, nodes.positions)[source.network.nodes[mine]]
        )
    points, places = np.unique(points, axis=0, return_inverse=True)
    size = nodes.cells.extent.max() / (np.pi * most)  # so that no node is on the edge of a box
    while True:
        corners = np.floor((points - points.min(axis=0)) / size)
        boxes, numbers = np.unique(corners, axis=0, return_inverse=True)
        if len(boxes) <= most:
            return numbers.ravel()[places.ravel()]
        size *= 1.3


def _merged(places: np.ndarray, steps: np.ndarray, breaks: np.ndarray, most: int) -> np.ndarray:
    """Number the spells of each place, which are the shorter the nearer they are to a break."""
    breaks = np.unique(np.append(np.ceil(breaks), steps.max()))
    allowed = max(most // (2 * (places.max() + 1)), 1)
    breaks = breaks[::-1][:: -(-len(breaks) // allowed)][::-1]
    period = np.searchsorted(breaks, steps)
    ages, length = (breaks[period] - steps) ** 0.7, 0.1
    while True:
        keys = (places * len(breaks) + period) * (10 * ages.max() + 2).round() + ages // length
        spells, groups = np.unique(keys, return_inverse=True)
        if len(spells) <= most:
            return groups
        length *= 1.1
