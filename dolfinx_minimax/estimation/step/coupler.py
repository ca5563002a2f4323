"""The PETSc solvers that join the subdomains."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.algebra import can_factor, choose_factors
from dolfinx_minimax.discretisation.matrices.stepping import System
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.errors import ConvergenceError, InputError
from dolfinx_minimax.parallel import largest, total

PREFIX = "minimax_"
_MARGIN = 0.1  # a preconditioned residual understates the error
_VERY_STIFF = 1e3  # from here it does so by too much, unless the preconditioner is strong
_LARGEST_FACTORED = {1: math.inf, 2: 4e6, 3: 4e5}  # unknowns, by dimension
_LARGEST_BLOCK, _MOST_OVERLAPPED = 50_000, 20_000  # unknowns in a block
_USUAL_SWEEPS = 8
_DIRECT, _EXACT = ("preonly", "none"), ("lu", "qr", "svd", "redundant")
_SET_HERE = "mat_mumps_icntl_48", "ksp_gmres_modifiedgramschmidt"  # and so not by the user
_BAD_OPTIONS = 62, 63, 86, 92  # PETSc's codes: wrong, out of range, unknown type, no such factors


class Coupler:
    """Solves the system of all subdomains at once. Collective, as are its methods.

    GMRES accelerates Schwarz sweeps, with incomplete factors on each rank. Where diffusion or a
    long step couples too strongly for those, exact factors take over: of the whole matrix if
    that can be done, and otherwise of large overlapping blocks. The two solvers have the options
    prefixes ``minimax_`` and ``minimax_strong_``.

    Args:
        layout: The unknowns.
        dimension: That of the mesh.
        tolerance: The error, relative to the solution, at which to stop.
        max_sweeps: The number of sweeps after which to give up.

    Attributes:
        sweeps: Those of all solves so far.
    """

    _has_exact_blocks = False

    def __init__(self, layout: Layout, dimension: int, tolerance: float, max_sweeps: int):
        self.layout, self.sweeps, self._dimension = layout, 0, dimension
        self._tolerance, self._max_sweeps = max(_MARGIN * tolerance, 1e-15), max_sweeps
        # About as many sweeps as exact factors cost.
        self._patience = max(round(layout.count ** (1 - 1 / dimension) / 2), 30)
        self._solver = self._create(PREFIX, self._choose)
        self._may_change = not PETSc.Options(PREFIX).hasName("pc_type")
        self._too_hard = -1  # the version of the latest system that needed the strong solver

    def solve(self, system: System, right: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Return ``(M − weight S)⁻¹ right``, for a state or for each of its columns."""
        with _blaming_options():
            solution = self._solve(system, right / system.unit, guess)
        if (sums := system.column_sums) is None or right.ndim > 1:
            return solution
        # What the iteration leaves of the residual is mass, which would add up over the steps.
        size = np.abs(solution)
        parts = right.sum() - sums @ solution, sums @ size, np.abs(sums) @ size
        missing, held, most = total(self.layout.comm, parts)
        return solution + missing / held * size if held > 0.1 * most else solution

    def solve_transposed(self, system: System, right: np.ndarray) -> np.ndarray:
        """Return ``(M − weight S)⁻ᵀ right``, for each column."""
        with _blaming_options():
            return self._solve(system, right / system.unit, None)

    def _solve(self, system: System, right: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        columns = right.shape[1] if right.ndim > 1 else 1
        is_hard = system.stiffness > _VERY_STIFF or system.version == self._too_hard
        is_worth_factors = columns * _USUAL_SWEEPS > self._patience and self._can_factor
        solver, left = self._solver, self._max_sweeps
        if not (self._may_change and (is_hard or is_worth_factors)):
            first = min(self._patience, left) if self._may_change else left
            solution = self._run(solver, system.matrix, right, guess, first)
            left -= solver.getIterationNumber()
            if solver.getConvergedReason() > 0 or not (self._may_change and left):
                return self._checked(solver, right, solution)
        self._too_hard = system.version
        solution = self._run(self._strong, system.matrix, right, guess, left)
        return self._checked(self._strong, right, solution)

    def _run(
        self,
        solver: PETSc.KSP,
        matrix: PETSc.Mat,
        right: np.ndarray,
        guess: np.ndarray | None,
        most: int,
    ) -> np.ndarray:
        """Solve with the matrix from a guess, and otherwise with its transpose."""
        self._set_matrix(solver, matrix)
        solver.setTolerances(max_it=most)
        is_direct = solver.getType() in _DIRECT
        solver.setInitialGuessNonzero(guess is not None and not is_direct)
        if right.ndim > 1 and is_direct:
            self.sweeps += 1
            at_once = solver.matSolveTranspose if guess is None else solver.matSolve
            return self.layout.apply_at_once(at_once, right)
        solution = np.zeros(right.shape, order="F")
        for column in np.ndindex(right.shape[1:]):
            operation, at = solver.solveTranspose if guess is None else solver.solve, (..., *column)
            solution[at] = self.layout.apply(
                operation, right[at], None if guess is None else guess[at]
            )
            self.sweeps += solver.getIterationNumber()
            if solver.getConvergedReason() < 0:
                break
        return solution

    def _set_matrix(self, solver: PETSc.KSP, matrix: PETSc.Mat) -> None:
        solver.setOperators(matrix)
        blocks, options = solver.getPC(), PETSc.Options(solver.getOptionsPrefix())
        is_exact = self._has_exact_blocks or solver is not self._solver
        if is_exact and blocks.getType() == "asm" and not options.hasName("sub_pc_type"):
            blocks.setUp()
            for block in blocks.getASMSubKSP():
                block.getPC().setType("lu")

    def _choose(self, solver: PETSc.KSP) -> None:
        solver.setType("gmres")
        # An overlap halves the sweeps, but takes a copy of the matrix.
        ranks = self.layout.comm.size
        blocks = "asm" if self.layout.count <= ranks * _MOST_OVERLAPPED else "bjacobi"
        solver.getPC().setType(blocks if ranks > 1 else "ilu")

    def _choose_strong(self, solver: PETSc.KSP) -> None:
        layout, factors = self.layout, solver.getPC()
        if self._can_factor:
            choose_factors(solver, "lu", layout.count)
        else:  # multigrid would fail on thin cells
            solver.setType("gmres")
            solver.setGMRESRestart(100)
            # So long a basis loses its orthogonality otherwise.
            PETSc.Options(solver.getOptionsPrefix()).setValue("ksp_gmres_modifiedgramschmidt", True)
            factors.setType("asm")
            factors.setASMOverlap(2)
            factors.setASMLocalSubdomains(layout.owned // _LARGEST_BLOCK + 1)

    @cached_property
    def _strong(self) -> PETSc.KSP:
        return self._create(PREFIX + "strong_", self._choose_strong)

    @cached_property
    def _can_factor(self) -> bool:
        layout = self.layout
        return can_factor(layout.comm) and layout.count <= _LARGEST_FACTORED[self._dimension]

    def _create(self, prefix: str, choose: Callable[[PETSc.KSP], None]) -> PETSc.KSP:
        solver = PETSc.KSP().create(self.layout.comm)
        solver.setOptionsPrefix(prefix)
        choose(solver)
        solver.setTolerances(rtol=self._tolerance, atol=0, divtol=1e100, max_it=self._max_sweeps)
        solver.setConvergenceHistory(reset=True)
        with _blaming_options():
            solver.setFromOptions()
        if solver.getType() in _DIRECT and (factors := solver.getPC().getType()) not in _EXACT:
            raise InputError(
                f"PETSc options: a solver that does not iterate needs exact factors, and {factors} "
                f"has none; give -{prefix}pc_type lu, or -{prefix}ksp_type gmres"
            )
        return solver

    def _checked(self, solver: PETSc.KSP, right: np.ndarray, solution: np.ndarray) -> np.ndarray:
        reason, sweeps = solver.getConvergedReason(), solver.getIterationNumber()
        if reason > 0:
            return solution
        if largest(self.layout.comm, not np.abs(right).max(initial=0) < 1e150):
            raise ConvergenceError("the filter diverged: the estimate is no longer finite")
        fault, mends = f"broke down after {sweeps} sweeps", self._mends(solver)
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            fault = f"did not converge in {self._max_sweeps} sweeps"
            residuals = solver.getConvergenceHistory()
            # More sweeps help only if the later ones gained enough, or if they reach the factors.
            is_gaining = residuals[-1] < 0.5 * residuals[len(residuals) // 2]
            if is_gaining or (self._may_change and solver is self._solver):
                mends.insert(0, "raise max_sweeps")
        raise ConvergenceError(f"the Schwarz iteration {fault}; {', or '.join(mends)}")

    def _mends(self, solver: PETSc.KSP) -> list[str]:
        mends, prefix = ["take a shorter time step"], solver.getOptionsPrefix()
        if can_factor(self.layout.comm) and solver.getPC().getType() != "lu":
            mends.append(f"choose exact factors with the PETSc option -{prefix}pc_type lu")
        return mends


@contextlib.contextmanager
def _blaming_options() -> Iterator[None]:
    """Put PETSc's refusal of the user's options in one line. Some fail only in the first solve."""
    try:
        yield
    except PETSc.Error as error:
        options = [o for o in PETSc.Options().getAll().items() if not o[0].endswith(_SET_HERE)]
        given = [
            f"-{name} {value or ''}".strip() for name, value in options if name.startswith(PREFIX)
        ]
        if error.ierr not in _BAD_OPTIONS or not given:
            raise
        reason = str(error).splitlines()[-1].split("] ", 1)[-1].rstrip(".")
        raise InputError(f"PETSc options: {reason}; correct {' '.join(sorted(given))}") from None
