"""Small meshes and ways to compare results, for many tests."""

import contextlib

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def unit_space(cell, n, degree=1, comm=WORLD):
    if cell == "interval":
        domain = mesh.create_unit_interval(comm, n)
    elif DIMENSIONS[cell] == 2:
        domain = mesh.create_unit_square(comm, n, n, mesh.CellType[cell])
    else:
        domain = mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell])
    return fem.functionspace(domain, ("Lagrange", degree))


def quarter_ring(across, degree):
    """A space on curved quadrilaterals between the radii 1 and 2, twice as many along as across."""
    row = 4 * across + 1
    angles, radii = np.meshgrid(np.linspace(0, np.pi / 2, row), np.linspace(1, 2, 2 * across + 1))
    points = np.column_stack([(radii * np.cos(angles)).ravel(), (radii * np.sin(angles)).ravel()])
    offsets = np.array([0, 2, 0, 2, 1, 0, 2, 1, 1]) + row * np.array([0, 0, 2, 2, 0, 1, 1, 2, 1])
    cells = [2 * (row * j + i) + offsets for j in range(across) for i in range(2 * across)]
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    domain = mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(element), points)
    return fem.functionspace(domain, ("Lagrange", degree))


def gathered(function):
    """The values at all nodes, in an order that does not depend on the number of ranks."""
    V = function.function_space
    owned = V.dofmap.index_map.size_local
    mine = np.column_stack([V.tabulate_dof_coordinates(), function.x.array])[:owned]
    rows = np.concatenate(V.mesh.comm.allgather(mine))
    x = rows[:, :3] - rows[:, :3].min(axis=0)
    return rows[np.lexsort(np.floor(x / x.max() * 1e5 + np.pi).T), 3]


def interpolated(V, values):
    function = fem.Function(V)
    function.interpolate(values)
    return function


def last(states):
    *_, state = states
    return state


def bump(centre, width):
    return lambda x: np.exp(-sum((x[i] - c) ** 2 for i, c in enumerate(centre)) / (2 * width**2))


def random_readings(seed, count, until, dimension=2, *, stations=5, noise=0.05):
    """Arguments for Readings: irregular times at a few fixed places, with arbitrary values."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0.05, 0.95, (stations, dimension))
    return {
        "times": rng.uniform(0, until, count),
        "points": places[rng.integers(stations, size=count)],
        "values": rng.uniform(0, 1, count),
        "noise": noise,
    }


@contextlib.contextmanager
def petsc_options(**given):
    """Set options, named without the package's prefix, for a while."""
    options = PETSc.Options("minimax_")
    try:
        for name, value in given.items():
            options[name] = value
        yield
    finally:
        for name in given:
            del options[name]
