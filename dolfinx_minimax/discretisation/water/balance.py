"""Replaces the user's flow by the nearest one that obeys continuity and the walls."""

from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.discretisation.water.continuity import Continuity
from dolfinx_minimax.discretisation.water.depth import Level
from dolfinx_minimax.discretisation.water.fluxes import FluxSpace
from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.cells import over_rows
from dolfinx_minimax.problem.transport import Transport

_POOL = 0.1  # the share of all water below which a body that dry ground cuts off is a pool
_STILL = 1e-12  # the relative change of a body's volume that is only rounding


@dataclass(frozen=True, eq=False)
class Balanced:
    """The flow of one step, on this rank's cells of the user's mesh.

    Attributes:
        flux: ``q̂``, as :class:`FluxSpace` keeps it.
        given: The same before it was balanced.
        rain: The clean water that each cell gains from nowhere, per volume and time.
        seepage: The water per unit time that each cell of a pool exchanges across dry ground.
    """

    flux: np.ndarray
    given: np.ndarray
    rain: np.ndarray
    seepage: np.ndarray


@dataclass(frozen=True, eq=False)
class _Bodies:
    """The connected pieces of some ``cells``, with each cell's number, and which are open."""

    cells: np.ndarray
    numbers: np.ndarray
    is_open: np.ndarray


class Balancer:
    """Finds ``q`` with ``∇·q = −∂H/∂t`` in each cell. Collective, as are its methods.

    No water crosses walls or dry ground. Where a closed body of water changes its volume all the
    same, rain or evaporation in proportion to the depth makes up for it. A small pool is the
    exception: a model's tide has drained it by ways that its records do not show, so it gets the
    shortest way across the dry ground to other water.
    """

    def __init__(self, transport: Transport, space: FluxSpace):
        self._nodes, self._space = transport.nodes, space
        cells = self._nodes.cells
        self._comm, self._areas, self._facets = cells.mesh.comm, cells.volumes, self._nodes.facets
        is_open = [kind != "wall" for kind, _ in transport.conditions]
        self._open = np.array([*is_open, False])[transport.condition_of_facets]
        self._continuity = Continuity(self._nodes, space.resistances())
        self._wet: _Bodies | None = None
        self._weights = np.empty(0)

    def set_step(self, before: Level, after: Level, h: float, weights: np.ndarray) -> None:
        """Take the water of a step. Changes of the flow will go where ``weights`` are large."""
        self._levels, wet = (before, after), ~(before.dry & after.dry)
        self._volumes = self._areas * (before.depth + after.depth) / 2
        self._gains = self._areas * (after.depth - before.depth) / h
        if self._wet is None or largest(self._comm, (wet != self._wet.cells).any()):
            self._wet = self._bodies(wet)
        self._moving, self._in_pool = self._join_pools(self._wet, self._volumes, self._gains * h)
        self._set_water(self._moving, weights * self._moving.cells)

    def balance(self, velocity: np.ndarray) -> Balanced:
        """Balance a cellwise velocity over that step."""
        bodies, gains, volumes = self._moving, self._gains, self._volumes
        gained, held = self._sums(bodies, gains), self._sums(bodies, volumes)
        rain = np.where(bodies.is_open, 0, gained / np.maximum(held, 1e-300))[bodies.numbers]
        given = self._as_flux(velocity)
        seepage = self._in_pool * (bodies.is_open[bodies.numbers] | (rain == 0)) * np.abs(gains)
        return Balanced(self._mend(given, rain * volumes - gains), given, rain, seepage)

    def solenoidal(self, velocity: np.ndarray) -> np.ndarray:
        """Return the nearest flux that fills and drains no cell: the linear part of balancing."""
        return self._mend(self._as_flux(velocity), np.zeros(len(self._areas)))

    def _as_flux(self, velocity: np.ndarray) -> np.ndarray:
        nodes, (before, after) = self._nodes, self._levels
        given = (before.given.clip(0) + after.given.clip(0))[..., None] / 2 * velocity
        given = self._space.interpolate(nodes.on_cells(nodes.average(given)))
        given[~self._moving.cells] = 0
        return given

    def _mend(self, flux: np.ndarray, outflows: np.ndarray) -> np.ndarray:
        discharges = self._continuity.mend(self._space.discharges(flux), outflows)
        return self._space.adjust(flux, discharges * ~self._closed, self._closed)

    def _bodies(self, cells: np.ndarray) -> _Bodies:
        numbers, count = self._facets.bodies(cells)
        openings = np.bincount(numbers, self._open.any(axis=1), count + 1)
        openings[count] = 1  # dry ground gets no rain
        return _Bodies(cells, numbers, total(self._comm, openings) > 0)

    def _sums(self, bodies: _Bodies, values: np.ndarray) -> np.ndarray:
        return total(self._comm, np.bincount(bodies.numbers, values, len(bodies.is_open)))

    def _join_pools(
        self, bodies: _Bodies, volumes: np.ndarray, changes: np.ndarray
    ) -> tuple[_Bodies, np.ndarray]:
        """Widen pools that change until they meet other water, and say which cells were in one."""
        in_pool = np.zeros(len(volumes), dtype=bool)
        while not bodies.is_open.all():
            held, changed = self._sums(bodies, volumes), self._sums(bodies, changes)
            is_pool = ~bodies.is_open & (held < _POOL * held[:-1].sum())
            pools = (is_pool & (np.abs(changed) > _STILL * held))[bodies.numbers]
            shore = ~bodies.cells & self._facets.across(1 * pools).any(axis=1)
            if not largest(self._comm, shore.any()):
                break
            in_pool |= pools
            bodies = self._bodies(bodies.cells | shore)
        return bodies, in_pool

    def _set_water(self, bodies: _Bodies, weights: np.ndarray) -> None:
        if not largest(self._comm, not np.array_equal(weights, self._weights)):
            return
        self._weights, facets, moving = weights, self._facets, bodies.cells[:, None]
        self._closed = ~moving | ((facets.across(1 * bodies.cells) == 0) & ~self._open)
        # In a closed body, the match at any one facet follows from all the others.
        last, numbers = np.full(len(bodies.is_open), -1), facets.numbers[facets.of_cells]
        np.maximum.at(last, bodies.numbers, over_rows(np.maximum, numbers).astype(int))
        last = np.where(bodies.is_open, -1, largest(self._comm, last))
        implied = numbers == last[bodies.numbers, None]
        self._continuity.set_water(weights, (self._open & moving) | implied)
