"""The user's Lagrange space, seen as nodes and cells."""

import math
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import Route
from dolfinx_minimax.problem.cells import Cells


class Nodes:
    """The nodes of a continuous scalar Lagrange space. Collective.

    A *nodal* array has one entry for each node that this rank owns. A *cellwise* array has one
    for each owned cell and each of its nodes, and so may jump between cells.
    """

    def __init__(self, space: fem.FunctionSpace):
        _check_space(space)
        self.space = space
        self.comm = space.mesh.comm
        self.cells = Cells(space.mesh)
        self.element = space.element.basix_element
        index_map = space.dofmap.index_map
        self.owned = index_map.size_local
        self.count = index_map.size_global
        self.first = index_map.local_range[0]
        self.of_cells = space.dofmap.list[: self.cells.owned]
        self.coordinates = space.tabulate_dof_coordinates()
        self.coordinates.flags.writeable = False
        numbers = np.concatenate([self.first + np.arange(self.owned), index_map.ghosts])
        self.numbers_of_cells = numbers[self.of_cells]
        self._local = Route(self.comm, self.owned, numbers)
        self._blank = fem.Function(space)

    def average(self, cellwise: np.ndarray) -> np.ndarray:
        """Return the nodal mean of a cellwise array. Collective."""
        return (self.add_up(cellwise).T / self.cells_per_node).T

    def add_up(self, cellwise: np.ndarray) -> np.ndarray:
        """Return the nodal sum of a cellwise array. Collective."""
        shape, nodes = cellwise.shape[2:], self.of_cells.ravel()
        columns = cellwise.reshape(len(nodes), math.prod(shape)).T
        sums = np.array([np.bincount(nodes, column, len(self.coordinates)) for column in columns])
        return self._local.add_up(sums.T.reshape(len(self.coordinates), *shape))

    def with_ghosts(self, nodal: np.ndarray) -> np.ndarray:
        """Extend a nodal array to all nodes of this rank's cells. Collective."""
        return self._local.fetch(nodal)

    def function(self, nodal: np.ndarray, name: str) -> fem.Function:
        """Return a new Function with these values. Collective."""
        # A copy shares its communicators, of which MPI has only a few thousand.
        function = self._blank.copy()
        function.name = name
        function.x.array[:] = self.with_ghosts(nodal)
        return function

    @cached_property
    def integrals(self) -> np.ndarray:
        """The integral of each basis function over each cell, as a cellwise array."""
        cells = self.cells
        degree = self.element.degree + cells.dimension * cells.element.degree - 1
        reference, _, weights = cells.quadrature(degree)
        return weights @ self.element.tabulate(0, reference)[0, :, :, 0]

    @cached_property
    def cells_per_node(self) -> np.ndarray:
        """How many cells meet at each owned node. Collective."""
        return self.add_up(np.ones(self.of_cells.shape))


def _check_space(space: fem.FunctionSpace) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError(f"expected a DOLFINx function space, not {type(space).__name__}")
    if len(space.component()):
        raise InputError(
            "the concentration needs a space of its own, not a part of a mixed or a vector one; "
            "pass V.collapse()[0]"
        )
    element = space.ufl_element()
    if (
        element.is_mixed
        or element.reference_value_shape != ()
        or element.element_family != basix.ElementFamily.P
        or element.discontinuous
    ):
        raise InputError(
            "the concentration needs a continuous scalar Lagrange space, "
            'such as fem.functionspace(mesh, ("Lagrange", 1))'
        )
