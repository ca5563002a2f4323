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

    Attributes:
        memory: ``elapsed``, the time since the start; ``renewal``, the highest rate so far at
            which the model renews a patch of one correlation length; and ``background``, the
            variance of the error in a well-mixed domain without sensors.
        persistence: ``τ``, which starts at zero since no error has had time to build up.
    """

    def __init__(self, model: Model, limits: Limits):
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
        volumes = smoothing @ np.abs(basis.functions.T @ mass.sum(axis=1))
        self._smoothing = smoothing / np.maximum(volumes, 1e-6 * volumes.max())[:, None]

    def prior(self) -> np.ndarray:
        shared = self._shared
        if shared.memory["elapsed"]:
            return shared.memory["background"] * self._correlation
        amplitudes = self._basis.amplitudes(shared.initial[self._nodes])
        return np.outer(amplitudes, amplitudes) * self._correlation

    def restart(self) -> float:
        return 1.0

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

    def whitening(self, batch: Batch, view: View) -> sparse.csr_array:
        # What a sensor sees beyond the patch is unknown here, and so counts as noise.
        unseen = self._shared.memory["background"] * view.beyond**2
        return sparse.diags_array((batch.noise[view.rows] ** 2 + unseen) ** -0.5, format="csr")

    def variances(self, sigma: np.ndarray) -> np.ndarray:
        return self._basis.variances(sigma, self._own)


def _accumulated(rate: float, duration: float) -> float:
    """Return ``∫ exp(−rate t) dt`` from 0 to ``duration``."""
    return -math.expm1(-rate * duration) / rate if rate * duration > 1e-300 else duration
