"""The midpoint propagator ``Φ = (M − h/2 S)⁻¹ (M + h/2 S)`` of a patch."""

import itertools
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dolfinx_minimax.estimation.dense import LU, Dense

_LARGEST_DENSE = 700


class Propagator(Protocol):
    """Carries errors over one step."""

    def apply(self, matrix: Dense) -> Dense:
        """Return ``Φ X``."""

    def congruence(self, symmetric: Dense) -> Dense:
        """Return ``Φ X Φᵀ``."""


def make_propagator(mass: sparse.csr_array, operator: sparse.csr_array, h: float) -> Propagator:
    """Return the propagator that is cheaper at this size."""
    kind = DensePropagator if mass.shape[0] <= _LARGEST_DENSE else BandedPropagator
    return kind(mass - h / 2 * operator, mass + h / 2 * operator)


class DensePropagator:
    """``Φ`` written out."""

    def __init__(self, implicit: sparse.csr_array, explicit: sparse.csr_array):
        self._matrix = LU(implicit.toarray(order="F")).solve(Dense(explicit.toarray(order="F")))

    def apply(self, matrix: Dense) -> Dense:  # noqa: D102
        return self._matrix.times(matrix)

    def congruence(self, symmetric: Dense) -> Dense:  # noqa: D102
        return self.apply(symmetric).times_transposed(self._matrix)


class BandedPropagator:
    """``Φ`` as block-tridiagonal factors: ``n² b`` operations for bandwidth ``b``, not ``n³``."""

    def __init__(self, implicit: sparse.csr_array, explicit: sparse.csr_array):
        pattern = abs(implicit) + abs(implicit.T)
        self._order = reverse_cuthill_mckee(sparse.csr_matrix(pattern), symmetric_mode=True)
        self._restore = np.argsort(self._order)
        self._explicit = explicit[self._order]
        banded = implicit[self._order][:, self._order]
        rows, columns = banded.tocoo().coords
        width = max(int(np.abs(rows - columns).max()), 16)
        self._spans = [slice(i, i + width) for i in range(0, banded.shape[0], width)]
        # The symmetric part is positive definite, so blocks need no pivoting among each other.
        self._inverses = [np.linalg.inv(banded[:width, :width].toarray())]
        self._lower, self._upper = [], []
        for above, span in itertools.pairwise(self._spans):
            self._upper.append(self._inverses[-1] @ banded[above, span].toarray())
            self._lower.append(banded[span, above].toarray())
            pivot = banded[span, span].toarray() - self._lower[-1] @ self._upper[-1]
            self._inverses.append(np.linalg.inv(pivot))

    def apply(self, matrix: Dense) -> Dense:  # noqa: D102
        return Dense(self._apply(matrix.array))

    def congruence(self, symmetric: Dense) -> Dense:  # noqa: D102
        return Dense(self._apply(self._apply(symmetric.array.T).T).T)

    def _apply(self, array: np.ndarray) -> np.ndarray:
        result = self._explicit @ array
        blocks = [result[span] for span in self._spans]
        for i, block in enumerate(blocks):
            block[:] = self._inverses[i] @ (
                block - self._lower[i - 1] @ blocks[i - 1] if i else block
            )
        for i in reversed(range(len(blocks) - 1)):
            blocks[i] -= self._upper[i] @ blocks[i + 1]
        return result[self._restore]
