"""The geometry of the user's mesh, as arrays."""

from functools import cached_property

import basix
import numpy as np
from dolfinx.mesh import CellType, Mesh

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import largest, total


class Cells:
    """The cells that this rank owns. Collective.

    Coordinates are measured from ``origin``, the mesh's lowest corner, so that map coordinates
    in the millions cost no digits.
    """

    def __init__(self, mesh: Mesh):
        _check_mesh(mesh)
        self.mesh = mesh
        self.dimension = mesh.topology.dim
        self.owned = mesh.topology.index_map(self.dimension).size_local
        self.count = mesh.topology.index_map(self.dimension).size_global
        self.element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        x = mesh.geometry.x[:, : self.dimension]
        self.origin = -largest(mesh.comm, -x.min(axis=0, initial=np.inf))
        self.extent = largest(mesh.comm, x.max(axis=0, initial=-np.inf)) - self.origin
        self._points_of_cells = mesh.geometry.dofmaps[0][: self.owned]

    def points(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the points that define these cells, with shape (cells, points, dimension)."""
        return self.mesh.geometry.x[self._points_of_cells[cells], : self.dimension] - self.origin

    def point_numbers(self) -> np.ndarray:
        """Return the global numbers of :meth:`points`."""
        numbers = self.mesh.geometry.index_map().local_to_global(self._points_of_cells.ravel())
        return np.reshape(numbers, self._points_of_cells.shape)

    @cached_property
    def midpoints(self) -> np.ndarray:
        """The mean of each cell's points."""
        return self.points().mean(axis=1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The length, area or volume of each cell."""
        return self.quadrature(self.dimension * self.element.degree - 1)[2].sum(axis=1)

    @cached_property
    def volume(self) -> float:
        """The measure of the whole mesh. Collective."""
        return float(total(self.mesh.comm, self.volumes.sum()))

    def quadrature(self, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a rule's reference points, and its points and weights in each cell."""
        reference, weights = basix.make_quadrature(self.element.cell_type, max(degree, 1))
        points = self.element.tabulate(0, reference)[0, :, :, 0] @ self.points()
        return reference, points, weights * np.abs(np.linalg.det(self.jacobians(reference)))

    @property
    def is_simplex(self) -> bool:
        """Whether the cells are intervals, triangles or tetrahedra."""
        return len(self.element.entity_dofs[0]) == self.dimension + 1

    @property
    def is_affine(self) -> bool:
        """Whether ``J`` is sure to be constant in each cell."""
        return self.is_simplex and self.element.degree == 1

    def jacobians(self, reference: np.ndarray) -> np.ndarray:
        """Return ``J`` with shape (cells, points, d, d), or with one point where it is constant."""
        if self.is_affine:
            reference = reference[:1]
        slopes = self.element.tabulate(1, reference)[1:, :, :, 0]
        return np.einsum("kqp,cpi->cqik", slopes, self.points())

    def of_facets(self) -> np.ndarray:
        """Return this rank's numbers for the facets of each cell."""
        topology, dimension = self.mesh.topology, self.dimension
        topology.create_connectivity(dimension, dimension - 1)
        per_cell = len(self.element.entity_dofs[dimension - 1])
        facets = topology.connectivity(dimension, dimension - 1).array
        return facets.reshape(-1, per_cell)[: self.owned]

    def as_columns(self, points: np.ndarray) -> np.ndarray:
        """Return points in the user's coordinates with shape ``(3, n)``, as callables take them."""
        columns = np.zeros((3, points.size // self.dimension))
        columns[: self.dimension] = (points.reshape(-1, self.dimension) + self.origin).T
        return columns

    def describe(self, position: np.ndarray) -> str:
        """Write a position in the user's coordinates for a message."""
        return "(" + ", ".join(f"{x:.10g}" for x in position[: self.dimension]) + ")"


def order_by_position(points: np.ndarray) -> np.ndarray:
    """Return an order of all points that depends on neither ranks, nor units, nor origin."""
    size = np.ptp(points, axis=0).max() or 1.0
    # The odd offset keeps the regular points of a grid away from where rounding would tell.
    keys = np.floor((points - points.min(axis=0)) / size * 1e6 + np.pi).T
    # With the longest axis slowest, matrices have the narrowest band.
    return np.lexsort(keys[np.argsort(keys.max(axis=1), kind="stable")])


def _check_mesh(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(f"expected a DOLFINx mesh, not {type(mesh).__name__}")
    if mesh.topology.cell_type in (CellType.prism, CellType.pyramid, CellType.point):
        raise InputError(
            f"meshes of {mesh.topology.cell_type.name}s are not supported; use intervals, "
            "triangles, quadrilaterals, tetrahedra or hexahedra"
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            f"the mesh has {mesh.topology.dim}D cells in {mesh.geometry.dim}D space; "
            f"create it with gdim={mesh.topology.dim}"
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("the mesh is in single precision; create it with dtype=numpy.float64")
