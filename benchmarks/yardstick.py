"""The filter's cost beside that of a plain DOLFINx solver, each in a process of its own."""

import json
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from plain import PlainSolver
from workload import measure, megabytes

import dolfinx_minimax as dm

CELL, COURANT, LENGTH, SENSORS, STEPS = 10.0, 0.5, 25, 32, 12
DT, DIFFUSIVITY = COURANT * CELL, 0.1  # for speeds of up to 1
RECORD = 600.0  # between those of the file


def swirl(x, t, side):
    phase = 6 * x / side
    return (
        0.7 * (1 + 0.3 * np.sin(phase[1] + t / 300)),
        0.45 * np.cos(phase[0] - t / 500),
        0.1 + 0 * x[2],
    )


def write_currents(path, side):
    """A tide over a sloping bed, on a grid of its own."""
    import netCDF4

    axis, times = np.linspace(0, side, 101), RECORD * np.arange(4)
    t, y, x = np.meshgrid(times, axis, axis, indexing="ij")
    u, v, _ = swirl(np.array([x, y, 0 * x]), t, side)
    fields = {
        "sea_water_x_velocity": ("m/s", u),
        "sea_water_y_velocity": ("m/s", v),
        "sea_floor_depth_below_sea_surface": ("m", 10 + y / side + 0.5 * np.sin(t / 2000)),
    }
    axes = {"time": ("time", "seconds since 2026-01-01", times)}
    axes |= {name: (f"projection_{name}_coordinate", "m", axis) for name in "yx"}
    with netCDF4.Dataset(path, "w") as file:
        for name, (standard, units, values) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, float, name)[:] = values
            file[name].setncatts({"standard_name": standard, "units": units})
        for name, (units, values) in fields.items():
            file.createVariable(name, float, tuple(axes))[:] = values
            file[name].setncatts({"standard_name": name, "units": units})


def start(solver, flow, cells, dimension, folder):
    """Set all up, from the mesh on, and return what takes a step."""
    side, comm = cells * CELL, MPI.COMM_WORLD
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    domain = create(comm, [[0] * dimension, [side] * dimension], [cells] * dimension)
    V, depth = fem.functionspace(domain, ("Lagrange", 1)), None

    def initial(x):
        return np.exp(-50 * ((x[:dimension] / side - 0.4) ** 2).sum(axis=0))

    def velocity(x, t=0.0):
        return swirl(x, t, side)[:dimension]

    if flow == "file":
        velocity, depth = (
            read(Path(folder) / "currents.nc") for read in (dm.read_flow, dm.read_depth)
        )
    if solver == "plain":
        return PlainSolver(
            V, velocity, DIFFUSIVITY, initial, DT, steady=flow == "steady", depth=depth
        ).step
    given = (lambda x: velocity(x)) if flow == "steady" else velocity
    transport = dm.Transport(
        V, velocity=given, diffusivity=DIFFUSIVITY, initial=initial, depth=depth
    )
    uncertainty = dm.Uncertainty(initial=1.0, model=1e-4, length=LENGTH * CELL)
    places = np.random.default_rng(0).uniform(0, side, (SENSORS, dimension))
    times = np.repeat(DT * np.arange(1, STEPS + 3), SENSORS)
    readings = dm.Readings(times, np.tile(places, (STEPS + 2, 1)), 0 * times, 0.05)
    estimator = dm.MinimaxFilter(transport, uncertainty, dt=DT, spread=False)
    return estimator.run(readings, until=times[-1]).__next__


def run(solver, flow, cells, dimension, folder):
    start(solver, flow, 8, dimension, folder)()  # loads the libraries and the compiled forms
    idle, began = megabytes(), time.perf_counter()
    step = start(solver, flow, cells, dimension, folder)
    step()
    ready = time.perf_counter()
    for _ in range(STEPS):
        step()
    report = {"set-up": ready - began, "step": (time.perf_counter() - ready) / STEPS}
    report |= {"memory": megabytes(), "added": megabytes() - idle}
    return {name: MPI.COMM_WORLD.allreduce(value, MPI.MAX) for name, value in report.items()}


def medians(turns, *runs, **case):
    """The runs take turns, since the machine's speed drifts."""
    with tempfile.TemporaryDirectory() as folder:
        if case["flow"] == "file":
            write_currents(Path(folder) / "currents.nc", case["cells"] * CELL)
        found = [
            [measure(script=__file__, folder=folder, **case, **r) for r in runs]
            for _ in range(turns)
        ]
    return [
        {key: np.median([r[key] for r in each]) for key in each[0]}
        for each in zip(*found, strict=True)
    ]


def compare(cells, dimension=2, flows=("changing", "steady", "file"), turns=1):
    for flow in flows:
        case = {"flow": flow, "cells": cells, "dimension": dimension}
        plain, ours = medians(turns, {"solver": "plain"}, {"solver": "filter"}, **case)
        ratios = (
            f"{key} {ours[key] / plain[key]:.2f} ({ours[key]:.4g} / {plain[key]:.4g} {unit})"
            for key, unit in (("step", "s"), ("set-up", "s"), ("memory", "MB"))
        )
        print(f"{(cells + 1) ** dimension} unknowns, {flow}: {', '.join(ratios)}", flush=True)


def baseline():
    compare(400, turns=3)


def million():
    compare(1000)


def volume():
    compare(58, dimension=3, flows=("changing", "steady"))


def ranks():
    case = {"flow": "changing", "cells": 400, "dimension": 2}
    runs = [{"solver": solver, "ranks": n} for solver in ("filter", "plain") for n in (1, 2)]
    one, two, plain_one, plain_two = medians(3, *runs, **case)
    print(
        f"Two ranks are {one['step'] / two['step']:.2f} times as fast as one; for the plain "
        f"solver, {plain_one['step'] / plain_two['step']:.2f}"
    )
    with ThreadPoolExecutor(2) as pool:  # two runs that share nothing but the machine
        pair = list(pool.map(lambda _: medians(3, {"solver": "filter"}, **case)[0], range(2)))
    print(f"Two cores do {2 * one['step'] / max(p['step'] for p in pair):.2f} of the work of one")
    (four,) = medians(1, {"solver": "filter", "ranks": 4}, **case)
    print(
        f"The largest of four ranks adds {four['added'] / one['added']:.2f} of the memory that one "
        f"does ({four['added']:.0f} / {one['added']:.0f} MB)"
    )


if __name__ == "__main__":
    result = run(**json.loads(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
