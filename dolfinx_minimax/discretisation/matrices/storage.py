"""How much water each unknown stands for at one time."""

from dataclasses import dataclass

import numpy as np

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
        self._layout, self._film, self._has_depth = layout, film, transport.depth is not None
        self._integrals = layout.from_cells(transport.nodes.integrals)[: layout.share.own]
        # A model that is concerned with mass must not lose any where two sides of a cut merge.
        weighs = self._has_depth or transport.is_balanced or bool(transport.releases)
        self._weighs_sides = weighs and layout.decomposition.count > 1
        self._latest: Storage | None = None

    def of(self, level: Level) -> Storage:
        """Return the storage, as the same object for as long as the level is."""
        if self._latest is None or self._latest.level is not level:
            layout, clearance = self._layout, None
            if self._has_depth:
                clearance = layout.nodes.average(level.given) - self._film
            depth = layout.from_cells(level.depth)[: layout.share.own, None]
            volumes = self._add_up(depth * self._integrals)
            shares = self._shares(volumes, depth) if self._weighs_sides else None
            self._latest = Storage(level, volumes, shares, clearance)
        return self._latest

    def _add_up(self, cellwise: np.ndarray) -> np.ndarray:
        layout = self._layout
        dofs = layout.cell_dofs[: layout.share.own]
        return np.bincount(dofs.ravel(), cellwise.ravel(), layout.size).astype(float)

    def _shares(self, volumes: np.ndarray, depth: np.ndarray) -> np.ndarray:
        layout = self._layout
        cells = depth * self._integrals.sum(axis=1, keepdims=True)
        around = self._add_up(np.broadcast_to(cells, self._integrals.shape))
        sides = np.column_stack([volumes, np.abs(volumes), around])
        whole, sizes, all_around = layout.to_state(layout.add_up(sides)).T
        # Some functions of higher degree hold no water, or some on one side and less on the other.
        usable = np.abs(whole) > 0.2 * sizes + 1e-9 * all_around
        return np.where(usable, volumes, around) / np.where(usable, whole, all_around)
