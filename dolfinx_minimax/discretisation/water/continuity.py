"""The least change to a set of discharges that makes every cell obey continuity."""

import numpy as np
from petsc4py import PETSc

from dolfinx_minimax.errors import ConvergenceError
from dolfinx_minimax.parallel import largest
from dolfinx_minimax.problem.facets import Facets

_MISMATCH = 1e-13  # between the two sides of a facet, relative to the largest discharge
_MOST_REFINEMENTS = 6
_LARGEST_FACTORED = {1: np.inf, 2: 2e7, 3: 1e5}  # facets, by dimension


class Continuity:
    """Hybridised Raviart-Thomas elements. Collective, as are its methods.

    The change ``δ`` minimises ``∫ |δ|² / w``. Each cell meets its own balance exactly, and one
    multiplier on each facet makes the two sides agree. The solver for those has the PETSc options
    prefix ``minimax_balance_``.

    Args:
        facets: Those of the mesh.
        resistances: Each cell's ``∫ φ·φ`` for unit discharges through its sides.
        dimension: That of the mesh.
    """

    def __init__(self, facets: Facets, resistances: np.ndarray, dimension: int):
        self._facets = facets
        inverse = np.linalg.inv(resistances)
        sums = inverse.sum(axis=2)
        self._shares = sums / sums.sum(axis=1, keepdims=True)
        self._conductances = inverse - sums[:, :, None] * self._shares[:, None, :]

        numbers, own = facets.numbers[facets.of_cells], facets.first + np.arange(facets.owned)
        pairs = np.broadcast_arrays(numbers[:, :, None], numbers[:, None, :])
        self._matrix = PETSc.Mat().create(facets.comm)
        self._matrix.setSizes([(facets.owned, PETSc.DETERMINE)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(*(np.append(p, own).astype(PETSc.IntType) for p in pairs))
        self._multipliers, self._right = self._matrix.createVecs()
        self._solver = _create_solver(self._matrix, dimension)

    def set_water(self, weights: np.ndarray, free: np.ndarray) -> None:
        """Take each cell's ``w``, 0 where no water moves, and the sides that need no match.

        Each body of water needs such a side, and a closed one has to have no net discharge.
        """
        facets = self._facets
        self._local = weights[:, None, None] * self._conductances
        diagonal = facets.add_up(np.einsum("cii->ci", self._local))
        self._matched = (facets.add_up(free) == 0) & (diagonal > 0)
        # A unit diagonal frees PETSc's absolute tolerances from the user's units.
        self._scales = self._matched / np.sqrt(np.where(self._matched, diagonal, 1))
        scales = facets.on_cells(self._scales)
        entries = scales[:, :, None] * self._local * scales[:, None, :]
        self._matrix.setValuesCOO(np.append(entries, ~self._matched))
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)

    def mend(self, discharges: np.ndarray, outflows: np.ndarray) -> np.ndarray:
        """Return the nearest discharges that match across facets, and have these sums."""
        facets = self._facets
        discharges = discharges + self._shares * (outflows - discharges.sum(axis=1))[:, None]
        size = largest(facets.comm, np.abs(discharges).max(initial=0))
        for _ in range(_MOST_REFINEMENTS):
            mismatch = self._matched * facets.add_up(discharges)
            if largest(facets.comm, np.abs(mismatch).max(initial=0)) <= _MISMATCH * size:
                return discharges
            self._right.array[:] = self._scales * mismatch
            self._solver.solve(self._right, self._multipliers)
            multipliers = facets.on_cells(self._scales * self._multipliers.array_r)
            # Only differences count, and a common part would cost digits.
            multipliers -= multipliers[:, :1].copy()
            discharges = discharges - np.einsum("cij,cj->ci", self._local, multipliers)
            size = max(size, largest(facets.comm, np.abs(discharges).max(initial=0)))
        raise ConvergenceError(
            "the flow could not be balanced; mend cells that are nearly flat, or choose another "
            "solver with the PETSc options -minimax_balance_ksp_type and -minimax_balance_pc_type"
        )


def _create_solver(matrix: PETSc.Mat, dimension: int) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix("minimax_balance_")
    solver.setOperators(matrix)
    is_serial = matrix.comm.size == 1
    can_factor = is_serial or PETSc.Sys.hasExternalPackage("mumps")
    if can_factor and matrix.size[0] <= _LARGEST_FACTORED[dimension]:
        solver.setType("preonly")
        solver.getPC().setType("cholesky")
        solver.getPC().setFactorSolverType("petsc" if is_serial else "mumps")
        if is_serial:
            solver.getPC().setFactorOrdering("nd")
    else:
        solver.setType("cg")
        solver.getPC().setType("gamg")
        solver.setTolerances(rtol=1e-8, atol=0, max_it=2000)
    solver.setFromOptions()
    return solver
