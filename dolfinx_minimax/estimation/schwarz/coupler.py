"""The Schwarz iteration that joins the subdomains."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.discretisation.matrices.stepping import System
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.errors import ConvergenceError
from dolfinx_minimax.estimation.schwarz.factors import Factors, make_factors
from dolfinx_minimax.parallel import total

LinearMap = Callable[[np.ndarray], np.ndarray]

_SLOW = 0.1  # the ratio of two sweeps' changes above which GMRES is worth its cost


class SchwarzCoupler:
    """Solves ``L x = b + C x``, where ``L`` acts within subdomains and ``C`` across the cuts.

    A sweep solves every subdomain with its neighbours' previous values, so the iterates do not
    depend on which rank holds what. Collective, as are its methods.

    Args:
        layout: The subdomains.
        tolerance: The error, relative to the solution, at which to stop.
        max_sweeps: The number of sweeps after which to give up.
        accelerate: Whether GMRES takes over from sweeps that converge slowly, as they do
            where diffusion couples strongly. Its PETSc options have the prefix ``minimax_``.
    """

    def __init__(self, layout: Layout, *, tolerance: float, max_sweeps: int, accelerate: bool):
        self.layout = layout
        self.sweeps = 0  # in all solves so far
        self._tolerance, self._max_sweeps, self._accelerate = tolerance, max_sweeps, accelerate
        self._factors: Factors | None = None
        self._factored: System | None = None
        self._solvers: dict[tuple[int, ...], tuple[PETSc.KSP, _Residual]] = {}

    def solve_blocks(
        self, system: System, right: np.ndarray, *, transposed: bool = False
    ) -> np.ndarray:
        """Solve within each subdomain. Not collective."""
        if not len(right):
            return right.copy()
        if self._factors is None:
            self._factors = make_factors(system.blocks)
        if system is not self._factored:
            self._factors.refactor(system.blocks.data)
            self._factored = system
        return self._factors.solve(right, transposed)

    def solve(
        self,
        local: LinearMap,
        across: LinearMap,
        right: np.ndarray,
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return ``x``, given ``local = L⁻¹``, ``across = C`` and ``right = b``."""
        if self.layout.decomposition.count == 1:
            self.sweeps += 1
            return local(right)
        before = np.zeros_like(right) if guess is None else guess
        after = local(right if guess is None else right + across(guess))
        last_change = np.inf
        for sweep in range(1, self._max_sweeps + 1):
            self.sweeps += 1
            squares = [np.einsum("i...,i...->...", x, x) for x in (after - before, after)]
            changes, sizes = np.sqrt(total(self.layout.comm, squares))
            if not np.isfinite(sizes).all():
                raise ConvergenceError("the filter diverged: the estimate is no longer finite")
            change = float(np.max(changes / np.maximum(sizes, 1e-300)))
            # The sweeps to come would add up to this, if they go on shrinking as they do.
            rate = change / last_change
            if change * (rate / (1 - rate) if sweep > 2 and rate < 0.5 else 1) <= self._tolerance:
                return after
            if self._accelerate and sweep > 2 and rate > _SLOW and sweep < self._max_sweeps:
                sizes = np.maximum(sizes, 1e-300)
                rest = self._krylov(lambda x: local(across(x)), (after - before) / sizes, sweep)
                return before + rest * sizes
            before, after, last_change = after, local(right + across(after)), change
        raise self._failure(self._max_sweeps)

    def _krylov(self, sweep: LinearMap, change: np.ndarray, done: int) -> np.ndarray:
        """Return the sum of ``change`` and of all the changes that later sweeps would make."""
        if change.shape not in self._solvers:
            self._solvers[change.shape] = self._create_solver(change.shape)
        solver, residual = self._solvers[change.shape]
        b, x = residual.vectors
        b.array[:] = change.ravel()
        solver.setTolerances(max_it=self._max_sweeps - done)
        residual.sweep = sweep
        try:
            solver.solve(b, x)
        finally:
            del residual.sweep
        self.sweeps += solver.getIterationNumber()
        if solver.getConvergedReason() < 0:
            raise self._failure(done + solver.getIterationNumber())
        return x.array.reshape(change.shape).copy()

    def _create_solver(self, shape: tuple[int, ...]) -> tuple[PETSc.KSP, "_Residual"]:
        comm, sizes = self.layout.comm, (int(np.prod(shape)), PETSc.DETERMINE)
        residual = _Residual(shape, [PETSc.Vec().createMPI(sizes, comm=comm) for _ in "bx"])
        solver = PETSc.KSP().create(comm)
        solver.setOptionsPrefix("minimax_")
        solver.setOperators(PETSc.Mat().createPython((sizes, sizes), residual, comm=comm))
        solver.setType("gmres")
        solver.setGMRESRestart(100)
        solver.getPC().setType("none")
        solver.setTolerances(rtol=0, atol=self._tolerance)
        solver.setFromOptions()
        return solver, residual

    @staticmethod
    def _failure(sweeps: int) -> ConvergenceError:
        return ConvergenceError(
            f"the Schwarz iteration did not converge in {sweeps} sweeps; take a shorter time "
            "step or fewer subdomains, or raise max_sweeps"
        )


class _Residual:
    """``x − L⁻¹ C x`` as a PETSc shell matrix."""

    sweep: LinearMap

    def __init__(self, shape: tuple[int, ...], vectors: list[PETSc.Vec]):
        self._shape, self.vectors = shape, vectors

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        values = x.array_r.reshape(self._shape)
        result.array[:] = (values - self.sweep(values)).ravel()
