"""The paper's Schwarz iteration, in which every subdomain is solved exactly in each sweep."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.discretisation.matrices.stepping import System
from dolfinx_minimax.discretisation.subdomains.layout import BySubdomain, Layout
from dolfinx_minimax.estimation.step.coupler import PREFIX, Coupler
from dolfinx_minimax.parallel import total

Operation = Callable[[np.ndarray], np.ndarray]


class Sweeps(Coupler):
    """Plain sweeps with the neighbours' previous values, whatever the ranks. Collective."""

    _has_exact_blocks = True

    def __init__(self, layout: Layout, order: BySubdomain, tolerance: float, max_sweeps: int):
        parts = [np.sort(order.numbers[part]) for part in order.parts.values()] or [order.numbers]
        self._parts = [
            PETSc.IS().createGeneral(part.astype(PETSc.IntType), PETSc.COMM_SELF) for part in parts
        ]
        super().__init__(layout, 1, tolerance, max_sweeps)
        self._may_change, self._shells = False, dict[tuple[int, ...], PETSc.KSP]()

    def solve_blocks(self, system: System, right: np.ndarray, *, transposed: bool) -> np.ndarray:
        """Solve within each subdomain."""
        self._set_matrix(self._solver, system.matrix)
        blocks = self._solver.getPC()
        operation = blocks.applyTranspose if transposed else blocks.apply
        return self.layout.apply(operation, right / system.unit)

    def sweep(
        self, matrix: Operation, blocks: Operation, right: np.ndarray, guess: np.ndarray
    ) -> np.ndarray:
        """Solve another system, given how to multiply by it and how to solve its subdomains."""
        first = blocks(right)
        # Columns are solved as one vector, so each is brought to the same size.
        sizes = np.sqrt(total(self.layout.comm, (first**2).sum(axis=0))).clip(1e-300)
        if right.shape[1:] not in self._shells:
            self._shells[right.shape[1:]] = self._create_shell(right.size)
        solver = self._shells[right.shape[1:]]
        shell = solver.getOperators()[0]
        solution, given = shell.createVecs()
        solution.array_w[:], given.array_w[:] = (guess / sizes).ravel(), (first / sizes).ravel()
        shell.setPythonContext(_Shell(lambda x: blocks(matrix(x.reshape(right.shape)))))
        solver.solve(given, solution)
        shell.setPythonContext(None)
        self.sweeps += solver.getIterationNumber()
        return self._checked(solver, right, solution.array_r.reshape(right.shape) * sizes)

    def _create_shell(self, size: int) -> PETSc.KSP:
        def choose(solver: PETSc.KSP) -> None:
            solver.setType("richardson")
            solver.getPC().setType("none")
            solver.setInitialGuessNonzero(True)

        solver, sizes = self._create(PREFIX + "feedback_", choose), (size, PETSc.DETERMINE)
        solver.setOperators(PETSc.Mat().createPython((sizes, sizes), comm=self.layout.comm))
        return solver

    def _choose(self, solver: PETSc.KSP) -> None:
        solver.setType("richardson")
        blocks = solver.getPC()
        blocks.setType("asm")
        blocks.setASMType(PETSc.PC.ASMType.BASIC)
        blocks.setASMOverlap(0)
        blocks.setASMLocalSubdomains(len(self._parts), self._parts)

    def _mends(self, solver: PETSc.KSP) -> list[str]:
        return ["take a shorter time step or fewer subdomains", "use the default method"]


class _Shell:
    """An operation as the context of a PETSc matrix."""

    def __init__(self, operation: Operation):
        self._operation = operation

    def mult(self, matrix: PETSc.Mat, given: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w[:] = self._operation(given.array_r).ravel()
