"""What depth and balancing cost, and whether the mass is kept for a year."""

import time

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import dolfinx
import numpy as np
import san_francisco

import dolfinx_minimax as dm


def bay_filter(bay, has_depth, subdomains, spread):
    step = san_francisco.STEP / bay.fineness
    transport = dm.Transport(
        dolfinx.fem.functionspace(bay.mesh, ("Lagrange", 1)),
        velocity=bay.mean_flow,
        depth=bay.depth if has_depth else None,
        diffusivity=san_francisco.DIFFUSIVITY,
        initial=lambda x: np.exp(-((x[0] + 500) ** 2 + x[1] ** 2) / 500**2),
        facet_tags=bay.coast(),
        boundaries={1: dm.Boundary.wall()},
    )
    uncertainty = dm.Uncertainty(initial=1.0, model=1e-4, length=500.0)
    return dm.MinimaxFilter(transport, uncertainty, subdomains, dt=step, spread=spread)


def depth():
    """The same steps with and without depth, taken in turns, over at least one hourly record."""
    print("San Francisco Bay: a step with depth and balancing, against one without")
    for refinements, steps in ((0, 96), (2, 56), (3, 104)):
        bay = san_francisco.Bay(san_francisco.DATA, refinements)
        buoys, _ = bay.draw(np.random.default_rng(0), scattered=False)
        for name in ("free run", "20 buoys"):
            filters = [bay_filter(bay, each, None, name != "free run") for each in (False, True)]
            times = filters[0].dt * np.arange(1, steps + 5).repeat(len(buoys))
            readings = dm.Readings(times, np.tile(buoys, (steps + 4, 1)), 0 * times, 0.01)
            runs = [f.run(None if name == "free run" else readings, until=times[-1]) for f in filters]
            seconds = np.zeros((steps + 4, 2))
            for step, turn in np.ndindex(seconds.shape):
                began = time.perf_counter()
                next(runs[turn])
                seconds[step, turn] = time.perf_counter() - began
            without, with_depth = seconds[4:].mean(axis=0)
            dofs = filters[0].transport.V.dofmap.index_map.size_global
            print(f"{dofs:7} nodes, {name}: {with_depth / without:.2f} ({1e3 * without:.1f} ms without)")
