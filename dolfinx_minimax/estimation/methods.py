"""The methods: each puts together a discretisation, weights and a stepper."""

import abc
import math
from dataclasses import dataclass

import numpy as np

from dolfinx_minimax.discretisation.matrices.forms import Scheme
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.subdomains.decomposition import Decomposition
from dolfinx_minimax.discretisation.subdomains.elements import Elements
from dolfinx_minimax.discretisation.subdomains.lattice import Lattice, lattice_shape
from dolfinx_minimax.discretisation.subdomains.layout import BySubdomain
from dolfinx_minimax.errors import InputError, check_count, check_number
from dolfinx_minimax.estimation.gains.continuous import ContinuousGains
from dolfinx_minimax.estimation.gains.filters import LocalFilters
from dolfinx_minimax.estimation.gains.split import SplitGains
from dolfinx_minimax.estimation.step.coupler import Coupler
from dolfinx_minimax.estimation.step.sweeps import Sweeps
from dolfinx_minimax.estimation.weights.correlated import CorrelatedWeights
from dolfinx_minimax.estimation.weights.ellipsoids import EllipsoidWeights
from dolfinx_minimax.parallel import largest
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.problem.transport import Transport
from dolfinx_minimax.problem.uncertainty import Limits

Parts = tuple[Coupler, SplitGains | ContinuousGains]

_NODES_IN_SUBDOMAIN = 256
_MOST_NODES_IN_SUBDOMAIN = 50_000


@dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """What all methods have.

    Args:
        tolerance: The relative error at which the Schwarz iteration stops.
        max_sweeps: The number of sweeps after which a step fails.
    """

    tolerance: float = 1e-11
    max_sweeps: int = 2000

    def __post_init__(self) -> None:
        if check_number("tolerance", self.tolerance, above=0) >= 1:
            raise InputError(f"tolerance must be below 1, not {self.tolerance:g}")
        check_count("max_sweeps", self.max_sweeps)

    def check(self, transport: Transport) -> None:
        """Raise if the model asks for what the method cannot do."""
        if not self.scheme().interior_penalty and (transport.depth or transport.is_balanced):
            raise InputError(
                f"{'depth' if transport.depth else 'balance'} needs the default method: the paper "
                "and global methods have no depth, and their cuts do not keep the mass"
            )

    def check_learning(self, name: str) -> None:
        """Raise unless the method can learn the error with this name."""
        if not self.scheme().interior_penalty:
            raise InputError(
                f"{name} needs the default method: the paper and global methods learn nothing"
            )

    def scheme(self) -> Scheme:
        """Return the discretisation."""
        return Scheme(interior_penalty=False, stabilisation=0.0, damps_stiff_steps=False)

    def elements(
        self, transport: Transport, decomposition: Decomposition, limits: Limits, land: np.ndarray
    ) -> Elements:
        """Return what its patches are made of, given the cells that are dry. Collective."""
        return Elements(transport.nodes, decomposition, land)

    def subdomain_count(self, nodes: Nodes, limits: Limits) -> int:
        """Return how many subdomains to cut when the user has not said."""
        return min(max(round(nodes.count / _NODES_IN_SUBDOMAIN), 1), nodes.cells.count)

    @abc.abstractmethod
    def build(self, model: Model, limits: Limits, dt: float) -> Parts:
        """Return what solves a step, and what finds its gains. Collective."""

    def _coupler(self, model: Model, limits: Limits) -> Coupler:
        return Coupler(model.layout, limits.dimension, self.tolerance, self.max_sweeps)


@dataclass(frozen=True, kw_only=True)
class DefaultMethod(Method):
    """Correlated errors, the split stepper, and cuts that are right at every Péclet number.

    Args:
        halo: How far sensors correct across cuts, in correlation lengths: by default 3, or 2 in
            3D, where a patch's cost grows much faster with its width.
        stabilisation: The weight of the penalty that damps waves at the scale of the mesh.
        roughness: The share of the error's variance taken to be finer than the correlation
            length. It keeps precise sensors from making the filter overshoot.
    """

    halo: float | None = None
    stabilisation: float = 0.01
    roughness: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.halo is not None:
            check_number("halo", self.halo, least=0)
        check_number("stabilisation", self.stabilisation, least=0)
        check_number("roughness", self.roughness, least=0)

    def scheme(self) -> Scheme:
        return Scheme(
            interior_penalty=True, stabilisation=self.stabilisation, damps_stiff_steps=True
        )

    def elements(
        self, transport: Transport, decomposition: Decomposition, limits: Limits, land: np.ndarray
    ) -> Elements:
        nodes = transport.nodes
        shape = lattice_shape(nodes.cells, limits.length)
        # Boxes would join the water on the two sides of a dry dike.
        if shape is None or largest(nodes.comm, land.any()):
            return Elements(nodes, decomposition, land)
        return Lattice(nodes, decomposition, shape)

    def subdomain_count(self, nodes: Nodes, limits: Limits) -> int:
        # Subdomains much narrower than their halos would only repeat each other's work.
        width = 4 if limits.dimension == 3 else 5
        wide_enough = nodes.cells.volume / (width * limits.length).prod()
        count = min(super().subdomain_count(nodes, limits), math.floor(wide_enough + 1e-5))
        return max(count, math.ceil(nodes.count / _MOST_NODES_IN_SUBDOMAIN))

    def build(self, model: Model, limits: Limits, dt: float) -> Parts:
        halo = (2 if limits.dimension == 3 else 3) if self.halo is None else self.halo
        weights = CorrelatedWeights(model, limits, self.roughness, halo)
        return self._coupler(model, limits), SplitGains(LocalFilters(model, weights))


@dataclass(frozen=True, kw_only=True)
class PaperMethod(Method):
    """The localised filter as Ragnoli, Zayats, O'Donncha and Zhuk published it.

    Args:
        window: The time between reinitialisations; one step by default.
        pseudo_observations: Whether subdomains without sensors observe their inflow nodes.
    """

    window: float | None = None
    pseudo_observations: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window is not None:
            check_number("window", self.window, above=0)

    def build(self, model: Model, limits: Limits, dt: float) -> Parts:
        filters = LocalFilters(model, EllipsoidWeights(limits, self.window or dt, restarts=True))
        order = BySubdomain(model.layout, model.transport.nodes.sort_keys())
        sweeps = Sweeps(model.layout, order, self.tolerance, self.max_sweeps)
        return sweeps, ContinuousGains(
            filters, sweeps, pseudo_observations=self.pseudo_observations
        )


@dataclass(frozen=True, kw_only=True)
class GlobalMethod(Method):
    """The paper's yardstick: one ellipsoid for the whole mesh and run, with the split stepper.

    Args:
        horizon: The length of the run, ``T``.
    """

    horizon: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("horizon", self.horizon, above=0)

    def subdomain_count(self, nodes: Nodes, limits: Limits) -> int:
        return 1

    def build(self, model: Model, limits: Limits, dt: float) -> Parts:
        if (count := model.layout.subdomains) > 1:
            raise InputError(f"the global filter has one subdomain, not {count}")
        filters = LocalFilters(model, EllipsoidWeights(limits, self.horizon, restarts=False))
        return self._coupler(model, limits), SplitGains(filters)


def as_method(method: Method | str) -> Method:
    """Return a method given as an object or by name."""
    if isinstance(method, Method):
        return method
    if method not in ("default", "paper"):
        raise InputError(
            f'method must be "default", "paper" or an object such as GlobalMethod, not {method!r}'
        )
    return PaperMethod() if method == "paper" else DefaultMethod()
