"""One run in a process of its own, so that its memory can be measured. Prints a line of JSON."""

import json
import re
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

from mpi4py import MPI

import numpy as np
from counting import Counter
from dolfinx import fem, mesh

import dolfinx_minimax as dm

DT = 0.1


def build(
    boxes,
    *,
    side=15,
    length=0.25,
    spread=True,
    counter=None,
):
    """A swirling flow over unit squares of ``side`` cells each way, so that no two are alike."""
    cells = [side * count for count in boxes]
    domain = mesh.create_rectangle(
        MPI.COMM_WORLD, [(0, 0), boxes], cells, mesh.CellType.quadrilateral
    )

    def velocity(x, t):
        return 3 / side * (1 + 0.3 * np.sin(x[1] + t / 5)), 2 / side * np.cos(x[0] - t / 7)

    transport = dm.Transport(
        fem.functionspace(domain, ("Lagrange", 1)),
        velocity=velocity,
        diffusivity=1e-3 / side,
        initial=lambda x: np.sin(x[0]) * np.sin(x[1]),
    )
    if counter:
        transport.nodes.comm = transport.nodes.facets.comm = counter
    decomposition = dm.Decomposition.boxes(domain, boxes)
    uncertainty = dm.Uncertainty(initial=1.0, model=0.05, length=length)
    return dm.MinimaxFilter(transport, uncertainty, decomposition, dt=DT, spread=spread)


def scattered_readings(boxes, sensors, steps):
    places = np.random.default_rng(0).uniform((0, 0), boxes, (sensors, 2))
    times = np.repeat(DT * np.arange(1, steps + 1), sensors)
    return dm.Readings(times, np.tile(places, (steps, 1)), np.zeros(len(times)), 0.05)


def measure(task="run", ranks=1, script=__file__, **options):
    command = [sys.executable, str(script), task, json.dumps(options)]
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    output = subprocess.run(
        launcher + command, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    return json.loads(output.splitlines()[-1])


def megabytes():
    """The peak so far. getrusage would count that of the parent process too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def run(boxes, sensors, steps, count=False, **options):
    comm = MPI.COMM_WORLD
    build([2, 1], **options | {"side": 4, "length": 0.15}).step()  # loads the compiled forms
    counter = Counter(comm) if count else None
    readings, idle, began = (
        scattered_readings(boxes, sensors, steps),
        megabytes(),
        time.perf_counter(),
    )
    estimator = build(boxes, counter=counter, **options)
    states = estimator.run(readings, until=steps * DT)
    next(states)
    ready = time.perf_counter()
    before = counter and counter.totals(estimator)
    for _ in states:
        pass
    report = {
        "dofs": estimator.transport.V.dofmap.index_map.size_global,
        "subdomains": estimator.decomposition.count,
        "seconds": time.perf_counter() - began,
        "step": (time.perf_counter() - ready) / (steps - 1),
        "megabytes": megabytes(),
        "added_megabytes": megabytes() - idle,
    }
    if counter:
        report |= {
            name: (value - before[name]) / (steps - 1)
            for name, value in counter.totals(estimator).items()
        }
    return {name: comm.allreduce(value, MPI.MAX) for name, value in report.items()}


def certificate(steps, trace=False):
    """Ten point values at the end of a run on 3×3 subdomains with 40 sensors."""
    boxes = [3, 3]
    readings = scattered_readings(boxes, 40, steps)
    probes = [
        dm.Probe.point(str(i), at)
        for i, at in enumerate(np.random.default_rng(1).uniform(0, 3, (10, 2)))
    ]
    estimator = build(boxes, length=0.25)
    if trace:
        tracemalloc.start()
    idle, began = megabytes(), time.perf_counter()
    dm.certify(estimator, readings, probes, at=steps * DT)
    report = {"certify": time.perf_counter() - began, "added_megabytes": megabytes() - idle}
    if trace:
        return report | {"traced_megabytes": tracemalloc.get_traced_memory()[1] / 1e6}
    for spread in (True, False):
        began = time.perf_counter()
        for _ in build(boxes, length=0.25, spread=spread).run(readings, until=steps * DT):
            pass
        report["with_spread" if spread else "estimate_only"] = time.perf_counter() - began
    return report


if __name__ == "__main__":
    result = {"run": run, "certificate": certificate}[sys.argv[1]](**json.loads(sys.argv[2]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))
