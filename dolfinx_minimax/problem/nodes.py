"""The user's Lagrange space, seen as nodes and cells."""

import math
from functools import cached_property

import basix
import basix.ufl
import numpy as np
from dolfinx import fem

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import numbered
from dolfinx_minimax.problem.cells import Cells, determinants, position_keys
from dolfinx_minimax.problem.entities import Entities
from dolfinx_minimax.problem.facets import Facets

_TYPED_DIGITS, _ROUNDING = 10, 2e-15


class Nodes(Entities):
    """The nodes of a continuous scalar Lagrange space. Collective.

    A *nodal* array has one entry for each node that this rank owns.
    """

    def __init__(self, space: fem.FunctionSpace):
        _check_space(space)
        self.space, self.cells = space, Cells(space.mesh)
        self.element, index_map = space.element.basix_element, space.dofmap.index_map
        of_cells = space.dofmap.list[: self.cells.owned]
        super().__init__(space.mesh.comm, of_cells, index_map.size_local, index_map.ghosts)
        self.coordinates = _coordinates(space, self.cells)
        self.coordinates.flags.writeable = False
        self._blank = fem.Function(space)

    @cached_property
    def facets(self) -> Facets:
        """Those of the mesh. Collective."""
        return Facets(self.cells)

    @property
    def positions(self) -> np.ndarray:
        """The coordinates of the owned nodes, measured from the mesh's origin."""
        return self.coordinates[: self.owned, : self.cells.dimension] - self.cells.origin

    def function(self, nodal: np.ndarray, name: str) -> fem.Function:
        """Return a new Function with these values, or rows of them. Collective."""
        # A copy shares its communicators, of which MPI has only a few thousand.
        function = (self._blank if nodal.ndim == 1 else self._blank_vector).copy()
        function.name, values = name, self.with_ghosts(nodal)
        if nodal.ndim == 1:
            function.x.array[:] = values
        else:  # the space of vectors may number its nodes otherwise
            mine = function.function_space.dofmap.list
            function.x.array.reshape(-1, nodal.shape[1])[mine] = values[self.space.dofmap.list]
        return function

    @cached_property
    def _blank_vector(self) -> fem.Function:
        space, size = self.space, self.cells.dimension
        element = basix.ufl.blocked_element(space.ufl_element(), shape=(size,))
        return fem.Function(fem.functionspace(space.mesh, element))

    @cached_property
    def integrals(self) -> np.ndarray:
        """The integral of each basis function over each cell, as a cellwise array."""
        cells = self.cells
        degree = self.element.degree + cells.dimension * cells.element.degree - 1
        reference, weights = basix.make_quadrature(self.element.cell_type, degree)
        values = weights[:, None] * self.element.tabulate(0, reference)[0, :, :, 0]
        sizes = np.abs(determinants(cells.jacobians(reference)))
        if cells.is_affine and self.element.degree == 1:  # where they are equal
            return np.broadcast_to(sizes * values.sum() / self.element.dim, self.of_cells.shape)
        return sizes * values.sum(axis=0) if cells.is_affine else sizes @ values

    @cached_property
    def shares(self) -> np.ndarray:
        """The part of this rank's cells that goes to each of its nodes, if split evenly."""
        parts = np.repeat(self.cells.volumes / self.element.dim, self.element.dim)
        return np.bincount(self.of_cells.ravel(), parts, self.local_size)

    def sort_keys(self) -> np.ndarray:
        """Return rows that order the owned nodes alike on any number of ranks. Collective.

        That is by position, and for nodes in one place, by the position of their first cell.
        """
        comm, shape = self.comm, self.of_cells.shape
        slots = numbered(comm, self.of_cells.size)
        keys, is_first = [*position_keys(comm, self.positions).T], np.ones(shape, dtype=bool)
        for key in (*position_keys(comm, self.cells.midpoints).T[..., None], slots.reshape(shape)):
            keys.append(self.least(np.where(is_first, key, np.inf)))
            is_first &= key == self.on_cells(keys[-1])
        return np.column_stack(keys)


def _coordinates(space: fem.FunctionSpace, cells: Cells) -> np.ndarray:
    """Return those of the nodes without the rounding that differs between ranks and processors.

    It would decide ``x < 220`` for a whole row of nodes at 220.
    """
    x, geometry = space.tabulate_dof_coordinates(), space.mesh.geometry
    corners, points = slice(len(cells.element.entity_dofs[0])), np.full(len(x), -1)
    points[space.dofmap.list[:, corners]] = geometry.dofmaps[0][:, corners]
    np.copyto(x, geometry.x.take(points, axis=0), where=points[:, None] >= 0)
    sizes = np.abs([cells.origin, cells.origin + cells.extent]).max(axis=0)
    for along, size in zip(x.T, sizes[sizes > 0], strict=False):
        typed = along.round(_TYPED_DIGITS - math.ceil(math.log10(size)))
        np.copyto(along, typed, where=np.abs(typed - along) <= _ROUNDING * size)
    return x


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
