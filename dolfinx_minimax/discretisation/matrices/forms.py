"""The weak forms of ``M u' = S u + f``, written once for any mesh of a given kind."""

import enum
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_minimax.problem.transport import Transport


class Facet(enum.IntEnum):
    """The kinds of facet that the forms integrate over."""

    OPEN = 1  # outer boundary: values where the flow enters
    FIXED = 2  # outer boundary: values everywhere
    WALL = 3  # outer boundary: no values
    CUT = 4  # between two subdomains


class Rate(enum.IntEnum):
    """The rates at which something passes the outer boundary, tested with each basis function."""

    INFLOW = 0  # of water, where values are imposed
    OUTFLOW = 1  # likewise
    DIFFUSION = 2  # of each function outwards, likewise
    CROSSING = 3  # of water through walls
    PASSING = 4  # of water at walls, in any direction


CELLS = 0
SMOOTHED = 5  # the cells again, if a flow through walls has to be smoothed
_SMOOTHING = 30  # a tenth of this leaves some flows unstable


@dataclass(frozen=True)
class Scheme:
    """The choices that tell the methods' discretisations apart.

    Attributes:
        interior_penalty: Whether diffusion crosses cuts. If not, they are d-ADN interfaces.
        stabilisation: The weight of the penalty on jumps of the gradient.
        damps_stiff_steps: Whether stiff steps leave the midpoint rule for an L-stable one, and
            fast decay gets substeps.
    """

    interior_penalty: bool
    stabilisation: float
    damps_stiff_steps: bool


