"""The terms that join subdomains, assembled on a small mesh of the cells along the cuts."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import create_mesh
from petsc4py import PETSc

from dolfinx_minimax.discretisation.matrices.assembly import Assembly, Values
from dolfinx_minimax.discretisation.matrices.forms import Facet, Forms
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.parallel import Route, numbered
from dolfinx_minimax.problem.nodes import Nodes


class Cuts:
    """The facets between two subdomains. Collective, as is its method.

    The user's mesh need not have ghost cells, so the rank of a facet's first cell copies the other.

    Attributes:
        is_cut: Whether each side of each cell lies on a cut.
        dofs: The global numbers of both cells' unknowns, for each facet of this rank.
    """

    def __init__(self, forms: Forms, nodes: Nodes, layout: Layout, labels: np.ndarray):
        comm, cells, facets = nodes.comm, nodes.cells, nodes.facets
        numbers = numbered(comm, cells.owned)
        others = facets.across(numbers + 1) - 1
        self.is_cut = (others >= 0) & (facets.across(labels) != labels[:, None])
        cell, side = np.nonzero(self.is_cut & (others > numbers[:, None]))
        pairs = np.column_stack([numbers[cell], others[cell, side]])
        # The cells that only touch a cut join the mesh's pieces, each of which would be slow.
        touching = (layout.on_cells(layout.to_state(layout.sides)) > 1).any(axis=1)
        copied = np.union1d(pairs, numbers[touching])

        route = Route(comm, cells.owned, copied)
        self._sent = np.flatnonzero(route.add_up(np.ones(len(copied))))
        numbers[self._sent] = numbered(comm, len(self._sent))
        among_sent = route.fetch(numbers).astype(int)
        corners = route.fetch(cells.point_numbers())
        _, first, points = np.unique(corners, return_index=True, return_inverse=True)
        x = route.fetch(cells.points()).reshape(-1, cells.dimension)[first]
        mesh = create_mesh(
            MPI.COMM_SELF, points.reshape(corners.shape), ufl.Mesh(forms.geometry), x
        )
        topology, dimension = mesh.topology, cells.dimension
        order = topology.original_cell_index  # DOLFINx reorders them
        copied, self._route = copied[order], Route(comm, len(self._sent), among_sent[order])

        topology.create_connectivity(dimension - 1, dimension)
        topology.create_entity_permutations()
        inner = np.flatnonzero(
            np.diff(topology.connectivity(dimension - 1, dimension).offsets) == 2
        )
        inner = fem.compute_integration_domains(
            fem.IntegralType.interior_facet, topology, inner.astype(np.int32)
        ).reshape(-1, 4)
        found = np.sort(copied[inner[:, ::2]], axis=1)
        inner = inner[np.isin(found @ (cells.count, 1), pairs @ (cells.count, 1))]

        dofs = self._route.fetch(layout.numbers[layout.of_cells[self._sent]]).astype(PETSc.IntType)
        self.dofs = dofs[inner[:, ::2]].reshape(-1, 2 * dofs.shape[1])
        self._numbering = PETSc.LGMap().create(dofs.ravel(), comm=comm)
        self._assembly, self._size = Assembly(forms, mesh, batch=len(copied)), len(copied)
        self._form = self._assembly.bind(forms.cuts, {Facet.CUT: inner})

    def add_to(self, matrix: PETSc.Mat, symbols: Values) -> None:
        """Add their part of ``S``, given the cellwise values of its coefficients."""
        copies = {
            symbol: self._route.fetch(values[self._sent]) for symbol, values in symbols.items()
        }
        self._assembly.set(copies, slice(None), slice(self._size))
        matrix.setLGMap(self._numbering, self._numbering)
        petsc.assemble_matrix(matrix, self._form)
