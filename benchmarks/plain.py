"""The solver that a DOLFINx user would write, with no filter: the yardstick for cost."""

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc


class PlainSolver:
    """SUPG, Crank-Nicolson, and GMRES with ILU. The matrix is assembled when the flow changes."""

    def __init__(self, V, velocity, diffusivity, initial, dt, *, steady, depth=None):
        domain, self._dt, self._steady, self.t = V.mesh, dt, steady, 0.0
        self._flow = fem.Function(fem.functionspace(domain, ("P", 1, (domain.geometry.dim,))))
        self._fields = {self._flow: velocity}
        self.u, height = fem.Function(V), 1
        self.u.interpolate(initial)
        if depth is not None:
            self._fields[height := fem.Function(V)] = depth
        self._x = V.tabulate_dof_coordinates().T

        u, v, flow = ufl.TrialFunction(V), ufl.TestFunction(V), self._flow
        tau = (4 / dt**2 + 4 * ufl.dot(flow, flow) / ufl.CellDiameter(domain) ** 2) ** -0.5
        middle, upwinded = (u + self.u) / 2, v + tau * ufl.dot(flow, ufl.grad(v))
        residual = (u - self.u + dt * ufl.dot(flow, ufl.grad(middle))) * upwinded
        residual += dt * diffusivity * ufl.dot(ufl.grad(middle), ufl.grad(v))
        self._left, self._right = map(fem.form, ufl.system(height * residual * ufl.dx(degree=3)))

        self._matrix, self._load = petsc.create_matrix(self._left), petsc.create_vector(V)
        self._solver = PETSc.KSP().create(domain.comm)
        self._solver.setOperators(self._matrix)
        self._solver.setType("gmres")  # with PETSc's own choice, an ILU on each rank
        self._solver.setTolerances(rtol=1e-11)
        self._solver.setInitialGuessNonzero(True)

    def step(self):
        if not (self._steady and self.t):
            for function, field in self._fields.items():
                columns = function.x.array.reshape(self._x.shape[1], -1).T
                columns[:] = field(self._x, self.t + self._dt / 2)
            self._matrix.zeroEntries()
            petsc.assemble_matrix(self._matrix, self._left)
            self._matrix.assemble()
        with self._load.localForm() as local:
            local.set(0)
        petsc.assemble_vector(self._load, self._right)
        self._load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._solver.solve(self._load, self.u.x.petsc_vec)
        assert self._solver.getConvergedReason() > 0
        self.u.x.scatter_forward()
        self.t += self._dt