class Forms:
    """The compiled forms and the symbols in them. Collective: rank 0 compiles for all.

    The depth has no symbol: ``flux``, ``diffusivities`` and ``decay`` include it.

    Args:
        transport: The model.
        scheme: The method's choices.
        flux_element: That of a balanced flux, if there is one.

    Attributes:
        maps_flux: Whether ``flux`` is given on the reference cell. Otherwise it is ``q`` itself.
        mass: ``M`` for a depth of 1.
        operator: The part of ``S`` from cells and from the outer boundary.
        rates: A component for each :class:`Rate`.
    """

    def __init__(self, transport: Transport, scheme: Scheme, flux_element: Any = None):
        nodes, cells = transport.nodes, transport.nodes.cells
        self._scheme, self._degree, self._dimension = scheme, nodes.element.degree, cells.dimension
        self.geometry = nodes.space.mesh.ufl_domain().ufl_coordinate_element()
        self._domain = domain = ufl.Mesh(self.geometry)

        def space(like: Any, shape: tuple[int, ...] | None = None) -> ufl.FunctionSpace:
            # To UFL all is discontinuous; the layout says which cells share their unknowns.
            options = {"lagrange_variant": like.lagrange_variant, "discontinuous": True}
            element = basix.ufl.element("P", like.cell_type, like.degree, shape=shape, **options)
            return ufl.FunctionSpace(domain, element)

        self.maps_flux = flux_element is not None and not cells.is_affine
        flux_element, scalars = flux_element or nodes.element, space(nodes.element)
        self.element = scalars.ufl_element()
        self.flux = ufl.Coefficient(space(flux_element, (self._dimension,)))
        self.diffusivities = [ufl.Coefficient(scalars) for _ in transport.diffusivities]
        self.decay, self.smoothing = ufl.Coefficient(scalars), ufl.Constant(domain)
        self.symbols = self.flux, *self.diffusivities, self.decay

        exact = {"quadrature_degree": self._degree + max(2 * self._degree, flux_element.degree)}
        self._dx = lambda kind=CELLS: ufl.Measure("dx", domain, kind, metadata=exact)
        self._ds = lambda kind: ufl.Measure("ds", domain, int(kind), metadata=exact)
        self._dS = ufl.Measure("dS", domain, int(Facet.CUT), metadata=exact)
        self._n, self._q = ufl.FacetNormal(domain), self.flux
        if self.maps_flux:
            self._q = ufl.Jacobian(domain) * self.flux / abs(ufl.JacobianDeterminant(domain))
        self._height = self._cell_height(nodes.element.cell_type)
        self._mixing, self._epsilon = self._diffusivity(transport.mixing)
        self._entering = ufl.max_value(-ufl.dot(self._q, self._n), 0)
        u, v = ufl.TrialFunction(scalars), ufl.TestFunction(scalars)

        self._comm, self._arguments = nodes.comm, (u, v)
        self.mass = self._compile(u * v * self._dx())
        self.operator = self._compile(-(self._in_cells(u, v) + self._on_boundary(u, v)))
        self.rates = self._compile(
            self._rates(ufl.TestFunction(space(nodes.element, (len(Rate),))))
        )

    @cached_property
    def cuts(self) -> Any:
        """The part of ``S`` from the cuts. Collective."""
        return self._compile(-self._on_cuts(*self._arguments))

    @cached_property
    def boundary(self) -> Any:
        """The matrix that makes ``f`` of boundary values. Collective."""
        return self._compile(self._boundary_values(*self._arguments))

    def _compile(self, form: ufl.Form) -> Any:
        return fem.compile_form(self._comm, form, {"scalar_type": np.float64})

    def _diffusivity(self, kind: str) -> tuple[Any, Any]:
        """Return ``K``, and its part ``n·Kn`` across a facet."""
        # Interpolation of high degree may undershoot zero.
        parts = [ufl.max_value(part, 0) for part in self.diffusivities]
        if kind == "isotropic":
            return parts[0], parts[0]
        if kind == "axes":
            tensor = ufl.diag(ufl.as_vector(parts))
        else:
            along, across = parts
            # Still water has no direction, and rounding errors must not give it one.
            size = abs(ufl.JacobianDeterminant(self._domain)) ** (1 / self._dimension)
            square = ufl.dot(self._q, self._q) + (1e-6 * (along + across) / size) ** 2
            direction = ufl.outer(self._q, self._q) / ufl.conditional(square > 0, square, 1)
            tensor = across * ufl.Identity(self._dimension) + (along - across) * direction
        return tensor, ufl.dot(tensor * self._n, self._n)

    def _in_cells(self, u: Any, v: Any) -> ufl.Form:
        # Advection is not integrated by parts, so a uniform field stays uniform in any flow.
        form = (
            ufl.dot(self._q, ufl.grad(u)) * v
            + ufl.dot(self._mixing * ufl.grad(u), ufl.grad(v))
            + self.decay * u * v
        ) * self._dx()
        if not self.maps_flux:
            form += self.smoothing * self._smoothing(u, v) * self._dx(SMOOTHED)
        return form

    def _smoothing(self, u: Any, v: Any) -> Any:
        """Diffusion up to that of upwinding, where the flow has sources and sinks.

        Those of a flow that does not fit its walls would otherwise feed wiggles without limit.
        """
        jacobian = ufl.Jacobian(self._domain)
        spreading, crossing = abs(ufl.div(self.flux)), ufl.inv(jacobian) * self.flux
        upwinding = ufl.sqrt(ufl.dot(crossing, crossing)) / 2
        rate = spreading + ufl.min_value(_SMOOTHING * spreading, upwinding)
        return rate * ufl.dot(jacobian.T * ufl.grad(u), jacobian.T * ufl.grad(v))

    def _on_boundary(self, u: Any, v: Any) -> ufl.Form:
        ds, flux = self._ds, self._diffusive(u) * v
        form = self._boundary_values(u, v)
        form -= self._is_inflow * flux * ds(Facet.OPEN) + flux * ds(Facet.FIXED)
        # A flow that seeps through a wall would otherwise extrapolate the field without limit.
        smoothing = self._entering * (self._height / self._degree) ** 2
        return form + smoothing * ufl.dot(ufl.grad(u), ufl.grad(v)) * ds(Facet.WALL)

    def _boundary_values(self, g: Any, v: Any) -> ufl.Form:
        """The terms that impose values: upwinding for advection, Nitsche's for diffusion."""
        upwind = self._entering * g * v
        nitsche = g * self._nitsche(v)
        on_open = upwind + self._is_inflow * nitsche if self._scheme.interior_penalty else upwind
        return on_open * self._ds(Facet.OPEN) + (upwind + nitsche) * self._ds(Facet.FIXED)

    def _rates(self, v: Any) -> ufl.Form:
        ds, normal, u = self._ds, ufl.dot(self._q, self._n), v[int(Rate.DIFFUSION)]
        water = (
            self._entering * v[int(Rate.INFLOW)] + ufl.max_value(normal, 0) * v[int(Rate.OUTFLOW)]
        )
        on_open = self._nitsche(u) if self._scheme.interior_penalty else -self._diffusive(u)
        on_wall = abs(normal) * v[int(Rate.CROSSING)] + self._speed * v[int(Rate.PASSING)]
        form = (water + self._is_inflow * on_open) * ds(Facet.OPEN) + on_wall * ds(Facet.WALL)
        return form + (water + self._nitsche(u)) * ds(Facet.FIXED)

    def _on_cuts(self, u: Any, v: Any) -> ufl.Form:
        terms = sum(
            self._entering(here) * (u(here) - u(there)) * v(here) for here, there in ("+-", "-+")
        )
        if self._scheme.interior_penalty:
            epsilon, penalty = self._epsilon, self._penalty / 2 * ufl.avg(1 / self._height)

            def mean_flux(w: Any) -> Any:
                """Each side weighs as much as the other's diffusivity, which suits any contrast."""
                flux = self._diffusive(w)
                return (epsilon("-") * flux("+") - epsilon("+") * flux("-")) / _sum_or_one(epsilon)

            terms += _harmonic_mean(epsilon) * penalty * ufl.jump(u) * ufl.jump(v)
            terms -= mean_flux(u) * ufl.jump(v) + mean_flux(v) * ufl.jump(u)
        else:
            # d-ADN: the diffusive flux stays on the inflow part and is zero on the outflow part.
            terms -= sum((self._is_inflow * self._diffusive(u) * v)(side) for side in "+-")
        return terms * self._dS

    def _diffusive(self, u: Any) -> Any:
        return ufl.dot(self._mixing * ufl.grad(u), self._n)

    def _nitsche(self, u: Any) -> Any:
        return self._penalty * self._epsilon / self._height * u - self._diffusive(u)

    @property
    def _speed(self) -> Any:
        return ufl.sqrt(ufl.dot(self._q, self._q))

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


def _sum_or_one(value: Any) -> Any:
    both = value("+") + value("-")
    return ufl.conditional(both > 0, both, 1)


def _harmonic_mean(value: Any) -> Any:
    return 2 * value("+") * value("-") / _sum_or_one(value)
