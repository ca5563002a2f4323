"""Has DOLFINx integrate the forms cell by cell, a batch of cells at a time."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, fem, graph, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from dolfinx_minimax.discretisation.matrices.forms import CELLS, SMOOTHED, Forms

_ENTRIES_AT_ONCE = 2**16  # of cell matrices, which so stay in the cache

Selection = np.ndarray | slice
Batches = Iterator[tuple[Selection, np.ndarray]]
# The value of each symbol: a number for a constant, and otherwise a cellwise array.
Values = Mapping[Any, Any]


class Assembly:
    """Discontinuous spaces on a mesh, which hold one batch of its cells. Not collective.

    Args:
        forms: What to assemble.
        mesh: Where.
        batch: How many cells to hold, if not the usual number.
    """

    def __init__(self, forms: Forms, mesh: Mesh, batch: int | None = None):
        self.forms, self._mesh = forms, mesh
        cells = mesh.topology.index_map(mesh.topology.dim)
        self._cells = cells.size_local + cells.num_ghosts
        usual = max(_ENTRIES_AT_ONCE // forms.element.dim**2, 256)
        self.batch = max(min(batch or usual, cells.size_local), 1)
        self._space = functools.cache(functools.partial(_space, mesh, self._cells, self.batch))
        self._functions = {s: fem.Function(self._space(s.ufl_element())) for s in forms.symbols}
        self._constants = {forms.smoothing: fem.Constant(mesh, 0.0)}

    def bind(self, compiled: Any, domains: Mapping[int, np.ndarray]) -> fem.Form:
        """Attach a compiled form to cells and to (cell, local facet) pairs, given by kind."""
        entities: dict[fem.IntegralType, list[tuple[int, np.ndarray]]] = {}
        form = compiled.ufl_form
        for measure, kind in {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}:
            chosen = np.array(domains.get(kind, ()), dtype=np.int32).ravel()
            entities.setdefault(fem.IntegralType[measure], []).append((kind, chosen))
        spaces = [self._space(argument.ufl_element()) for argument in form.arguments()]
        symbols = self._functions, self._constants
        return fem.create_form(compiled, spaces, self._mesh, entities, *symbols)

    def set(self, values: Values, cells: Selection, places: Selection) -> None:
        """Put the symbols' values on these cells into their places in the batch."""
        for symbol, given in values.items():
            if symbol in self._constants:
                self._constants[symbol].value = given
            else:
                rows = given[cells]
                self._functions[symbol].x.array.reshape(-1, *rows.shape[1:])[places] = rows

    def integrate(self, form: fem.Form, places: Selection) -> np.ndarray:
        """Return a form's matrix, or its vector, on the cells in these places."""
        size = self.forms.element.dim
        if form.rank == 1:
            vector = np.zeros((self.batch, size, form.function_spaces[0].dofmap.bs))
            fem.assemble_vector(vector.reshape(-1), form)
            return vector[places]
        matrices = self._blocks.data.reshape(-1, size, size)
        matrices[places] = 0
        fem.assemble_matrix(self._blocks, form)
        return matrices[places]

    @functools.cached_property
    def _blocks(self) -> la.MatrixCSR:
        index_map = self._space(self.forms.element).dofmap.index_map
        pattern = cpp.la.SparsityPattern(MPI.COMM_SELF, [index_map] * 2, [1, 1])
        first = np.arange(min(self.batch, self._cells))
        cpp.fem.build_sparsity_pattern(
            pattern, self.bind(self.forms.mass, {CELLS: first})._cpp_object
        )
        pattern.finalize()
        return la.matrix_csr(pattern)


class Integral:
    """A form over some cells and facets of an assembly. Not collective.

    Args:
        assembly: Its spaces.
        compiled: The form.
        domains: The cells and the (cell, local facet) pairs, by their kinds.

    Attributes:
        cells: Those that it touches, in rising order.
    """

    def __init__(self, assembly: Assembly, compiled: Any, domains: Mapping[int, np.ndarray]):
        self._assembly, size = assembly, assembly.batch
        cells = {k: each if k in (CELLS, SMOOTHED) else each[:, 0] for k, each in domains.items()}
        is_whole = CELLS in cells
        self.cells = cells[CELLS] if is_whole else np.unique(np.concatenate([*cells.values()]))
        self._batches: list[tuple[Selection, Selection, fem.Form]] = []
        edges = np.arange(0, self.cells.max(initial=-1) + size + 1, size, dtype=np.int32)
        ends = self.cells.searchsorted(edges)
        by_batch = {}
        for kind, each in cells.items():
            order = np.argsort(each, kind="stable")
            by_batch[kind] = np.split(domains[kind][order], each[order].searchsorted(edges[1:]))
        for number, start in enumerate(edges[:-1].tolist()):
            mine = self.cells[ends[number] : ends[number + 1]]
            inside = {kind: parts[number] for kind, parts in by_batch.items()}
            whole = slice(start, start + len(mine)), slice(len(mine))
            where, places = whole if is_whole else (mine, mine - start)
            if len(mine):
                self._batches.append((where, places, assembly.bind(compiled, inside)))

    def batches(self, values: Values) -> Batches:
        """Yield some cells and the integral on each of them, which the next batch overwrites."""
        for cells, places, form in self._batches:
            self._assembly.set(values, cells, places)
            yield cells, self._assembly.integrate(form, places)

    def whole(self, values: Values, width: int) -> np.ndarray:
        """Return the integral on each of ``cells``, which has so many columns."""
        none = np.empty((0, self._assembly.forms.element.dim, width))
        return np.concatenate([none, *(each.copy() for _, each in self.batches(values))])


def _space(mesh: Mesh, cells: int, batch: int, element: Any) -> fem.FunctionSpace:
    """Return a space in which cells a batch apart have the same unknowns."""
    compiled = fem.finiteelement(mesh.topology.cell_type, element, np.float64)._cpp_object
    size, block = element.basix_element.dim, element.block_size
    dofs = np.resize(np.arange(batch * size, dtype=np.int32), (cells, size))
    dofmap = cpp.fem.DofMap(
        cpp.fem.create_element_dof_layout(compiled, []),
        IndexMap(MPI.COMM_SELF, batch * size),
        block,
        graph.adjacencylist(dofs)._cpp_object,
        block,
    )
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, compiled, dofmap)
    return fem.FunctionSpace(mesh, element, space)
