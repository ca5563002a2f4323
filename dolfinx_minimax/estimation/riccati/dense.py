"""Dense PETSc matrices that share their memory with NumPy arrays."""

from functools import cached_property
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import blas, lapack

from dolfinx_minimax.errors import ConvergenceError

Matrix: TypeAlias = np.ndarray | sparse.csr_array  # dense if it is small

_TILE = 32
_ABOVE = np.triu(np.ones((_TILE, _TILE), dtype=bool), 1)


def as_dense(matrix: Matrix) -> np.ndarray:
    """Return a matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


class Dense:
    """A serial dense matrix: ``mat`` for PETSc, and ``array`` for the kernels that it lacks."""

    def __init__(self, array: np.ndarray):
        self.array = np.asfortranarray(array, dtype=float)

    @cached_property
    def mat(self) -> PETSc.Mat:
        """The PETSc matrix."""
        return PETSc.Mat().createDense(self.array.shape, array=self.array, comm=MPI.COMM_SELF)

    @classmethod
    def empty(cls, rows: int, columns: int) -> "Dense":
        """Return a matrix to be filled."""
        return cls(np.empty((rows, columns), order="F"))

    def times(self, other: "Dense") -> "Dense":
        """Return the product with another matrix."""
        result = Dense.empty(len(self.array), other.array.shape[1])
        self.mat.matMult(other.mat, result.mat)
        return result

    def times_transposed(self, other: "Dense") -> "Dense":
        """Return the product with the transpose of another matrix."""
        result = Dense.empty(len(self.array), len(other.array))
        self.mat.matTransposeMult(other.mat, result.mat)
        return result

    def add_symmetric(self, factor: float, other: np.ndarray) -> None:
        """Add a multiple of a symmetric array, in one pass."""
        blas.daxpy(other.ravel(order="K"), self.array.ravel(order="F"), a=factor)

    def add_to_diagonal(self, values: np.ndarray | float) -> None:
        """Add to the diagonal of a square matrix."""
        self.array.ravel(order="F")[:: len(self.array) + 1] += values

    def mirror(self) -> None:
        """Copy the lower triangle to the upper, in tiles that fit the cache."""
        array = self.array
        for start in range(0, len(array), _TILE):
            end = start + _TILE
            tile = array[start:end, start:end]
            np.copyto(tile, tile.T, where=_ABOVE[: len(tile), : len(tile)])
            array[start:end, end:] = array[end:, start:end].T


class LU:
    """The factors of a square matrix, which they overwrite."""

    def __init__(self, array: np.ndarray):
        self._factors = Dense(array)
        order = PETSc.IS().createStride(len(array), comm=MPI.COMM_SELF)
        try:
            self._factors.mat.factorLU(order, order)
        except PETSc.Error as error:
            raise ConvergenceError("the filter diverged: a matrix became singular") from error

    def solve(self, right: Dense) -> Dense:
        """Solve for every column of a matrix."""
        result = Dense.empty(*right.array.shape)
        self._factors.mat.matSolve(right.mat, result.mat)
        return result

    def solve_vector(self, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Solve with the matrix or its transpose for a vector, or for each of a few columns."""
        columns = Dense(right.reshape(len(right), -1))
        result, mat = Dense.empty(*columns.array.shape), self._factors.mat
        for pair in zip(columns.array.T, result.array.T, strict=True):
            vectors = (PETSc.Vec().createWithArray(each, comm=MPI.COMM_SELF) for each in pair)
            (mat.solveTranspose if transposed else mat.solve)(*vectors)
        return result.array.reshape(right.shape)


def cholesky(matrix: Dense) -> np.ndarray:
    """Overwrite the lower triangle of a covariance with its factor, and return the array."""
    lower, failed = lapack.dpotrf(matrix.array, lower=True, clean=False, overwrite_a=True)
    if failed:
        raise ConvergenceError("the filter diverged: a Riccati matrix is indefinite")
    return lower


def solve_from_right(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Overwrite ``X`` with ``X L⁻ᵀ``, mostly by products, which BLAS does twice as fast."""
    if (half := len(lower) // 2) < 32:
        return blas.dtrsm(1.0, lower, right, side=1, lower=True, trans_a=True, overwrite_b=True)
    first = solve_from_right(lower[:half, :half], right[:, :half])
    blas.dgemm(
        -1.0, first, lower[half:, :half], 1.0, right[:, half:], trans_b=True, overwrite_c=True
    )
    solve_from_right(lower[half:, half:], right[:, half:])
    return right
