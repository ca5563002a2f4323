"""Assembles ``S`` again and again as the flow changes."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.assembly import Assembly, FormMatrix
from dolfinx_minimax.discretisation.matrices.forms import Facet, Forms
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.problem.transport import Transport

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
        self._domains, self._matrix = domains, FormMatrix(assembly.bind(forms.operator, domains))
        self._pairs = (
            domains[Facet.INSIDE][:, ::2] if forms.is_stabilised else np.empty((0, 2), int)
        )
        self._versions: dict[object, int] = {}
        self._assemblies = 0
        self._recorded: sparse.csr_array | None = None

    def pattern(self) -> sparse.csr_array:
        """Return a matrix with the entries that ``S`` has."""
        return self._matrix.assemble()

    def assemble(self, transport: Transport) -> sparse.csr_array:
        """Return ``S`` for the latest coefficients. Collective."""
        forms, layout, assembly = self._forms, self._layout, self._assembly
        for symbol, field in (
            (forms.velocity, transport.velocity),
            (forms.diffusivity, transport.diffusivity),
            (forms.decay, transport.decay),
        ):
            values = layout.on_cells(field)
            if self._versions.get(symbol) != field.version:
                self._versions[symbol] = field.version
                assembly.set(symbol, values)
        velocity = layout.on_cells(transport.velocity)
        speeds = np.sqrt(np.einsum("cni,cni->c", velocity, velocity) / velocity.shape[1])

        self._assemblies += 1
        entries = len(self._pairs) * (2 * forms.element.dim) ** 2
        if self._assemblies == 3 and 0 < entries <= _MOST_RECORDED:
            self._recorded = self._record()
            self._matrix.form = assembly.bind(
                forms.operator, {**self._domains, Facet.INSIDE: self._pairs[:0]}
            )
        if self._recorded is None:
            assembly.set(forms.data, speeds[:, None])
            return self._matrix.assemble()
        matrix = self._matrix.assemble()
        matrix.data += self._recorded @ speeds
        return matrix

    def _record(self) -> sparse.csr_array:
        """Return the map from the cells' speeds to the stabilisation's entries of ``S``."""
        groups = np.split(self._pairs, range(_FACETS_AT_ONCE, len(self._pairs), _FACETS_AT_ONCE))
        values, places, cells = map(np.concatenate, zip(*map(self._facets, groups), strict=True))
        pattern = self.pattern().tocoo()
        known = pattern.row.astype(np.int64) * self._assembly.size + pattern.col
        halves = np.repeat(values / 2, 2), (np.repeat(known.searchsorted(places), 2), cells.ravel())
        return sparse.csr_array(halves, shape=(pattern.nnz, len(self._layout.cell_nodes)))

    def _facets(self, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return these facets' entries at unit speed, their flat places in ``S``, and cells."""
        forms, whole = self._forms, self._assembly
        # On a mesh of separate pairs of cells, each facet's matrix is a block of its own.
        facets, cells = np.repeat(np.arange(len(pairs)), 2), whole.cells[pairs]
        keys = facets[:, None] * whole.size + whole.dofs[pairs.ravel()]
        distinct, dofs = np.unique(keys, return_inverse=True)
        apart = Assembly(forms, self._layout, cells.ravel(), facets, dofs.reshape(keys.shape))
        apart.set(forms.data, np.ones((len(self._layout.cell_nodes), 1)))
        form = apart.bind(forms.operator, {Facet.INSIDE: apart.inner})
        blocks = FormMatrix(form).assemble().tocoo()
        facet, row = np.divmod(distinct[blocks.row], whole.size)
        return blocks.data, row * whole.size + distinct[blocks.col] % whole.size, cells[facet]
