"""The Schwarz iteration that joins the subdomains."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_minimax.discretisation.layout import Layout
from dolfinx_minimax.discretisation.model import Midpoint
from dolfinx_minimax.errors import ConvergenceError
from dolfinx_minimax.estimation.dense import by_column
from dolfinx_minimax.parallel import largest

LinearMap = Callable[[np.ndarray], np.ndarray]


class SchwarzCoupler:
    """Solves ``L x = b + C x``, where ``L`` acts within subdomains and ``C`` across the cuts.

    A sweep solves every subdomain with its neighbours' previous values, so the iterates do not
    depend on which rank holds what. Collective, as are its methods.

    Args:
        layout: The subdomains.
        tolerance: The change in a sweep, relative to the solution, at which to stop.
        max_sweeps: The number of sweeps after which to give up.
        accelerate: Whether GMRES combines the sweeps. PETSc options with the prefix
            ``minimax_`` override all three.
    """

    def __init__(self, layout: Layout, *, tolerance: float, max_sweeps: int, accelerate: bool):
        self.layout = layout
        self.sweeps = 0  # in all solves so far
        self._options = tolerance, max_sweeps, accelerate
        self._factors = _SparseFactors()
        self._solvers: dict[tuple[int, ...], tuple[PETSc.KSP, _Residual]] = {}

    def solve_blocks(
        self, system: Midpoint, right: np.ndarray, *, transposed: bool = False
    ) -> np.ndarray:
        """Solve within each subdomain. Not collective."""
        return self._factors.solve(system.blocks, right, transposed)

    def solve(
        self,
        local: LinearMap,
        across: LinearMap,
        right: np.ndarray,
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return ``x``, given ``local = L⁻¹``, ``across = C`` and ``right = b``."""
        uncoupled = np.ascontiguousarray(local(right))
        if self.layout.decomposition.count == 1:
            self.sweeps += 1
            return uncoupled
        solver, residual = self._solver(right.shape)
        # Columns are solved as one vector, so each needs the same size to get the same accuracy.
        sizes = np.ones(1)
        if right.ndim > 1:
            sizes = largest(self.layout.comm, np.abs(uncoupled).max(axis=0, initial=1e-300))
        b, x = residual.vectors
        b.array[:] = (uncoupled / sizes).ravel()
        x.array[:] = b.array if guess is None else guess
        residual.sweep = lambda x: local(across(x))
        try:
            solver.solve(b, x)
        finally:
            del residual.sweep
        self.sweeps += solver.getIterationNumber() + 1
        reason = solver.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            raise ConvergenceError("the filter diverged: the estimate is no longer finite")
        if reason < 0:
            raise ConvergenceError(
                f"the Schwarz iteration did not converge in {solver.getIterationNumber()} sweeps; "
                "take a shorter time step or fewer subdomains, or raise max_sweeps"
            )
        return x.array.reshape(right.shape) * sizes

    def _solver(self, shape: tuple[int, ...]) -> tuple[PETSc.KSP, "_Residual"]:
        if shape not in self._solvers:
            comm, sizes = self.layout.comm, (int(np.prod(shape)), PETSc.DETERMINE)
            tolerance, max_sweeps, accelerate = self._options
            residual = _Residual(shape, [PETSc.Vec().createMPI(sizes, comm=comm) for _ in "bx"])
            matrix = PETSc.Mat().createPython((sizes, sizes), residual, comm=comm)
            solver = PETSc.KSP().create(comm)
            solver.setOptionsPrefix("minimax_")
            solver.setOperators(matrix)
            solver.setType("gmres" if accelerate else "richardson")
            solver.setGMRESRestart(100)
            solver.getPC().setType("none")
            solver.setInitialGuessNonzero(True)
            solver.setTolerances(rtol=tolerance, atol=0, divtol=1e30, max_it=max_sweeps)
            solver.setFromOptions()
            self._solvers[shape] = solver, residual
        return self._solvers[shape]


class _Residual:
    """``x − L⁻¹ C x`` as a PETSc shell matrix."""

    sweep: LinearMap

    def __init__(self, shape: tuple[int, ...], vectors: list[PETSc.Vec]):
        self._shape, self.vectors = shape, vectors

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        values = x.array_r.reshape(self._shape)
        result.array[:] = (values - self.sweep(values)).ravel()


class _SparseFactors:
    """The LU factors of the latest of a series of matrices with one pattern."""

    def __init__(self) -> None:
        self._source: sparse.csr_array | None = None

    def solve(self, matrix: sparse.csr_array, right: np.ndarray, transposed: bool) -> np.ndarray:
        if not len(right):
            return right.copy()
        if self._source is None:
            self._create(matrix)
        if matrix is not self._source:
            self._source = matrix
            self._entries[:] = matrix.data
            self._matrix.assemble()  # tells PETSc that the shared entries have changed
        return by_column(self._lu.applyTranspose if transposed else self._lu.apply, right)

    def _create(self, matrix: sparse.csr_array) -> None:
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
