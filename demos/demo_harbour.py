"""A spill in a tidal harbour, followed from twelve buoys.

The harbour is meshed by gmsh, the tide is solved in DOLFINx, and the filter takes one step in
each pass of our own time loop. Units are metres, seconds and mg/L.

This is a twin experiment: a second run of the model, which knows the spill, plays the truth.
The filter sees only the buoys' noisy readings of it.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_minimax as dm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for results")
parser.add_argument("--steps", type=int, default=150, metavar="N", help="default: one tide")
parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
options = parser.parse_args()
comm = MPI.COMM_WORLD

# The mesh: a basin with a pier, an island and a river, behind two breakwaters. Its physical
# groups become the tags of the boundary conditions.

WALLS, SEA, RIVER = 1, 2, 3
OUTLINE = [
    *[(0, 0), (280, 0), (280, 220), (320, 220), (320, 0), (1100, 0), (1200, 120)],
    *[(1200, 440), (1280, 440), (1280, 540), (1200, 540), (1120, 600), (820, 600), (820, 400)],
    *[(780, 400), (780, 600), (320, 600), (320, 380), (280, 380), (280, 600), (0, 600)],
]

gmsh.initialize()
if comm.rank == 0:
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 22.0)
    shapes = gmsh.model.occ
    corners = [shapes.addPoint(x, y, 0) for x, y in OUTLINE]
    edges = [shapes.addLine(a, b) for a, b in zip(corners, np.roll(corners, -1), strict=True)]
    island = shapes.addCircle(620, 170, 0, 50)
    water = shapes.addPlaneSurface([shapes.addCurveLoop(edges), shapes.addCurveLoop([island])])
    shapes.synchronize()
    sea, river = edges[-1], edges[OUTLINE.index((1280, 440))]
    walls = [edge for edge in (*edges, island) if edge not in (sea, river)]
    gmsh.model.addPhysicalGroup(1, walls, WALLS, "walls")
    gmsh.model.addPhysicalGroup(1, [sea], SEA, "sea")
    gmsh.model.addPhysicalGroup(1, [river], RIVER, "river")
    gmsh.model.addPhysicalGroup(2, [water], 1, "water")
    gmsh.model.mesh.generate(2)
harbour = model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()
mesh, facet_tags = harbour.mesh, harbour.facet_tags

# The flow. A harbour is much shorter than the tidal wave, so its level η rises as one, and
# continuity reads div(H μ) = −dη/dt. We solve it for the potential φ of μ = ∇φ, with φ = 0 at sea.

DEPTH, AMPLITUDE, PERIOD = 5.0, 1.5, 44_712.0  # the period is that of the lunar tide
RIVER_FLOW = 0.3  # m²/s, for each metre of the river's width

W = fem.functionspace(mesh, ("Lagrange", 2))
rise, depth = fem.Constant(mesh, 0.0), fem.Constant(mesh, DEPTH)
trial, test = ufl.TrialFunction(W), ufl.TestFunction(W)
ds = ufl.Measure("ds", mesh, subdomain_data=facet_tags)
potential = fem.Function(W)
tide = LinearProblem(
    depth * ufl.dot(ufl.grad(trial), ufl.grad(test)) * ufl.dx,
    rise * test * ufl.dx - RIVER_FLOW * test * ds(RIVER),
    u=potential,
    bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(W, 1, facet_tags.find(SEA)), W)],
    petsc_options_prefix="tide_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
)


def solve_tide(t):
    """Bring the potential to the time t. The tide is low at t = 0."""
    frequency = 2 * np.pi / PERIOD
    depth.value = DEPTH - AMPLITUDE * np.cos(frequency * t)
    rise.value = AMPLITUDE * frequency * np.sin(frequency * t)
    tide.solve()


# The model. Its velocity is a UFL expression, which the filter reads anew at every step.

DT = 300.0
V = fem.functionspace(mesh, ("Lagrange", 1))


def transport(**release):
    return dm.Transport(
        V,
        velocity=ufl.grad(potential),
        diffusivity=0.2,
        facet_tags=facet_tags,
        boundaries={
            WALLS: dm.Boundary.wall(),
            SEA: dm.Boundary.open(),
            RIVER: dm.Boundary.inflow(0.0),
        },
        **release,
    )


def spill(x):
    return 10 * np.exp(-((x[0] - 960) ** 2 + (x[1] - 300) ** 2) / (2 * 90**2))


# All that the filter is told: up to 10 mg/L may lie inside the breakwaters, in patches of about
# 100 m. With no uncertainty and no readings, a filter is a plain run of the model.

solve_tide(0.0)
unknown = dm.Uncertainty(initial=lambda x: np.where(x[0] > 320, 10.0, 0.0), model=1e-5, length=100)
estimator = dm.MinimaxFilter(transport(), unknown, dt=DT)
free = dm.MinimaxFilter(transport(), dm.Uncertainty(), dt=DT)
truth = dm.MinimaxFilter(transport(initial=spill), dm.Uncertainty(), dt=DT)

BUOYS = [
    *[(150, 300), (400, 300), (480, 110), (520, 480), (620, 310), (760, 120)],
    *[(800, 300), (900, 480), (920, 150), (1000, 340), (1090, 170), (1100, 480)],
]
NAMES = [f"buoy {number}" for number, _ in enumerate(BUOYS, start=1)]
NOISE = 0.05
rng = np.random.default_rng(0)  # the same on every rank, as readings must be

# Readings that are held out change nothing, so their forecasts are the truth at the buoys.
times = DT * np.arange(1, options.steps + 1).repeat(len(BUOYS))
samples = dm.Readings(times, BUOYS * options.steps, np.zeros_like(times), NOISE, held_out=True)


def norm(values):
    owned = values[: V.dofmap.index_map.size_local]
    return np.sqrt(comm.allreduce(owned @ owned))


probes = [dm.Probe.point("entrance", (300, 300)), dm.Probe.total("mass per metre of depth")]
try:
    writer = dm.ResultWriter(options.out, estimator, probes=probes, overwrite=options.overwrite)
except dm.InputError as error:
    sys.exit(f"error: {error}" if comm.rank == 0 else 1)

# The time loop. The flow is solved at the middle of each step, where the filter reads it.

norms = np.zeros(3)
with writer:
    for step in range(options.steps):
        solve_tide((step + 0.5) * DT)

        actual = truth.step(samples)
        values = actual.innovations.forecasts + rng.normal(0, NOISE, len(BUOYS))

        state = estimator.step(dm.Readings(actual.t, BUOYS, values, NOISE, stations=NAMES))
        writer.write(state)

        exact = actual.estimate.x.array
        errors = (each.estimate.x.array - exact for each in (state, free.step()))
        norms += [*map(norm, errors), norm(exact)]

    error, free_error = norms[:2] / norms[2]
    writer.summary |= {"estimation_error": error, "free_run_error": free_error}

if comm.rank == 0:
    print(f"Estimation error {error:.1%}, against {free_error:.1%} without the buoys.")
    print(f"Open {options.out / 'results.pvd'} in ParaView.")
