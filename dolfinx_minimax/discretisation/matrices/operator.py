"""Assembles ``S`` again and again as the flow changes."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.assembly import Assembly, FormMatrix, find_entries
from dolfinx_minimax.discretisation.matrices.forms import CELLS, SMOOTHED, Facet, Forms
from dolfinx_minimax.discretisation.subdomains.layout import Layout

_MOST_RECORDED = 5_000_000  # entries of facet matrices
_FACETS_AT_ONCE = 2000  # the time to create a mesh grows as the square of its separate pieces


class Operator:
    """The matrix ``S`` over some domains of an assembly, with the same pattern every time.

    Stabilisation takes most of the time, though each facet's matrix only scales with the speed
    there. Once the flow has proved to change, those matrices are recorded, if they are few enough.
    """

    def __init__(
        self, forms: Forms, layout: Layout, assembly: Assembly, domains: Mapping[int, np.ndarray]
    ):
        self._forms, self._layout, self._assembly = forms, layout, assembly
        self._domains = dict(domains)
        self._matrix = FormMatrix(assembly.bind(forms.operator, domains))
        self._pairs = (
            domains[Facet.INSIDE][:, ::2] if forms.is_stabilised else np.empty((0, 2), int)
        )
        self._assemblies = 0
        self._recorded: sparse.csr_array | None = None

    def pattern(self) -> sparse.csr_array:
        """Return a matrix with the entries that ``S`` has."""
        return self._matrix.assemble()

    def assemble(self, speeds: np.ndarray, smoothing: float) -> sparse.csr_array:
        """Return ``S`` for the assembly's coefficients, given the speed in the layout's cells."""
        forms, assembly = self._forms, self._assembly
        assembly.set(forms.switch, smoothing)
        self._assemblies += 1
        entries = len(self._pairs) * (2 * forms.element.dim) ** 2
        if self._assemblies == 3 and 0 < entries <= _MOST_RECORDED:
            self._recorded = self._record()
            self._integrate_over(Facet.INSIDE, self._pairs[:0])
        if smoothing and SMOOTHED not in self._domains:
            self._integrate_over(SMOOTHED, self._domains[CELLS])
        if self._recorded is None:
            assembly.set(forms.data, speeds[:, None])
            return self._matrix.assemble()
        one, other = speeds[assembly.cells[self._pairs.T]]
        means = (one + other) / 2
        if forms.has_depth:
            means = one * other / np.where(means > 0, means, 1)
        matrix = self._matrix.assemble()
        matrix.data += self._recorded @ means
        return matrix

    def _integrate_over(self, kind: int, entities: np.ndarray) -> None:
        self._domains[kind] = entities
        self._matrix.form = self._assembly.bind(self._forms.operator, self._domains)

    def _record(self) -> sparse.csr_array:
        """Return the map from the facets' speeds to the stabilisation's entries of ``S``."""
        groups = map(self._facets, range(0, len(self._pairs), _FACETS_AT_ONCE))
        values, rows, columns, facets = map(np.concatenate, zip(*groups, strict=True))
        pattern = self.pattern()
        entries = values, (find_entries(pattern, rows, columns), facets)
        return sparse.csr_array(entries, shape=(pattern.nnz, len(self._pairs)))

    def _facets(self, first: int) -> tuple[np.ndarray, ...]:
        """Return a group's entries at unit speed, their rows and columns in ``S``, and facets."""
        forms, whole = self._forms, self._assembly
        pairs = self._pairs[first : first + _FACETS_AT_ONCE]
        # On a mesh of separate pairs of cells, each facet's matrix is a block of its own.
        facets, cells = np.repeat(np.arange(len(pairs)), 2), whole.cells[pairs]
        keys = facets[:, None] * whole.size + whole.dofs[pairs.ravel()]
        distinct, dofs = np.unique(keys, return_inverse=True)
        apart = Assembly(forms, self._layout, cells.ravel(), facets, dofs.reshape(keys.shape))
        apart.set(forms.data, 1.0)
        form = apart.bind(forms.operator, {Facet.INSIDE: apart.inner})
        blocks = FormMatrix(form).assemble().tocoo()
        facet, row = np.divmod(distinct[blocks.row], whole.size)
        return blocks.data, row, distinct[blocks.col] % whole.size, first + facet
