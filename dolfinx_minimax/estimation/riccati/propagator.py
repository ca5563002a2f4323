"""The midpoint propagator ``Φ = (M − h/2 S)⁻¹ (M + h/2 S)`` of a patch."""

from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from dolfinx_minimax.estimation.riccati.dense import LU, Dense, Matrix, as_dense

# Below these, calls cost more than arithmetic.
_FEW_ROWS, _NARROWEST_BLOCK = 128, 16


class Propagator(Protocol):
    """Carries errors over one step."""

    def apply(self, matrix: Dense) -> Dense:
        """Return ``Φ X``."""

    def congruence(self, symmetric: Dense) -> Dense:
        """Return ``Φ X Φᵀ``."""


def make_propagator(mass: Matrix, operator: Matrix, h: float) -> Propagator:
    """Return the propagator that is cheaper for these matrices."""
    if sparse.issparse(operator) and operator.shape[0] > _FEW_ROWS:
        width = max(bandwidth(mass), bandwidth(operator), _NARROWEST_BLOCK)
        if 3 * width < mass.shape[0]:
            return BandedPropagator(mass, operator, h, width)
    return DensePropagator(mass, operator, h)


class DensePropagator:
    """``Φ`` written out: a product with it takes ``2n³`` operations."""

    def __init__(self, mass: Matrix, operator: Matrix, h: float):
        whole, half = as_dense(mass), h / 2 * as_dense(operator)
        self._matrix = LU(whole - half).solve(Dense(whole + half))

    def apply(self, matrix: Dense) -> Dense:
        return self._matrix.times(matrix)

    def congruence(self, symmetric: Dense) -> Dense:
        return self.apply(symmetric).times_transposed(self._matrix)


class BandedPropagator:
    """``Φ`` as block-tridiagonal factors: a product takes ``10 b n²`` for the bandwidth ``b``."""

    def __init__(self, mass: sparse.csr_array, operator: sparse.csr_array, h: float, width: int):
        self._size, self._width = mass.shape[0], width
        # Each block row holds the implicit side's three blocks, then the explicit side's.
        rows = np.zeros((-(-self._size // width), width, 6 * width))
        flat, in_mass, in_operator = rows.ravel(), _places(mass, width), _places(operator, width)
        flat[in_mass] = flat[in_mass + 3 * width] = mass.data
        flat[in_operator] -= h / 2 * operator.data
        flat[in_operator + 3 * width] += h / 2 * operator.data
        lower, diagonal, upper = (rows[:, :, k * width : (k + 1) * width] for k in range(3))
        padding = np.arange(self._size, len(rows) * width) % width
        diagonal[-1, padding, padding] = np.abs(diagonal[0]).max()
        # The symmetric part is positive definite, so blocks need no pivoting among each other.
        for i in range(len(rows)):
            pivot = diagonal[i] - lower[i] @ upper[i - 1] if i else diagonal[i]
            rows[i] = lapack.dgetri(*lapack.dgetrf(pivot)[:2])[0] @ rows[i]
        self._lower, self._upper = lower.copy(), upper.copy()
        self._explicit = rows[:, :, 3 * width :].copy()

    def apply(self, matrix: Dense) -> Dense:
        return Dense(self._apply(matrix.array))

    def congruence(self, symmetric: Dense) -> Dense:
        return Dense(self._apply(self._apply(symmetric.array.T).T).T)

    def _apply(self, array: np.ndarray) -> np.ndarray:
        width, size = self._width, self._size
        blocks = np.empty((len(self._explicit), width, array.shape[1]))
        for i, block in enumerate(blocks):
            first, last = max((i - 1) * width, 0), min((i + 2) * width, size)
            shift = (1 - i) * width  # from a row of the array to its column in the block row
            explicit = self._explicit[i, :, first + shift : last + shift]
            np.matmul(explicit, array[first:last], out=block)
            if i:
                _subtract_product(block, self._lower[i], blocks[i - 1])
        for i in reversed(range(len(blocks) - 1)):
            _subtract_product(blocks[i], self._upper[i], blocks[i + 1])
        return blocks.reshape(-1, array.shape[1])[:size]


def bandwidth(matrix: sparse.csr_array) -> int:
    """Return how far from the diagonal a matrix has entries."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    return int(np.abs(rows - matrix.indices).max(initial=0))


def _places(matrix: sparse.csr_array, width: int) -> np.ndarray:
    """Return where a banded matrix's entries lie in the first half of the block rows."""
    rows = np.arange(matrix.shape[0])
    starts = 6 * width * rows - (rows // width - 1) * width
    return np.repeat(starts, np.diff(matrix.indptr)) + matrix.indices


def _subtract_product(target: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Subtract in place. BLAS wants columns, so it gets the transposes of these rows."""
    blas.dgemm(-1.0, right.T, left.T, 1.0, target.T, overwrite_c=True)
