"""The Riccati matrix of one patch."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.observation.network import Network, View
from dolfinx_minimax.discretisation.patches.basis import Anchors, Basis
from dolfinx_minimax.discretisation.patches.patches import Patch
from dolfinx_minimax.errors import ConvergenceError
from dolfinx_minimax.estimation.riccati.dense import Matrix
from dolfinx_minimax.estimation.weights.protocol import Past, Weights

_MOST_DENSE_ROWS = 40


@dataclass(frozen=True, eq=False)
class LocalState:
    """All that a patch carries from step to step.

    Attributes:
        sigma: ``Σ``, in its basis.
        past: What else the weights of readings depend on.
        has_sensors: Whether any reading is assimilated here, or in a patch that overlaps it.
        change: The relative change of ``Σ`` in its latest step.
    """

    sigma: np.ndarray
    past: Past
    has_sensors: bool = False
    change: float = math.nan


class LocalFilter:
    """A patch with its basis, its weights and its state. Not collective.

    Args:
        patch: The subdomain with its halo.
        basis: The functions in which ``Σ`` is written.
        weights: Those of all patches.
        mass: The patch's ``M`` for a depth of 1.
        initial: The limit of the initial error at its nodes.

    Attributes:
        mass: ``M`` in the basis.
        expected: ``Σ`` before the present step's readings.
        version: Grows whenever ``Σ`` changes.
    """

    def __init__(
        self,
        patch: Patch,
        basis: Basis,
        weights: Weights,
        mass: sparse.csr_array,
        initial: np.ndarray,
    ):
        self.patch, self.basis, self.weights = patch, basis, weights.local(patch, basis, mass)
        projected = basis.project(mass)
        self._areas = projected.diagonal()
        self.mass = basis.make_invertible(projected, self._areas)
        self.expected = prior = self.weights.prior(initial)
        self.state, self.version = LocalState(prior, Past(prior.diagonal().copy())), 0
        self._seen, self._variances = (Latest[Matrix](), Latest[Matrix]()), Latest[np.ndarray]()

    @cached_property
    def lift(self) -> sparse.csr_array:
        """The basis functions' values at the subdomain's own nodes."""
        return self.basis.functions[self.patch.own]

    @cached_property
    def anchors(self) -> Anchors:
        """Those of the halo."""
        return Anchors.outside(self.basis, self.patch.own)

    def view(self, network: Network, *, at_home: bool) -> tuple[View, Matrix]:
        """Return the readings that it sees, and their rows of ``H`` in the basis."""
        view = network.view(self.patch, at_home=at_home)

        def in_basis() -> Matrix:
            seen = view.matrix @ self.basis.functions
            return seen.toarray() if seen.shape[0] <= _MOST_DENSE_ROWS else seen

        return view, self._seen[at_home].get(network.version, in_basis)

    def variances(self) -> np.ndarray:
        """Return the square of the spread at the subdomain's own nodes."""
        sigma = self.state.sigma
        return self._variances.get(self.version, lambda: self.weights.variances(sigma, self.lift))

    def set_water(self, mass: sparse.csr_array) -> None:
        """Take the patch's mass matrix for another depth."""
        self.mass = self.basis.make_invertible(self.basis.project(mass), self._areas)
        self.weights.set_water(mass)

    def set_state(self, state: LocalState) -> None:
        """Take a state with another ``Σ``."""
        self.state, self.expected, self.version = state, state.sigma, self.version + 1

    def note(self, **changes: Any) -> None:
        """Change other parts of the state than ``Σ``."""
        self.state = dataclasses.replace(self.state, **changes)

    def checked(self, sigma: np.ndarray) -> np.ndarray:
        """Return a new ``Σ``, unless the filter has diverged."""
        if not np.abs(sigma.diagonal()).max() < 1e150:
            raise ConvergenceError(
                f"the filter diverged: the Riccati matrix of subdomain {self.patch.label} "
                "grew without limit"
            )
        return sigma
