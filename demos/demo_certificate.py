"""A certified band at an intake, beside the paper's indicator, when the errors are biased.

The truth has a background that the first guess lacks, a steady leak, and dirtier inflow than the
model's. All stay within the stated limits, but none averages out as Gaussian errors would.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_minimax as dm

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, required=True, metavar="DIR")
parser.add_argument("--steps", type=int, default=120)
parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
options = parser.parse_args()
if (options.out / "certificate.png").exists() and not options.overwrite:
    parser.error(f"{options.out} already holds certificate.png; pass --overwrite")

comm, dt = MPI.COMM_WORLD, 0.1
times = dt * np.arange(1, options.steps + 1)
river = mesh.create_rectangle(comm, [(0, 0), (3, 1)], [36, 12], mesh.CellType.quadrilateral)
V = fem.functionspace(river, ("Lagrange", 1))
reaches = dm.Decomposition.boxes(river, (3, 1))
limits = dm.Uncertainty(initial=0.5, model=0.08, inflow=0.3, length=0.4)
intake, noise = dm.Probe.point("intake", (2.5, 0.5), limit=2.0), 0.03
buoys = [(1.7, y) for y in (0.2, 0.5, 0.8)] + [(0.8, y) for y in (0.35, 0.65)]


def spill(x):
    return 4 * np.exp(-((x[0] - 0.7) ** 2 + (x[1] - 0.5) ** 2) / (2 * 0.25**2))


def make_filter(method, uncertainty=limits, **errors):
    fields = {"initial": spill} | errors
    transport = dm.Transport(V, velocity=(0.3, 0.0), diffusivity=3e-3, **fields)
    return dm.MinimaxFilter(transport, uncertainty, reaches, dt=dt, method=method)


def at_intake(function):
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
    node = np.flatnonzero(np.isclose(x, intake.where).all(axis=1))
    return comm.allreduce(function.x.array[node].sum())


def experiment(method):
    """Return the truth at the intake, the filter's spread there, and its certificate."""
    # The truth is a free run with the errors in it; held-out sensors record what they see of it.
    errors = {"initial": lambda x: spill(x) + 0.45, "source": 0.07, "inflow": 0.25}
    when, where = np.repeat(times, len(buoys)), np.tile(buoys, (len(times), 1))
    values, truth = np.random.default_rng(0).choice([-noise, noise], len(when)), []
    watching = dm.Readings(when, where, 0 * when, noise, held_out=True)
    for state in make_filter(method, dm.Uncertainty(), **errors).run(watching, until=times[-1]):
        values[state.innovations.indices] += state.innovations.forecasts
        truth.append(at_intake(state.estimate))

    readings, estimator = dm.Readings(when, where, values, noise), make_filter(method)
    certificate = dm.certify(estimator, readings, [intake], at=times)
    spread = [at_intake(state.spread) for state in estimator.run(readings, until=times[-1])]
    dm.write_certificate(options.out / method, certificate, estimator, overwrite=options.overwrite)
    return np.array(truth), np.array(spread), certificate


results = {method: experiment(method) for method in ("default", "paper")}

if comm.rank == 0:
    figure = Figure(figsize=(11, 4), layout="constrained")
    for axes, method in zip(figure.subplots(1, 2, sharey=True), results, strict=True):
        truth, spread, certificate = results[method]
        estimate, lower, upper = np.transpose([(b.estimate, b.lower, b.upper) for b in certificate])
        axes.fill_between(times, lower, upper, alpha=0.2, label="certified")
        name = "the paper's indicator" if method == "paper" else "spread"
        axes.plot(times, estimate + spread, "C1--", linewidth=1, label=f"± {name}")
        axes.plot(times, estimate - spread, "C1--", linewidth=1)
        axes.plot(times, estimate, "C0", label="estimate")
        axes.plot(times, truth, "k", linewidth=1, label="truth")
        axes.set(xlabel="time", ylabel="concentration at the intake", title=f"{method} method")
        axes.legend(loc="upper right", fontsize="small")
        error = np.abs(truth - estimate)
        inside = (lower <= truth) & (truth <= upper)
        print(
            f"{method}: the truth is within the certified band at {np.mean(inside):.0%} "
            f"of the steps, and within the spread at {np.mean(error <= spread):.0%}"
        )
    figure.savefig(options.out / "certificate.png", dpi=120)
    print(f"See {options.out / 'certificate.png'}.")
