"""Assembles the forms over a selection of this rank's cells, with no communication."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, graph
from dolfinx.common import IndexMap
from dolfinx.fem import IntegralType, petsc
from dolfinx.mesh import create_mesh
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.forms import CELLS, Facet, Forms
from dolfinx_minimax.discretisation.subdomains.layout import Layout

_MEASURES = {"cell": IntegralType.cell} | {
    kind.name: kind for kind in (IntegralType.exterior_facet, IntegralType.interior_facet)
}


class Assembly:
    """A serial mesh of some cells, in a space whose unknowns the caller numbers.

    Args:
        forms: What to assemble.
        layout: The source of the cells.
        cells: Which of the layout's cells to take; one may be taken several times.
        pieces: For each, a number. Only cells with the same number are joined by facets.
        dofs: For each, its unknowns.

    Attributes:
        outer: The (cell, local facet) pairs where the mesh ends.
        inner: Two such pairs for each facet between cells.
    """

    def __init__(
        self, forms: Forms, layout: Layout, cells: np.ndarray, pieces: np.ndarray, dofs: np.ndarray
    ):
        self.cells, self.dofs = cells, dofs.astype(np.int32, copy=False)
        points = layout.share.points[cells]
        keys = pieces[:, None] * (points.max(initial=0) + 1) + points
        _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
        x = layout.cell_points[cells].reshape(-1, layout.cell_points.shape[2])[first]
        self._mesh = create_mesh(
            MPI.COMM_SELF, numbers.reshape(points.shape), ufl.Mesh(forms.geometry), x
        )
        # DOLFINx reorders cells; callers see the order that they gave.
        self._order = np.asarray(self._mesh.topology.original_cell_index)
        self._position = np.argsort(self._order)
        self._cells = cells[self._order]

        elements = dict.fromkeys(symbol.ufl_element() for symbol in forms.symbols)
        spaces = {element: fem.functionspace(self._mesh, element) for element in elements}
        self._apart = scalars = spaces[forms.element]
        self._coefficients = {
            symbol: fem.Function(spaces[symbol.ufl_element()], dtype=np.float64)
            for symbol in forms.symbols
        }
        self.size = int(dofs.max(initial=-1)) + 1
        dofmap = cpp.fem.DofMap(
            scalars.dofmap.dof_layout,
            IndexMap(MPI.COMM_SELF, self.size),
            1,
            graph.adjacencylist(self.dofs[self._order])._cpp_object,
            1,
        )
        space = cpp.fem.FunctionSpace_float64(
            self._mesh._cpp_object, scalars.element._cpp_object, dofmap
        )
        self._space = fem.FunctionSpace(self._mesh, forms.element, space)
        self.outer = self._facets(IntegralType.exterior_facet, sides=1)
        self.inner = self._facets(IntegralType.interior_facet, sides=2)

    def set(self, symbol: ufl.Coefficient, values: np.ndarray | float) -> None:
        """Give a coefficient one value, or a row of them for each of the layout's cells."""
        function = self._coefficients[symbol]
        if not isinstance(values, np.ndarray):
            function.x.array[:] = values
            return
        blocks = function.x.array.reshape(-1, *values.shape[2:])
        blocks[function.function_space.dofmap.list] = values.take(self._cells, axis=0)

    def bind(self, compiled: Any, domains: Mapping[int, np.ndarray], space: Any = None) -> fem.Form:
        """Attach a compiled form to cells and facets, given by their kinds."""
        entities: dict[IntegralType, list[tuple[int, np.ndarray]]] = {}
        integrals = compiled.ufl_form.integrals()
        for measure, kind in {(i.integral_type(), i.subdomain_id()) for i in integrals}:
            chosen = np.array(domains.get(kind, ()), dtype=np.int32).ravel()
            cells = slice(None, None, 1 if measure == "cell" else 2)
            chosen[cells] = self._position[chosen[cells]]
            entities.setdefault(_MEASURES[measure], []).append((kind, chosen))
        spaces = [space or self._space] * len(compiled.ufl_form.arguments())
        self._mesh.topology.create_entity_permutations()
        return fem.create_form(compiled, spaces, self._mesh, entities, self._coefficients, {})

    def cell_matrices(self, compiled: Any, cells: np.ndarray) -> np.ndarray:
        """Return a bilinear form's matrix on each of these cells alone."""
        blocks = FormMatrix(self.bind(compiled, {CELLS: cells}, self._apart)).assemble()
        dofs = self._apart.dofmap.list[self._position[cells]]
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :])
        entries = blocks[rows.ravel(), columns.ravel()] if len(cells) else np.empty(0)
        return entries.reshape(rows.shape)

    def _facets(self, measure: IntegralType, sides: int) -> np.ndarray:
        topology = self._mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        cells_at = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
        facets = np.flatnonzero(cells_at == sides).astype(np.int32)
        pairs = fem.compute_integration_domains(measure, topology, facets).reshape(-1, 2 * sides)
        pairs[:, ::2] = self._order[pairs[:, ::2]]
        return pairs


