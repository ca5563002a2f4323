"""Places readings in the mesh and hands them out step by step."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.observation.network import Network
from dolfinx_minimax.discretisation.observation.points import Locator, kernel_rows
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import collectively, joined
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.readings import Readings, RegionReadings
from dolfinx_minimax.problem.transport import Transport

AnyReadings = Readings | RegionReadings | Sequence[Readings | RegionReadings] | None


@dataclass(frozen=True, eq=False)
class Batch:
    """The readings of one step, the same on every rank.

    Attributes:
        network: What each one sees.
        indices: The number of each in its set of readings.
        values: What was read.
        noise: The largest root-mean-square error of each.
        phases: When each was taken, from 0 at the start of the step to 1 at its end.
        stations: The name of each one's sensor; empty for a region.
        held_out: Whether each is only to be scored.
    """

    network: Network
    indices: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    phases: np.ndarray
    stations: np.ndarray
    held_out: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def subset(self, rows: np.ndarray) -> "Batch":
        """Return these readings only."""
        if len(rows) == len(self):
            return self
        columns = {name: getattr(self, name)[rows] for name in _Selection._fields[1:]}
        return Batch(self.network.subset(rows), **columns)


class _Selection(NamedTuple):
    sites: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    phases: np.ndarray
    stations: np.ndarray
    held_out: np.ndarray


_NOTHING = _Selection(
    *(np.empty(0, kind) for kind in (int, int, float, float, float, object, bool))
)


class Sensors:
    """Sets of readings, located once. Collective, as are its methods.

    Attributes:
        given: The sets, in the user's order.
        everywhere: A row for every place that is ever read.
        assimilated: The same without the places whose readings are all held out.
    """

    def __init__(
        self, readings: AnyReadings, transport: Transport, layout: Layout, locator: Locator
    ):
        self.given = as_sets(readings)
        self.sources = [
            PointSource(given, number, layout, locator)
            if isinstance(given, Readings)
            else RegionSource(given, number, layout, transport)
            for number, given in enumerate(self.given)
        ]
        networks = [source.network for source in self.sources]
        self._starts = np.cumsum([0, *map(len, networks)])
        self.everywhere = Network.stack(layout, networks)
        self.assimilated = self._network([source.assimilated for source in self.sources])

    def batch(self, interval: Interval, region_phase: float) -> Batch:
        """Return the readings of a step. Regions are read at ``region_phase`` of it."""
        selections = [source.select(interval, region_phase) for source in self.sources]
        _, *columns = map(np.concatenate, zip(_NOTHING, *selections, strict=True))
        return Batch(self._network([selection.sites for selection in selections]), *columns)

    def _network(self, sites: list[np.ndarray]) -> Network:
        rows = [start + chosen for start, chosen in zip(self._starts, sites, strict=False)]
        return self.everywhere.subset(np.concatenate([_NOTHING.sites, *rows]))


def as_sets(readings: AnyReadings) -> tuple[Readings | RegionReadings, ...]:
    """Return one set of readings, several or none as a tuple."""
    sets = readings if isinstance(readings, Sequence) else () if readings is None else (readings,)
    for given in sets:
        if not isinstance(given, Readings | RegionReadings):
            raise InputError(f"expected Readings or RegionReadings, not {type(given).__name__}")
    return tuple(sets)


class PointSource:
    """Readings at points.

    Attributes:
        network: A row for each distinct position inside the mesh.
        assimilated: The rows that have a reading which is not held out.
        outside: Whether each reading was taken outside the mesh.
        stations: Each reading's station, or a name made up for it.
    """

    def __init__(self, readings: Readings, number: int, layout: Layout, locator: Locator):
        self._readings = readings
        cells = layout.nodes.cells
        present = np.flatnonzero(~np.isnan(readings.values))
        positions = readings.positions(cells.dimension)
        places, place_of_reading = np.unique(positions[present], axis=0, return_inverse=True)
        located = locator.locate(places)
        inside = located.labels >= 0
        rows = located.rows[np.flatnonzero(inside)]
        if readings.kernel is not None:
            rows = kernel_rows(layout.nodes, places[inside], readings.kernel)
        homes = np.arange(rows.shape[0]), located.labels[inside]
        smeared = readings.kernel is not None
        self.network = Network.from_rows(layout, rows, homes, source=number, smeared=smeared)

        place_of_reading = place_of_reading.ravel()
        usable = inside[place_of_reading]
        self.outside = np.zeros(len(readings), dtype=bool)
        self.outside[present[~usable]] = True
        order = np.argsort(readings.times[present[usable]], kind="stable")
        self._indices = present[usable][order]
        self._sites = (np.cumsum(inside) - 1)[place_of_reading[usable][order]]
        self._times = readings.times[self._indices]
        self.assimilated = np.unique(self._sites[~readings.held_out[self._indices]])

        # A nameless sensor goes by its position, unless it never reads twice in one place.
        self.stations = readings.stations.copy()
        nameless = self.stations[present] == ""
        if len(places) == len(present) and len(np.unique(readings.times[present])) > 1:
            self.stations[present[nameless]] = f"track {number + 1}"
        elif nameless.any():
            positional = np.array([cells.describe(place) for place in places], dtype=object)
            self.stations[present[nameless]] = positional[place_of_reading[nameless]]
        if self.outside.any() and layout.comm.rank == 0:
            names = dict.fromkeys(
                readings.stations[i] or cells.describe(positions[i])
                for i in np.flatnonzero(self.outside)
            )
            listed = ", ".join(map(str, list(names)[:50])) + (", ..." if len(names) > 50 else "")
            warnings.warn(
                f"skipping {self.outside.sum()} reading(s) taken outside the mesh, by: {listed}",
                stacklevel=2,
            )

    def select(self, interval: Interval, region_phase: float) -> _Selection:
        """Return the readings of a step."""
        chosen = interval.select(self._times)
        indices, readings = self._indices[chosen], self._readings
        return _Selection(
            self._sites[chosen],
            indices,
            readings.values[indices],
            readings.noise[indices],
            interval.phases(self._times[chosen]),
            self.stations[indices],
            readings.held_out[indices],
        )


class RegionSource:
    """Readings at the nodes of a region.

    Attributes:
        network: A row for each node.
        assimilated: All of those rows.
    """

    def __init__(self, readings: RegionReadings, number: int, layout: Layout, transport: Transport):
        self._nodes = nodes = layout.nodes
        cells, comm = nodes.cells, layout.comm
        self._values = transport.field("the readings of a region", readings.values, gaps=True)
        self._noise = transport.field("the noise of a region", readings.noise, signed=False)
        midpoints = cells.as_columns(cells.midpoints)
        with collectively(comm):
            observed = np.broadcast_to(readings.region(midpoints), cells.owned).astype(bool)
        labels = np.repeat(layout.decomposition.labels[observed], nodes.element.dim)
        pairs = np.column_stack([nodes.numbers_of_cells[observed].ravel(), labels])
        pairs = joined(comm, np.unique(pairs, axis=0))
        numbers, site_of_pair = np.unique(pairs[:, 0], return_inverse=True)
        if not len(numbers):
            raise InputError("the observed region holds no cell's midpoint")

        mine = numbers - nodes.first
        self._mine = mine[(mine >= 0) & (mine < nodes.owned)]
        count = len(numbers)
        self.assimilated = np.arange(count)
        if readings.kernel is None:
            identity = np.ones(count), numbers, np.arange(count + 1)
            rows = sparse.csr_array(identity, shape=(count, nodes.count))
        else:
            rows = kernel_rows(nodes, joined(comm, nodes.coordinates[self._mine]), readings.kernel)
        self.network = Network.from_rows(
            layout,
            rows,
            (site_of_pair, pairs[:, 1]),
            source=number,
            nodes=numbers,
            smeared=readings.kernel is not None,
        )

    def select(self, interval: Interval, region_phase: float) -> _Selection:
        """Return the readings of a step. Collective."""
        columns = []
        for field in (self._values, self._noise):
            field.update(interval.at(region_phase))
            columns.append(field.nodal()[self._mine])
        values, noise = joined(self._nodes.comm, np.column_stack(columns)).T
        sites = np.flatnonzero(~np.isnan(values))
        if (noise[sites] == 0).any():
            raise InputError("the noise of a region must be above 0")
        phases, held_out = np.full(len(sites), region_phase), np.zeros(len(sites), dtype=bool)
        stations = np.full(len(sites), "", dtype=object)
        return _Selection(sites, sites, values[sites], noise[sites], phases, stations, held_out)
