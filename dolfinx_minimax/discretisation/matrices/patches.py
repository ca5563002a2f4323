"""The stand-alone models of patches, on which the Riccati equations are solved."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.assembly import (
    Assembly,
    DepthMass,
    FormMatrix,
    assemble_vector,
    sort_facets,
)
from dolfinx_minimax.discretisation.matrices.forms import CELLS, Facet
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.matrices.operator import Operator
from dolfinx_minimax.discretisation.subdomains.layout import Subdomain


class Patches:
    """Subdomains with their halos, laid side by side as pieces of one mesh and assembled at once.

    A patch has no cuts inside. Errors leave freely through its rim, and none come in.

    Args:
        model: The source of the forms and coefficients.
        exact: Patches that get a piece each.
        smooth: Patches of smooth errors, which need no stabilisation. They overlap widely, so
            they share one piece, and each has a piece of its own only for the rows on its rim.
    """

    def __init__(self, model: Model, exact: Sequence[Subdomain], smooth: Sequence[Subdomain]):
        self._model, self._layout = model, model.layout
        layout, forms, count = model.layout, model.forms, len(model.layout.node_numbers)
        in_shared = np.zeros(len(layout.cell_nodes), dtype=bool)
        for subdomain in smooth:
            in_shared[subdomain.cells] = True
        self._smooth = set(smooth)
        self._pieces = {s: piece for piece, s in enumerate([*exact, *smooth], start=1)}

        parts = [np.flatnonzero(in_shared), *(s.cells for s in exact)]
        parts += map(self._cells_at_rim, smooth)
        cells, pieces = np.concatenate(parts), np.repeat(range(len(parts)), list(map(len, parts)))
        keys = pieces[:, None].astype(np.int64) * count + layout.cell_nodes[cells]
        self._keys, dofs = np.unique(keys, return_inverse=True)
        self._assembly = assembly = Assembly(forms, layout, cells, pieces, dofs.reshape(keys.shape))

        outer, inner = assembly.outer, assembly.inner
        conditions = layout.condition_of_facets[cells[outer[:, 0]], outer[:, 1]]
        domains = sort_facets(outer, conditions, model.kinds)
        stabilised = (pieces[inner[:, 0]] >= 1) & (pieces[inner[:, 0]] <= len(exact))
        domains |= {CELLS: np.arange(len(cells)), Facet.INSIDE: inner[stabilised]}
        self._mass = self._weighted_mass = FormMatrix(assembly.bind(forms.mass, domains)).assemble()
        self._depth_mass = None
        if forms.has_depth:
            self._depth_mass = DepthMass(assembly, forms, domains[CELLS], self._mass)
        self._matrix = Operator(forms, layout, assembly, domains)
        boundary = np.vstack([domains[Facet.OPEN], domains[Facet.FIXED]])
        self._inflow_forms = [
            assembly.bind(forms.inflow, {Facet.OPEN: facets})
            for facets in (domains[Facet.RIM], boundary)
        ]
        self._version: tuple[int, ...] = ()
        self._inflows_of: dict[Subdomain, np.ndarray] = {}

    def update(self) -> None:
        """Follow the coupled model's coefficients."""
        if self._pieces and self._version != self._model.version:
            model, coefficients = self._model, self._model.coefficients
            self._version = model.version
            for symbol, values in coefficients.symbols.items():
                self._assembly.set(symbol, values)
            self._operator = self._matrix.assemble(coefficients.speeds, model.smoothing)
            if self._depth_mass is not None:
                self._weighted_mass = self._depth_mass.of(coefficients.depth)
            self._inflows = np.column_stack([assemble_vector(f) for f in self._inflow_forms])
            self._inflows_of.clear()
            if model.is_steady:  # the mesh goes with these
                del self._matrix, self._inflow_forms, self._assembly

    def mass(self, subdomain: Subdomain) -> sparse.csr_array:
        """Return the patch's ``M`` for a depth of 1."""
        return self._extract(self._mass, subdomain)

    def weighted_mass(self, subdomain: Subdomain) -> sparse.csr_array | None:
        """Return the patch's ``M`` for the present depth, or None if there is no depth."""
        has_depth = self._model.forms.has_depth
        return self._extract(self._weighted_mass, subdomain) if has_depth else None

    def operator(self, subdomain: Subdomain) -> sparse.csr_array:
        """Return the patch's ``S``."""
        return self._extract(self._operator, subdomain)

    def inflows(self, subdomain: Subdomain) -> np.ndarray:
        """Return each node's inflow of water through the rim and through the outer boundary.

        It is the same object for as long as the flow is the same.
        """
        if subdomain not in self._inflows_of:
            self._inflows_of[subdomain] = self._inflows[self._rows(subdomain)]
        return self._inflows_of[subdomain]

    def _cells_at_rim(self, subdomain: Subdomain) -> np.ndarray:
        at_rim = np.isin(self._layout.cell_nodes[subdomain.cells], subdomain.nodes[subdomain.rim])
        return subdomain.cells[at_rim.any(axis=1)]

    def _rows(self, subdomain: Subdomain) -> np.ndarray:
        pieces = np.zeros(len(subdomain.nodes), dtype=int)
        pieces[subdomain.rim if subdomain in self._smooth else ...] = self._pieces[subdomain]
        return np.searchsorted(
            self._keys, pieces * len(self._layout.node_numbers) + subdomain.nodes
        )

    def _extract(self, matrix: sparse.csr_array, subdomain: Subdomain) -> sparse.csr_array:
        rows, count = self._rows(subdomain), len(self._layout.node_numbers)
        if subdomain in self._smooth:
            chosen, place = matrix[rows], np.empty(count, dtype=np.int32)
            place[subdomain.nodes] = np.arange(len(rows))
            arrays = chosen.data, place[self._keys[chosen.indices] % count], chosen.indptr
        else:
            starts = matrix.indptr[rows[0] : rows[-1] + 2]
            entries = slice(starts[0], starts[-1])
            arrays = (
                matrix.data[entries],
                matrix.indices[entries] - int(rows[0]),
                starts - starts[0],
            )
        return sparse.csr_array(arrays, shape=(len(rows), len(rows)))
