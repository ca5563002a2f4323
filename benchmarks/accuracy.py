"""Measures the estimation errors that docs/experiments.md states. Name parts to run only those."""

import functools
import itertools
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "demos"))

import numpy as np
import tracers
from demo_paper_channel import CHANNEL
from demo_paper_loop import LOOP
from paper_experiment import DT, Score
from sparse_network import SparseNetwork

import dolfinx_minimax as dm

SEEDS = range(5)


def show(label, values, style=".3f"):
    mean, low, high = (format(f(values), style) for f in (np.mean, np.min, np.max))
    print(f"{label}: {mean}" + (f" ({low} to {high})" if np.size(values) > 1 else ""), flush=True)


def each_flow():
    for flow in ("rotation", "loop"):
        yield flow, [SparseNetwork(flow, seed) for seed in SEEDS]


def cuts():
    for flow, twins in each_flow():
        whole = np.array([twin.run(1, spread=False)[0] for twin in twins])
        show(f"{flow}, global filter", whole, ".1%")
        for boxes, halo in ((3, None), (6, None), (3, 0)):
            method = dm.DefaultMethod(halo=halo)
            errors = [twin.run(boxes, spread=False, method=method)[0] for twin in twins]
            show(f"{flow}, {boxes}×{boxes} with {halo=}, over the global error", errors / whole)


def refinement():
    for flow, twins in each_flow():
        twins[0].filter(None)  # compiles the forms
        coarse = np.array([twin.run(None, 36) for twin in twins])
        errors, costs = np.transpose([twin.run(None, 144) for twin in twins] / coarse)
        show(f"{flow}, 144×144 over 36×36 cells, error", errors)
        show(f"{flow}, 144×144 over 36×36 cells, cost", costs, ".1f")
        # The stabilisation damps a given wave in proportion to the cube of the cells' size.
        as_damped = dm.DefaultMethod(stabilisation=4**3 * dm.DefaultMethod().stabilisation)
        errors = [twin.run(None, 144, method=as_damped, spread=False)[0] for twin in twins]
        show(f"{flow}, the same with the coarse mesh's damping, error", errors / coarse[:, 0])


def spikes():
    for flow, twins in each_flow():
        clean = np.array([twin.run(3, spread=False)[0] for twin in twins])
        for share, gate in ((0.01, 4), (0.0, 4), (0.01, None)):
            errors = [twin.run(3, spikes=share, gate=gate, spread=False)[0] for twin in twins]
            show(f"{flow}, {share:.0%} spikes, gate {gate}, over the clean error", errors / clean)


def paper_errors(experiment, V, build):
    for seed in SEEDS:
        score = Score(experiment, V)
        for state in build().run(experiment.readings(V, seed), until=experiment.steps * DT):
            score.add(state)
        yield score.estimation_error


def paper_setups():
    for degree, experiment in itertools.product((1, 3), (CHANNEL, LOOP)):
        V = experiment.space(degree)
        build = functools.partial(experiment.filter, V, "default", spread=False)
        errors = list(paper_errors(experiment, V, build))
        show(f"{experiment.name}, default method, degree {degree}", errors, ".2%")


def stated_weights():
    """The weights that docs/uncertainty.md leads to, with a speed that may be 5% off."""
    for experiment, speed in ((CHANNEL, 0.2), (LOOP, 0.24)):
        V, width = experiment.space(), experiment.width(0)
        peak, tuned = 1 / (2 * np.pi * width**2), experiment.filter(V, "default", spread=False)
        limits = dm.Uncertainty(initial=peak, model=0.05 * speed * peak / width, length=width)
        parts = tuned.transport, limits, tuned.decomposition
        build = functools.partial(dm.MinimaxFilter, *parts, dt=DT, spread=False)
        label = f"{experiment.name}, initial {peak:.3g}, model {limits.model:.3g}, length {width}"
        show(label, list(paper_errors(experiment, V, build)), ".2%")


def measured_tracers():
    if not tracers.DATA.is_dir():
        print("The measured tracers are not in ../shared/data.")
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for options in ({"free": True}, {}, {"subdomains": 3}, {"fitted": True}):
            show(f"Sand column at 23 cm {options}", tracers.sand_column(folder, **options), ".1%")
        for fitted in (False, True):
            errors = tracers.antietam_creek(folder, fitted=fitted)
            show(f"Antietam Creek at {', '.join(errors)}, {fitted=}", list(errors.values()), ".1%")


PARTS = {
    part.__name__: part
    for part in (cuts, refinement, spikes, paper_setups, stated_weights, measured_tracers)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"{unknown.pop()} is not one of {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
