"""Two steppers for the Riccati equation ``Σ' = AΣ + ΣAᵀ + B − ΣDΣ``."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas

from dolfinx_minimax.errors import ConvergenceError
from dolfinx_minimax.estimation.dense import LU, Dense
from dolfinx_minimax.estimation.propagator import Propagator

Matrix: TypeAlias = np.ndarray | sparse.csr_array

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
    return Dense.symmetric(LU(end[n:].T).solve(Dense(end[:n].T)).array)


@dataclass(frozen=True, eq=False)
class Gain:
    """The gain ``Y L⁻¹`` for readings with unit noise, kept as its factors."""

    y: np.ndarray
    lower: np.ndarray

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        """Return the correction for these innovations."""
        return self.y @ self._solve(innovations, "N")

    def apply_transposed(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights on the innovations, given those on the correction."""
        return self._solve(self.y.T @ weights, "T")

    def _solve(self, right: np.ndarray, trans: str) -> np.ndarray:
        return linalg.solve_triangular(self.lower, right, trans, lower=True, check_finite=False)


def split_forecast(sigma: Dense, propagator: Propagator, b: np.ndarray, h: float) -> Dense:
    """Return ``Φ (Σ + h/2 B) Φᵀ + h/2 B``, the first half of a split step."""
    half = h / 2 * b.T
    forecast = propagator.congruence(Dense(sigma.array + half)).array + half
    forecast[np.diag_indices(len(forecast))] += _LEAST_DISTURBANCE * forecast.diagonal().max()
    return Dense.symmetric(forecast)


def split_update(
    before: Dense,
    propagator: Propagator,
    sigma: Dense,
    at_end: Matrix,
    at_start: Matrix | None = None,
) -> tuple[Dense, Gain]:
    """Update the forecast ``sigma`` of ``before`` as a Kalman filter does: the second half.

    The readings are ``at_start u + at_end u⁺`` plus noise of unit covariance. For the continuous
    equation, take ``at_endᵀ at_end = h D``; the split step is then of first order.
    """
    forecast = sigma.array
    peak = forecast.diagonal().max()
    cross = (at_end @ forecast.T).T  # between the forecast's error and the innovations
    covariance, rows = at_end @ cross, at_end
    if at_start is not None:
        earlier = (at_start @ before.array.T).T
        carried = propagator.apply(Dense(earlier)).array
        mixed = at_end @ carried
        covariance += at_start @ earlier + mixed + mixed.T
        cross, rows = cross + carried, at_end + at_start
    covariance[np.diag_indices(len(covariance))] += 1 + _LEAST_NOISE * peak * (rows * rows).sum(1)
    try:
        lower = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError as error:
        raise ConvergenceError("the filter diverged: a Riccati matrix is indefinite") from error
    y = blas.dtrsm(1.0, lower, cross, side=1, lower=True, trans_a=True, overwrite_b=True)
    return Dense(forecast - (y @ y.T).T), Gain(y, lower)
