"""What the planners ask of any method's weights."""

from typing import Protocol

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.basis import Basis
from dolfinx_minimax.discretisation.observation.network import Network, View
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.discretisation.subdomains.layout import Subdomain
from dolfinx_minimax.estimation.riccati.steppers import Rows
from dolfinx_minimax.problem.clock import Interval


class LocalWeights(Protocol):
    """The weights of one patch, in its basis."""

    memory: dict[str, float]
    """All that they carry from step to step."""

    def prior(self) -> np.ndarray:
        """Return ``Σ`` for a patch that has had no readings."""

    def set_water(self, mass: sparse.csr_array) -> None:
        """Take the patch's mass matrix for another depth."""

    def disturbance(self, inflows: np.ndarray, rim: np.ndarray | None) -> np.ndarray:
        """Return ``B``, as the same object while it is the same.

        Args:
            inflows: Those of the patch.
            rim: The variance that its neighbours find on its rim, infinite where none is known.
        """

    def noise(self, batch: Batch, view: View, seen: Rows, sigma: np.ndarray) -> np.ndarray:
        """Return the covariance of the noise, or its diagonal, given ``H`` and the forecast."""

    def variances(self, sigma: np.ndarray, seen: Rows) -> np.ndarray:
        """Return the square of the spread of what these rows, in the basis, see."""


class Weights(Protocol):
    """The weights of all patches."""

    has_halo: bool
    """Whether patches overlap."""

    memory: dict[str, float]
    """All that they carry from step to step."""

    def update(self, interval: Interval) -> None:
        """Move on to this step. Collective."""

    def view(self, network: Network, subdomain: Subdomain) -> View:
        """Return the readings that a patch uses."""

    def basis(self, subdomain: Subdomain) -> Basis:
        """Return the functions in which a patch's ``Σ`` is written."""

    def local(self, subdomain: Subdomain, basis: Basis, mass: sparse.csr_array) -> LocalWeights:
        """Return the weights of a patch with this mass matrix."""
