"""The coupled discrete model: every subdomain's ``M u' = S u + f``, joined at the cuts."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.assembly import Assembly, Matrix, assemble_vector, sort_facets
from dolfinx_minimax.discretisation.forms import CELLS, Facet, Forms, Scheme
from dolfinx_minimax.discretisation.layout import Layout
from dolfinx_minimax.parallel import total
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.transport import Transport


@dataclass(frozen=True, eq=False)
class Midpoint:
    """The midpoint rule for one step: ``(blocks − coupling) m = M u + h/2 f``, ``u⁺ = 2m − u``.

    Attributes:
        h: The length of the step.
        mass: ``M``, with a block for each subdomain.
        blocks: ``M − h/2 S`` within subdomains. Its pattern is the same at every step.
        coupling: ``h/2 S`` across cuts, which acts on a state with its ghosts.
    """

    h: float
    mass: sparse.csr_array
    blocks: sparse.csr_array
    coupling: sparse.csr_array


class Model:
    """The rows of this rank's subdomains. Collective, as are all its methods.

    Attributes:
        mass: ``M``, with a block for each subdomain.
        load: ``f``, from the source and the boundary values.
        version: Changes whenever ``S`` does.
    """

    def __init__(self, transport: Transport, layout: Layout, scheme: Scheme):
        self.transport, self.layout = transport, layout
        self.forms = forms = Forms(transport.nodes, scheme)
        share = layout.share
        cells = np.arange(share.coupled)
        self._assembly = assembly = Assembly(forms, layout, cells, 0 * cells, layout.cell_dofs)

        outer = assembly.outer[assembly.outer[:, 0] < share.own]
        inner = assembly.inner[assembly.inner[:, ::2].min(axis=1) < share.own]
        is_cut = share.labels[inner[:, 0]] != share.labels[inner[:, 2]]
        conditions = layout.condition_of_facets[tuple(outer.T)]
        self.kinds = [kind for kind, _ in transport.conditions]
        domains = sort_facets(outer, conditions, self.kinds) | {
            CELLS: np.arange(share.own),
            Facet.INSIDE: inner[~is_cut],
            Facet.CUT: inner[is_cut],
        }
        self._operator = Matrix(assembly.bind(forms.operator, domains))
        self._inflow = assembly.bind(forms.inflow, domains)
        self._boundary_operator = Matrix(assembly.bind(forms.boundary_operator, domains))
        self._source = assembly.bind(forms.source, domains)
        self._boundaries = []
        for number, (kind, values) in enumerate(transport.conditions):
            facets = {Facet[kind.upper()].value: outer[conditions == number]}
            self._boundaries.append((values, assembly.bind(forms.boundary, facets)))

        size = layout.size
        self.mass = Matrix(assembly.bind(forms.mass, domains)).assemble()[:size, :size]
        self._blocks, self._coupling, self._in_blocks, self._in_coupling = self._split()
        rows, columns = self._blocks.tocoo().coords
        self._mass_entries = self.mass[rows, columns] if size else np.empty(0)
        self._midpoint: Midpoint | None = None
        self._flushing: float | None = None
        self.load: np.ndarray = np.zeros(size)
        self.version: tuple[int, ...] = ()
        self._load_version: tuple[int, ...] = ()

    def update(self, t: float) -> None:
        """Assemble at time ``t`` whatever has changed."""
        transport = self.transport
        transport.update(t)
        version = tuple(field.version for field in self._coefficients().values())
        if version != self.version:
            self.version = version
            self.lend_coefficients(self._assembly)
            self._entries = self._operator.assemble().data
            self._midpoint = self._flushing = None
        parts = [(transport.source, self._source), *self._boundaries]
        version += tuple(field.version for field, _ in parts)
        if version != self._load_version:
            self._load_version = version
            self.load = np.sum([self._test(field, form) for field, form in parts], axis=0)

    def midpoint(self, h: float) -> Midpoint:
        """Return the matrices of a step, as the same object for as long as they are the same."""
        if self._midpoint is None or self._midpoint.h != h:
            entries = h / 2 * self._entries
            self._midpoint = Midpoint(
                h,
                self.mass,
                _with_entries(self._blocks, self._mass_entries - entries[self._in_blocks]),
                _with_entries(self._coupling, entries[self._in_coupling]),
            )
        return self._midpoint

    def lend_coefficients(self, assembly: Assembly) -> None:
        """Give an assembly the latest velocity, diffusivity and decay."""
        for symbol, field in self._coefficients().items():
            assembly.set(symbol, self.layout.on_cells(field))

    def test(self, field: Field) -> np.ndarray:
        """Return the integrals of a field against the basis functions."""
        return self._test(field, self._source)

    def boundary_operator(self) -> sparse.csr_array:
        """Return the matrix that makes ``f`` of boundary values, given as a state."""
        return self._boundary_operator.assemble()[: self.layout.size, : self.layout.size]

    def flushing_rate(self) -> float:
        """Return the share of the domain's water that open boundaries replace per unit time."""
        if self._flushing is None:
            inflow = total(self.layout.comm, assemble_vector(self._inflow).sum())
            self._flushing = float(inflow) / self.transport.nodes.cells.volume
        return self._flushing

    def _coefficients(self) -> dict[object, Field]:
        forms, transport = self.forms, self.transport
        return {
            forms.velocity: transport.velocity,
            forms.diffusivity: transport.diffusivity,
            forms.decay: transport.decay,
        }

    def _test(self, field: Field, form: object) -> np.ndarray:
        values = self.layout.on_cells(field)
        if not values.any():
            return np.zeros(self.layout.size)
        self._assembly.set(self.forms.data, values)
        return assemble_vector(form)[: self.layout.size]

    def _split(self) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray, np.ndarray]:
        """Find the patterns within and across subdomains, and where their entries are in ``S``."""
        size, labels = self.layout.size, self.layout.dof_labels
        pattern = self._operator.assemble().tocoo()
        own = pattern.row < size
        within = labels[pattern.row] == labels[pattern.col]

        def part(entries: np.ndarray, columns: int) -> sparse.csr_array:
            starts = np.searchsorted(pattern.row[entries], np.arange(size + 1)).astype(np.int32)
            arrays = np.zeros(len(entries)), pattern.col[entries], starts
            return sparse.csr_array(arrays, shape=(size, columns))

        local, coupling = np.flatnonzero(own & within), np.flatnonzero(own & ~within)
        return part(local, size), part(coupling, len(labels)), local, coupling


def _with_entries(matrix: sparse.csr_array, entries: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)
