"""What a case's files were understood to hold, found without building its filter."""

import dataclasses
from collections.abc import Iterator

import basix
import numpy as np

from dolfinx_minimax.case.case import Case, model_of
from dolfinx_minimax.discretisation.observation.points import Locator
from dolfinx_minimax.discretisation.water.depth import Depth
from dolfinx_minimax.parallel import joined, largest, total
from dolfinx_minimax.problem.readings import Readings

_MOST_TIMES = 25


@dataclasses.dataclass(frozen=True)
class Station:
    """A station's readings.

    Attributes:
        fates: What a run would do with each, in the words of ``readings.csv``.
        places: The distinct positions of those that have a value.
        times: Of those.
        values: Of those.
    """

    name: str
    fates: np.ndarray
    places: np.ndarray
    times: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class Flows:
    """The water at some times of a run, before any balancing. Means are over the wet area.

    Attributes:
        samples: The number of those times.
        depths: The least and the greatest, if the case has a depth.
        dry_share: The most of the area that is dry at once.
        t: The time with the largest mean speed.
        current: That of all cells at ``t``, in the order of :meth:`Survey.corners`.
        depth: The same for the depth, with NaN where dry.
    """

    samples: int
    mean_speed: float
    top_speed: float
    mean_courant: float
    top_courant: float
    depths: tuple[float, float] | None
    dry_share: float
    t: float
    current: np.ndarray
    depth: np.ndarray


class Survey:
    """A case's mesh, water and stations. Collective, as are its methods.

    Attributes:
        extent: The lowest and the highest corner of the mesh.
        files: The flows, depths and series, by their keys in the case.
        units: Those that the case names.
    """

    def __init__(self, case: Case) -> None:
        self.period, self.probes = case.period, case.probes
        self.domain, self.transport, self.files, self.units = model_of(case)
        self._nodes = nodes = self.transport.nodes
        self._cells, self._comm, self.unknowns = nodes.cells, nodes.comm, nodes.count
        self.extent = self._cells.origin + np.array([[0], [1]]) * self._cells.extent
        locator = Locator(nodes, np.zeros(self._cells.owned, dtype=int))
        self.stations = [
            station
            for number, readings in enumerate(case.readings, start=1)
            for station in self._stations(readings, number, locator)
        ]

    def corners(self) -> np.ndarray:
        """Return the corners of all cells, with shape (cells, corners, dimension)."""
        return joined(self._comm, self._corners())

    def boundary(self) -> dict[str, np.ndarray]:
        """Return the corners of the outer facets, by the kind of their condition."""
        of_facets = np.array(basix.topology(self._cells.element.cell_type)[-2])
        cell, facet = np.nonzero(self.transport.condition_of_facets >= 0)
        kinds = np.array([kind for kind, _ in self.transport.conditions])
        kinds = joined(self._comm, kinds[self.transport.condition_of_facets[cell, facet]])
        corners = joined(self._comm, self._corners()[cell[:, None], of_facets[facet]])
        return {str(kind): corners[kinds == kind] for kind in np.unique(kinds)}

    def flows(self) -> Flows:
        """Sample the current and the depth. Raises if their files do not cover the run."""
        depth, velocity = Depth(self.transport, self.period.start), self.transport.velocity
        corners, volumes, times = self._corners(), self._cells.volumes, self._times()
        sums, tops, strongest = np.zeros(3), np.full(5, -np.inf), -1.0
        for t in times:
            velocity.update(t)
            level, current = depth.at(t), velocity.cellwise().mean(axis=1)
            wet, speed = ~level.dry, np.linalg.norm(current, axis=1)
            # The share of its own length along the current that the water crosses in a step.
            reach = np.ptp(np.einsum("cni,ci->cn", corners, current), axis=1)
            courant = self.period.step * speed**2 / np.where(reach > 0, reach, 1)
            now = total(self._comm, [volumes[wet] @ each[wet] for each in (wet, speed, courant)])
            peaks = np.linalg.norm(velocity.cellwise(), axis=2).max(axis=1), courant
            found = [each[wet].max(initial=-np.inf) for each in (*peaks, level.depth, -level.depth)]
            sums, tops = sums + now, np.maximum(tops, largest(self._comm, [*found, -now[0]]))
            if (mean := now[1] / (now[0] or 1)) > strongest * (1 + 1e-9):
                strongest, shown = mean, (t, current, np.where(wet, level.depth, np.nan))
        return Flows(
            samples=len(times),
            mean_speed=sums[1] / sums[0],
            top_speed=tops[0],
            mean_courant=sums[2] / sums[0],
            top_courant=tops[1],
            depths=None if self.transport.depth is None else (-tops[3], tops[2]),
            dry_share=max(1 + tops[4] / self._cells.volume, 0),
            t=shown[0],
            current=joined(self._comm, shown[1]),
            depth=joined(self._comm, shown[2]),
        )

    def _corners(self) -> np.ndarray:
        count = len(basix.topology(self._cells.element.cell_type)[0])
        return self._cells.points()[:, :count] + self._cells.origin

    def _times(self) -> list[float]:
        """Return the ends of the run and some records between, where a file has its extremes."""
        start, end = self.period.start, self.period.end
        for source in self.files.values():
            source.check_covers(start, end)
        velocity, depth = self.transport.velocity, self.transport.depth
        if velocity.steady and (depth is None or depth.steady):
            return [start]
        records = getattr(velocity.source, "times", None)
        inner = np.linspace(start, end, _MOST_TIMES) if records is None else records
        times = np.array([start, *inner[(start < inner) & (inner < end)], end])
        chosen = np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(int)
        return times[chosen].tolist()

    def _stations(self, readings: Readings, number: int, locator: Locator) -> Iterator[Station]:
        present, times = ~np.isnan(readings.values), readings.times
        positions = readings.positions(self._cells.dimension)
        places, place = np.unique(positions[present], axis=0, return_inverse=True)
        outside = np.zeros(len(readings), dtype=bool)
        outside[present] = locator.locate(places).labels[place.ravel()] < 0
        fates = {
            "flagged": readings.flagged,
            "missing": ~present,
            "outside mesh": outside,
            "before start": times < self.period.start,
            "after end": times > self.period.end,
            "held out": readings.held_out,
            "below limit": readings.below_limit,
        }
        fate = np.select(list(fates.values()), list(fates), "to use")
        names = np.where(readings.stations == "", f"sensors[{number}]", readings.stations)
        for name in dict.fromkeys(names):
            rows = (own := names == name) & present
            where = np.unique(positions[rows, : self._cells.dimension], axis=0)
            yield Station(name, fate[own], where, times[rows], readings.values[rows])
