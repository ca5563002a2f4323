"""The coupled discrete model: every subdomain's ``M u' = S u + f``, joined at the cuts."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.assembly import (
    Assembly,
    FormMatrix,
    assemble_vector,
    sort_facets,
)
from dolfinx_minimax.discretisation.matrices.forms import CELLS, Facet, Forms, Scheme
from dolfinx_minimax.discretisation.matrices.operator import Operator
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.fields import Field
from dolfinx_minimax.problem.transport import Transport

GAMMA = 1 - 0.5**0.5
# The fastest rate of a single unknown, times the step, above which the midpoint rule would ring
# for more than a few steps. No round number, so that rounding decides no ordinary case.
_STIFF = 2 + np.pi


@dataclass(frozen=True, eq=False)
class System:
    """The linear system of one step: ``(blocks − coupling) x = M v + weight f`` in each stage.

    The midpoint rule has one stage, with ``v = u`` and ``u⁺ = 2x − u``. It never damps what
    diffusion or decay would erase within a step, so such a stiff step takes the two stages of
    Alexander's L-stable rule: ``v = u``, and then ``v = u + (1/γ − 1)(x − u)`` and ``u⁺ = x``.

    Attributes:
        h: The length of the step.
        is_stiff: Whether it has two stages.
        mass: ``M``, with a block for each subdomain.
        blocks: ``M − weight S`` within subdomains. Its pattern is the same at every step.
        coupling: ``weight S`` across cuts, which acts on a state with its ghosts.
    """

    h: float
    is_stiff: bool
    mass: sparse.csr_array
    blocks: sparse.csr_array
    coupling: sparse.csr_array

    @property
    def weight(self) -> float:
        """``h/2``, or ``γh`` for a stiff step."""
        return _weight(self.h, self.is_stiff)


class Model:
    """The rows of this rank's subdomains. Collective, as are all its methods.

    Attributes:
        mass: ``M``, with a block for each subdomain.
        is_steady: Whether ``S`` is known never to change.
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
        self._operator = Operator(forms, layout, assembly, domains)
        self._inflow = assembly.bind(forms.inflow, domains)
        self._boundary_operator = FormMatrix(assembly.bind(forms.boundary_operator, domains))
        self._source = assembly.bind(forms.source, domains)
        self._boundaries = []
        for number, (kind, values) in enumerate(transport.conditions):
            facets = {Facet[kind.upper()].value: outer[conditions == number]}
            self._boundaries.append((values, assembly.bind(forms.boundary, facets)))

        size = layout.size
        self.mass = FormMatrix(assembly.bind(forms.mass, domains)).assemble()[:size, :size]
        self._blocks, self._coupling, self._in_blocks, self._in_coupling = self._split()
        rows, columns = self._blocks.tocoo().coords
        self._mass_entries = self.mass[rows, columns] if size else np.empty(0)
        self._diagonal, self._damps = np.flatnonzero(rows == columns), scheme.damps_stiff_steps
        self._system: System | None = None
        self._flushing: float | None = None
        self._coefficients = transport.velocity, transport.diffusivity, transport.decay
        self.is_steady = all(field.steady for field in self._coefficients)
        self.version: tuple[int, ...] = ()
        self._latest_load: tuple[tuple[int, ...], np.ndarray] = (), np.empty(0)

    def update(self, t: float) -> None:
        """Assemble ``S`` at time ``t``, if it has changed."""
        fields = self._coefficients
        for field in fields:
            field.update(t)
        if (version := tuple(field.version for field in fields)) != self.version:
            self.version = version
            self._entries = self._operator.assemble(self.transport).data
            self._system = self._flushing = None
            if self.is_steady:
                del self._operator

    def system(self, h: float) -> System:
        """Return the matrices of a step, as the same object for as long as they are the same."""
        if self._system is None or self._system.h != h:
            is_stiff = self._damps and h * self._fastest_rate() > _STIFF
            entries = _weight(h, is_stiff) * self._entries
            self._system = System(
                h,
                is_stiff,
                self.mass,
                _with_entries(self._blocks, self._mass_entries - entries[self._in_blocks]),
                _with_entries(self._coupling, entries[self._in_coupling]),
            )
        return self._system

    def loads(self, interval: Interval, system: System) -> list[np.ndarray]:
        """Return ``f``, from the source and the boundary values, for each stage of a step."""
        # The last stage looks just before the end, where a pulse may stop.
        phases = (GAMMA, 1 - 1e-5) if system.is_stiff else (0.5,)
        return [self._load(interval.at(phase)) for phase in phases]

    def _load(self, t: float) -> np.ndarray:
        parts = [(self.transport.source, self._source), *self._boundaries]
        for field in dict(parts):
            field.update(t)
        version = self.version + tuple(field.version for field, _ in parts)
        if version != self._latest_load[0]:
            self._latest_load = version, np.sum([self._test(*part) for part in parts], axis=0)
        return self._latest_load[1]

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

    def _fastest_rate(self) -> float:
        rates = -self._entries[self._in_blocks[self._diagonal]] / self._mass_entries[self._diagonal]
        return float(largest(self.layout.comm, rates.max(initial=0)))

    def _test(self, field: Field, form: object) -> np.ndarray:
        values = self.layout.on_cells(field)
        if not values.any():
            return np.zeros(self.layout.size)
        self._assembly.set(self.forms.data, values)
        return assemble_vector(form)[: self.layout.size]

    def _split(self) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray, np.ndarray]:
        """Find the patterns within and across subdomains, and where their entries are in ``S``."""
        size, labels = self.layout.size, self.layout.dof_labels
        pattern = self._operator.pattern().tocoo()
        own = pattern.row < size
        within = labels[pattern.row] == labels[pattern.col]

        def part(entries: np.ndarray, columns: int) -> sparse.csr_array:
            starts = np.searchsorted(pattern.row[entries], np.arange(size + 1)).astype(np.int32)
            arrays = np.zeros(len(entries)), pattern.col[entries], starts
            return sparse.csr_array(arrays, shape=(size, columns))

        local, coupling = (
            np.flatnonzero(own & kind).astype(np.int32) for kind in (within, ~within)
        )
        return part(local, size), part(coupling, len(labels)), local, coupling


def _weight(h: float, is_stiff: bool) -> float:
    return h * (GAMMA if is_stiff else 0.5)


def _with_entries(matrix: sparse.csr_array, entries: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)
