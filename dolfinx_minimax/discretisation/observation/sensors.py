"""Hands out the readings of all sets, step by step."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_minimax.discretisation.observation.network import Network
from dolfinx_minimax.discretisation.observation.points import Locator
from dolfinx_minimax.discretisation.observation.sources import PointSource, RegionSource, Selection
from dolfinx_minimax.discretisation.subdomains.elements import Elements
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.readings import AnyReadings, Readings, as_sets
from dolfinx_minimax.problem.transport import Transport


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
        columns = {name: getattr(self, name)[rows] for name in Selection._fields[1:]}
        return Batch(self.network.subset(rows), **columns)


_NOTHING = Selection(*(np.empty(0, kind) for kind in (int, int, float, float, float, object, bool)))


class Sensors:
    """Sets of readings, located once. Collective, as are its methods.

    Attributes:
        given: The sets, in the user's order.
        everywhere: A row for every place that is ever read.
        assimilated: The same without the places whose readings are all held out.
    """

    def __init__(
        self, readings: AnyReadings, transport: Transport, elements: Elements, locator: Locator
    ):
        self.given = as_sets(readings)
        self.sources = [
            PointSource(given, number, elements, locator)
            if isinstance(given, Readings)
            else RegionSource(given, number, elements, transport)
            for number, given in enumerate(self.given)
        ]
        networks = [source.network for source in self.sources]
        self._starts = np.cumsum([0, *map(len, networks)])
        self.everywhere = Network.stack(elements, networks)
        self.assimilated = self._network([source.assimilated for source in self.sources])

    @cached_property
    def offsets(self) -> dict[str, float]:
        """The limit of the offset of each station that has one and is assimilated."""
        limits = dict[str, float]()
        for given, source in zip(self.given, self.sources, strict=True):
            if isinstance(given, Readings) and isinstance(source, PointSource) and given.offset:
                is_used = ~(given.held_out | source.outside | np.isnan(given.values))
                limits |= dict.fromkeys(map(str, source.stations[is_used]), given.offset)
        return limits

    def batch(self, interval: Interval, region_phase: float) -> Batch:
        """Return the readings of a step. Regions are read at ``region_phase`` of it."""
        selections = [source.select(interval, region_phase) for source in self.sources]
        _, *columns = map(np.concatenate, zip(_NOTHING, *selections, strict=True))
        return Batch(self._network([selection.sites for selection in selections]), *columns)

    def _network(self, sites: list[np.ndarray]) -> Network:
        rows = [start + chosen for start, chosen in zip(self._starts, sites, strict=False)]
        return self.everywhere.subset(np.concatenate([_NOTHING.sites, *rows]))
