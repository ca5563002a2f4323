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
from dolfinx_minimax.discretisation.patches.basis import Anchors, Basis, choose_basis, variances
from dolfinx_minimax.discretisation.patches.patches import Patch, Patches
from dolfinx_minimax.estimation.riccati.dense import Matrix
from dolfinx_minimax.estimation.weights.protocol import Past
from dolfinx_minimax.estimation.weights.roughness import Places
from dolfinx_minimax.problem.clock import Interval
from dolfinx_minimax.problem.uncertainty import Limits

_MATCHING = 8.0  # how fast a halo follows its owners, in rates of renewal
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
        roughness: The share of the variance at a place taken to be too fine for ``C``.
        halo: How far a patch reaches beyond its subdomain, in correlation lengths.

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
        renewal = math.hypot(*speed / limits.length) + diffusivity / limits.length.max() ** 2
        renewal = max(state.renewal, float(renewal) + decay)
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

    def meet(self, patches: Patches) -> None:
        self.patches = patches
        patches.follow_shore(self.limits.length)

    def sample(self, patches: Patches) -> None:
        self.meet(patches)
        self.model, self.inflow = map(patches.sizes, (self.limits.model, self.limits.inflow))

    def entering(self, known: np.ndarray) -> np.ndarray:
        return np.minimum(known, self.state.outside)

    def basis(self, patch: Patch) -> Basis:
        has_land, is_lattice = patch.is_land.any(), self._model.elements.is_lattice
        water = patch.of_elements[~patch.is_land] if patch.is_coastal or has_land else None
        return choose_basis(patch.positions, self.limits.length, water, is_lattice=is_lattice)

    def local(self, patch: Patch, basis: Basis, mass: sparse.csr_array) -> "_LocalCorrelated":
        return _LocalCorrelated(self, patch, basis, mass)


class _LocalCorrelated:
    """The weights of one patch."""

    def __init__(
        self, shared: CorrelatedWeights, patch: Patch, basis: Basis, mass: sparse.csr_array
    ):
        self._shared, self._patch, self._basis = shared, patch, basis
        self._model, self._latest = Latest[np.ndarray](), Latest[np.ndarray]()
        self._places, self._variance = Latest[Places](), Latest[np.ndarray]()
        self._nodes = patch.positions / shared.limits.length
        self._ones_and_nodes = np.column_stack([np.ones(len(self._nodes)), self._nodes])
        self._areas = basis.restrict(mass.diagonal())
        self.set_water(mass)

    def prior(self, initial: np.ndarray) -> np.ndarray:
        if self._shared.state.elapsed:
            return self._shared.state.outside * self._correlation
        amplitudes = self._basis.amplitudes(initial)
        return np.outer(amplitudes, amplitudes) * self._correlation

    def set_water(self, mass: sparse.csr_array) -> None:
        self._shore = self._shared.patches.wet(self._patch).tobytes()
        self._correlation = self._latest.get(self._shore, self._find_correlation)
        self._volumes = self._basis.restrict(mass.sum(axis=1))
        volumes = np.abs(self._correlation) @ np.abs(self._volumes)
        self._nearby_volumes = np.maximum(volumes, 1e-6 * volumes.max())[:, None]

    def disturbance(self, inflows: np.ndarray, entering: np.ndarray) -> np.ndarray:
        shared, places = self._shared, self._patch.places
        model = self._model.get(
            shared.limits.model.version, lambda: self._basis.amplitudes(shared.model[places])
        )
        self._beyond = entering.max(initial=0)
        arriving = self._arriving_variance(inflows, entering)
        amplitudes = np.array([math.sqrt(2 * shared.persistence) * model, np.sqrt(arriving)])
        disturbance = amplitudes.T.copy() @ amplitudes
        disturbance *= self._correlation
        return disturbance

    def noise(
        self, batch: Batch, view: View, seen: Matrix, sigma: np.ndarray, past: Past
    ) -> tuple[np.ndarray, Past]:
        shared, nodes = self._shared, self._nodes
        places = self._places.get(
            (batch.network.version, self._shore),
            lambda: Places.of(view, seen, nodes, self._correlation, self._areas),
        )
        flow = places.correlations @ self._flow
        speeds = np.linalg.norm(flow[:, 1:], axis=1) / np.maximum(np.abs(flow[:, 0]), 1e-300)
        rates = np.maximum(speeds, max(shared.state.renewal, 1 / shared.persistence))
        repeats, visits = places.repeats(past.visits, shared.state.elapsed, 1 / rates)
        version = (
            batch.network.version,
            self._shore,
            sigma.diagonal().tobytes(),
            past.unread.tobytes(),
        )
        variance = self._variance.get(version, lambda: places.variance(sigma, past.unread))
        fine = shared.roughness * variance * repeats * places.sharing * places.sizes**2
        # What a sensor sees beyond the patch is unknown here, and so counts as noise too.
        unseen = np.maximum(variance, self._beyond) * view.beyond**2
        return batch.noise[view.rows] ** 2 + fine + unseen, past._replace(visits=visits)

    def matched(self, sigma: np.ndarray, anchors: Anchors, known: np.ndarray) -> np.ndarray:
        if not (is_known := np.isfinite(known)).any():
            return sigma
        shared, had = self._shared, variances(sigma, anchors.rows).clip(0)
        share = -math.expm1(-_MATCHING * shared.state.renewal * shared.h)
        change = share * (np.where(is_known, known, had) - had)
        scales, added = np.ones(len(sigma)), np.zeros(len(sigma))
        floor = 1e-300 + 1e-6 * had.max()  # against rounding, where there is next to no variance
        scales[anchors.functions] = np.sqrt(1 + change.clip(max=0) / (had + floor))
        # A square root would magnify a change that is only rounding.
        added[anchors.functions] = change.clip(0) / np.sqrt(change.clip(0) + floor)
        return np.outer(scales, scales) * sigma + np.outer(added, added) * self._correlation

    def set_flow(self, operator: sparse.csr_array) -> None:
        moved = operator @ self._ones_and_nodes
        moved[:, 1:] -= moved[:, :1] * self._nodes
        self._flow = self._basis.restrict(moved)
        self._flow[:, 0] = self._volumes

    def variances(self, sigma: np.ndarray, seen: Matrix) -> np.ndarray:
        return variances(sigma, seen)

    def _find_correlation(self) -> np.ndarray:
        patch, patches, limits = self._patch, self._shared.patches, self._shared.limits
        if not patch.is_coastal and patches.wet(patch).all():
            return self._basis.correlation(limits.length)
        mass, stiffness = patches.diffusion(patch)
        return self._basis.correlation_through(mass, stiffness, limits.dimension)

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


def _accumulated(rate: float, duration: float) -> float:
    """Return ``∫ exp(−rate t) dt`` from 0 to ``duration``."""
    return -math.expm1(-rate * duration) / rate if rate * duration > 1e-300 else duration
