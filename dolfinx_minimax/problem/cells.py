"""The geometry of the user's mesh, as arrays."""

from functools import cached_property, reduce

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import CellType, Mesh

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.parallel import largest, total

SKEW = np.array([1.0, np.e / 2, np.pi / 4])  # a direction along which no two points of a mesh tie
_AT_ONCE = 8192  # cells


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
        self.origin = -largest(mesh.comm, [-along.min(initial=np.inf) for along in x.T])
        self.extent = (
            largest(mesh.comm, [along.max(initial=-np.inf) for along in x.T]) - self.origin
        )
        self._x, self._points_of_cells = x - self.origin, mesh.geometry.dofmaps[0][: self.owned]

    def points(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the points that define these cells, with shape (cells, points, dimension)."""
        return self._x.take(self._points_of_cells[cells], axis=0)

    def batches(self) -> list[slice]:
        """Return runs of cells whose temporary arrays are small, and so stay in the cache."""
        return [slice(first, first + _AT_ONCE) for first in range(0, self.owned, _AT_ONCE)]

    def point_numbers(self) -> np.ndarray:
        """Return the global numbers of all :meth:`points`."""
        index_map = self.mesh.geometry.index_map()
        return np.append(np.arange(*index_map.local_range), index_map.ghosts)[self._points_of_cells]

    def span(self, axis: int, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the least and the greatest coordinate of these cells' points along an axis."""
        values = self._x[:, axis].take(self._points_of_cells[cells].T)
        return np.array([values.min(axis=0), values.max(axis=0)])

    @cached_property
    def widest(self) -> np.ndarray:
        """The largest extent of any cell along each axis. Collective."""
        widths = [np.ptp(self.span(axis), axis=0).max(initial=0) for axis in range(self.dimension)]
        return largest(self.mesh.comm, widths)

    @property
    def midpoints(self) -> np.ndarray:
        """The mean of each cell's points."""
        return self._x.take(self._points_of_cells.T, axis=0).mean(axis=0)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The length, area or volume of each cell."""
        degree = max(self.dimension * self.element.degree - 1, 1)
        reference, weights = basix.make_quadrature(self.element.cell_type, degree)
        weights = weights.sum(keepdims=True) if self.is_affine else weights
        volumes = np.empty(self.owned)
        for cells in self.batches():
            volumes[cells] = np.abs(determinants(self.jacobians(reference, cells))) @ weights
        return volumes

    @cached_property
    def volume(self) -> float:
        """The measure of the whole mesh. Collective."""
        return float(total(self.mesh.comm, self.volumes.sum()))

    def quadrature(self, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a rule's reference points, and its points and weights in each cell."""
        reference, weights = basix.make_quadrature(self.element.cell_type, max(degree, 1))
        points = self.element.tabulate(0, reference)[0, :, :, 0] @ self.points()
        return reference, points, weights * np.abs(determinants(self.jacobians(reference)))

    @property
    def is_simplex(self) -> bool:
        """Whether the cells are intervals, triangles or tetrahedra."""
        return len(self.element.entity_dofs[0]) == self.dimension + 1

    @property
    def is_affine(self) -> bool:
        """Whether ``J`` is sure to be constant in each cell."""
        return self.is_simplex and self.element.degree == 1

    def jacobians(
        self, reference: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return ``J`` with shape (cells, points, d, d), or with one point where it is constant."""
        slopes = self.element.tabulate(1, reference[: 1 if self.is_affine else None])[1:, :, :, 0]
        points = self._x.take(self._points_of_cells[cells].T, axis=0).transpose(2, 0, 1).copy()
        # With the cells last in memory, NumPy's loops over them are fast.
        return (slopes @ points[:, None]).transpose(3, 2, 0, 1)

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


def position_keys(comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
    """Return rows of whole numbers that depend on neither ranks, units nor origin. Collective.

    The longest axis comes first, so that sorting by them gives matrices the narrowest band.
    """
    low, high = largest(comm, [[a.max(initial=-np.inf) for a in b] for b in (-points.T, points.T)])
    scale = 1e6 / ((high + low).max() or 1.0)
    # The odd offset keeps the regular points of a grid away from where rounding would tell.
    axes = np.argsort(np.floor((high + low) * scale + np.pi), kind="stable")[::-1]
    return np.floor((points + low) * scale + np.pi)[:, axes]


def over_rows(operation: np.ufunc, cellwise: np.ndarray) -> np.ndarray:
    """Reduce each cell's few entries, much faster than NumPy does along so short an axis."""
    return reduce(operation, cellwise.T)


def definite_inverses(matrices: np.ndarray) -> np.ndarray:
    """Invert many small positive definite matrices, by elimination in all at once."""
    entries = matrices.transpose(1, 2, 0).copy()
    for k, row in enumerate(entries):
        column = entries[:, k].copy()
        entries[:, k], row[k] = 0, 1
        row /= column[k]
        column[k] = 0
        entries -= column[:, None] * row
    return entries.transpose(2, 0, 1)


def cofactors(matrices: np.ndarray) -> np.ndarray:
    """Return ``det J J⁻ᵀ`` for many small ``J``, much faster than LAPACK does."""
    if (size := matrices.shape[-1]) == 3:
        j, minors = np.moveaxis(matrices, (-2, -1), (0, 1)), np.empty_like(matrices)
        for a, b in np.ndindex(3, 3):
            minors[..., a, b] = (
                j[a - 2, b - 2] * j[a - 1, b - 1] - j[a - 2, b - 1] * j[a - 1, b - 2]
            )
        return minors
    return matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]] if size == 2 else np.ones_like(matrices)


def determinants(matrices: np.ndarray) -> np.ndarray:
    """Return ``det J``, likewise."""
    j = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(j) == 3:
        terms = [
            j[0, i] * (j[1, i - 2] * j[2, i - 1] - j[1, i - 1] * j[2, i - 2]) for i in range(3)
        ]
        return terms[0] + terms[1] + terms[2]
    return j[0, 0] * j[1, 1] - j[0, 1] * j[1, 0] if len(j) == 2 else j[0, 0]


def reference_normals(shape: basix.CellType) -> np.ndarray:
    """Return the outward normals of the reference cell, as long as their facets are large."""
    if shape == basix.CellType.interval:
        return np.array([[-1.0], [1.0]])
    jacobians = basix.cell.facet_jacobians(shape)
    sizes = np.sqrt(np.linalg.det(jacobians.swapaxes(1, 2) @ jacobians))
    sizes *= basix.cell.facet_reference_volumes(shape)
    return basix.cell.facet_outward_normals(shape) * sizes[:, None]


def facet_quadrature(shape: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a rule's points on each facet of the reference cell, and its weights for one."""
    corners, dimension = basix.geometry(shape), len(basix.topology(shape)) - 1
    if dimension == 1:
        return corners[:, None], np.ones(1)
    points, weights = basix.make_quadrature(basix.cell.subentity_types(shape)[-2][0], degree)
    facets = corners[np.array(basix.topology(shape)[-2])[:, :dimension]]
    return facets[:, :1] + points @ (facets[:, 1:] - facets[:, :1]), weights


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
