"""The midpoint propagator ``Φ = (M − h/2 S)⁻¹ (M + h/2 S)`` of a patch."""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dolfinx_minimax.estimation.dense import LU, Dense

_NARROWEST_BLOCK = 24  # below this, calls cost more than arithmetic


class Propagator(Protocol):
    """Carries errors over one step."""

    def apply(self, matrix: Dense) -> Dense:
        """Return ``Φ X``."""

    def congruence(self, symmetric: Dense) -> Dense:
        """Return ``Φ X Φᵀ``."""


def make_propagator(mass: sparse.csr_array, operator: sparse.csr_array, h: float) -> Propagator:
    """Return the propagator that is cheaper for these matrices."""
    width = max(_bandwidth(mass), _bandwidth(operator), _NARROWEST_BLOCK)
    if 5 * width < mass.shape[0]:
        return BandedPropagator(mass, operator, h, width)
    return DensePropagator(mass, operator, h)


class DensePropagator:
    """``Φ`` written out: a product with it takes ``2n³`` operations."""

    def __init__(self, mass: sparse.csr_array, operator: sparse.csr_array, h: float):
        whole, half = mass.toarray(), h / 2 * operator.toarray()
        self._matrix = LU(whole - half).solve(Dense(whole + half))

    def apply(self, matrix: Dense) -> Dense:  # noqa: D102
        return self._matrix.times(matrix)

    def congruence(self, symmetric: Dense) -> Dense:  # noqa: D102
        return self.apply(symmetric).times_transposed(self._matrix)


class BandedPropagator:
    """``Φ`` as block-tridiagonal factors: a product takes ``10 b n²`` for the bandwidth ``b``."""

    def __init__(self, mass: sparse.csr_array, operator: sparse.csr_array, h: float, width: int):
        self._size, self._width = mass.shape[0], width
        whole, half = _block_rows(mass, width), h / 2 * _block_rows(operator, width)
        # Each block row holds the implicit side's three blocks, then the explicit side's.
        self._rows = rows = np.concatenate([whole - half, whole + half], axis=2)
        self._lower, diagonal, self._upper = np.split(rows[:, :, : 3 * width], 3, axis=2)
        padding = np.arange(self._size, len(rows) * width) % width
        diagonal[-1, padding, padding] = np.abs(diagonal[0]).max()
        # The symmetric part is positive definite, so blocks need no pivoting among each other.
        for i in range(len(rows)):
            pivot = diagonal[i] - self._lower[i] @ self._upper[i - 1] if i else diagonal[i]
            rows[i] = lapack.dgetri(*lapack.dgetrf(pivot)[:2])[0] @ rows[i]

    def apply(self, matrix: Dense) -> Dense:  # noqa: D102
        return Dense(self._apply(matrix.array))

    def congruence(self, symmetric: Dense) -> Dense:  # noqa: D102
        return Dense(self._apply(self._apply(symmetric.array.T).T).T)

    def _apply(self, array: np.ndarray) -> np.ndarray:
        width, size = self._width, self._size
        blocks = np.empty((len(self._rows), width, array.shape[1]))
        for i, block in enumerate(blocks):
            first, last = max((i - 1) * width, 0), min((i + 2) * width, size)
            shift = (4 - i) * width  # from a row of the array to its column in the block row
            np.matmul(self._rows[i, :, first + shift : last + shift], array[first:last], out=block)
            if i:
                block -= self._lower[i] @ blocks[i - 1]
        for i in reversed(range(len(blocks) - 1)):
            blocks[i] -= self._upper[i] @ blocks[i + 1]
        return blocks.reshape(-1, array.shape[1])[:size]


def _row_numbers(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _bandwidth(matrix: sparse.csr_array) -> int:
    return int(np.abs(_row_numbers(matrix) - matrix.indices).max(initial=0))


def _block_rows(matrix: sparse.csr_array, width: int) -> np.ndarray:
    """Return a banded matrix as rows of three blocks, with shape (rows, width, 3 width)."""
    rows = _row_numbers(matrix)
    blocks = np.zeros((-(-matrix.shape[0] // width), width, 3 * width))
    blocks.ravel()[3 * width * rows + matrix.indices - (rows // width - 1) * width] = matrix.data
    return blocks
