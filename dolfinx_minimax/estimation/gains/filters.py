"""The local filters of all ranks: which subdomains have one, and who works on it."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.observation.network import Network
from dolfinx_minimax.discretisation.patches.basis import NodalBasis
from dolfinx_minimax.discretisation.patches.halos import Halos
from dolfinx_minimax.discretisation.patches.patches import Patches
from dolfinx_minimax.errors import InputError
from dolfinx_minimax.estimation.gains.local import LocalFilter, LocalState
from dolfinx_minimax.estimation.weights.protocol import Weights
from dolfinx_minimax.parallel import collectively, deal, joined, physical_memory, send, total

# Dense n × n arrays that a patch keeps, and that the one being stepped needs besides.
_KEPT_ARRAYS, _WORKING_ARRAYS = 7, 16
_LARGEST_RICCATI = 10_000  # beyond this, one step takes minutes
_COSTLY_READINGS = 200  # as many cost about as much as a patch's forecast
_WORTH_MOVING = 0.8  # the busiest rank's load after a new deal, against that before


class LocalFilters:
    """This rank's share. A subdomain is *active* once a sensor or the spread needs its ``Σ``.

    Collective, as are its methods.

    Attributes:
        patches: Their models.
        version: Grows whenever they are dealt anew.
        may_activate: False for a run of the model alone.
    """

    def __init__(self, model: Model, weights: Weights):
        self.model, self.weights, self.comm = model, weights, model.layout.comm
        self._ranks = np.full(model.layout.subdomains, -1)
        self._readings = np.zeros(model.layout.subdomains)
        self._filters: dict[int, LocalFilter] = {}
        self.patches: Patches
        self.version, self.may_activate = 0, True

    def __iter__(self) -> Iterator[LocalFilter]:
        return iter(self._filters.values())

    @property
    def active(self) -> np.ndarray:
        """Whether each subdomain is. Not collective."""
        return self._ranks >= 0

    def states(self) -> dict[int, LocalState]:
        """Return this rank's, by label. Not collective."""
        return {label: local.state for label, local in self._filters.items()}

    def count_readings(self, network: Network) -> np.ndarray:
        """Return how many of these rows each patch would use."""
        counts = np.zeros(len(self._ranks))
        if not (self.weights.halo and len(network)):
            return np.bincount(network.homes.indices, minlength=len(counts))
        for label, nodes in self._halos.nodes.items():
            counts[label] = len(network.touching(nodes))
        return total(self.comm, counts)

    def overlapped_by(self, patches: np.ndarray) -> np.ndarray:
        """Return whether each subdomain has elements in any of the patches that are marked."""
        found = np.zeros(len(patches))
        for label, owners in self._halos.owners.items() if patches.any() else ():
            found[owners] += patches[label]
        return total(self.comm, found) > 0

    def activate(self, wanted: np.ndarray, readings: np.ndarray | None = None) -> None:
        """Make these subdomains active too, given how many readings each has to expect."""
        self._readings = self._readings if readings is None else readings
        states = self.states()
        if self.may_activate and self._deal(self.active | wanted):
            self._hand_out(states)

    def restore(self, states: Mapping[int, LocalState]) -> None:
        """Have just these subdomains active, in these states, which any rank may bring."""
        self.begin(states)
        self._hand_out(states)

    def begin(self, labels: Iterable[int]) -> np.ndarray:
        """Have just the subdomains active that any rank names, and return the rank of each."""
        self._deal(
            np.isin(np.arange(len(self._ranks)), joined(self.comm, np.fromiter(labels, int)))
        )
        return self._ranks

    def spread(self) -> np.ndarray:
        """Return the pointwise spread as a state."""
        if not self.active.any():
            return np.zeros(self.model.layout.owned)
        variances = np.concatenate([[], *(local.variances() for local in self)])
        return self.patches.scatter(np.sqrt(variances.clip(0))).clip(0)

    def spread_at(self, network: Network) -> np.ndarray:
        """Return the expected spread of what each point sensor sees, and 0 for regions."""
        variances = np.zeros(len(network))
        if (network.nodes >= 0).all():
            return variances
        for local in self:
            view, seen = local.view(network, at_home=True)
            if len(view.rows):
                variances[view.rows] = local.weights.variances(local.expected, seen)
        variances[network.nodes >= 0] = 0
        return np.sqrt(np.maximum(total(self.comm, variances), 0))

    def spread_of(self, weights: np.ndarray) -> float:
        """Return the sum of the subdomains' spreads of ``weights · u``."""
        spread, weights = 0.0, self.patches.gather(weights) if self.active.any() else weights
        for local in self:
            reduced = local.lift.T @ weights[local.patch.dofs]
            spread += np.sqrt(max(reduced @ local.state.sigma @ reduced, 0))
        return float(total(self.comm, spread))

    @cached_property
    def _halos(self) -> Halos:
        return Halos(self.model.elements, self.weights.halo * self.weights.limits.length)

    def _deal(self, active: np.ndarray) -> bool:
        """Give each active patch a rank and a first state, unless they may stay as they are."""
        sizes = self.model.elements.decomposition.sizes
        costs = active * (sizes / sizes.mean() + self._readings / _COSTLY_READINGS)
        ranks = np.where(active, deal(costs, self.comm.size), -1)
        new, old = (np.bincount(each + 1, costs).max() for each in (ranks, self._ranks))
        if (active == self.active).all() and new >= _WORTH_MOVING * old:
            return False
        patches = Patches(self.model, send(self.comm, ranks, self._halos.members))
        with collectively(self.comm):
            bases = {patch: self.weights.basis(patch) for patch in patches.by_label.values()}
        _check_memory(self.comm, [basis.functions.shape[1] for basis in bases.values()])
        patches.stabilise([p for p, basis in bases.items() if isinstance(basis, NodalBasis)])
        initial = patches.sizes(self.weights.limits.initial)
        self.weights.meet(patches)
        with collectively(self.comm):
            self._filters = {
                p.label: LocalFilter(p, basis, self.weights, patches.mass(p), initial[p.places])
                for p, basis in bases.items()
            }
        self._ranks, self.patches, self.version = ranks, patches, self.version + 1
        return True

    def _hand_out(self, states: Mapping[int, LocalState]) -> None:
        states = send(self.comm, self._ranks, states)
        with collectively(self.comm):
            for label, state in states.items():
                check_size(label, state.sigma, len(self._filters[label].state.sigma))
        for label, state in states.items():
            self._filters[label].set_state(state)


def check_size(label: int, sigma: np.ndarray, rows: int) -> None:
    """Raise unless a stored Riccati matrix has this many rows."""
    if len(sigma) != rows:
        raise InputError(
            f"the Riccati matrix of subdomain {label} has another size; resume with the version "
            "of dolfinx_minimax that wrote it, or start again elsewhere"
        )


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
