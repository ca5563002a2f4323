"""The default method's weights: errors that are correlated in space and time."""

import math

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.matrices.basis import Basis, choose_basis
from dolfinx_minimax.discretisation.matrices.coefficients import typical_rates
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.observation.network import Network, View
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.discretisation.subdomains.layout import Subdomain
from dolfinx_minimax.estimation.remembered import remembered
from dolfinx_minimax.estimation.riccati.steppers import Rows
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.uncertainty import Limits

_AMPLY = 2.0  # times the neighbours' variance, since a patch loses some of what it lets in
_JUMP = math.e**0.3


class CorrelatedWeights:
    """``Σ(0) = q₀ C q₀`` and ``B = 2τ q C q`` plus what flows in, with a Gaussian ``C``.

    Args:
        model: The discrete model.
        limits: The pointwise limits.
        roughness: The share of a patch's variance taken to be too fine for ``C``.
        has_halo: Whether patches use the sensors of other subdomains.

    Attributes:
        memory: ``elapsed``, the time since the start; ``renewal``, the highest rate so far at
            which the model renews a patch of one correlation length; ``background``, the variance
            of the error in a well-mixed domain without sensors; and ``outside``, which follows
            that in jumps so that gains can settle, and stands for the variance around a patch.
        persistence: ``τ``, which starts at zero since no error has had time to build up.
    """

    def __init__(self, model: Model, limits: Limits, roughness: float, *, has_halo: bool):
        self.roughness, self.has_halo = roughness, has_halo
        self._model, self.layout, self.limits = model, model.layout, limits
        variance = limits.initial.mean_square()
        self.memory = {"elapsed": 0.0, "renewal": 0.0, "background": variance, "outside": variance}
        self.initial = self.layout.on_nodes(limits.initial)

    def update(self, interval: Interval) -> None:
        transport, limits, memory = self._model.transport, self.limits, self.memory
        self.h = h = interval.length
        self.model = self.layout.on_nodes(limits.model)
        self.inflow = self.layout.on_nodes(limits.inflow)
        speed, diffusivity, decay = typical_rates(transport, self._model.water)
        renewal = speed / limits.length + diffusivity / limits.length**2 + decay
        memory["renewal"] = max(memory["renewal"], renewal)
        forgetting = 1 / limits.time if limits.time else memory["renewal"]
        self.persistence = _accumulated(forgetting, memory["elapsed"] + h / 2)
        if forgetting * memory["elapsed"] > 16 + 1e-3:
            self.persistence = 1 / forgetting  # within 1e-7 of its limit
        memory["elapsed"] += h

        flushing = self._model.flushing_rate()
        gain = 2 * self.persistence * limits.model.mean_square()
        gain += flushing * limits.inflow.mean_square()
        loss = flushing + 2 * decay
        memory["background"] += (gain - loss * memory["background"]) * _accumulated(loss, h)
        if not memory["outside"] / _JUMP <= memory["background"] <= memory["outside"] * _JUMP:
            memory["outside"] = memory["background"]

    def view(self, network: Network, subdomain: Subdomain) -> View:
        return network.view(subdomain, at_home=not self.has_halo)

    def basis(self, subdomain: Subdomain) -> Basis:
        return choose_basis(self.layout.node_coordinates[subdomain.nodes], self.limits.length)

    def local(
        self, subdomain: Subdomain, basis: Basis, mass: sparse.csr_array
    ) -> "_LocalCorrelated":
        return _LocalCorrelated(self, subdomain, basis, mass)


