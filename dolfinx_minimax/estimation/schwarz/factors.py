"""LU factors of all of a rank's subdomains at once, for matrices that keep their pattern."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import lapack

from dolfinx_minimax.estimation.riccati.dense import by_column
from dolfinx_minimax.estimation.riccati.propagator import bandwidth

_NARROW = 64  # the bandwidth up to which nested dissection gains nothing


class SparseFactors:
    """PETSc's factors, ordered by nested dissection."""

    def __init__(self, matrix: sparse.csr_array):
        self._entries = matrix.data.copy()
        pattern = (array.astype(PETSc.IntType) for array in (matrix.indptr, matrix.indices))
        self._matrix = PETSc.Mat().createAIJWithArrays(
            matrix.shape, (*pattern, self._entries), comm=MPI.COMM_SELF
        )
        self._lu = PETSc.PC().create(MPI.COMM_SELF)
        self._lu.setType("lu")
        self._lu.setFactorSolverType("petsc")
        # PETSc's test for a zero pivot is absolute, and cell volumes come in any unit.
        self._lu.setFactorPivot(zeropivot=0.0)
        self._lu.setOperators(self._matrix)

    def refactor(self, entries: np.ndarray) -> None:
        """Take new entries."""
        self._entries[:] = entries
        self._matrix.assemble()  # tells PETSc that the shared entries have changed

    def solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve for a vector or for each column."""
        return by_column(self._lu.applyTranspose if transposed else self._lu.apply, right)


class BandFactors:
    """LAPACK's factors of a narrow band."""

    def __init__(self, matrix: sparse.csr_array, width: int):
        rows, columns = matrix.tocoo().coords
        self._width, self._band = width, np.empty((matrix.shape[0], 3 * width + 1))
        self._places = columns.astype(np.int64) * (3 * width + 1) + 2 * width + rows - columns

    def refactor(self, entries: np.ndarray) -> None:
        """Take new entries."""
        self._band.fill(0)
        self._band.ravel()[self._places] = entries
        width = self._width
        self._lu, self._pivots, _ = lapack.dgbtrf(self._band.T, width, width, overwrite_ab=True)

    def solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        """Solve for a vector or for each column."""
        width = self._width
        return lapack.dgbtrs(self._lu, width, width, right, self._pivots, trans=transposed)[0]


Factors = SparseFactors | BandFactors


def make_factors(matrix: sparse.csr_array) -> Factors:
    """Return the kind of factors that suits this pattern."""
    width = bandwidth(matrix)
    return BandFactors(matrix, width) if width <= _NARROW else SparseFactors(matrix)
