"""100,000 steps in a tide, with very precise sensors that fall silent for long spells."""

import resource
import sys

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_minimax as dm
from dolfinx_minimax.estimation.filter import control_of

steps, dt = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000, 0.05
line = mesh.create_unit_interval(MPI.COMM_WORLD, 40)
estimator = dm.MinimaxFilter(
    dm.Transport(
        fem.functionspace(line, ("Lagrange", 1)), velocity=lambda x, t: 0.3 * np.cos(t), inflow=1.0
    ),
    dm.Uncertainty(initial=1.0, model=0.01, length=0.1),
    dm.Decomposition.boxes(line, (2,)),
    dt=dt,
)
read = np.flatnonzero(
    np.arange(steps) % (steps // 4) < steps // 20
)  # silent four fifths of the time
times = np.repeat(dt * (read + 1), 3)
readings = dm.Readings(times, np.resize([0.3, 0.5, 0.5001], len(times)), np.ones(len(times)), 1e-10)

lowest, skew, memory = np.inf, 0.0, []
for state in estimator.run(readings, until=steps * dt):
    if state.step % 50 == 0:
        for local in control_of(estimator).snapshot().filters.values():
            sigma = local.sigma
            lowest = min(lowest, np.linalg.eigvalsh(sigma).min() / sigma.max())
            skew = max(skew, np.abs(sigma - sigma.T).max())
    if state.step % (steps // 10) == 0:
        memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)
print(f"lowest eigenvalue over largest entry {lowest:.1e}; largest asymmetry {skew:g}")
print(f"last error {np.abs(state.estimate.x.array - 1).max():.1e}")
print(f"memory {memory[0]:.1f} MB after a tenth of the run, {memory[-1]:.1f} MB at its end")
