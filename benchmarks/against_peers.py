"""Times the product beside its peers on the paper's experiments."""

import itertools
import time

import numpy as np
import peers
from demo_paper_channel import CHANNEL
from demo_paper_loop import LOOP
from paper_experiment import DT, NODES_PER_UNIT, NOISE

import dolfinx_minimax as dm

TUNING_STEPS, LOOP_STEPS = 60, 630  # the latter is once round the loop


class Twin:
    """The truth and the readings after each step, as grids that every filter gets."""

    def __init__(self, experiment, steps):
        self.shape = tuple(NODES_PER_UNIT * extent + 1 for extent in experiment.size)
        x = np.indices(self.shape) / NODES_PER_UNIT
        self.truths = np.array([experiment.truth(x, DT * (k + 1)) for k in range(steps)])
        self.readings = self.truths + np.random.default_rng(0).uniform(
            -NOISE, NOISE, self.truths.shape
        )
        corners = itertools.product((-1e-6, 1e-6), repeat=2)
        self.observed = np.flatnonzero(
            np.any([experiment.observed((x.T + c).T) for c in corners], axis=0)
        )

    def measure(self, estimates, steps):
        """Return the seconds for a step, the first one left out, and the estimation error."""
        results = [next(estimates)]
        began = time.perf_counter()
        results += itertools.islice(estimates, steps - 1)
        seconds = (time.perf_counter() - began) / (steps - 1)
        errors, sizes = np.linalg.norm(
            [results - self.truths[:steps], self.truths[:steps]], axis=(2, 3)
        )
        return seconds, errors.sum() / sizes.sum()


def product(experiment, twin, *, spread):
    V = experiment.space()
    nodes = tuple(np.rint(NODES_PER_UNIT * V.tabulate_dof_coordinates()[:, :2].T).astype(int))
    readings = dm.RegionReadings(
        experiment.observed,
        lambda x, t: twin.readings[round(t / DT) - 1][nodes],
        peers.VARIANCE**0.5,
    )
    for state in experiment.filter(V, "default", spread=spread).run(
        readings, until=DT * len(twin.readings)
    ):
        estimate = np.empty(twin.shape)
        estimate[nodes] = state.estimate.x.array
        yield estimate


def tune_letkf(twin):
    """Vary one setting at a time, and keep the one with the least error."""
    best = {"radius": 2, "noise": 0.1, "length": 1, "batch": 2}
    choices = {"length": (0, 2), "noise": (0.03, 0.3), "radius": (1, 4), "batch": (1, 4)}
    least = twin.measure(peers.dapper_letkf(LOOP, twin, **best), TUNING_STEPS)[1]
    for name, values in choices.items():
        for settings in [best | {name: value} for value in values]:
            error = twin.measure(peers.dapper_letkf(LOOP, twin, **settings), TUNING_STEPS)[1]
            if error < least:
                best, least = settings, error
    return best


def compare(label, ours, theirs):
    print(
        f"{label}: {theirs[0] / ours[0]:.1f} times as fast "
        f"({ours[0] * 1e3:.1f} ms against {theirs[0] * 1e3:.0f} ms a step)",
        flush=True,
    )


def paper():
    for experiment, steps in ((LOOP, LOOP_STEPS), (CHANNEL, CHANNEL.steps)):
        twin = Twin(experiment, steps)
        plain = twin.measure(peers.plain_paper(experiment, twin), 25)
        for spread in (False, True) if experiment is LOOP else (False,):
            ours = twin.measure(product(experiment, twin, spread=spread), steps)
            compare(f"{experiment.name}, {spread=}, against the plain paper algorithm", ours, plain)


def filterpy():
    twin = Twin(LOOP, LOOP_STEPS)
    ours = twin.measure(product(LOOP, twin, spread=False), LOOP_STEPS)
    compare("Loop against FilterPy", ours, twin.measure(peers.filterpy_kalman(LOOP, twin), 4))


def letkf():
    twin = Twin(LOOP, LOOP_STEPS)
    settings = tune_letkf(twin)
    theirs = twin.measure(peers.dapper_letkf(LOOP, twin, **settings), LOOP_STEPS)
    ours = twin.measure(product(LOOP, twin, spread=False), LOOP_STEPS)
    compare(f"Loop against the LETKF with {settings}", ours, theirs)
    print(f"  estimation error {ours[1]:.1%} against {theirs[1]:.1%}")
