"""The default method's weights: errors that are correlated in space and time."""

import math

import numpy as np
from scipy import sparse

from dolfinx_minimax.discretisation.basis import Basis, choose_basis
from dolfinx_minimax.discretisation.layout import Subdomain
from dolfinx_minimax.discretisation.model import Model
from dolfinx_minimax.discretisation.network import Network, View
from dolfinx_minimax.discretisation.sensors import Batch
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.uncertainty import Limits


class CorrelatedWeights:
    """``Σ(0) = q₀ C q₀`` and ``B = 2τ q C q`` plus what flows in, with a Gaussian ``C``.

    Args:
        model: The discrete model.
        limits: The pointwise limits.
        roughness: The share of a patch's variance taken to be too fine for ``C``.

    Attributes:
        memory: ``elapsed``, the time since the start; ``renewal``, the highest rate so far at
            which the model renews a patch of one correlation length; and ``background``, the
            variance of the error in a well-mixed domain without sensors.
        persistence: ``τ``, which starts at zero since no error has had time to build up.
    """

    def __init__(self, model: Model, limits: Limits, roughness: float):
        self.roughness = roughness
        self._model, self.layout, self.limits = model, model.layout, limits
        self.memory = {"elapsed": 0.0, "renewal": 0.0, "background": limits.initial.mean_square()}
        self.initial = self.layout.on_nodes(limits.initial)

    def update(self, interval: Interval) -> None:  # noqa: D102
        transport, limits, memory = self._model.transport, self.limits, self.memory
        self.h = h = interval.length
        self.model = self.layout.on_nodes(limits.model)
        self.inflow = self.layout.on_nodes(limits.inflow)
        speed, diffusivity, decay = (
            math.sqrt(field.mean_square())
            for field in (transport.velocity, transport.diffusivity, transport.decay)
        )
        renewal = speed / limits.length + diffusivity / limits.length**2 + decay
        memory["renewal"] = max(memory["renewal"], renewal)
        forgetting = 1 / limits.time if limits.time else memory["renewal"]
        self.persistence = _accumulated(forgetting, memory["elapsed"] + h / 2)
        memory["elapsed"] += h

        flushing = self._model.flushing_rate()
        gain = 2 * self.persistence * limits.model.mean_square()
        gain += flushing * limits.inflow.mean_square()
        loss = flushing + 2 * decay
        memory["background"] += (gain - loss * memory["background"]) * _accumulated(loss, h)

    def view(self, network: Network, subdomain: Subdomain) -> View:  # noqa: D102
        return network.view(subdomain)

    def basis(self, subdomain: Subdomain) -> Basis:  # noqa: D102
        return choose_basis(self.layout.node_coordinates[subdomain.nodes], self.limits.length)

    def local(self, subdomain: Subdomain, basis: Basis, mass: sparse.csr_array) -> "_Local":  # noqa: D102
        return _Local(self, subdomain, basis, mass)


class _Local:
    def __init__(
        self, shared: CorrelatedWeights, subdomain: Subdomain, basis: Basis, mass: sparse.csr_array
    ):
        self._shared, self._nodes, self._basis = shared, subdomain.nodes, basis
        self._own = basis.functions[subdomain.own_nodes]
        self._correlation = basis.correlation(shared.limits.length)
        smoothing = np.abs(self._correlation)
        volumes = np.abs(basis.functions.T @ mass.sum(axis=1))
        self._shares, volumes = volumes / volumes.sum(), smoothing @ volumes
        self.memory = {"last_reading": -math.inf}
        self._smoothing = smoothing / np.maximum(volumes, 1e-6 * volumes.max())[:, None]

    def prior(self) -> np.ndarray:
        shared = self._shared
        if shared.memory["elapsed"]:
            return shared.memory["background"] * self._correlation
        amplitudes = self._basis.amplitudes(shared.initial[self._nodes])
        return np.outer(amplitudes, amplitudes) * self._correlation

    def disturbance(self, inflows: np.ndarray) -> np.ndarray:
        shared, basis = self._shared, self._basis
        # Water that enters brings the variance outside, spread over one correlation length.
        inflows = np.column_stack([inflows, inflows[:, 1] * shared.inflow[self._nodes] ** 2])
        rates = np.maximum(self._smoothing @ (basis.functions.T @ inflows), 0)
        # One step cannot replace more than all the water there is.
        replaced = np.maximum(shared.h * (rates[:, 0] + rates[:, 1]), 1e-300)
        rates *= (-np.expm1(-replaced) / replaced)[:, None]
        amplitudes = np.column_stack(
            [
                math.sqrt(2 * shared.persistence) * basis.amplitudes(shared.model[self._nodes]),
                np.sqrt(shared.memory["background"] * rates[:, 0] + rates[:, 2]),
            ]
        )
        return amplitudes @ amplitudes.T * self._correlation

    def whitening(self, batch: Batch, view: View, sigma: np.ndarray) -> sparse.csr_array:
        shared = self._shared
        # What a sensor sees beyond the patch is unknown here, and so counts as noise.
        unseen = shared.memory["background"] * view.beyond**2
        # So does fine structure. Readings close in space or time share it, and so gain less.
        gap = shared.memory["elapsed"] - self.memory["last_reading"]
        self.memory["last_reading"] = shared.memory["elapsed"]
        seen = abs(view.matrix) @ self._basis.functions
        sizes = seen.sum(axis=1)
        seen = sparse.diags_array(1 / sizes) @ seen
        crowding = seen @ seen.sum(axis=0) / (seen * seen).sum(axis=1)
        repeats = crowding * max(shared.persistence / gap, 1)
        fine = shared.roughness * (self._shares @ sigma.diagonal()) * sizes**2 * repeats
        variances = batch.noise[view.rows] ** 2 + unseen + np.maximum(fine, 0)
        return sparse.diags_array(variances**-0.5, format="csr")

    def variances(self, sigma: np.ndarray) -> np.ndarray:
        return self._basis.variances(sigma, self._own)

    def reading_variances(self, sigma: np.ndarray, rows: sparse.csr_array) -> np.ndarray:
        seen = rows @ self._basis.functions
        return (seen * (seen @ sigma.T)).sum(axis=1)


def _accumulated(rate: float, duration: float) -> float:
    """Return ``∫ exp(−rate t) dt`` from 0 to ``duration``."""
    return -math.expm1(-rate * duration) / rate if rate * duration > 1e-300 else duration
