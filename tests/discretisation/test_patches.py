"""The short cuts of assembly and of patches give what the plain way does."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, bump, gathered, last, quarter_ring, random_readings, unit_space

import dolfinx_minimax as dm
from dolfinx_minimax.discretisation.matrices import assembly
from dolfinx_minimax.discretisation.matrices.jumps import Jumps
from dolfinx_minimax.discretisation.subdomains import lattice
from dolfinx_minimax.discretisation.subdomains.layout import Layout
from dolfinx_minimax.problem.nodes import Nodes


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "degree"),
    [("interval", 2), ("triangle", 3), ("ring", 1), ("tetrahedron", 2), ("hexahedron", 1)],
)
def test_the_product_of_jumps_is_their_integral_over_the_facets(cell, degree):
    V = quarter_ring(2, degree) if cell == "ring" else unit_space(cell, 3, degree)
    domain, nodes, rng = V.mesh, Nodes(V), np.random.default_rng(WORLD.rank)
    u, speed = fem.Function(V), fem.Function(fem.functionspace(domain, ("DG", 0)))
    for function in (u, speed):
        function.x.array[:] = rng.uniform(size=len(function.x.array))
        function.x.scatter_forward()
    height = abs(ufl.JacobianDeterminant(domain))
    if cell != "interval":
        height /= abs(ufl.classes.FacetJacobianDeterminant(domain))
    kink = ufl.jump(ufl.grad(u), ufl.FacetNormal(domain))
    form = ufl.avg(height**2) * ufl.avg(speed) * kink**2 * ufl.dS(degree=2 * degree)
    expected = -0.3 / degree**1.5 * domain.comm.allreduce(fem.assemble_scalar(fem.form(form)))

    layout = Layout(nodes, np.zeros(nodes.cells.owned, dtype=int), 1)
    jumps = Jumps(nodes, layout, 0.3, np.zeros(nodes.facets.of_cells.shape, dtype=bool))
    speeds = speed.x.array[speed.function_space.dofmap.list[: nodes.cells.owned, 0]]
    jumps.assemble(7 * speeds, harmonic=True)  # which has to leave no trace
    matrix, state = (
        jumps.assemble(speeds, harmonic=False),
        layout.to_state(u.x.array[: nodes.owned]),
    )
    assert domain.comm.allreduce(state @ layout.apply(matrix.mult, state)) == pytest.approx(
        expected
    )


def twin(V, boxes, length=0.2, **model):
    dimension = V.mesh.topology.dim
    transport = dm.Transport(
        V,
        velocity=lambda x, t: [0.5 + 0.3 * np.sin(3 * x[1] + t), 0.3 * np.cos(2 * x[0])][
            :dimension
        ],
        diffusivity=2e-3,
        inflow=0.3,
        initial=bump([0.4] * dimension, 0.2),
        **model,
    )
    uncertainty = dm.Uncertainty(initial=lambda x: 1 + x[0], model=0.2, inflow=0.1, length=length)
    estimator = dm.MinimaxFilter(
        transport, uncertainty, dm.Decomposition.boxes(V.mesh, boxes), dt=0.05
    )
    given = random_readings(0, 20, 0.25, dimension, noise=0.2)
    given["values"] = bump([0.5] * dimension, 0.3)(given["points"].T)
    state = last(estimator.run(dm.Readings(**given), until=0.25))
    return np.array([gathered(state.estimate), gathered(state.spread)])


@pytest.mark.parallel
def test_neither_batches_nor_ghost_cells_matter(monkeypatch):
    def space(comm, ghosts):
        domain = mesh.create_unit_square(comm, 24, 24, ghost_mode=ghosts)
        return fem.functionspace(domain, basix.ufl.element("P", "triangle", 1))

    whole = twin(space(MPI.COMM_SELF, mesh.GhostMode.shared_facet), (2, 2), length=0.06)
    monkeypatch.setattr(assembly, "_ENTRIES_AT_ONCE", 1)
    assert twin(space(WORLD, mesh.GhostMode.none), (2, 2), length=0.06) == pytest.approx(
        whole, abs=1e-9
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "cells", "boxes", "depth"),
    [("interval", 600, (3,), None), ("triangle", 53, (2, 2), lambda x, t: 1 + x[0] + t)],
)
def test_a_lattice_gives_the_gains_of_the_cells_on_any_ranks(
    cell, cells, boxes, depth, monkeypatch
):
    def run(comm):
        return twin(unit_space(cell, cells, comm=comm), boxes, depth=depth)

    on_cells = run(MPI.COMM_SELF)
    monkeypatch.setattr(lattice, "_FEW_CELLS", 0)
    on_lattice = run(WORLD)
    errors = np.linalg.norm(on_lattice - on_cells, axis=1) / np.linalg.norm(on_cells, axis=1)
    assert 1e-6 < errors.min() < errors.max() < 0.04
    if WORLD.size > 1:
        assert on_lattice == pytest.approx(run(MPI.COMM_SELF), abs=1e-9)
