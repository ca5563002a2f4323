"""The least change to a set of discharges that makes every cell obey continuity."""

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.algebra import add_blocks, can_factor, choose_factors
from dolfinx_minimax.errors import ConvergenceError
from dolfinx_minimax.parallel import largest
from dolfinx_minimax.problem.cells import definite_inverses, over_rows
from dolfinx_minimax.problem.nodes import Nodes

_MISMATCH = 1e-13  # between the two sides of a facet, relative to the largest discharge
_MOST_REFINEMENTS = 6
_MINIMUM_DEGREE = 0  # MUMPS's number for the ordering that it finds fastest
_LARGEST_FACTORED = {1: np.inf, 2: 2e7, 3: 1e5}  # facets, by dimension


class Continuity:
    """Hybridised Raviart-Thomas elements. Collective, as are its methods.

    The change ``δ`` minimises ``∫ |δ|² / w``. Each cell meets its own balance exactly, and one
    multiplier on each facet makes the two sides agree. The solver for those has the PETSc options
    prefix ``minimax_balance_``.

    Args:
        nodes: The source of the mesh.
        resistances: Each cell's ``∫ φ·φ`` for unit discharges through its sides. It is overwritten.
    """

    def __init__(self, nodes: Nodes, resistances: np.ndarray):
        self._facets = facets = nodes.facets
        self._conductances, self._shares = resistances, np.empty(resistances.shape[:2])
        for cells in nodes.cells.batches():
            inverse = definite_inverses(resistances[cells])
            sums = inverse.sum(axis=2)
            self._shares[cells] = shares = sums / sums.sum(axis=1, keepdims=True)
            self._conductances[cells] = inverse - sums[:, :, None] * shares[:, None, :]

        self._rows = facets.numbers[facets.of_cells]
        sizes, most = [(facets.owned, facets.count)] * 2, 2 * facets.of_cells.shape[1] - 1
        room = min(most, facets.owned), min(most, facets.count - facets.owned)
        self._matrix = PETSc.Mat().createAIJ(sizes, nnz=room, comm=facets.comm)
        self._multipliers, self._right = self._matrix.createVecs()
        self._solver = _create_solver(self._matrix, nodes.cells.dimension)

    def set_water(self, weights: np.ndarray, free: np.ndarray) -> None:
        """Take each cell's ``w``, 0 where no water moves, and the sides that need no match.

        Each body of water needs such a side, and a closed one has to have no net discharge.
        """
        facets, self._weights = self._facets, weights[:, None]
        diagonal = facets.add_up(self._weights * np.einsum("cii->ci", self._conductances))
        self._matched = (facets.add_up(free) == 0) & (diagonal > 0)
        # A unit diagonal frees PETSc's absolute tolerances from the user's units.
        self._scales = self._matched / np.sqrt(np.where(self._matched, diagonal, 1))
        scales = facets.on_cells(self._scales)
        entries = np.einsum("ci,cij,cj->cij", self._weights * scales, self._conductances, scales)
        is_new = not self._matrix.assembled
        if not is_new:
            self._matrix.zeroEntries()
        add_blocks(self._matrix, self._rows, self._rows, entries)
        self._matrix.assemble()
        self._right.array_w[:] = ~self._matched
        self._matrix.setDiagonal(self._right, addv=True)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        factors = self._solver.getPC()
        if is_new and factors.getFactorSolverType() == "mumps":
            factors.setFactorSetUpSolverType()
            factors.getFactorMatrix().setMumpsIcntl(7, _MINIMUM_DEGREE)

    def mend(self, discharges: np.ndarray, outflows: np.ndarray) -> np.ndarray:
        """Return the nearest discharges that match across facets, and have these sums."""
        facets = self._facets
        discharges = discharges + self._shares * (outflows - over_rows(np.add, discharges))[:, None]
        size = largest(facets.comm, np.abs(discharges).max(initial=0))
        for _ in range(_MOST_REFINEMENTS):
            mismatch = self._matched * facets.add_up(discharges)
            if largest(facets.comm, np.abs(mismatch).max(initial=0)) <= _MISMATCH * size:
                return discharges
            self._right.array_w[:] = self._scales * mismatch
            self._solver.solve(self._right, self._multipliers)
            if not np.isfinite(self._multipliers.norm()):  # which a maximum over ranks can miss
                break
            multipliers = facets.on_cells(self._scales * self._multipliers.array_r)
            # Only differences count, and a common part would cost digits.
            multipliers -= multipliers[:, :1].copy()
            discharges -= self._weights * np.einsum("cij,cj->ci", self._conductances, multipliers)
            size = max(size, largest(facets.comm, np.abs(discharges).max(initial=0)))
        raise ConvergenceError(
            "the flow could not be balanced; mend cells that are nearly flat, or choose another "
            "solver with the PETSc options -minimax_balance_ksp_type and -minimax_balance_pc_type"
        )


def _create_solver(matrix: PETSc.Mat, dimension: int) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix("minimax_balance_")
    solver.setOperators(matrix)
    if can_factor(matrix.comm) and matrix.size[0] <= _LARGEST_FACTORED[dimension]:
        choose_factors(solver, "cholesky", matrix.size[0])
    else:
        solver.setType("cg")
        solver.getPC().setType("gamg")
        solver.setTolerances(rtol=1e-8, atol=0, max_it=2000)
    solver.setFromOptions()
    return solver
