"""The plume of a leak on a river's bed, followed in three dimensions from moored sensors.

The current is faster at the surface, and meanders. Units are metres, seconds and mg/L.

This is a twin experiment: a second run of the model, which knows the leak, plays the truth.
The filter sees only the sensors' noisy readings of it.
"""

import argparse
import itertools
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, create_box, locate_entities_boundary, meshtags

import dolfinx_minimax as dm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for results")
parser.add_argument("--steps", type=int, default=50, metavar="N", help="of five seconds")
parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
options = parser.parse_args()
comm = MPI.COMM_WORLD

# A reach of the river. The banks, the bed and the surface are walls; its two ends stay open.

LENGTH, WIDTH, DEPTH = 60.0, 24.0, 12.0
mesh = create_box(comm, [(0, 0, 0), (LENGTH, WIDTH, DEPTH)], (22, 9, 5), CellType.hexahedron)
V = fem.functionspace(mesh, ("Lagrange", 1))

WALLS = 1
sides = [
    locate_entities_boundary(mesh, 2, lambda x, axis=axis, at=at: np.isclose(x[axis], at))
    for axis, at in [(1, 0), (1, WIDTH), (2, 0), (2, DEPTH)]
]
facet_tags = meshtags(mesh, 2, np.unique(np.concatenate(sides)), WALLS)


def current(x, t):
    """A sheared stream with a meander that drifts along it. It is free of divergence."""
    across, along = np.pi * x[1] / WIDTH, 2 * np.pi * (x[0] / LENGTH - t / 400)
    return (
        0.15 + 0.2 * x[2] / DEPTH + 0.04 * np.cos(across) * np.sin(along),
        -0.04 * 2 * WIDTH / LENGTH * np.sin(across) * np.cos(along),
        0.0,
    )


def transport(**release):
    return dm.Transport(
        V,
        velocity=current,
        diffusivity=0.05,
        facet_tags=facet_tags,
        boundaries={WALLS: dm.Boundary.wall()},
        **release,
    )


def leak(x):
    return 0.1 * np.exp(-((x[0] - 12) ** 2 + (x[1] - 10) ** 2 + (x[2] - 2) ** 2) / (2 * 3.5**2))


# The twin makes the readings: nine moorings with a sensor at each of three heights. Readings that
# are held out change nothing, so their forecasts are the truth at the sensors.

DT, NOISE = 5.0, 0.02
SENSORS = list(itertools.product((16, 30, 46), (6, 12, 18), (1.5, 5.5, 9.5)))
end = DT * options.steps
times, points = DT * np.arange(1, options.steps + 1).repeat(len(SENSORS)), SENSORS * options.steps

twin = dm.MinimaxFilter(transport(source=leak), dm.Uncertainty(), dt=DT)
samples = dm.Readings(times, points, np.zeros_like(times), NOISE, held_out=True)
truth = list(twin.run(samples, until=end))
values = np.concatenate([state.innovations.forecasts for state in truth])
values += np.random.default_rng(0).normal(0, NOISE, len(values))
readings = dm.Readings(times, points, values, NOISE)

# All that the filter is told: the model may lack a source, in patches of about 5 m, somewhere
# around an outfall on the bed.


def largest_source(x):
    return 0.12 * np.exp(-((x[0] - 12) ** 2 + (x[1] - 12) ** 2 + x[2] ** 2) / (2 * 6.0**2))


unknown = dm.Uncertainty(model=largest_source, length=5.0)
estimator = dm.MinimaxFilter(transport(), unknown, dt=DT)
free = dm.MinimaxFilter(transport(), dm.Uncertainty(), dt=DT)


def norm(values):
    owned = values[: V.dofmap.index_map.size_local]
    return np.sqrt(comm.allreduce(owned @ owned))


probes = [dm.Probe.point("intake", (55, 10, 4)), dm.Probe.total("mass")]
try:
    writer = dm.ResultWriter(options.out, estimator, probes=probes, overwrite=options.overwrite)
except dm.InputError as error:
    sys.exit(f"error: {error}" if comm.rank == 0 else 1)

norms = np.zeros(3)
with writer:
    for state, actual in zip(estimator.run(readings, until=end), truth, strict=True):
        writer.write(state)

        exact = actual.estimate.x.array
        errors = (each.estimate.x.array - exact for each in (state, free.step()))
        norms += [*map(norm, errors), norm(exact)]

    error, free_error = norms[:2] / norms[2]
    writer.summary |= {"estimation_error": error, "free_run_error": free_error}

if comm.rank == 0:
    print(f"Estimation error {error:.1%}, against {free_error:.1%} without the sensors.")
    print(f"Open {options.out / 'results.pvd'} in ParaView.")