class FormMatrix:
    """A bilinear form with the PETSc matrix that it is assembled into.

    ``form`` may be replaced by one over fewer cells or facets.
    """

    def __init__(self, form: fem.Form):
        self.form = form
        self._matrix = petsc.create_matrix(form)

    def assemble(self) -> sparse.csr_array:
        """Assemble with the present coefficients. The pattern is the same every time."""
        self._matrix.zeroEntries()
        petsc.assemble_matrix(self._matrix, self.form)
        self._matrix.assemble()
        return sparse.csr_array(self._matrix.getValuesCSR()[::-1], shape=self._matrix.size)


class DepthMass:
    """The mass matrix for any depth, as a sum of cell matrices that are assembled once.

    Args:
        assembly: Its cells and unknowns.
        forms: The source of the form.
        cells: Which of the assembly's cells to sum over.
        mass: The matrix for a depth of 1, whose shape and pattern it takes.
    """

    def __init__(self, assembly: Assembly, forms: Forms, cells: np.ndarray, mass: sparse.csr_array):
        self._mass, self._cells, dofs = mass, assembly.cells[cells], assembly.dofs[cells]
        places = find_entries(mass, dofs[:, :, None], dofs[:, None, :])
        matrices = assembly.cell_matrices(forms.mass, cells)
        entries = matrices.ravel(), (places, np.arange(len(cells)).repeat(dofs.shape[1] ** 2))
        self._map = sparse.csr_array(entries, shape=(mass.nnz, len(cells)))

    def of(self, depth: np.ndarray) -> sparse.csr_array:
        """Return the matrix, given the depth in each of the layout's cells."""
        return with_entries(self._mass, self._map @ depth[self._cells])


def find_entries(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return where these entries, which the matrix has to have, lie in its ``data``."""
    pattern, width = matrix.tocoo(), np.int64(matrix.shape[1])
    known = pattern.row.astype(np.int64) * width + pattern.col
    return known.searchsorted((rows.astype(np.int64) * width + columns).ravel())


def with_entries(matrix: sparse.csr_array, entries: np.ndarray) -> sparse.csr_array:
    """Return a matrix of the same pattern."""
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def assemble_vector(form: fem.Form) -> np.ndarray:
    """Assemble a linear form with the present coefficients."""
    vector = np.zeros(form.function_spaces[0].dofmap.index_map.size_local)
    return fem.assemble_vector(vector, form)


def sort_facets(facets: np.ndarray, conditions: np.ndarray, kinds: list[str]) -> dict[int, Any]:
    """Group outer facets by kind, given the number of each one's condition, or −1 for none."""
    codes = np.array([*(Facet[kind.upper()] for kind in kinds), Facet.RIM])[conditions]
    return {
        kind: facets[codes == kind] for kind in (Facet.OPEN, Facet.FIXED, Facet.WALL, Facet.RIM)
    }
