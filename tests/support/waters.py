"""Basins with walls and a tide, and their mass by a way that does not use the package's sums."""

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_minimax as dm

WALL, SEA = 1, 2


def walls(V, sea=lambda x: x[0] < 1e-9):
    """Arguments for a Transport that has walls wherever there is no sea."""
    dimension = V.mesh.topology.dim - 1
    V.mesh.topology.create_connectivity(dimension, dimension + 1)
    facets = mesh.exterior_facet_indices(V.mesh.topology)
    midpoints = mesh.compute_midpoints(V.mesh, dimension, facets).reshape(-1, 3).T
    tags = np.where(sea(midpoints), SEA, WALL).astype(np.int32)
    return {
        "facet_tags": mesh.meshtags(V.mesh, dimension, facets, tags),
        "boundaries": {WALL: dm.Boundary.wall()},
    }


def no_sea(x):
    return np.zeros(x.shape[1], dtype=bool)


def free(transport, dt, subdomains=1, **options):
    parts = dm.Decomposition.automatic(transport.V.mesh, count=subdomains)
    return dm.MinimaxFilter(transport, dm.Uncertainty(), parts, dt=dt, spread=False, **options)


def integral(integrand):
    form = fem.form(integrand * ufl.dx(degree=8))
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


class Scales:
    """Weighs a field with the mean, over each cell, of a depth that is given at the nodes."""

    def __init__(self, V, depth, film=0.0):
        self._depth, self._film = depth, film
        self._u, self._given = fem.Function(V), fem.Function(V)
        test = ufl.TestFunction(fem.functionspace(V.mesh, ("DG", 0)))
        self._forms = [fem.form(f * test * ufl.dx) for f in (self._u, self._given)]
        self._x, self._comm = V.tabulate_dof_coordinates().T, V.mesh.comm
        self._cells = V.dofmap.list[: V.mesh.topology.index_map(V.mesh.topology.dim).size_local]
        self._u.x.array[:] = 1
        self._areas = self._in_cells(0)

    def mass(self, state):
        self._u.x.array[:] = state.estimate.x.array
        self._given.x.array[:] = np.maximum(self._depth(self._x, state.t), 0)
        depths = np.maximum(self._in_cells(1) / self._areas, self._film)
        return self._comm.allreduce(depths @ self._in_cells(0))

    def _in_cells(self, which):
        return fem.assemble_vector(self._forms[which]).array[: len(self._cells)].copy()


def change_of_mass(budget):
    """What the terms, but for the residual, add up to."""
    gains = budget.released + budget.inflow + budget.assimilated
    return gains - budget.outflow - budget.decayed
