"""Times the product beside its peers on the paper's experiments."""

import functools
import itertools
import time

import numpy as np
import peers
from demo_paper_channel import CHANNEL
from demo_paper_loop import LOOP
from paper_experiment import DT, NODES_PER_UNIT, NOISE

import dolfinx_minimax as dm

LOOP_STEPS, TUNING_STEPS = 630, 315  # once round the loop, and half of it
LADDERS = {
    "radius": (0.5, 1, 2, 3, 5),
    "noise": (0.005, 0.015, 0.03, 0.06, 0.12),
    "length": (0, 1, 2, 4),
    "batch": (1, 2, 4, 8),
}
TUNED = {"radius": 1, "noise": 0.06, "length": 1, "batch": 4}  # what tune_letkf finds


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

    def error(self, estimates):
        """Return the estimation error over the first steps."""
        truths = self.truths[: len(estimates)]
        errors, sizes = np.linalg.norm([estimates - truths, truths], axis=(2, 3))
        return errors.sum() / sizes.sum()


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


def tune_letkf():
    """Move one setting at a time to a neighbouring value, for as long as the error falls."""
    twin = Twin(LOOP, LOOP_STEPS)

    @functools.cache
    def error(places):
        estimates = peers.dapper_letkf(LOOP, twin, **settings(places))
        result = twin.error(list(itertools.islice(estimates, TUNING_STEPS)))
        print(f"  {settings(places)}: {result:.2%}", flush=True)
        return result

    def settings(places):
        return {name: LADDERS[name][i] for name, i in zip(LADDERS, places, strict=True)}

    best, before = (2,) * len(LADDERS), None
    while best != before:
        before = best
        for axis, ladder in enumerate(LADDERS.values()):
            near = range(max(best[axis] - 1, 0), min(best[axis] + 2, len(ladder)))
            best = min(((*best[:axis], i, *best[axis + 1 :]) for i in near), key=error)
    print(f"The best: {settings(best)}")


def race(label, twin, ours, theirs, their_steps):
    """Time two filters in turns, so that both meet the same moods of the machine."""
    runs, steps = (ours, theirs), np.array([len(twin.readings), their_steps]) - 1
    results, seconds, turns = [[next(run)] for run in runs], np.zeros(2), min(steps[1], 20)
    for counts in np.diff(np.linspace(0, steps, turns + 1).round().astype(int), axis=0):
        for i, count in enumerate(counts):
            began = time.perf_counter()
            results[i] += itertools.islice(runs[i], count)
            seconds[i] += time.perf_counter() - began
    our_step, their_step = 1e3 * seconds / steps
    print(
        f"{label}: {their_step / our_step:.1f} times as fast "
        f"({our_step:.1f} ms against {their_step:.0f} ms a step)",
        flush=True,
    )
    return results


def paper():
    for experiment, spread in ((LOOP, False), (LOOP, True), (CHANNEL, False)):
        twin = Twin(experiment, LOOP_STEPS if experiment is LOOP else CHANNEL.steps)
        label = f"{experiment.name}, {spread=}, against the plain paper algorithm"
        ours = product(experiment, twin, spread=spread)
        race(label, twin, ours, peers.plain_paper(experiment, twin), 41)


def filterpy():
    twin = Twin(LOOP, LOOP_STEPS)
    ours = product(LOOP, twin, spread=False)
    race("Loop against FilterPy", twin, ours, peers.filterpy_kalman(LOOP, twin), 6)


def letkf():
    twin = Twin(LOOP, LOOP_STEPS)
    runs = product(LOOP, twin, spread=False), peers.dapper_letkf(LOOP, twin, **TUNED)
    ours, theirs = race(f"Loop against the LETKF with {TUNED}", twin, *runs, LOOP_STEPS)
    print(f"  estimation error {twin.error(ours):.1%} against {twin.error(theirs):.1%}")
