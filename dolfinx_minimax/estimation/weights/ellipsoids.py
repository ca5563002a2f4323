"""The paper's weights: on each subdomain, the ellipsoid around the pointwise limits."""

import dataclasses
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.observation.network import View
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.discretisation.patches.basis import Anchors, Basis, NodalBasis
from dolfinx_minimax.discretisation.patches.patches import Patch, Patches
from dolfinx_minimax.estimation.riccati.dense import Matrix
from dolfinx_minimax.estimation.weights.protocol import Past
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.uncertainty import Limits


@dataclass(frozen=True)
class EllipsoidState:
    """What the weights carry from step to step.

    Attributes:
        elapsed: The time since the start.
        windows: How many have ended.
        noise: That of the latest readings, and so of pseudo-observations; 0 before any.
    """

    elapsed: float = 0.0
    windows: float = 0.0
    noise: float = 0.0


class EllipsoidWeights:
    """``B = γ M⁻¹ Q½ M Q½ M⁻¹`` and ``W = γ⁻¹ R½ M R½``, with ``γ = (1 + window) |Ωᵢ|``.

    Args:
        limits: The pointwise limits.
        window: The length of the time over which one ellipsoid holds.
        restarts: Whether a new window follows each one.

    Attributes:
        growth: The factor by which ``Σ`` grows before the present step.
    """

    halo = 0.0

    def __init__(self, limits: Limits, window: float, *, restarts: bool):
        self.limits, self.window, self._restarts = limits, window, restarts
        self.state = EllipsoidState()
        self.version: Hashable = None

    def update(self, interval: Interval) -> None:
        state, self.h, self.version = self.state, interval.length, self.limits.model.version
        windows = math.floor((state.elapsed + interval.slack) / self.window) * self._restarts
        self.growth = (1 + self.window) ** (windows - state.windows)
        self.state = dataclasses.replace(state, windows=windows, elapsed=state.elapsed + self.h)

    def meet(self, patches: Patches) -> None:
        pass

    def sample(self, patches: Patches) -> None:
        self.model = patches.sizes(self.limits.model)

    def entering(self, known: np.ndarray) -> np.ndarray:
        return np.zeros(len(known))

    def basis(self, patch: Patch) -> Basis:
        return NodalBasis(patch.positions)

    def local(self, patch: Patch, basis: Basis, mass: sparse.csr_array) -> "LocalEllipsoid":
        return LocalEllipsoid(self, patch, mass)


class LocalEllipsoid:
    """The weights of one subdomain."""

    def __init__(self, shared: EllipsoidWeights, patch: Patch, mass: sparse.csr_array):
        self._shared, self._patch, self._mass = shared, patch, mass
        self.inverse_mass = linalg.inv(mass.toarray())
        self._volume = mass.sum()
        self._gamma = (1 + shared.window) * self._volume
        self._disturbance = Latest[np.ndarray]()

    def prior(self, initial: np.ndarray) -> np.ndarray:
        scaled = self.inverse_mass * initial
        return self._gamma * scaled @ (self._mass @ scaled.T)

    def set_water(self, mass: sparse.csr_array) -> None:
        raise NotImplementedError("the paper's weights have no depth")

    def disturbance(self, inflows: Any = None, entering: Any = None) -> np.ndarray:
        shared, places = self._shared, self._patch.places
        return self._disturbance.get(shared.version, lambda: self.prior(shared.model[places]))

    def matched(self, sigma: np.ndarray, anchors: Anchors, known: np.ndarray) -> np.ndarray:
        return sigma

    def set_flow(self, operator: sparse.csr_array) -> None:
        pass

    def noise(
        self, batch: Batch, view: View, seen: Matrix, sigma: np.ndarray, past: Past
    ) -> tuple[np.ndarray, Past]:
        return linalg.inv(self._shared.h * self.reading_weights(batch, view).toarray()), past

    def variances(self, sigma: np.ndarray, seen: Matrix) -> np.ndarray:
        mass = self._mass.tocoo()
        pointwise = np.bincount(mass.row, mass.data * sigma[mass.row, mass.col])
        return (abs(seen) @ np.sqrt(np.abs(pointwise))) ** 2

    def reading_weights(self, batch: Batch, view: View) -> sparse.csr_array:
        """Return ``W``. A point sensor stands for as much of the subdomain as one node does."""
        nodes, sources = batch.network.nodes[view.rows], batch.network.sources[view.rows]
        measure = sparse.diags_array(
            (nodes < 0) * self._volume / len(self._patch.own), format="csr"
        )
        for source in np.unique(sources[nodes >= 0]):
            rows = np.flatnonzero(sources == source)
            entries = np.ones(len(rows)), (rows, self._patch.find(nodes[rows]))
            pick = sparse.csr_array(entries, shape=view.matrix.shape)
            measure = measure + pick @ self._mass @ pick.T
        precision = sparse.diags_array(1 / batch.noise[view.rows], format="csr")
        return precision @ measure @ precision / self._gamma

    def trace_weights(self, nodes: np.ndarray, noise: float) -> sparse.csr_array:
        """Return ``W`` for pseudo-observations of these nodes."""
        return self._mass[nodes][:, nodes] / (self._gamma * noise**2)
