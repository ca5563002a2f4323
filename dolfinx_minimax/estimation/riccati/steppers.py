"""Two steppers for the Riccati equation ``Σ' = AΣ + ΣAᵀ + B − ΣDΣ``."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from dolfinx_minimax.estimation.riccati.dense import LU, Dense, Matrix, cholesky, solve_from_right
from dolfinx_minimax.estimation.riccati.propagator import Propagator

# Relative to Σ's largest entry: enough to outweigh rounding, which could make Σ indefinite.
_LEAST_DISTURBANCE = 1e-14
_LEAST_NOISE = 1e-12


def mobius_step(sigma: Dense, a: np.ndarray, b: np.ndarray, d: np.ndarray, h: float) -> Dense:
    """Advance ``Σ`` by the midpoint rule on the Hamiltonian system, which is of second order.

    With ``ℋ = [[A, B], [D, −Aᵀ]]`` taken at the middle of the step, the result is ``U V⁻¹`` for
    ``[U; V] = 2 (I − h/2 ℋ)⁻¹ [Σ; I] − [Σ; I]``.
    """
    n = len(a)
    system = -h / 2 * np.block([[a.T, d], [b, -a]]).T  # B and D are symmetric
    system[np.diag_indices(2 * n)] += 1
    start = Dense(np.hstack([sigma.array, np.eye(n)]).T)
    end = 2 * LU(system).solve(start).array - start.array
    result = LU(end[n:].T).solve(Dense(end[:n].T)).array
    return Dense((result + result.T).T / 2)


@dataclass(frozen=True, eq=False)
class Gain:
    """The gain ``Y L⁻¹`` of an update, kept as its factors."""

    y: np.ndarray
    lower: np.ndarray

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        """Return the correction for these innovations."""
        return self.y @ lapack.dtrtrs(self.lower, innovations, lower=True)[0]

    def weigh(self, innovations: np.ndarray) -> np.ndarray:
        """Return the innovations over their covariance."""
        return lapack.dpotrs(self.lower, innovations, lower=True)[0]

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights on the innovations, given those on the correction."""
        return lapack.dtrtrs(self.lower, self.y.T @ weights, lower=True, trans=True)[0]


def split_forecast(sigma: Dense, propagator: Propagator, b: np.ndarray, h: float) -> Dense:
    """Return ``Φ (Σ + h/2 B) Φᵀ + h/2 B``, the first half of a split step."""
    start = Dense(sigma.array.copy(order="F"))
    start.add_symmetric(h / 2, b)
    forecast = propagator.congruence(start)
    forecast.add_symmetric(h / 2, b)
    forecast.add_to_diagonal(_LEAST_DISTURBANCE * forecast.array.diagonal().max())
    forecast.mirror()
    return forecast


def split_update(
    before: Dense,
    propagator: Propagator,
    sigma: Dense,
    noise: np.ndarray,
    at_end: Matrix,
    at_start: Matrix | None = None,
) -> tuple[Dense, Gain]:
    """Update the forecast ``sigma`` of ``before`` as a Kalman filter does: the second half.

    The readings are ``at_start u + at_end u⁺`` plus noise, whose covariance ``R`` is a matrix or
    its diagonal. For the continuous equation, take ``at_endᵀ R⁻¹ at_end = h D``; the split step
    is then of first order.
    """
    cross = (at_end @ sigma.array.T).T  # between the forecast's error and the innovations
    covariance, rows = _times(at_end, cross), at_end
    if at_start is not None:
        earlier = (at_start @ before.array.T).T
        carried = propagator.apply(Dense(earlier)).array
        mixed = at_end @ carried
        covariance += at_start @ earlier + mixed + mixed.T
        cross, rows = cross + carried, at_end + at_start
    covariance = covariance if covariance.flags.f_contiguous else covariance.T
    innovations = Dense(covariance + noise if noise.ndim == 2 else covariance)
    least = _LEAST_NOISE * sigma.array.diagonal().max() * (abs(rows) @ np.ones(len(cross))) ** 2
    innovations.add_to_diagonal(least + noise if noise.ndim == 1 else least)

    lower = cholesky(innovations)
    y = solve_from_right(lower, np.asfortranarray(cross))
    updated = Dense(blas.dsyrk(-1.0, y, 1.0, sigma.array, lower=True))
    updated.mirror()
    return updated, Gain(y, lower)


def _times(rows: Matrix, columns: np.ndarray) -> np.ndarray:
    """Return a product with a column-major array, which SciPy would first copy."""
    if isinstance(rows, np.ndarray) or rows.nnz != rows.shape[0] or not (rows.data == 1).all():
        return rows @ columns
    return columns.T.take(rows.indices, axis=1).T if np.diff(rows.indptr).all() else rows @ columns
