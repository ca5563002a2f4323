"""The Riccati matrices of this rank's subdomains."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.basis import Basis, NodalBasis
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.matrices.patches import Patches
from dolfinx_minimax.discretisation.observation.network import Network, View
from dolfinx_minimax.discretisation.subdomains.layout import Subdomain
from dolfinx_minimax.errors import ConvergenceError, InputError
from dolfinx_minimax.estimation.remembered import remembered
from dolfinx_minimax.estimation.riccati.dense import Dense
from dolfinx_minimax.estimation.riccati.steppers import Rows
from dolfinx_minimax.estimation.weights.protocol import LocalWeights, Weights
from dolfinx_minimax.parallel import collectively, physical_memory, total

# Dense n × n arrays that a patch keeps, and that the one being stepped needs besides.
_KEPT_ARRAYS, _WORKING_ARRAYS = 7, 16
_MOST_DENSE_ROWS = 40
_LARGEST_RICCATI = 10_000  # beyond this, one step takes minutes


@dataclass(eq=False)
class LocalFilter:
    """One patch's Riccati matrix ``sigma``, in the basis ``basis`` with mass matrix ``mass``.

    ``areas`` is the diagonal of that matrix for a depth of 1.
    """

    subdomain: Subdomain
    basis: Basis
    mass: sparse.csr_array
    areas: np.ndarray
    weights: LocalWeights
    sigma: Dense

    @cached_property
    def lift(self) -> sparse.csr_array:
        """The basis functions' values at the subdomain's own unknowns."""
        return self.basis.functions[self.subdomain.own_nodes]

    @property
    def has_sensors(self) -> bool:
        """Whether any reading is assimilated here. Checkpoints keep it with the weights."""
        return "has_sensors" in self.weights.memory

    def note_sensors(self) -> None:
        """Record that readings are assimilated here."""
        self.weights.memory["has_sensors"] = 1.0

    def __post_init__(self) -> None:
        self.seen, self.seen_at_home = (remembered(self._in_basis) for _ in range(2))
        self.variances = remembered(lambda sigma: self.weights.variances(sigma.array, self.lift))

    def _in_basis(self, view: View) -> Rows:
        """Return a view's rows of ``H`` in the basis, dense if that is faster."""
        seen = view.matrix @ self.basis.functions
        return seen.toarray() if seen.shape[0] <= _MOST_DENSE_ROWS else seen

    def set_water(self, mass: sparse.csr_array) -> None:
        """Take the patch's mass matrix for another depth."""
        self.mass = self.basis.make_invertible(self.basis.project(mass), self.areas)
        self.weights.set_water(mass)

    def advance_to(self, sigma: Dense) -> None:
        """Replace ``sigma``, unless the filter has diverged."""
        if not np.abs(sigma.array.diagonal()).max() < 1e150:
            raise ConvergenceError(
                f"the filter diverged: the Riccati matrix of subdomain {self.subdomain.label} "
                "grew without limit"
            )
        self.sigma = sigma


class Bank:
    """The local filters that are awake. A subdomain sleeps until a sensor or the user needs it."""

    def __init__(self, model: Model, weights: Weights):
        self._model, self.weights = model, weights
        self._filters: dict[Subdomain, LocalFilter] = {}
        self.patches = Patches(model, [], [])

    def __iter__(self) -> Iterator[LocalFilter]:
        return iter(self._filters.values())

    def wake(self, subdomains: Sequence[Subdomain]) -> None:
        """Give these subdomains a Riccati matrix, if they have none yet. Collective."""
        comm = self._model.layout.comm
        with collectively(comm):
            bases = {s: self.weights.basis(s) for s in subdomains if s not in self._filters}
        sizes = [b.functions.shape[1] for b in (*bases.values(), *(f.basis for f in self))]
        _check_memory(comm, sizes)
        with collectively(comm):
            if bases:
                awake = {s: f.basis for s, f in self._filters.items()} | bases
                exact = [s for s, basis in awake.items() if isinstance(basis, NodalBasis)]
                smooth = [s for s, basis in awake.items() if not isinstance(basis, NodalBasis)]
                self.patches = Patches(self._model, exact, smooth)
            for subdomain, basis in bases.items():
                mass = self.patches.mass(subdomain)
                weights = self.weights.local(subdomain, basis, mass)
                projected = basis.project(mass)
                areas = projected.diagonal()
                projected = basis.make_invertible(projected, areas)
                self._filters[subdomain] = LocalFilter(
                    subdomain, basis, projected, areas, weights, Dense(weights.prior())
                )

    def keep_only(self, subdomains: Sequence[Subdomain]) -> None:
        """Have just these subdomains awake. Collective."""
        self._filters = {s: self._filters[s] for s in subdomains if s in self._filters}
        self.wake(subdomains)

    def spread(self) -> np.ndarray:
        """Return the pointwise spread as a state vector."""
        variances = np.zeros(self._model.layout.size)
        for local in self:
            variances[local.subdomain.dofs] = local.variances(local.sigma)
        return np.sqrt(np.maximum(variances, 0))

    def spread_at(self, network: Network) -> np.ndarray:
        """Return the spread of what each point sensor sees, and 0 for regions. Collective."""
        variances = np.zeros(len(network))
        if (network.nodes >= 0).all():
            return variances
        for local in self:
            view = network.view(local.subdomain, at_home=True)
            if len(view.rows):
                seen = local.seen_at_home(view)
                variances[view.rows] = local.weights.variances(local.sigma.array, seen)
        variances[network.nodes >= 0] = 0
        return np.sqrt(np.maximum(total(self._model.layout.comm, variances), 0))

    def spread_of(self, weights: np.ndarray) -> float:
        """Return the sum of this rank's subdomains' spreads of ``weights · u``."""
        spread = 0.0
        for local in self:
            reduced = local.lift.T @ weights[local.subdomain.dofs]
            spread += np.sqrt(max(reduced @ local.sigma.array @ reduced, 0))
        return spread


def _check_memory(comm: MPI.Comm, sizes: list[int]) -> None:
    widest = max(sizes, default=0)
    needed = 8 * (_KEPT_ARRAYS * sum(n**2 for n in sizes) + _WORKING_ARRAYS * widest**2)
    machine = MPI.Get_processor_name()
    ranks = comm.allgather((machine, needed, widest))
    needed = sum(size for name, size, _ in ranks if name == machine)
    widest = max(n for _, _, n in ranks)
    available = physical_memory()
    with collectively(comm):
        if widest > _LARGEST_RICCATI or needed > available:
            raise InputError(
                f"the subdomains are too large for dense Riccati matrices: the largest would "
                f"have {widest} rows (the limit is {_LARGEST_RICCATI}) and all would need "
                f"{needed / 1e9:.1f} GB of memory (there is {available / 1e9:.1f} GB). Use more "
                "subdomains, a coarser mesh, or, with the default method, a longer correlation "
                "length"
            )
