"""How much water each unknown stands for at one time."""

from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.discretisation.water.depth import Level
from dolfinx_minimax.problem.transport import Transport


@dataclass(frozen=True, eq=False)
class Storage:
    """The water at the end of a step.

    Attributes:
        level: Its depth on the user's mesh.
        volumes: ``∫ H φ`` for each unknown, so that a state's mass is the product with it.
        shares: The weight of each unknown in its node's value, or None for the plain mean.
        clearance: The nodal depth above the film, or None without a depth.
    """

    level: Level
    volumes: np.ndarray
    shares: np.ndarray | None
    clearance: np.ndarray | None


class Storages:
    """Makes the storage of a level. Collective, as is its method."""

    def __init__(self, transport: Transport, layout: Layout, film: float):
        self._nodes, self._layout, self._film = transport.nodes, layout, film
        self._has_depth = transport.depth is not None
        # A model that is concerned with mass must not lose any where two sides of a cut merge.
        weighs = self._has_depth or transport.is_balanced or bool(transport.releases)
        self._weighs_sides = weighs and layout.subdomains > 1
        self._latest = Latest[Storage]()

    def of(self, level: Level) -> Storage:
        """Return the storage."""
        return self._latest.get(level.version, lambda: self._make(level))

    def _make(self, level: Level) -> Storage:
        clearance = self._nodes.average(level.given) - self._film if self._has_depth else None
        volumes = self._layout.add_up(level.depth[:, None] * self._nodes.integrals)
        shares = self._shares(volumes, level.depth) if self._weighs_sides else None
        return Storage(level, volumes, shares, clearance)

    def _shares(self, volumes: np.ndarray, depth: np.ndarray) -> np.ndarray:
        layout, cells = self._layout, (depth * self._nodes.cells.volumes)[:, None]
        around = layout.add_up(np.broadcast_to(cells, layout.of_cells.shape))
        sides = np.column_stack([volumes, np.abs(volumes), around])
        whole, sizes, all_around = layout.to_state(layout.sum_sides(sides)).T
        # Some functions of higher degree hold no water, or some on one side and less on the other.
        usable = np.abs(whole) > 0.2 * sizes + 1e-9 * all_around
        return np.where(usable, volumes, around) / np.where(usable, whole, all_around)
