"""What depth and balancing cost."""

import time

from mpi4py import MPI  # noqa: F401  (before DOLFINx)

import dolfinx
import numpy as np
import san_francisco

import dolfinx_minimax as dm


def bay_filter(bay, has_depth, coast, spread):
    step = san_francisco.STEP / bay.fineness
    transport = dm.Transport(
        dolfinx.fem.functionspace(bay.mesh, ("Lagrange", 1)),
        # Readers of their own, or one filter would fetch the records for all.
        velocity=dm.read_flow(bay.data, projection=bay.projection, layer="mean"),
        depth=dm.read_depth(bay.data, projection=bay.projection) if has_depth else None,
        diffusivity=san_francisco.DIFFUSIVITY,
        initial=lambda x: np.exp(-((x[0] + 500) ** 2 + x[1] ** 2) / 500**2),
        facet_tags=bay.coast(),
        boundaries={1: coast},
    )
    uncertainty = dm.Uncertainty(initial=1.0, model=1e-4, length=500.0)
    return dm.MinimaxFilter(transport, uncertainty, dt=step, spread=spread)


def depth():
    """The same steps, taken in turns, over at least one of the file's hourly records.

    Without depth, walls cost a smoothing that an open coast does not need, so both are timed.
    """
    print("San Francisco Bay: a step with depth and walls, against one without depth")
    wall, free = dm.Boundary.wall(), dm.Boundary.open()
    for refinements, steps in ((0, 96), (2, 56), (3, 104)):
        bay = san_francisco.Bay(san_francisco.DATA, refinements)
        buoys, _ = bay.draw(np.random.default_rng(0), scattered=False)
        for name, has_buoys in (("free run", False), ("20 buoys", True)):
            kinds = (True, wall), (False, wall), (False, free)
            filters = [bay_filter(bay, *kind, spread=has_buoys) for kind in kinds]
            times = filters[0].dt * np.arange(1, steps + 5).repeat(len(buoys))
            readings = dm.Readings(times, np.tile(buoys, (steps + 4, 1)), 0 * times, 0.01)
            runs = [f.run(readings if has_buoys else None, until=times[-1]) for f in filters]
            seconds = np.zeros((steps + 4, len(runs)))
            for step, turn in np.ndindex(seconds.shape):
                began = time.perf_counter()
                next(runs[turn])
                seconds[step, turn] = time.perf_counter() - began
            deep, walled, unwalled = seconds[4:].mean(axis=0)
            print(
                f"{filters[0].transport.V.dofmap.index_map.size_global:7} nodes, {name}: "
                f"{deep / walled:.2f} with walls, {deep / unwalled:.2f} with an open coast; "
                f"{1e3 * deep:.1f} ms"
            )
