"""The update for readings that outnumber the basis, which factors ``Σ`` and not their covariance.

With ``Σ = L Lᵀ`` and ``B = R^(−1/2) H L``, the result is ``L (I + BᵀB)⁻¹ Lᵀ``.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from dolfinx_minimax.estimation.riccati.dense import Dense, Matrix, cholesky, solve_from_right
from dolfinx_minimax.estimation.riccati.propagator import Propagator

# A reading's least variance, relative to its forecast's. Rounding in BᵀB would otherwise drown I.
_LEAST_NOISE = 1e-9
_LEAST_PIVOT = 1e-15


@dataclass(frozen=True, eq=False)
class CrowdedGain:
    """The gain ``Y C⁻¹ Bᵀ R^(−1/2)`` with ``C Cᵀ = I + BᵀB``, kept as its factors."""

    y: np.ndarray
    lower: np.ndarray
    b: np.ndarray
    deviations: np.ndarray

    def apply(self, innovations: np.ndarray) -> np.ndarray:
        """Return the correction for these innovations."""
        sums = self.b.T @ self._whitened(innovations)
        return self.y @ lapack.dtrtrs(self.lower, sums, lower=True)[0]

    def weigh(self, innovations: np.ndarray) -> np.ndarray:
        """Return the innovations over their covariance."""
        whitened = self._whitened(innovations)
        fitted = self.b @ lapack.dpotrs(self.lower, self.b.T @ whitened, lower=True)[0]
        return self._whitened(whitened - fitted)

    def transpose(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights on the innovations, given those on the correction."""
        sums = lapack.dtrtrs(self.lower, self.y.T @ weights, lower=True, trans=True)[0]
        return self._whitened(self.b @ sums)

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        return (values.T / self.deviations).T


def crowded_update(
    before: Dense,
    propagator: Propagator,
    sigma: Dense,
    noise: np.ndarray,
    at_end: Matrix,
    at_start: Matrix | None = None,
) -> tuple[Dense, CrowdedGain]:
    """Do as :func:`split_update` does, for independent noise with these variances."""
    if at_start is None:
        b = at_end @ (root := _root(sigma.array))
    else:  # the errors at both ends of the step, as one
        carried = propagator.apply(before).array
        joint = np.block([[sigma.array, carried], [carried.T, before.array]])
        root, earlier = np.vsplit(_root(joint), 2)
        b = at_end @ root + at_start @ earlier
    least = _LEAST_NOISE * np.einsum("ij,ij->i", b, b)
    deviations = np.sqrt(np.maximum(noise, least)).clip(1e-150)
    b *= 1 / deviations[:, None]
    information = Dense(blas.dsyrk(1.0, b.T, lower=True))
    information.add_to_diagonal(1.0)
    lower = cholesky(information)
    y = solve_from_right(lower, np.asfortranarray(root))
    updated = Dense(blas.dsyrk(1.0, y, lower=True))
    updated.mirror()
    return updated, CrowdedGain(y, lower, b, deviations)


def _root(symmetric: np.ndarray) -> np.ndarray:
    """Return ``L`` with ``L Lᵀ`` for a matrix that may be singular, or vary widely in size."""
    lower, is_singular = lapack.dpotrf(symmetric, lower=True)
    if not is_singular:
        return lower
    scales = np.sqrt(symmetric.diagonal().clip(1e-300))
    scaled = symmetric / scales / scales[:, None]
    lower, order, rank, _ = lapack.dpstrf(scaled, _LEAST_PIVOT, lower=True)
    return np.tril(lower[:, : max(rank, 1)])[np.argsort(order)] * scales[:, None]
