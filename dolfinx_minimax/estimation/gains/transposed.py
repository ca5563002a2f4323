"""A patch's own step, transposed: what a smoother needs of its Riccati equation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from dolfinx_minimax.estimation.gains.correction import LocalGain
from dolfinx_minimax.estimation.riccati.dense import Matrix


@dataclass(frozen=True, eq=False)
class TransposedPropagator:
    """``Φᵀ = (M + h/2 S)ᵀ (M − h/2 S)⁻ᵀ``, which is factored only if it is used."""

    mass: Matrix
    operator: Matrix
    h: float

    def apply(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights on the error before the step, given those on the error after it."""
        middle = self._solve(weights)
        return self.mass.T @ middle + self.h / 2 * (self.operator.T @ middle)

    @cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        implicit = (self.mass - self.h / 2 * self.operator).T
        if sparse.issparse(implicit):
            return splu(sparse.csc_array(implicit)).solve
        return partial(linalg.lu_solve, linalg.lu_factor(implicit))


class LocalStep(NamedTuple):
    """What one step did in one patch. Weights are on the coefficients of its basis.

    Attributes:
        scales: By how much it first shrank each error, to what the halo's owners know.
        propagator: Its model.
        gain: Its gain, or None if it had no readings.
        seen: Their rows of ``H``.
        phases: When they were taken.
    """

    scales: np.ndarray
    propagator: TransposedPropagator
    gain: LocalGain | None
    seen: Matrix
    phases: np.ndarray

    def carry_back(self, weights: np.ndarray, on_readings: np.ndarray) -> np.ndarray:
        """Return the weights after that shrinking, from the forecast's and its readings'."""
        late = self.phases * on_readings
        carried = self.propagator.apply(weights + self.seen.T @ late)
        return carried + self.seen.T @ (on_readings - late)
