"""The paper's weights: on each subdomain, the ellipsoid around the pointwise limits."""

import math

import numpy as np
from scipy import linalg, sparse

from dolfinx_minimax.discretisation.matrices.basis import Basis, NodalBasis
from dolfinx_minimax.discretisation.observation.network import Network, View
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.discretisation.subdomains.layout import Layout, Subdomain
from dolfinx_minimax.estimation.remembered import remembered
from dolfinx_minimax.estimation.riccati.steppers import Rows
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.uncertainty import Limits


class EllipsoidWeights:
    """``B = γ M⁻¹ Q½ M Q½ M⁻¹`` and ``W = γ⁻¹ R½ M R½``, with ``γ = (1 + window) |Ωᵢ|``.

    Args:
        layout: The subdomains.
        limits: The pointwise limits.
        window: The length of the time over which one ellipsoid holds.
        restarts: Whether a new window follows each one.
    """

    has_halo = False

    def __init__(self, layout: Layout, limits: Limits, window: float, *, restarts: bool):
        self.layout, self._limits, self.window, self._restarts = layout, limits, window, restarts
        self.memory = {"elapsed": 0.0, "windows": 0.0}
        self.initial = layout.on_nodes(limits.initial)

    def update(self, interval: Interval) -> None:
        self.h = interval.length
        self.model = self.layout.on_nodes(self._limits.model)
        memory = self.memory
        windows = math.floor((memory["elapsed"] + interval.slack) / self.window) * self._restarts
        self.growth = (1 + self.window) ** (windows - memory["windows"])
        memory.update(windows=windows, elapsed=memory["elapsed"] + self.h)

    def view(self, network: Network, subdomain: Subdomain) -> View:
        return network.view(subdomain, at_home=True)

    def basis(self, subdomain: Subdomain) -> Basis:
        return NodalBasis(self.layout.node_coordinates[subdomain.nodes])

    def local(self, subdomain: Subdomain, basis: Basis, mass: sparse.csr_array) -> "LocalEllipsoid":
        return LocalEllipsoid(self, subdomain, mass)


class LocalEllipsoid:
    """The weights of one subdomain."""

    def __init__(self, shared: EllipsoidWeights, subdomain: Subdomain, mass: sparse.csr_array):
        self._shared, self._nodes, self._mass = shared, subdomain.nodes, mass
        self.inverse_mass = linalg.inv(mass.toarray())
        self.memory: dict[str, float] = {}
        self._volume = mass.sum()
        self._gamma = (1 + shared.window) * self._volume
        self._disturbance = remembered(self._ellipsoid)

    def prior(self) -> np.ndarray:
        return self._ellipsoid(self._shared.initial)

    def set_water(self, mass: sparse.csr_array) -> None:
        raise NotImplementedError("the paper's weights have no depth")

    def restart(self) -> float:
        """Return the factor by which ``Σ`` grows before this step."""
        return self._shared.growth

    def disturbance(self, inflows: np.ndarray, rim: np.ndarray | None) -> np.ndarray:
        return self._disturbance(self._shared.model)

    def noise(self, batch: Batch, view: View, seen: Rows, sigma: np.ndarray) -> np.ndarray:
        return linalg.inv(self._shared.h * self.reading_weights(batch, view).toarray())

    def variances(self, sigma: np.ndarray, seen: Rows) -> np.ndarray:
        mass = self._mass.tocoo()
        pointwise = np.bincount(mass.row, mass.data * sigma[mass.row, mass.col])
        return (abs(seen) @ np.sqrt(np.abs(pointwise))) ** 2

    def reading_weights(self, batch: Batch, view: View) -> sparse.csr_array:
        """Return ``W``. A point sensor stands for as much of the subdomain as one node does."""
        nodes, sources = batch.network.nodes[view.rows], batch.network.sources[view.rows]
        measure = sparse.diags_array((nodes < 0) * self._volume / len(self._nodes), format="csr")
        for source in np.unique(sources[nodes >= 0]):
            rows = np.flatnonzero(sources == source)
            columns = np.searchsorted(self._nodes, self._shared.layout.find_nodes(nodes[rows]))
            entries = np.ones(len(rows)), (rows, columns)
            pick = sparse.csr_array(entries, shape=view.matrix.shape)
            measure = measure + pick @ self._mass @ pick.T
        precision = sparse.diags_array(1 / batch.noise[view.rows], format="csr")
        return precision @ measure @ precision / self._gamma

    def trace_weights(self, nodes: np.ndarray, noise: float) -> sparse.csr_array:
        """Return ``W`` for pseudo-observations of these nodes."""
        return self._mass[nodes][:, nodes] / (self._gamma * noise**2)

    def _ellipsoid(self, limits: np.ndarray) -> np.ndarray:
        scaled = self.inverse_mass * limits[self._nodes]
        return self._gamma * scaled @ (self._mass @ scaled.T)
