"""Twins for `locate`: how near it comes, how often its ranges hold the truth, and what it costs.

"sway": eight buoys 150 to 300 m downstream in a swaying current, on 8 m cells. The truth is a
closed form. "bay": twenty buoys in San Francisco Bay with its tide and depth. The truth is computed
on a refined mesh with half the step. Even seeds are leaks, and odd ones spills.
"""

import argparse
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import san_francisco
from dolfinx import fem, mesh

import dolfinx_minimax as dm

SPEED, PERIOD, END = 0.3, 700.0, 1600.0  # m/s, s, s
NOISE = 0.02  # of the largest reading


def noisy(rng, times, buoys, values):
    noise = NOISE * values.max()
    values = values + rng.normal(0, noise, values.shape)
    return dm.Readings(
        times.repeat(len(buoys)), np.tile(buoys, (len(times), 1)), values.ravel(), noise
    )


def sway(rng, kind, options):
    """Return a filter, readings, the end and the true release."""
    swing, phase = rng.uniform(0.05, 0.15), rng.uniform(0, 2 * np.pi)
    mixing, at, start = (
        rng.uniform(0.2, 1),
        rng.uniform([60, 100], [140, 140]),
        rng.uniform(50, 400),
    )
    buoys = at + np.column_stack(
        [rng.uniform(150, 300, 8), rng.permutation(np.linspace(-45, 45, 8))]
    )
    times, omega = np.arange(20, END + 1, 20), 2 * np.pi / PERIOD

    def drift(t):
        return np.stack([SPEED * t, -swing / omega * np.cos(omega * t + phase)], axis=-1)

    def puff(t):
        """What the buoys read of a unit mass that was spilt at ``t``."""
        offsets = buoys - at - (drift(times) - drift(t))[:, None]
        spread = 4 * mixing * np.maximum(times - t, 1e-9)[:, None]
        return np.exp(-(offsets**2).sum(axis=2) / spread) / (np.pi * spread)

    if kind == "leak":
        release = dm.Release(at, rate=2.0, start=start)
        values = 2.0 * sum(map(puff, np.arange(start + 0.5, END)))
    else:
        release, values = dm.Release(at, mass=600.0, time=start), 600.0 * puff(start)
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [480, 240]], [60, 30])
    transport = dm.Transport(
        fem.functionspace(domain, ("Lagrange", options.degree)),
        velocity=lambda x, t: [SPEED * (1 + options.flow_error), swing * np.sin(omega * t + phase)],
        diffusivity=mixing,
    )
    uncertainty = dm.Uncertainty(velocity=SPEED * abs(options.flow_error))
    model = dm.MinimaxFilter(transport, uncertainty, dt=10.0, spread=False)
    return model, noisy(rng, times, buoys, values), END, release


def bay(rng, kind, options):
    """The same in the bay."""
    fine, coarse = (san_francisco.Bay(options.data, n) for n in (1, 0))
    buoys, at = fine.draw(rng, scattered=False)
    start, times = rng.uniform(1800, 7200), san_francisco.STEP * np.arange(1, 109)
    amounts = {"rate": 0.05, "start": start} if kind == "leak" else {"mass": 600.0, "time": start}
    release = dm.Release(at, **amounts)
    values = fine.truth({"releases": release}, "deep", buoys, times)
    transport = dm.Transport(
        fem.functionspace(coarse.mesh, ("Lagrange", 1)),
        velocity=coarse.flow,
        depth=coarse.depth,
        diffusivity=san_francisco.DIFFUSIVITY,
        facet_tags=coarse.coast(),
        boundaries={1: dm.Boundary.wall()},
    )
    model = dm.MinimaxFilter(transport, dm.Uncertainty(), dt=san_francisco.STEP, spread=False)
    return model, noisy(rng, times, buoys, values), times[-1], release


def trial(twin, seed, options):
    """Print a row of the table, and return whether all ranges hold the truth."""
    kind = "spill" if seed % 2 else "leak"
    model, readings, end, truth = twin(np.random.default_rng(seed), kind, options)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        source = dm.locate(model, readings, until=end, kind=kind)
        between = time.process_time()
        for _ in model.run(until=end):
            pass
    runs = (between - began) / (time.process_time() - between)
    row, holds = f"{seed:4} {kind:5} {source.verdict:11}", False
    if (best := source.best) is not None:
        true = *truth.at, truth.span(0)[0], truth.rate or truth.mass
        ranges = np.array(list(source.ranges.values()))
        holds = bool(((ranges[:, 0] <= true) & (true <= ranges[:, 1])).all())
        widths = np.ptp(ranges, axis=1) / [1, 1, 1, true[3]]
        row += f" {np.linalg.norm(best.at - truth.at):6.1f} {best.strength / true[3] - 1:+8.1%}"
        row += f" {holds!s:5} {widths[0]:6.0f} {widths[1]:6.0f} {widths[2]:6.0f} {widths[3]:8.0%}"
        row += f" {best.misfit:6.2f} {source.solves:6.0f} {runs:5.1f}"
    if MPI.COMM_WORLD.rank == 0:
        print(row, flush=True)
    return holds


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("twin", choices=["sway", "bay"])
    parser.add_argument("--seeds", type=int, nargs="+", default=range(20))
    parser.add_argument("--flow-error", type=float, default=0.0, help="of sway's speed, as a share")
    parser.add_argument("--degree", type=int, default=1, help="of sway's elements")
    parser.add_argument("--data", type=Path, default=san_francisco.DATA, help="the FVCOM file")
    options = parser.parse_args(arguments)
    if options.twin == "bay" and (MPI.COMM_WORLD.size > 1 or not options.data.is_file()):
        parser.error(f"the bay runs without mpiexec, and needs {options.data}")
    if MPI.COMM_WORLD.rank == 0:
        print(f"{'':45}widths of the ranges")
        print("seed kind  verdict       miss strength holds      x      y  start strength", end=" ")
        print("misfit solves  runs")
    held = [trial({"sway": sway, "bay": bay}[options.twin], s, options) for s in options.seeds]
    if MPI.COMM_WORLD.rank == 0:
        print(f"All ranges hold the truth in {sum(held)} of {len(held)}.")


if __name__ == "__main__":
    main()
