"""The default method's weights: errors that are correlated in space and time."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_minimax.caching import Latest
from dolfinx_minimax.discretisation.matrices.coefficients import typical_rates
from dolfinx_minimax.discretisation.matrices.model import Model
from dolfinx_minimax.discretisation.observation.network import View
from dolfinx_minimax.discretisation.observation.sensors import Batch
from dolfinx_minimax.discretisation.patches.basis import Basis, choose_basis
from dolfinx_minimax.discretisation.patches.patches import Patch, Patches
from dolfinx_minimax.estimation.riccati.dense import Matrix
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.uncertainty import Limits

_AMPLY = 2.0  # times the neighbours' variance, since a patch loses some of what it lets in
_JUMP = math.e**0.3


@dataclass(frozen=True)
class CorrelatedState:
    """What the weights carry from step to step.

    Attributes:
        elapsed: The time since the start.
        renewal: The highest rate so far at which the model renews a patch of one length.
        background: The variance of the error in a well-mixed domain without sensors.
        outside: That around a patch. It follows the background in jumps, so that gains can settle.
    """

    elapsed: float
    renewal: float
    background: float
    outside: float


class CorrelatedWeights:
    """``Σ(0) = q₀ C q₀`` and ``B = 2τ q C q`` plus what flows in, with a Gaussian ``C``.

    Args:
        model: The discrete model.
        limits: The pointwise limits.
        roughness: The share of a patch's variance taken to be too fine for ``C``.
        halo: How far a patch reaches beyond its subdomain.

    Attributes:
        persistence: ``τ``, which starts at zero since no error has had time to build up.
    """

    def __init__(self, model: Model, limits: Limits, roughness: float, halo: float):
        self._model, self.limits, self.roughness, self.halo = model, limits, roughness, halo
        variance = limits.initial.mean_square()
        self.state = CorrelatedState(0.0, 0.0, variance, variance)
        self.version: Hashable = None

    def update(self, interval: Interval) -> None:
        model, limits, state = self._model, self.limits, self.state
        self.h = h = interval.length
        speed, diffusivity, decay = typical_rates(model.transport, model.water)
        renewal = max(state.renewal, speed / limits.length + diffusivity / limits.length**2 + decay)
        forgetting = 1 / limits.time if limits.time else renewal
        self.persistence = _accumulated(forgetting, state.elapsed + h / 2)
        if forgetting * state.elapsed > 16 + 1e-3:
            self.persistence = 1 / forgetting  # within 1e-7 of its limit
        self.version = self.persistence, h, limits.model.version, limits.inflow.version

        gain = 2 * self.persistence * limits.model.mean_square()
        gain += model.flushing * limits.inflow.mean_square()
        loss = model.flushing + 2 * decay
        background = state.background + (gain - loss * state.background) * _accumulated(loss, h)
        is_near = state.outside / _JUMP <= background <= state.outside * _JUMP
        outside = state.outside if is_near else background
        self.state = CorrelatedState(state.elapsed + h, renewal, background, outside)

    def sample(self, patches: Patches) -> None:
        self.model, self.inflow = map(patches.sizes, (self.limits.model, self.limits.inflow))

    def entering(self, known: np.ndarray) -> np.ndarray:
        return np.minimum(self.state.outside, _AMPLY * known)

    def basis(self, patch: Patch) -> Basis:
        is_lattice = self._model.elements.is_lattice
        return choose_basis(patch.positions, self.limits.length, is_lattice=is_lattice)

    def local(self, patch: Patch, basis: Basis, mass: sparse.csr_array) -> "_LocalCorrelated":
        return _LocalCorrelated(self, patch, basis, mass)


class _LocalCorrelated:
    """The weights of one patch."""

    def __init__(
        self, shared: CorrelatedWeights, patch: Patch, basis: Basis, mass: sparse.csr_array
    ):
        self._shared, self._patch, self._basis = shared, patch, basis
        self._correlation = basis.correlation(shared.limits.length)
        volumes = np.abs(basis.restrict(mass.sum(axis=1)))
        self._shares = volumes / volumes.sum()
        self.set_water(mass)
        self._model, self._sharing = Latest[np.ndarray](), Latest[np.ndarray]()

    def prior(self, initial: np.ndarray) -> np.ndarray:
        if self._shared.state.elapsed:
            return self._shared.state.outside * self._correlation
        amplitudes = self._basis.amplitudes(initial)
        return np.outer(amplitudes, amplitudes) * self._correlation

    def set_water(self, mass: sparse.csr_array) -> None:
        volumes = np.abs(self._correlation) @ np.abs(self._basis.restrict(mass.sum(axis=1)))
        self._nearby_volumes = np.maximum(volumes, 1e-6 * volumes.max())[:, None]

    def disturbance(self, inflows: np.ndarray, entering: np.ndarray) -> np.ndarray:
        shared, places = self._shared, self._patch.places
        model = self._model.get(
            shared.limits.model.version, lambda: self._basis.amplitudes(shared.model[places])
        )
        arriving = self._arriving_variance(inflows, entering)
        amplitudes = np.array([math.sqrt(2 * shared.persistence) * model, np.sqrt(arriving)])
        disturbance = amplitudes.T.copy() @ amplitudes
        disturbance *= self._correlation
        return disturbance

    def noise(
        self, batch: Batch, view: View, seen: Matrix, sigma: np.ndarray, last_reading: float
    ) -> np.ndarray:
        shared = self._shared
        # What a sensor sees beyond the patch is unknown here, and so counts as noise.
        unseen = shared.state.outside * view.beyond**2
        # So does fine structure. Readings close in space or time share it, and so gain less.
        repeats = max(shared.persistence / (shared.state.elapsed - last_reading), 1)
        fine = shared.roughness * max(self._shares @ sigma.diagonal(), 0) * repeats
        sharing = self._sharing.get(batch.network.version, lambda: _sharing(seen))
        return batch.noise[view.rows] ** 2 + unseen + fine * sharing

    def variances(self, sigma: np.ndarray, seen: Matrix) -> np.ndarray:
        if isinstance(seen, np.ndarray):
            return np.einsum("ij,ij->i", seen, seen @ sigma)
        if seen.nnz == seen.shape[0] and np.diff(seen.indptr).all():
            return seen.data**2 * sigma.diagonal()[seen.indices]
        rows = np.repeat(np.arange(seen.shape[0]), np.diff(seen.indptr))
        return np.bincount(rows, seen.data * (seen @ sigma.T)[rows, seen.indices], seen.shape[0])

    def _arriving_variance(self, inflows: np.ndarray, entering: np.ndarray) -> np.ndarray:
        """Return the rate at which variance flows in, smoothed over a correlation length."""
        shared, edge = self._shared, self._patch.edge
        carried = inflows[:, 1] * shared.inflow[self._patch.places] ** 2
        carried[edge] += inflows[edge, 0] * entering
        fluxes = self._basis.restrict(np.column_stack([inflows[:, 0] + inflows[:, 1], carried]))
        rows = np.flatnonzero(fluxes[:, 0])
        rates = np.abs(self._correlation[rows]).T @ fluxes[rows]
        rates = np.maximum(rates, 0) / self._nearby_volumes
        # One step cannot replace more than all the water there is.
        replaced = np.maximum(shared.h * rates[:, 0], 1e-300)
        return rates[:, 1] * -np.expm1(-replaced) / replaced


def _sharing(seen: Matrix) -> np.ndarray:
    """Return each row's squared size, times the number of rows that see the same place."""
    sizes = abs(seen).sum(axis=1)
    unit = abs(seen) * (1 / np.maximum(sizes, 1e-300))[:, None]
    return sizes**2 * (unit @ unit.sum(axis=0)) / np.maximum((unit * unit).sum(axis=1), 1e-300)


def _accumulated(rate: float, duration: float) -> float:
    """Return ``∫ exp(−rate t) dt`` from 0 to ``duration``."""
    return -math.expm1(-rate * duration) / rate if rate * duration > 1e-300 else duration