class _LocalCorrelated:
    """The weights of one patch."""

    def __init__(
        self, shared: CorrelatedWeights, subdomain: Subdomain, basis: Basis, mass: sparse.csr_array
    ):
        self._shared, self._nodes, self._basis = shared, subdomain.nodes, basis
        self.memory = {"last_reading": -math.inf}
        self._correlation = basis.correlation(shared.limits.length)
        volumes = np.abs(basis.functions.T @ mass.sum(axis=1))
        self._shares = volumes / volumes.sum()
        self.set_water(mass)
        self._model = remembered(lambda limits: basis.amplitudes(limits[self._nodes]))
        self._rim, self._from_rim = subdomain.rim, basis.functions[subdomain.rim].T.tocsr()
        self._entering = np.empty(0)
        self._boundary = remembered(self._at_boundary)
        self._arriving = remembered(self._arriving_variance)
        self._disturbance = remembered(self._combine)
        self._sharing = remembered(_sharing)

    def prior(self) -> np.ndarray:
        shared = self._shared
        if shared.memory["elapsed"]:
            return shared.memory["outside"] * self._correlation
        amplitudes = self._basis.amplitudes(shared.initial[self._nodes])
        return np.outer(amplitudes, amplitudes) * self._correlation

    def set_water(self, mass: sparse.csr_array) -> None:
        volumes = np.abs(self._correlation) @ np.abs(self._basis.restrict(mass.sum(axis=1)))
        self._nearby_volumes = np.maximum(volumes, 1e-6 * volumes.max())[:, None]

    def disturbance(self, inflows: np.ndarray, rim: np.ndarray | None) -> np.ndarray:
        shared = self._shared
        entering = np.minimum(shared.memory["outside"], np.inf if rim is None else _AMPLY * rim)
        if not np.array_equal(entering, self._entering):
            self._entering = entering
        arriving = self._arriving(inflows, self._entering, shared.inflow, shared.h)
        return self._disturbance(self._model(shared.model), shared.persistence, arriving)

    def noise(self, batch: Batch, view: View, seen: Rows, sigma: np.ndarray) -> np.ndarray:
        shared, now = self._shared, self._shared.memory["elapsed"]
        # What a sensor sees beyond the patch is unknown here, and so counts as noise.
        unseen = shared.memory["outside"] * view.beyond**2
        # So does fine structure. Readings close in space or time share it, and so gain less.
        repeats = max(shared.persistence / (now - self.memory["last_reading"]), 1)
        self.memory["last_reading"] = now
        fine = shared.roughness * max(self._shares @ sigma.diagonal(), 0) * repeats
        return batch.noise[view.rows] ** 2 + unseen + fine * self._sharing(seen)

    def variances(self, sigma: np.ndarray, seen: Rows) -> np.ndarray:
        if isinstance(seen, np.ndarray):
            return np.einsum("ij,ij->i", seen, seen @ sigma)
        if seen.nnz == seen.shape[0] and np.diff(seen.indptr).all():
            return seen.data**2 * sigma.diagonal()[seen.indices]
        rows = np.repeat(np.arange(seen.shape[0]), np.diff(seen.indptr))
        return np.bincount(rows, seen.data * (seen @ sigma.T)[rows, seen.indices], seen.shape[0])

    def _at_boundary(self, inflows: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Return the inflow of water, and that of variance through the outer boundary."""
        columns = inflows.sum(axis=1), inflows[:, 1] * limits[self._nodes] ** 2
        return self._basis.restrict(np.column_stack(columns))

    def _arriving_variance(
        self, inflows: np.ndarray, entering: np.ndarray, limits: np.ndarray, h: float
    ) -> np.ndarray:
        """Return the rate at which variance flows in, smoothed over a correlation length."""
        at_rim = self._from_rim @ (inflows[self._rim, 0] * entering)
        fluxes = self._boundary(inflows, limits) + np.outer(at_rim, (0, 1))
        edge = np.flatnonzero(fluxes.any(axis=1))
        rates = (
            np.maximum(np.abs(self._correlation[edge]).T @ fluxes[edge], 0) / self._nearby_volumes
        )
        # One step cannot replace more than all the water there is.
        replaced = np.maximum(h * rates[:, 0], 1e-300)
        return rates[:, 1] * -np.expm1(-replaced) / replaced

    def _combine(self, model: np.ndarray, persistence: float, arriving: np.ndarray) -> np.ndarray:
        amplitudes = np.array([math.sqrt(2 * persistence) * model, np.sqrt(arriving)])
        disturbance = amplitudes.T.copy() @ amplitudes
        disturbance *= self._correlation
        return disturbance


def _sharing(seen: Rows) -> np.ndarray:
    """Return each row's squared size, times the number of rows that see the same place."""
    sizes = abs(seen).sum(axis=1)
    unit = abs(seen) * (1 / np.maximum(sizes, 1e-300))[:, None]
    return sizes**2 * (unit @ unit.sum(axis=0)) / np.maximum((unit * unit).sum(axis=1), 1e-300)


def _accumulated(rate: float, duration: float) -> float:
    """Return ``∫ exp(−rate t) dt`` from 0 to ``duration``."""
    return -math.expm1(-rate * duration) / rate if rate * duration > 1e-300 else duration
