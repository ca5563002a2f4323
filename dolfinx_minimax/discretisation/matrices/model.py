"""The coupled discrete model: every subdomain's ``M u' = S u + f``, joined at the cuts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dolfinx import fem
from scipy import sparse

from dolfinx_minimax.discretisation.matrices import stepping
from dolfinx_minimax.discretisation.matrices.assembly import (
    Assembly,
    DepthMass,
    FormMatrix,
    assemble_vector,
    find_entries,
    sort_facets,
    with_entries,
)
from dolfinx_minimax.discretisation.matrices.coefficients import Coefficients
from dolfinx_minimax.discretisation.matrices.forms import CELLS, Facet, Forms, Scheme
from dolfinx_minimax.discretisation.matrices.operator import Operator
from dolfinx_minimax.discretisation.matrices.stepping import Stepping, System
from dolfinx_minimax.discretisation.matrices.storage import Storage, Storages
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.discretisation.water.water import Water
from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.transport import Transport

# The shares of the flow along the walls that cross them, between which smoothing sets in.
# Currents that are interpolated to their own model's coast have about 0.25, and need none.
_TANGENTIAL, _CROSSING = 0.35, 0.5


@dataclass(frozen=True, eq=False)
class Sinks:
    """Weights whose products with a state are the rates at which it loses mass.

    Attributes:
        decay: To decay.
        outflow: With the water that leaves.
        diffusion: For each boundary condition, by diffusion towards a value of zero.
    """

    decay: np.ndarray
    outflow: np.ndarray
    diffusion: list[np.ndarray]


class Model:
    """The rows of this rank's subdomains. Collective, as are all its methods.

    Attributes:
        water: The depth and the flux of the present step.
        coefficients: Its coefficients.
        mass: ``M`` in its middle, with a block for each subdomain.
        areas: Its diagonal for a depth of 1.
        sinks: Where it loses mass.
        decay_rates: Its fastest decay and its fastest growth.
        smoothing: How far, from 0 to 1, a flow through the walls makes it smooth.
        storages: The water at its start and at its end.
        is_steady: Whether ``M`` and ``S`` are known never to change.
        version: Changes whenever they do.
    """

    def __init__(self, transport: Transport, layout: Layout, scheme: Scheme, start: float):
        self.transport, self.layout, self.scheme = transport, layout, scheme
        self.water = water = Water(transport, start)
        self.forms = forms = Forms(transport, scheme, water.fluxes and water.fluxes.element)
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
        self._inflow, self._outflow, self._source = (
            assembly.bind(form, domains) for form in (forms.inflow, forms.outflow, forms.source)
        )
        may_cross = "wall" in self.kinds and not transport.is_balanced
        self._crossing = assembly.bind(forms.crossing, domains) if may_cross else None
        self._imposed = {kind: domains[kind] for kind in (Facet.OPEN.value, Facet.FIXED.value)}
        groups = [
            {Facet[kind.upper()].value: outer[conditions == number]}
            for number, kind in enumerate(self.kinds)
        ]
        self._boundaries = [assembly.bind(forms.boundary, facets) for facets in groups]
        self._diffusion = [assembly.bind(forms.diffusion, facets) for facets in groups]

        size = layout.size
        self.mass = FormMatrix(assembly.bind(forms.mass, domains)).assemble()[:size, :size]
        self.areas = self.mass.diagonal()
        if transport.depth is not None:
            self._depth_mass = DepthMass(assembly, forms, domains[CELLS], self.mass)
        self._split()
        self._storages = Storages(transport, layout, water.depths.film)
        self._fields = *transport.diffusivities, transport.decay
        self.is_steady = water.depths.is_steady and all(
            field.steady for field in (transport.velocity, *self._fields)
        )
        self.version: tuple[int, ...] = ()
        self._stepping: tuple[tuple[float, bool], Stepping] | None = None
        self._flushing: float | None = None
        self.restart(start)

    @property
    def storage(self) -> Storage:
        """The water at the end of the present step."""
        return self.storages[1]

    def restart(self, t: float) -> None:
        """Let the next step begin at ``t``."""
        self.water.restart(t)
        self.storages = (self._storages.of(self.water.after),) * 2

    def update(self, interval: Interval) -> None:
        """Move on to the next step, and assemble ``M`` and ``S`` if they have changed."""
        self.water.update(interval)
        self.storages = self.storage, self._storages.of(self.water.after)
        for field in self._fields:
            field.update(interval.at(0.5))
        version = self.water.version, *(field.version for field in self._fields)
        if version == self.version:
            return
        self.version, self._stepping, self._flushing = version, None, None
        self.coefficients = Coefficients.fetch(self.transport, self.water, self.forms, self.layout)
        for symbol, values in self.coefficients.symbols.items():
            self._assembly.set(symbol, values)
        self.smoothing = self._smoothing(self._crossing) if self._crossing else 0.0
        self._entries = self._operator.assemble(self.coefficients.speeds, self.smoothing).data
        if self.transport.depth is not None:
            self.mass = self._depth_mass.of(self.coefficients.depth)
        decay = self.transport.decay.cellwise()
        rates = largest(self.layout.comm, [decay.max(initial=0), -decay.min(initial=0)])
        self.decay_rates = float(rates[0]), float(rates[1])
        self.sinks = Sinks(
            self.test(self.coefficients.decay),
            self._assemble(self._outflow),
            [self._assemble(form) for form in self._diffusion],
        )
        if self.is_steady:
            del self._operator

    def stepping(self, h: float, *, is_abrupt: bool = False) -> Stepping:
        """Return the matrices of a step, as the same object for as long as they are the same.

        Args:
            h: Its length.
            is_abrupt: Whether it has to damp, as after a release at a point.
        """
        if self._stepping is None or self._stepping[0] != (h, is_abrupt):
            count, is_stiff, tilt = 1, False, 0.0
            if self.scheme.damps_stiff_steps:
                decay, growth = (h * rate for rate in self.decay_rates)
                count = stepping.count_substeps(decay, growth)
                is_stiff = is_abrupt or count > 1 or h * self._fastest_rate() > stepping.STIFF
                tilt = stepping.tilt_for(decay, growth, is_stiff)
            systems = self._systems(h / count, count, is_stiff)
            self._stepping = (h, is_abrupt), Stepping(h, systems, tilt)
        return self._stepping[1]

    def test(self, values: np.ndarray) -> np.ndarray:
        """Return ``∫ f φ`` for each unknown, given ``f`` at the nodes of the layout's cells."""
        return self._test(values, self._source)

    def impose(self, condition: int, values: np.ndarray) -> np.ndarray:
        """Return the load of a boundary condition's values, given likewise."""
        return self._test(values, self._boundaries[condition])

    def boundary_operator(self) -> sparse.csr_array:
        """Return the matrix that makes ``f`` of boundary values, given as a state."""
        return self._boundary_operator.assemble()[: self.layout.size, : self.layout.size]

    def flushing_rate(self) -> float:
        """Return the share of the domain's water that open boundaries replace per unit time."""
        if self._flushing is None:
            volume = self.transport.nodes.cells.volumes @ self.water.depth
            inflow, volume = total(self.layout.comm, [self._assemble(self._inflow).sum(), volume])
            self._flushing = float(inflow / volume)
        return self._flushing

    @cached_property
    def _boundary_operator(self) -> FormMatrix:
        return FormMatrix(self._assembly.bind(self.forms.boundary_operator, self._imposed))

    def _systems(self, h: float, count: int, is_stiff: bool) -> tuple[System, ...]:
        share, water, swell = stepping.implicit_share(is_stiff), self.water, None
        if is_stiff and water.before is not water.after:
            change = self.layout.from_cells(water.after.depth - water.before.depth)
            swell = self._depth_mass.of(change / count)
        entries = h * share * self._entries
        coupling = with_entries(self._coupling, entries[self._in_coupling])
        across = None
        if self.transport.is_balanced and self.layout.decomposition.count > 1:
            across = self.layout.fold_ghosts(coupling.sum(axis=0))

        def system(number: int) -> System:
            mass, blocks = self.mass, -entries[self._in_blocks]
            if swell is not None:
                from_middle = number + 1 - share - count / 2
                mass = with_entries(mass, mass.data + from_middle * swell.data)
            blocks[self._of_mass] += mass.data
            matrix = with_entries(self._blocks, blocks)
            sums = None if across is None else matrix.sum(axis=0) - across
            return System(h, is_stiff, mass, swell, matrix, coupling, sums)

        return (system(0),) * count if swell is None else tuple(map(system, range(count)))

    def _fastest_rate(self) -> float:
        rates = -self._entries[self._diagonal] / self.mass.diagonal()
        return float(largest(self.layout.comm, rates.max(initial=0)))

    def _smoothing(self, form: fem.Form) -> float:
        sums = []
        for normal_only in (1.0, 0.0):
            self._assembly.set(self.forms.switch, normal_only)
            sums.append(self._assemble(form).sum())
        crossing, passing = total(self.layout.comm, sums)
        return float(np.interp(crossing / (passing or 1), [_TANGENTIAL, _CROSSING], [0, 1]))

    def _test(self, values: np.ndarray, form: fem.Form) -> np.ndarray:
        if not values.any():
            return np.zeros(self.layout.size)
        self._assembly.set(self.forms.data, values)
        return self._assemble(form)

    def _assemble(self, form: fem.Form) -> np.ndarray:
        return assemble_vector(form)[: self.layout.size]

    def _split(self) -> None:
        """Find the patterns within and across subdomains, and where their entries are in ``S``."""
        size, labels = self.layout.size, self.layout.dof_labels
        pattern = self._operator.pattern().tocoo()
        own = pattern.row < size
        within = labels[pattern.row] == labels[pattern.col]

        def part(entries: np.ndarray, columns: int) -> sparse.csr_array:
            starts = np.searchsorted(pattern.row[entries], np.arange(size + 1)).astype(np.int32)
            arrays = np.zeros(len(entries)), pattern.col[entries], starts
            return sparse.csr_array(arrays, shape=(size, columns))

        self._in_blocks, self._in_coupling, self._diagonal = (
            np.flatnonzero(own & kind).astype(np.int32)
            for kind in (within, ~within, pattern.row == pattern.col)
        )
        self._blocks = part(self._in_blocks, size)
        self._coupling = part(self._in_coupling, len(labels))
        self._of_mass = find_entries(self._blocks, *self.mass.tocoo().coords).astype(np.int32)
