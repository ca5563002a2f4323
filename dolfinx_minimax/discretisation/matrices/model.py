"""The coupled discrete model ``M u' = S u + f``, as distributed PETSc matrices."""

import itertools
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.algebra import add_blocks, writable
from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.matrices import gradients, stepping
from dolfinx_minimax.discretisation.matrices.assembly import (
    Assembly,
    Batches,
    Integral,
)
from dolfinx_minimax.discretisation.matrices.boundary import BoundaryPart
from dolfinx_minimax.discretisation.matrices.coefficients import Coefficients
from dolfinx_minimax.discretisation.matrices.cuts import Cuts
from dolfinx_minimax.discretisation.matrices.forms import (
    CELLS,
    SMOOTHED,
    Facet,
    Forms,
    Rate,
    Scheme,
)
from dolfinx_minimax.discretisation.matrices.jumps import Jumps
from dolfinx_minimax.discretisation.matrices.stepping import Stepping, System
from dolfinx_minimax.discretisation.matrices.storage import Storage, Storages
from dolfinx_minimax.discretisation.subdomains.elements import Elements
from dolfinx_minimax.discretisation.water.water import Water
from dolfinx_minimax.parallel import largest, total
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.transport import Transport

# The shares of the flow along the walls that cross them, between which smoothing sets in.
# Currents that are interpolated to their own model's coast have about 0.25, and need none.
_TANGENTIAL, _CROSSING = 0.35, 0.5
_VERSIONS = itertools.count()
_SUBSET = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class Model:
    """Assembles the matrices whenever they change. Collective, as are all its methods.

    Attributes:
        water: The depth and the flux of the present step.
        storages: The water at its start and at its end.
        coefficients: Its coefficients.
        mass: ``M`` in its middle.
        diagonal: That of ``M``.
        areas: The same for a depth of 1.
        element_masses: For each element, ``M`` of its cells for a depth of 1.
        element_operators: Likewise ``S``, without the terms between cells.
        decay: The weights whose product with a state is the rate at which its mass decays.
        decay_rates: The fastest decay and the fastest growth.
        smoothing: How far, from 0 to 1, a flow through the walls makes it smooth.
        flushing: The share of the water that open boundaries replace per unit time.
        version: Changes whenever any of the matrices does.
    """

    def __init__(
        self, transport: Transport, elements: Elements, scheme: Scheme, water: Water, start: float
    ):
        self.transport, self.elements, self.scheme = transport, elements, scheme
        self.layout = layout = elements.unknowns
        self.water = water
        self.forms = forms = Forms(transport, scheme, water.fluxes and water.fluxes.element)
        nodes, conditions = transport.nodes, transport.condition_of_facets
        self._assembly = assembly = Assembly(forms, nodes.space.mesh)
        self.boundaries = [
            BoundaryPart(assembly, layout, kind, np.argwhere(conditions == number))
            for number, (kind, _) in enumerate(transport.conditions)
        ]
        self._cells = np.arange(nodes.cells.owned, dtype=np.int32)
        weighed = self._cells[: 1 if nodes.cells.is_affine else None]
        self._mass = Integral(assembly, forms.mass, {CELLS: weighed})
        self._integral = Latest[Integral]()

        dofs, self._cuts, self.jumps = layout.numbers[layout.of_cells], None, None
        if layout.subdomains > 1:
            self._cuts = Cuts(forms, nodes, layout, elements.decomposition.labels)
        if scheme.stabilisation:
            is_cut = self._cuts.is_cut if self._cuts else np.zeros(conditions.shape, dtype=bool)
            self.jumps = Jumps(nodes, layout, scheme.stabilisation, is_cut)
        else:
            self._operator = layout.blank_matrix(dofs, self._cuts.dofs if self._cuts else dofs[:0])
        self.mass = layout.blank_matrix(dofs)
        self.element_masses = self._add(self.mass, self._masses())
        self.areas = self.diagonal = self.mass.getDiagonal().array

        self._storages = Storages(transport, layout, water.depths.film)
        self._fields = *transport.diffusivities, transport.decay
        self.version: tuple[int, ...] = ()
        self._is_spent = False  # whether a step's matrix has taken the place of S
        self._stepping, self._decay = Latest[Stepping](), Latest[np.ndarray]()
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
        """Move on to the next step."""
        transport, water, comm = self.transport, self.water, self.layout.comm
        water.update(interval)
        self.storages = self.storage, self._storages.of(water.after)
        for field in self._fields:
            field.update(interval.at(0.5))
        version = water.version, *(field.version for field in self._fields)
        if version == self.version:
            return
        self.version, self.coefficients = version, Coefficients.latest(transport, water, self.forms)
        for part in self.boundaries:
            part.update(self.coefficients.symbols)
        rates = np.vstack([part.rates for part in self.boundaries]).sum(axis=(0, 1))
        *rates, volume = total(comm, [*rates, transport.nodes.cells.volumes @ water.depth]).tolist()
        crossing = 0 if transport.is_balanced else rates[Rate.CROSSING] / (rates[Rate.PASSING] or 1)
        self.smoothing = float(np.interp(crossing, [_TANGENTIAL, _CROSSING], [0, 1]))
        self.flushing = rates[Rate.INFLOW] / volume
        self._assemble()

        decay = transport.decay.latest()
        self.decay_rates = largest(comm, [decay.max(initial=0), -decay.min(initial=0)]).tolist()
        depths = water.before.version, water.after.version, transport.decay.version
        self.decay = self._decay.get(depths, lambda: self.test(self.coefficients.decay))

    def stepping(self, h: float, *, is_abrupt: bool, keep: bool) -> Stepping:
        """Return the matrices of a step.

        Args:
            h: Its length.
            is_abrupt: Whether it has to damp, as after a release at a point.
            keep: Whether they have to outlast the step. If not, they take the memory of ``S``.
        """
        options = h, is_abrupt, keep
        return self._stepping.get((self.version, *options), lambda: self._make_stepping(*options))

    def test(self, values: np.ndarray) -> np.ndarray:
        """Return ``∫ f φ`` for each unknown, given a cellwise ``f``."""
        if not largest(self.layout.comm, values.any()):
            return np.zeros(self.layout.owned)
        loads = np.empty(values.shape)
        for cells, matrices in self._masses():
            np.einsum("cij,cj->ci", matrices, values[cells], out=loads[cells])
        return self.layout.add_up(loads)

    def slopes(self, state: np.ndarray) -> np.ndarray:
        """Return ``∫ H φ ∇u`` for each unknown: what a velocity there carries away."""
        slopes = np.einsum("ciaj,cj->cia", self._derivatives, self.layout.on_cells(state))
        return self.layout.add_up((self.water.depth * self.water.wet)[:, None, None] * slopes)

    def element_stiffness(self, lengths: np.ndarray) -> np.ndarray:
        """Return ``∫ ∇φ·∇φ`` for each element, with each axis measured in its length."""
        sums = self.elements.blank()
        for cells, matrices in gradients.stiffness(self.transport.nodes, lengths):
            self.elements.add(sums, cells, matrices)
        return sums

    def rate(self, rate: Rate) -> np.ndarray:
        """Return a rate over the whole boundary, for each unknown."""
        cells = np.concatenate([part.cells for part in self.boundaries])
        return self.layout.add_up(np.vstack([p.rates[..., rate] for p in self.boundaries]), cells)

    def boundary_operator(self) -> PETSc.Mat:
        """Return the matrix that makes ``f`` of boundary values, given as a state."""
        matrix = writable(self.mass.duplicate())
        for part in self.boundaries:
            if part.kind != Facet.WALL:
                part.add_to(matrix, self.coefficients.symbols)
        matrix.assemble()
        return matrix

    def _assemble(self) -> None:
        has_depth, symbols = self.transport.depth is not None, self.coefficients.symbols
        self._is_spent = False
        if self.jumps:
            speeds = self.coefficients.speeds(self.transport.nodes.cells)
            self._operator = self.jumps.assemble(speeds, harmonic=has_depth)
        else:
            self._operator.zeroEntries()
        if self._cuts:
            self._cuts.add_to(self._operator, symbols)
        integral = self._integral.get(self.smoothing > 0, self._bind_operator)
        batches = integral.batches(symbols | {self.forms.smoothing: self.smoothing})
        self.element_operators = self._add(self._operator, batches)
        if has_depth:
            self.mass = self._weighted_mass(self.water.depth)
            self.diagonal = self.mass.getDiagonal().array

    def _bind_operator(self) -> Integral:
        domains = {CELLS: self._cells, SMOOTHED: self._cells[: None if self.smoothing else 0]}
        for part in self.boundaries:
            domains[part.kind] = np.vstack([domains.get(part.kind, part.facets[:0]), part.facets])
        return Integral(self._assembly, self.forms.operator, domains)

    def _masses(self) -> Batches:
        """Yield cells and their ``M``. Those of affine cells differ only by their volumes."""
        cells, size = self.transport.nodes.cells, self._assembly.batch
        if not (cells.is_affine and cells.owned):
            return self._mass.batches({})
        batches = (slice(start, start + size) for start in range(0, cells.owned, size))
        return ((each, cells.volumes[each, None, None] * self._unit_mass) for each in batches)

    @cached_property
    def _derivatives(self) -> np.ndarray:
        return gradients.derivatives(self.transport.nodes)

    @cached_property
    def _unit_mass(self) -> np.ndarray:
        return next(self._mass.batches({}))[1][0] / self.transport.nodes.cells.volumes[0]

    def _weighted_mass(self, depth: np.ndarray) -> PETSc.Mat:
        matrix = writable(self.mass.duplicate())
        self._add(matrix, ((c, depth[c, None, None] * each) for c, each in self._masses()), False)
        return matrix

    def _add(self, matrix: PETSc.Mat, batches: Batches, by_element: bool = True) -> np.ndarray:
        """Add cell matrices to a matrix, and return their sums by element if those are wanted."""
        layout, sums = self.layout, self.elements.blank()
        for cells, matrices in batches:
            dofs = layout.numbers[layout.of_cells[cells]]
            add_blocks(matrix, dofs, dofs, matrices)
            if by_element:
                self.elements.add(sums, cells, matrices)
        matrix.assemble()
        return sums

    def _make_stepping(self, h: float, is_abrupt: bool, keep: bool) -> Stepping:
        layout, water, swell = self.layout, self.water, None
        PETSc.garbage_cleanup(layout.comm)  # which frees the matrices of earlier steps
        if self._is_spent:
            self._assemble()
        rates = -self._operator.getDiagonal().array / self.diagonal
        extremes = [h * rates.max(initial=0), -self.diagonal.min(initial=np.inf)]
        stiffness, unit = np.abs(largest(layout.comm, extremes)).tolist()
        count, is_stiff, tilt = 1, False, 0.0
        if self.scheme.damps_stiff_steps:
            decay, growth = (h * rate for rate in self.decay_rates)
            count = stepping.count_substeps(decay, growth)
            is_stiff = is_abrupt or count > 1 or stiffness > stepping.STIFF
            tilt = stepping.tilt_for(decay, growth, is_stiff)
        share = stepping.implicit_share(is_stiff)
        if is_stiff and water.before.version != water.after.version:
            swell = self._weighted_mass((water.after.depth - water.before.depth) / count)

        def system(number: int) -> System:
            mass, sums = self.mass, None
            self._is_spent = not keep and (swell is None or number == count - 1)
            matrix = self._operator if self._is_spent else self._operator.copy()
            if swell is not None:
                mass = mass.copy()
                mass.axpy(number + 1 - share - count / 2, swell, _SUBSET)
            matrix.scale(-h / count * share / unit)
            matrix.axpy(1 / unit, mass, _SUBSET)
            if self.transport.is_balanced:
                sums = layout.apply(matrix.multTranspose, np.full(layout.owned, unit))
            rule = next(_VERSIONS), h / count, is_stiff, stiffness / count
            return System(*rule, mass, swell, matrix, unit, sums)

        systems = (system(0),) * count if swell is None else tuple(map(system, range(count)))
        return Stepping(h, systems, tilt)
