"""The stand-alone models of patches, on which the Riccati equations are solved."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.assembly import Assembly, Matrix, assemble_vector, sort_facets
from dolfinx_minimax.discretisation.forms import CELLS, Facet
from dolfinx_minimax.discretisation.layout import Subdomain
from dolfinx_minimax.discretisation.model import Model


class Patches:
    """Copies of some subdomains with their halos, laid side by side and assembled at once.

    A patch has no cuts inside. Errors leave freely through its rim, and none come in.
    """

    def __init__(self, model: Model, subdomains: Sequence[Subdomain]):
        self._model = model
        layout, forms = model.layout, model.forms
        starts = np.cumsum([0, *(len(s.nodes) for s in subdomains)])
        self._spans = {s: slice(*starts[i : i + 2]) for i, s in enumerate(subdomains)}
        cells = np.concatenate([np.empty(0, int), *(s.cells for s in subdomains)])
        pieces = np.repeat(np.arange(len(subdomains)), [len(s.cells) for s in subdomains])
        keys = pieces[:, None] * len(layout.node_numbers) + layout.cell_nodes[cells]
        dofs = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
        self._assembly = assembly = Assembly(forms, layout, cells, pieces, dofs)

        outer = assembly.outer
        conditions = layout.condition_of_facets[cells[outer[:, 0]], outer[:, 1]]
        domains = sort_facets(outer, conditions, model.kinds)
        domains |= {CELLS: np.arange(len(cells)), Facet.INSIDE: assembly.inner}
        self._mass = Matrix(assembly.bind(forms.mass, domains)).assemble()
        self._matrix = Matrix(assembly.bind(forms.operator, domains))
        self._inflow_forms = [
            assembly.bind(forms.inflow, {Facet.OPEN: facets})
            for facets in (
                domains[Facet.RIM],
                np.vstack([domains[Facet.OPEN], domains[Facet.FIXED]]),
            )
        ]
        self.version: tuple[int, ...] = ()

    def update(self) -> None:
        """Follow the coupled model's coefficients."""
        if self.version != self._model.version:
            self.version = self._model.version
            self._model.lend_coefficients(self._assembly)
            self._operator = self._matrix.assemble()
            self._inflows = np.column_stack([assemble_vector(f) for f in self._inflow_forms])

    def mass(self, subdomain: Subdomain) -> sparse.csr_array:
        """Return the patch's ``M``."""
        return _block(self._mass, self._spans[subdomain])

    def operator(self, subdomain: Subdomain) -> sparse.csr_array:
        """Return the patch's ``S``."""
        return _block(self._operator, self._spans[subdomain])

    def inflows(self, subdomain: Subdomain) -> np.ndarray:
        """Return each node's inflow of water through the rim and through the outer boundary."""
        return self._inflows[self._spans[subdomain]]


def _block(matrix: sparse.csr_array, span: slice) -> sparse.csr_array:
    """Return a block of a block-diagonal matrix, faster than slicing would."""
    starts = matrix.indptr[span.start : span.stop + 1]
    entries = slice(starts[0], starts[-1])
    arrays = matrix.data[entries], matrix.indices[entries] - int(span.start), starts - starts[0]
    return sparse.csr_array(arrays, shape=(len(starts) - 1,) * 2)
