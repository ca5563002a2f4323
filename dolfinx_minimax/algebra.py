"""PETSc idioms: filling a matrix, and choosing its exact factors."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

_FEW_ROWS = 30_000  # up to here, PETSc's own factors are faster than those of MUMPS


def writable(matrix: PETSc.Mat) -> PETSc.Mat:
    """Let a rank add to the others' rows of a matrix, which PETSc forbids for a product."""
    matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, False)
    return matrix


def add_blocks(
    matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray
) -> None:
    """Add a dense block to a matrix for each row of global ``rows`` and ``columns``."""
    if len(blocks):
        matrix.setValuesRCV(rows, columns, blocks.reshape(len(blocks), -1), addv=True)


def can_factor(comm: MPI.Comm) -> bool:
    """Return whether this PETSc has exact factors for these ranks."""
    return comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps")


def choose_factors(solver: PETSc.KSP, kind: str, rows: int) -> None:
    """Make a solver use ``"lu"`` or ``"cholesky"`` factors, from the package that suits."""
    solver.setType("preonly")
    factors = solver.getPC()
    factors.setType(kind)
    is_serial, is_large = solver.comm.size == 1, rows > _FEW_ROWS
    if kind == "cholesky" and is_serial and is_large and PETSc.Sys.hasExternalPackage("cholmod"):
        factors.setFactorSolverType("cholmod")  # it solves twice as fast as MUMPS
    elif PETSc.Sys.hasExternalPackage("mumps") and (is_large or not is_serial):
        factors.setFactorSolverType("mumps")
        # Its threads over the tree fail if their number changes, as between set-up and a step.
        options, name = PETSc.Options(solver.getOptionsPrefix()), "mat_mumps_icntl_48"
        options.setValue(name, options.getInt(name, 0))
        options.getInt(name)  # or PETSc would blame the user if no factors are ever made
    else:
        factors.setFactorSolverType("petsc")
        factors.setFactorOrdering("nd")
