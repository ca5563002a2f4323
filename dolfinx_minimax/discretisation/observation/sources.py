"""Places one set of readings in the mesh: at points, or at the nodes of a region."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.observation.network import Network
from dolfinx_minimax.discretisation.observation.points import Locator, kernel_rows
from dolfinx_minimax.discretisation.subdomains.elements import Elements
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import collectively, joined
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.readings import Readings, RegionReadings
from dolfinx_minimax.problem.transport import Transport


class Selection(NamedTuple):
    """A source's readings in one step: their rows in its network, then as in a ``Batch``."""

    sites: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    noise: np.ndarray
    phases: np.ndarray
    stations: np.ndarray
    held_out: np.ndarray


class PointSource:
    """Readings at points.

    Attributes:
        network: A row for each distinct position inside the mesh.
        assimilated: The rows that have a reading which is not held out.
        outside: Whether each reading was taken outside the mesh.
        stations: Each reading's station, or a name made up for it.
    """

    def __init__(self, readings: Readings, number: int, elements: Elements, locator: Locator):
        self._readings = readings
        cells = elements.mesh_nodes.cells
        present = np.flatnonzero(~np.isnan(readings.values))
        positions = readings.positions(cells.dimension)
        places, place_of_reading = np.unique(positions[present], axis=0, return_inverse=True)
        located = locator.locate(places)
        inside = located.labels >= 0
        rows = located.rows[np.flatnonzero(inside)]
        if readings.kernel is not None:
            rows = kernel_rows(elements.mesh_nodes, places[inside], readings.kernel)
        homes = np.arange(rows.shape[0]), located.labels[inside]
        smeared = readings.kernel is not None
        self.network = Network.from_rows(elements, rows, homes, source=number, smeared=smeared)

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
        if self.outside.any() and elements.nodes.comm.rank == 0:
            names = dict.fromkeys(
                readings.stations[i] or cells.describe(positions[i])
                for i in np.flatnonzero(self.outside)
            )
            listed = ", ".join(map(str, list(names)[:50])) + (", ..." if len(names) > 50 else "")
            warnings.warn(
                f"skipping {self.outside.sum()} reading(s) taken outside the mesh, by: {listed}",
                stacklevel=2,
            )

    def select(self, interval: Interval, region_phase: float) -> Selection:
        """Return the readings of a step."""
        chosen = interval.select(self._times)
        indices, readings = self._indices[chosen], self._readings
        return Selection(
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

    def __init__(
        self, readings: RegionReadings, number: int, elements: Elements, transport: Transport
    ):
        self._nodes = nodes = elements.mesh_nodes
        cells, comm = nodes.cells, elements.nodes.comm
        self._values = transport.field("the readings of a region", readings.values, gaps=True)
        self._noise = transport.field("the noise of a region", readings.noise, signed=False)
        midpoints = cells.as_columns(cells.midpoints)
        with collectively(comm):
            observed = np.broadcast_to(readings.region(midpoints), cells.owned).astype(bool)
        labels = np.repeat(elements.decomposition.labels[observed], nodes.element.dim)
        pairs = np.column_stack([nodes.numbers[nodes.of_cells[observed]].ravel(), labels])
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
            elements,
            rows,
            (site_of_pair, pairs[:, 1]),
            source=number,
            nodes=numbers,
            smeared=readings.kernel is not None,
        )

    def select(self, interval: Interval, region_phase: float) -> Selection:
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
        return Selection(sites, sites, values[sites], noise[sites], phases, stations, held_out)
