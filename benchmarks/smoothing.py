"""Twins for `smooth`: its error and its cost against the filter's, and its memory.

A Gaussian plume that the filter does not know of crosses a square of 3 × 3 subdomains, past sensors
at random places. The truth is a closed form. The error is the root of the sum of squares over all
nodes and steps.
"""

import argparse
import time
import tracemalloc

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_minimax as dm

WIDTH, MIXING, DRIFT = 0.08, 1e-3, np.array([0.5, 0.1])


def twin(seed, options, dt=0.02):
    """Return a filter, its readings, and the truth as a function of points and a time."""
    rng = np.random.default_rng(seed)
    centre = rng.uniform([0.2, 0.3], [0.35, 0.7])

    def truth(points, t):
        variance = WIDTH**2 + 2 * MIXING * t
        distances = np.square(points[:, :2] - centre - DRIFT * t).sum(axis=1)
        return WIDTH**2 / variance * np.exp(-distances / (2 * variance))

    places, times = rng.uniform(0.05, 0.95, (options.sensors, 2)), np.linspace(0.04, 1, 25)
    values = np.concatenate([truth(places, t) for t in times])
    values += rng.normal(0, options.noise, len(values))
    points = np.tile(places, (len(times), 1))
    square = mesh.create_unit_square(MPI.COMM_SELF, 36, 36)
    estimator = dm.MinimaxFilter(
        dm.Transport(
            fem.functionspace(square, ("Lagrange", 1)), velocity=DRIFT, diffusivity=MIXING
        ),
        dm.Uncertainty(initial=1.0, model=0.01, length=WIDTH),
        dm.Decomposition.boxes(square, (options.cuts, options.cuts)),
        dt=dt,
    )
    return estimator, dm.Readings(times.repeat(len(places)), points, values, options.noise), truth


def compare(seed, options):
    """Return the smoother's error and its time, each as a share of the filter's."""
    estimator, readings, truth = twin(seed, options)
    nodes, found = estimator.transport.V.tabulate_dof_coordinates(), []
    for run in (estimator.run, lambda *given, **end: dm.smooth(estimator, *given, **end)):
        began, states = time.process_time(), run(readings, until=1.0)
        errors = [s.estimate.x.array - truth(nodes, s.t) for s in states if s.step]
        found.append([np.linalg.norm(errors), time.process_time() - began])
    return np.divide(found[1], found[0])


def peak_memory(steps, options):
    """Return the most megabytes that NumPy and Python hold while this many steps are smoothed."""
    estimator, readings, _ = twin(0, options, dt=1 / steps)
    tracemalloc.start()
    for _ in dm.smooth(estimator, readings, until=1.0):
        pass
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return peak


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10))
    parser.add_argument("--sensors", type=int, default=20)
    parser.add_argument("--noise", type=float, default=0.01)
    parser.add_argument("--cuts", type=int, default=3, help="subdomains along each axis")
    parser.add_argument("--memory", type=int, nargs="*", default=[50, 200], metavar="STEPS")
    options = parser.parse_args(arguments)
    if MPI.COMM_WORLD.size > 1:
        parser.error("run this without mpiexec")
    print("seed  error  runs")
    for seed in options.seeds:
        error, runs = compare(seed, options)
        print(f"{seed:4} {error:6.2f} {runs:5.1f}", flush=True)
    for steps in options.memory:
        print(f"{steps} steps: {peak_memory(steps, options):.0f} MB", flush=True)


if __name__ == "__main__":
    main()
