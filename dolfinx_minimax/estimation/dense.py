"""Dense PETSc matrices that share their memory with NumPy arrays."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.errors import ConvergenceError


class Dense:
    """A serial dense matrix: ``mat`` for PETSc, and ``array`` for the kernels that it lacks."""

    def __init__(self, array: np.ndarray):
        self.array = np.asfortranarray(array, dtype=float)
        self.mat = PETSc.Mat().createDense(self.array.shape, array=self.array, comm=MPI.COMM_SELF)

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

    @classmethod
    def symmetric(cls, array: np.ndarray) -> "Dense":
        """Return the symmetric part of an array, to keep rounding from making it skew."""
        result = array + array.T
        result *= 0.5
        return cls(result if result.flags.f_contiguous else result.T)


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
        mat = self._factors.mat
        return by_column(mat.solveTranspose if transposed else mat.solve, right)


def by_column(operation: Callable[[PETSc.Vec, PETSc.Vec], None], right: np.ndarray) -> np.ndarray:
    """Apply a serial PETSc operation ``(input, output)`` to a vector or to each column."""
    columns = np.ascontiguousarray(right.reshape(len(right), -1).T)
    result = np.empty_like(columns)
    for pair in zip(columns, result, strict=True):
        operation(*(PETSc.Vec().createWithArray(array, comm=MPI.COMM_SELF) for array in pair))
    return result.T.reshape(right.shape)
