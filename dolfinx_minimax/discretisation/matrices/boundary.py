"""The outer boundary: what passes it, and the loads of its values."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.algebra import add_blocks
from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.matrices.assembly import Assembly, Integral, Values
from dolfinx_minimax.discretisation.matrices.forms import Facet, Rate
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.parallel import largest


class BoundaryPart:
    """The facets with one condition. Collective, as are its methods.

    Args:
        assembly: That of the user's mesh.
        layout: The unknowns.
        kind: That of the condition.
        facets: This rank's (cell, local facet) pairs.

    Attributes:
        cells: The cells of those.
        rates: Each :class:`Rate` at each of their nodes.
    """

    def __init__(self, assembly: Assembly, layout: Layout, kind: str, facets: np.ndarray):
        self._assembly, self._layout = assembly, layout
        self.kind, self.facets = Facet[kind.upper()], facets
        self._rates = Integral(assembly, assembly.forms.rates, {self.kind: facets})
        self.cells, self._version, self._matrices = self._rates.cells, 0, Latest[np.ndarray]()

    def update(self, symbols: Values) -> None:
        """Follow the coefficients."""
        self._version += 1
        self.rates = self._rates.whole(symbols, len(Rate))

    def impose(self, values: np.ndarray, symbols: Values) -> np.ndarray:
        """Return the load of cellwise boundary values."""
        if not largest(self._layout.comm, (values := values[self.cells]).any()):
            return np.zeros(self._layout.owned)
        return self._layout.add_up(
            np.einsum("cij,cj->ci", self._imposing(symbols), values), self.cells
        )

    def add_to(self, matrix: PETSc.Mat, symbols: Values) -> None:
        """Add what makes that load of values that are given as a state."""
        dofs = self._layout.numbers[self._layout.of_cells[self.cells]]
        add_blocks(matrix, dofs, dofs, self._imposing(symbols))

    @cached_property
    def _boundary(self) -> Integral:
        return Integral(self._assembly, self._assembly.forms.boundary, {self.kind: self.facets})

    def _imposing(self, symbols: Values) -> np.ndarray:
        size = self._assembly.forms.element.dim
        return self._matrices.get(self._version, lambda: self._boundary.whole(symbols, size))
