"""What the Riccati equations ask of any method's weights."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.observation.network import View
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.discretisation.patches.basis import Anchors, Basis
from dolfinx_minimax.discretisation.patches.patches import Patch, Patches
from dolfinx_minimax.estimation.riccati.dense import Matrix
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.uncertainty import Limits


class Past(NamedTuple):
    """What the weight of a patch's next reading depends on, besides ``Σ``.

    Attributes:
        unread: The diagonal that ``Σ`` would have without the patch's readings, roughly.
        visits: When and where recent readings were taken.
    """

    unread: np.ndarray
    visits: np.ndarray = np.empty(0)


class LocalWeights(Protocol):
    """The weights of one patch, in its basis."""

    def prior(self, initial: np.ndarray) -> np.ndarray:
        """Return ``Σ`` for a patch that has had no readings, given ``q₀`` at its nodes."""

    def set_water(self, mass: sparse.csr_array) -> None:
        """Take the patch's mass matrix for another depth."""

    def disturbance(self, inflows: np.ndarray, entering: np.ndarray) -> np.ndarray:
        """Return ``B``, given the patch's inflows and the variance of the water at its edge."""

    def matched(self, sigma: np.ndarray, anchors: Anchors, known: np.ndarray) -> np.ndarray:
        """Return ``Σ`` drawn towards the variances that the halo's owners know, where finite."""

    def set_flow(self, operator: sparse.csr_array) -> None:
        """Take the patch's ``S`` for another flow."""

    def noise(
        self, batch: Batch, view: View, seen: Matrix, sigma: np.ndarray, past: Past
    ) -> tuple[np.ndarray, Past]:
        """Return the noise's covariance or its diagonal, and the past with these readings."""

    def variances(self, sigma: np.ndarray, seen: Matrix) -> np.ndarray:
        """Return the square of the spread of what these rows, in the basis, see."""


class Weights(Protocol):
    """The weights of all patches.

    Attributes:
        limits: The user's.
        halo: How far a patch reaches beyond its subdomain, in correlation lengths.
        state: A frozen dataclass of all that they carry from step to step, such as ``elapsed``.
        version: Changes whenever their part of ``B`` does.
    """

    limits: Limits
    halo: float
    state: Any
    version: Hashable

    def update(self, interval: Interval) -> None:
        """Move on to this step. Collective."""

    def meet(self, patches: Patches) -> None:
        """Fetch what :meth:`local` needs of new patches. Collective."""

    def sample(self, patches: Patches) -> None:
        """Fetch the step's limits for these patches. Collective."""

    def entering(self, known: np.ndarray) -> np.ndarray:
        """Return the variance at a patch's edge, given what its neighbours find, or infinity."""

    def basis(self, patch: Patch) -> Basis:
        """Return the functions in which a patch's ``Σ`` is written."""

    def local(self, patch: Patch, basis: Basis, mass: sparse.csr_array) -> LocalWeights:
        """Return the weights of a patch with this mass matrix."""
