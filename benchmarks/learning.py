"""Measures what learning the flow's error gains and costs, for docs/learning.md."""

import itertools
import sys
import tempfile
import time
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (has to be loaded before DOLFINx)

import numpy as np
import san_francisco as sf
import tracers
from accuracy import SEEDS, show
from dolfinx import fem
from sparse_network import SparseNetwork

import dolfinx_minimax as dm


def compare(label, pairs):
    """Show pairs of an error and a time, without learning and with it."""
    errors, seconds = np.transpose(pairs, (2, 1, 0))
    for name, values in zip(
        ("without learning", "with it", "in the true flow"), errors, strict=False
    ):
        show(f"{label}, late error {name}", values, ".1%")
    show(f"{label}, ratio of the errors", errors[1] / errors[0])
    print(f"  of their means {errors[1].mean() / errors[0].mean():.3f}", end="; ")
    print(f"of the times {seconds[1].sum() / seconds[0].sum():.2f}", flush=True)


def twins():
    for flow in ("rotation", "sway", "loop"):
        SparseNetwork(flow, 0).filter(3, limits={"velocity": 0.04}).step()  # compiles the forms
        for faster, degrees in ((1.1, 6), (1, 0)):
            cases = [SparseNetwork(flow, s, faster=faster, degrees=degrees) for s in SEEDS]
            pairs = [
                [
                    twin.run(3, since=100, spread=False, limits={"velocity": size})
                    for size in (0, 0.04)
                ]
                for twin in cases
            ]
            compare(f"{flow}, {faster - 1:.0%} and {degrees}° off", pairs)


def bay_twin(water, seed, kind, known, stronger=1.15, hours=9, size=0.03):
    """Return the late error and the seconds without learning, with it, and in the true flow."""
    rng = np.random.default_rng(seed)
    buoys, centre = water.draw(rng, scattered=False, count=40)
    width, times = rng.uniform(300, 500), sf.STEP * np.arange(1, round(hours * 3600 / sf.STEP) + 1)

    def spill(x):
        return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / (2 * width**2))

    currents = water.flow.for_water_column() if kind == "deep" else water.flow
    release = {"initial": spill, "velocity": lambda x, t: stronger * currents(x, t)}
    truth = water.truth(release, kind, np.vstack([buoys, water.grid]), times)
    read, truth = np.split(truth, [len(buoys)], axis=1)
    read = read + rng.normal(0, sf.NOISE, read.shape)
    readings = [
        dm.Readings(
            times.repeat(len(at)),
            np.tile(at, (len(times), 1)),
            values.ravel(),
            sf.NOISE,
            held_out=at is not buoys,
        )
        for at, values in ((buoys, read), (water.grid, truth))
    ]
    coarse, found = sf.Bay(water.data, 0), []
    for velocity, error in ((currents, 0), (currents, size), (release["velocity"], 0)):
        began = time.perf_counter()
        transport = dm.Transport(
            fem.functionspace(coarse.mesh, ("Lagrange", 1)),
            velocity=velocity,
            depth=coarse.depth if kind == "deep" else None,
            initial=spill if known else 0.0,
            diffusivity=sf.DIFFUSIVITY,
            facet_tags=coarse.coast(),
            boundaries={1: dm.Boundary.wall()},
        )
        uncertainty = dm.Uncertainty(
            initial=0.0 if known else 1.0,
            model=1e-5 if known else 1e-4,
            length=500.0,
            velocity=error,
        )
        estimator, misses = dm.MinimaxFilter(transport, uncertainty, dt=sf.STEP), []
        for state in estimator.run(readings, until=times[-1]):
            seen = state.innovations
            misses.append(
                np.linalg.norm((seen.values - seen.forecasts - seen.moved)[seen.sources == 1])
            )
        late = slice(len(times) // 2, None)
        missed = sum(misses[late]) / np.linalg.norm(truth[late], axis=1).sum()
        found.append((missed, time.perf_counter() - began))
    return found


def bay():
    """A known spill on the filter's own mesh leaves the flow as the only error."""
    for known, kind in itertools.product((True, False), ("walled", "deep")):
        water = sf.Bay(sf.DATA, refinements=0 if known else 1)
        bay_twin(water, 0, kind, known, hours=0.2)  # compiles the forms
        pairs = [bay_twin(water, seed, kind, known) for seed in SEEDS]
        compare(f"The bay, {kind}, {'a known' if known else 'an unseen'} spill", pairs)


def measured():
    with tempfile.TemporaryDirectory() as name:
        for size in (0, 0.25):
            error = tracers.sand_column(Path(name), velocity=size)
            show(f"Sand column at 23 cm, velocity = {size}", error, ".1%")
        for size in (0, 0.5):
            errors = tracers.antietam_creek(Path(name), fitted=False, velocity=size)
            show(f"Antietam Creek, velocity = {size}", list(errors.values()), ".1%")


PARTS = {part.__name__: part for part in (twins, bay, measured)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"{unknown.pop()} is not one of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or PARTS:
        if name == "twins" or sf.DATA.is_file():
            PARTS[name]()
        else:
            print(f"{name} needs the files in ../shared/data.")
