"""What the paper's two twin experiments share: a Gaussian plume, its readings, and the scoring.

They follow Ragnoli, Zayats, O'Donncha and Zhuk; docs/experiments.md has the results.
"""

import argparse
import dataclasses
import sys
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from paper_figures import draw_history, draw_snapshots
from tqdm import tqdm

import dolfinx_minimax as dm

DT = 0.1
NODES_PER_UNIT = 15
DIFFUSIVITY = 1e-5
NOISE = 0.5  # readings are off by up to this, uniformly


@dataclasses.dataclass(frozen=True)
class Experiment:
    name: str
    size: tuple[int, int]  # in subdomains, which are unit squares
    velocity: Callable
    centre: Callable
    width: Callable
    observed: Callable
    steps: int
    snapshots: tuple[int, ...]
    probe: tuple[float, float]
    paper_uncertainty: dm.Uncertainty
    uncertainty: dm.Uncertainty  # for the default method at degree 1

    def truth(self, x, t):
        (cx, cy), variance = self.centre(t), self.width(t) ** 2
        return np.exp(-((x[0] - cx) ** 2 + (x[1] - cy) ** 2) / (2 * variance)) / (
            2 * np.pi * variance
        )

    def space(self, degree=1, comm=MPI.COMM_WORLD):
        """Evenly spaced nodes, as many as the paper has if the degree divides 15."""
        cells = [max(round(NODES_PER_UNIT * extent / degree), extent) for extent in self.size]
        domain = mesh.create_rectangle(
            comm, [(0, 0), self.size], cells, mesh.CellType.quadrilateral
        )
        even = basix.LagrangeVariant.equispaced
        return fem.functionspace(domain, basix.ufl.element("P", "quadrilateral", degree, even))

    def readings(self, V, seed):
        """The truth plus noise that depends on node and step alone, and so not on the ranks."""
        x = V.tabulate_dof_coordinates()
        lines = [
            np.unique(np.concatenate(V.mesh.comm.allgather(np.unique(c.round(9))))) for c in x.T[:2]
        ]
        node = tuple(np.searchsorted(line, c.round(9)) for line, c in zip(lines, x.T, strict=False))

        def values(x, t):
            rng = np.random.default_rng([seed, int(t / DT + 0.75)])
            return (
                self.truth(x, t) + rng.uniform(-NOISE, NOISE, [len(line) for line in lines])[node]
            )

        return dm.RegionReadings(self.observed, values, noise=NOISE / np.sqrt(3))

    def filter(self, V, method, *, spread=True):
        """The free run starts from the truth, on one subdomain; the filters start from zero."""
        initial = self.truth if method == "free" else 0.0
        transport = dm.Transport(
            V, velocity=self.velocity, diffusivity=DIFFUSIVITY, initial=initial
        )
        # With a reading at every node, no sensor needs a halo to reach further.
        limits, default = self.uncertainty, dm.DefaultMethod(halo=0)
        if V.ufl_element().degree > 1:  # carries the plume better, and so gets more trust
            limits = dm.Uncertainty(initial=3.0, model=0.25, length=0.015)
            default = dm.DefaultMethod(halo=0, stabilisation=0.001)
        uncertainty, boxes, chosen = {
            "default": (limits, self.size, default),
            "paper": (self.paper_uncertainty, self.size, dm.PaperMethod()),
            "global": (self.paper_uncertainty, (1, 1), dm.GlobalMethod(horizon=self.steps * DT)),
            "free": (dm.Uncertainty(), (1, 1), dm.PaperMethod()),
        }[method]
        decomposition = dm.Decomposition.boxes(V.mesh, boxes)
        return dm.MinimaxFilter(
            transport, uncertainty, decomposition, dt=DT, method=chosen, spread=spread
        )


class Score:
    """Euclidean norms over the nodes, after every step."""

    def __init__(self, experiment, V):
        self._experiment, self._comm = experiment, V.mesh.comm
        self._x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].T
        self.rows, self.snapshots = [], []

    def add(self, state):
        estimate = state.estimate.x.array[: self._x.shape[1]]
        truth = self._experiment.truth(self._x, state.t)
        squares = np.array([u @ u for u in (truth, estimate, estimate - truth)])
        self.rows.append([state.t, *np.sqrt(self._comm.allreduce(squares))])
        if state.step in self._experiment.snapshots:
            self.keep(state)

    def keep(self, state):
        mine = np.vstack([self._x[:2], state.estimate.x.array[: self._x.shape[1]]])
        self.snapshots.append((state.t, np.hstack(self._comm.allgather(mine))))

    @property
    def estimation_error(self):
        _, truth, _, error = np.sum(self.rows, axis=0)
        return error / truth


def main(experiment, description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--method", choices=["default", "paper", "global", "free"], default="default"
    )
    parser.add_argument("--steps", type=at_least(1), default=experiment.steps)
    parser.add_argument(
        "--degree", type=at_least(1), default=1, help="keeps the number of unknowns"
    )
    parser.add_argument("--seed", type=at_least(0), default=0, help="of the noise")
    parser.add_argument("--no-spread", action="store_true", help="compute the estimate only")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    try:
        run(experiment, parser.parse_args())
    except dm.InputError as error:
        if MPI.COMM_WORLD.rank == 0:
            print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def run(experiment, options):
    V, end, is_root = experiment.space(options.degree), options.steps * DT, MPI.COMM_WORLD.rank == 0
    estimator = experiment.filter(V, options.method, spread=not options.no_spread)
    readings = None if options.method == "free" else experiment.readings(V, options.seed)
    probes, score = [dm.Probe.point("probe", experiment.probe)], Score(experiment, V)

    with dm.ResultWriter(
        options.out, estimator, probes=probes, until=end, overwrite=options.overwrite
    ) as writer:
        states = estimator.run(readings, until=end)
        for state in tqdm(
            states, total=options.steps, leave=False, disable=None if is_root else True
        ):
            writer.write(state)
            score.add(state)
        writer.summary["estimation_error"] = score.estimation_error
    if not score.snapshots:
        score.keep(estimator.state)

    if is_root:
        header = "time,truth_norm,estimate_norm,error_norm"
        np.savetxt(options.out / "norms.csv", score.rows, delimiter=",", header=header, comments="")
        title = (
            f"{experiment.name}, {options.method}: estimation error {score.estimation_error:.1%}"
        )
        draw_history(options.out / "errors.png", score.rows, title)
        draw_snapshots(
            options.out / "snapshots.png", experiment, score.snapshots, readings is not None
        )
        print(
            f"{title}.\nOpen {options.out / 'results.pvd'} in ParaView, "
            "or see errors.png and snapshots.png beside it."
        )


def at_least(least):
    def whole_number(text):
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be {least} or more")
        return int(text)

    return whole_number
