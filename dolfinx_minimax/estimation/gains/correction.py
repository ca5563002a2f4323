"""What a step's readings do to the state, subdomain by subdomain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.observation.network import Network
from dolfinx_minimax.discretisation.patches.patches import Patch, Patches
from dolfinx_minimax.estimation.riccati.crowded import CrowdedGain
from dolfinx_minimax.estimation.riccati.steppers import Gain
from dolfinx_minimax.estimation.step.chain import Signals
from dolfinx_minimax.parallel import total


class LocalGain(NamedTuple):
    """How the innovations in ``rows`` change one subdomain."""

    patch: Patch
    lift: sparse.csr_array
    in_basis: Gain | CrowdedGain
    rows: np.ndarray

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        """Return the change of the subdomain's coarse unknowns."""
        return self.lift @ self.in_basis.apply(innovations)

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights on the innovations, given those on that change."""
        return self.in_basis.transpose(self.lift.T @ weights)


@dataclass(frozen=True, eq=False)
class Correction:
    """Adds to the ``state`` the gains times the innovations of the readings that are ``used``."""

    patches: Patches
    gains: list[LocalGain]
    used: np.ndarray
    network: Network

    def apply(self, signals: Signals) -> Signals:
        """Return the signals with the corrected state."""
        innovations = (signals.readings - signals.forecasts)[self.used]
        changes = np.zeros((len(self.patches.dofs), *innovations.shape[1:]))
        for local in self.gains:
            changes[local.patch.dofs] = local.apply(innovations[local.rows])
        return signals._replace(state=signals.state + self.patches.scatter(changes))

    def transpose(self, weights: Signals) -> Signals:
        """Return the weights before it."""
        changes, innovations = self.patches.gather(weights.state), np.zeros(weights.readings.shape)
        for local in self.gains:
            innovations[self.used[local.rows]] += local.transpose(changes[local.patch.dofs])
        innovations = total(self.patches.comm, innovations)
        return weights._replace(
            readings=weights.readings + innovations, forecasts=weights.forecasts - innovations
        )

    def weigh(self, columns: np.ndarray) -> np.ndarray:
        """Return columns of innovations over their covariance, as each one's home has it."""
        weighed, network = np.zeros(columns.shape), self.network
        for local in self.gains:
            at_home = np.isin(local.rows, network.view(local.patch, at_home=True).rows)
            weighed[local.rows[at_home]] += local.in_basis.weigh(columns[local.rows])[at_home]
        return total(self.patches.comm, weighed) / np.diff(network.homes.indptr)[:, None]
