"""The paper's figures of the uncertainty at (1.4, 1.4) in the loop experiment.

They compare the localised filter with the global one, two windows, and two meshes.
"""

import argparse
import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
from demo_paper_loop import LOOP
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from paper_experiment import DIFFUSIVITY, DT, NOISE, at_least

import dolfinx_minimax as dm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, required=True, metavar="DIR")
parser.add_argument("--steps", type=at_least(2), default=300)
parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
options = parser.parse_args()
if (options.out / "uncertainty.png").exists() and not options.overwrite:
    parser.error(f"{options.out} already holds uncertainty.png; pass --overwrite")
comm = MPI.COMM_WORLD


def at_probe(estimator, readings):
    """Return the estimate and the spread at the probe, which is a node, after every step."""
    V = estimator.transport.V
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
    node = np.flatnonzero(np.isclose(x, LOOP.probe).all(axis=1))
    states = estimator.run(readings, until=options.steps * DT)
    rows = [(s.estimate.x.array[node].sum(), s.spread.x.array[node].sum()) for s in states]
    return comm.allreduce(np.transpose(rows))


def central_spread(cells, window):
    """A subdomain's Riccati equation knows nothing of the others, so solve the probe's alone."""
    square = mesh.create_rectangle(comm, [(1, 1), (2, 2)], [cells] * 2, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("Lagrange", 1))
    estimator = dm.MinimaxFilter(
        dm.Transport(V, velocity=LOOP.velocity, diffusivity=DIFFUSIVITY),
        LOOP.paper_uncertainty,
        dm.Decomposition.boxes(square, (1, 1)),
        dt=DT,
        method=dm.PaperMethod(window=window),
    )
    return at_probe(estimator, dm.RegionReadings(LOOP.observed, 0.0, NOISE / np.sqrt(3)))[1]


V = LOOP.space()
local, local_spread = at_probe(LOOP.filter(V, "paper"), LOOP.readings(V, seed=0))
whole, whole_spread = at_probe(LOOP.filter(V, "global"), LOOP.readings(V, seed=0))
long_window, fine_mesh = central_spread(15, window=1.0), central_spread(30, window=DT)

if comm.rank == 0:
    steps = np.arange(1, options.steps + 1)
    truth = LOOP.truth(LOOP.probe, steps * DT)
    passage = (steps >= min(135, options.steps - 50)) & (steps <= 185)
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    panels = figure.subplot_mosaic("aaabbb;ccddee")
    for axes in (panels["a"], panels["b"]):
        axes.plot(steps[passage], truth[passage], "k", label="truth")
        axes.plot(steps[passage], local[passage], "C0", label="localised")
    panels["a"].plot(steps[passage], whole[passage], "C1", label="global")
    band = (local - local_spread)[passage], (local + local_spread)[passage]
    panels["b"].fill_between(steps[passage], *band, alpha=0.25, label="± spread")
    for name, labels, other in (
        ("c", ("localised", "global"), whole_spread),
        ("d", ("window 0.1", "window 1"), long_window),
        ("e", ("225 elements", "900 elements"), fine_mesh),
    ):
        panels[name].plot(steps, np.transpose([local_spread, other]), label=labels)
        panels[name].set_ylim(bottom=0)
    for name, axes in panels.items():
        axes.set(xlabel="step", ylabel="concentration" if name in "ab" else "spread")
        axes.legend(loc="best" if name in "ab" else "center")
    figure.suptitle("The loop at (1.4, 1.4), with the paper's method")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "uncertainty.png", dpi=110)

    spreads = {"localised": local_spread, "global": whole_spread}
    spreads |= {"window_1": long_window, "elements_900": fine_mesh}
    report = {f"median_spread_{name}": np.median(spread) for name, spread in spreads.items()}
    report["share_of_steps_within_spread"] = np.mean(np.abs(local - truth) <= local_spread)
    (options.out / "uncertainty.json").write_text(json.dumps(report, indent=2) + "\n")
    print(json.dumps(report, indent=2), f"\nSee {options.out / 'uncertainty.png'}.")
