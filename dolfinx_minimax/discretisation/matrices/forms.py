"""The weak forms of ``M u' = S u + f``, written once for any mesh of a given kind."""

import enum
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_minimax.problem.nodes import Nodes


class Facet(enum.IntEnum):
    """The kinds of facet that the forms integrate over."""

    OPEN = 1  # outer boundary: values where the flow enters
    FIXED = 2  # outer boundary: values everywhere
    WALL = 3  # outer boundary: no values
    RIM = 4  # where a patch ends inside the mesh
    INSIDE = 5  # between two cells of one subdomain
    CUT = 6  # between two subdomains


CELLS = 0


@dataclass(frozen=True)
class Scheme:
    """The choices that tell the methods' discretisations apart.

    Attributes:
        interior_penalty: Whether diffusion crosses cuts. If not, they are d-ADN interfaces.
        stabilisation: The weight of the penalty on jumps of the gradient.
        damps_stiff_steps: Whether stiff steps leave the midpoint rule for an L-stable one.
    """

    interior_penalty: bool
    stabilisation: float
    damps_stiff_steps: bool


class Forms:
    """The compiled forms and the symbols in them. Collective: rank 0 compiles for all.

    Attributes:
        mass: ``M``.
        operator: ``S``, with the speed in each cell as ``data``.
        source: The part of ``f`` from the source ``data``.
        boundary: The part of ``f`` from the boundary values ``data``.
        boundary_operator: The same as a matrix that acts on the values.
        inflow: The rate at which water enters, tested with each basis function.
    """

    def __init__(self, nodes: Nodes, scheme: Scheme):
        self._scheme, self._degree = scheme, nodes.element.degree
        self.is_stabilised = scheme.stabilisation > 0
        self._dimension = nodes.cells.dimension
        self.geometry = nodes.space.mesh.ufl_domain().ufl_coordinate_element()
        self._domain = domain = ufl.Mesh(self.geometry)
        # To UFL all is discontinuous; each assembly says which cells share their unknowns.
        self.element = basix.ufl.element(
            "Lagrange",
            nodes.element.cell_type,
            self._degree,
            lagrange_variant=nodes.element.lagrange_variant,
            discontinuous=True,
        )
        self.vector_element = basix.ufl.blocked_element(self.element, shape=(self._dimension,))
        space = ufl.FunctionSpace(domain, self.element)
        self.velocity = ufl.Coefficient(ufl.FunctionSpace(domain, self.vector_element))
        self.diffusivity, self.decay, self.data = (ufl.Coefficient(space) for _ in range(3))

        exact = {"quadrature_degree": 3 * self._degree}
        self._dx = dx = ufl.Measure("dx", domain, CELLS, metadata=exact)
        self._ds = lambda kind: ufl.Measure("ds", domain, int(kind), metadata=exact)
        self._dS = lambda kind: ufl.Measure("dS", domain, int(kind), metadata=exact)
        self._n = ufl.FacetNormal(domain)
        # Interpolation of high degree may undershoot zero.
        self._epsilon = ufl.max_value(self.diffusivity, 0)
        self._entering = ufl.max_value(-ufl.dot(self.velocity, self._n), 0)
        self._height = self._cell_height(nodes.element.cell_type)
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

        def compile(form: ufl.Form) -> Any:
            return fem.compile_form(nodes.comm, form, {"scalar_type": np.float64})

        terms = self._in_cells(u, v) + self._on_boundary(u, v) + self._on_cuts(u, v)
        self.mass = compile(u * v * dx)
        self.operator = compile(-terms)
        self.source = compile(self.data * v * dx)
        self.boundary = compile(self._boundary_values(self.data, v))
        self.boundary_operator = compile(self._boundary_values(u, v))
        self.inflow = compile(self._entering * v * self._ds(Facet.OPEN))

    def _in_cells(self, u: Any, v: Any) -> ufl.Form:
        # Advection is not integrated by parts, so a uniform field stays uniform in any flow.
        form = (
            ufl.dot(self.velocity, ufl.grad(u)) * v
            + self._epsilon * ufl.dot(ufl.grad(u), ufl.grad(v))
            + self.decay * u * v
        ) * self._dx
        if weight := self._scheme.stabilisation / self._degree**1.5:
            penalty = weight * ufl.avg(self._height**2) * ufl.avg(self.data)
            kinks = ufl.jump(ufl.grad(u), self._n) * ufl.jump(ufl.grad(v), self._n)
            form += penalty * kinks * self._dS(Facet.INSIDE)
        return form

    def _on_boundary(self, u: Any, v: Any) -> ufl.Form:
        ds, flux = self._ds, self._flux(u) * v
        form = self._boundary_values(u, v) + self._entering * u * v * ds(Facet.RIM)
        form -= self._is_inflow * flux * ds(Facet.OPEN) + flux * ds(Facet.FIXED)
        if not self._scheme.interior_penalty:
            form -= self._is_inflow * flux * ds(Facet.RIM)
        # A flow that seeps through a wall would otherwise extrapolate the field without limit.
        smoothing = self._entering * (self._height / self._degree) ** 2
        return form + smoothing * ufl.dot(ufl.grad(u), ufl.grad(v)) * ds(Facet.WALL)

    def _boundary_values(self, g: Any, v: Any) -> ufl.Form:
        """The terms that impose values: upwinding for advection, Nitsche's for diffusion."""
        upwind = self._entering * g * v
        nitsche = g * (self._penalty * self._epsilon / self._height * v - self._flux(v))
        on_open = upwind + self._is_inflow * nitsche if self._scheme.interior_penalty else upwind
        return on_open * self._ds(Facet.OPEN) + (upwind + nitsche) * self._ds(Facet.FIXED)

    def _on_cuts(self, u: Any, v: Any) -> ufl.Form:
        n, epsilon = self._n, self._epsilon
        terms = sum(
            self._entering(here) * (u(here) - u(there)) * v(here) for here, there in ("+-", "-+")
        )
        if self._scheme.interior_penalty:
            both = epsilon("+") + epsilon("-")
            harmonic = 2 * epsilon("+") * epsilon("-") / ufl.conditional(both > 0, both, 1)
            terms += harmonic * (
                self._penalty / 2 * ufl.avg(1 / self._height) * ufl.jump(u) * ufl.jump(v)
                - ufl.dot(ufl.avg(ufl.grad(u)), ufl.jump(v, n))
                - ufl.dot(ufl.avg(ufl.grad(v)), ufl.jump(u, n))
            )
        else:
            # d-ADN: the diffusive flux stays on the inflow part and is zero on the outflow part.
            terms -= sum((self._is_inflow * self._flux(u) * v)(side) for side in "+-")
        return terms * self._dS(Facet.CUT)

    def _flux(self, u: Any) -> Any:
        return self._epsilon * ufl.dot(ufl.grad(u), self._n)

    @property
    def _speed(self) -> Any:
        return ufl.sqrt(ufl.dot(self.velocity, self.velocity))

    @property
    def _is_inflow(self) -> Any:
        # The margin keeps rounding errors from opening a boundary along which the flow runs.
        margin = 1e-6 * (self._speed + self._epsilon / self._height)
        return ufl.conditional(self._entering > margin, 1, 0)

    @property
    def _penalty(self) -> float:
        """Above the constant of the trace inequality, even if all of a cell's facets need it."""
        return (self._dimension + 2) * self._degree * (self._degree + self._dimension - 1)

    def _cell_height(self, cell: basix.CellType) -> Any:
        """The extent of a cell across the facet, which suits stretched cells too."""
        volume = abs(ufl.JacobianDeterminant(self._domain))
        if cell == basix.CellType.interval:
            return volume
        return volume / abs(ufl.classes.FacetJacobianDeterminant(self._domain))
