"""How narrow certified intervals are, and what they cost, in units of process time.

Name any of the parts tutorial, bay, hourly and resuming; the default is all. The bay is the first
twin of ``san_francisco.py``, whose truth comes from a finer mesh.
"""

import contextlib
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import san_francisco as sf
from dolfinx import fem, mesh

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main


def timed(work, *arguments, **options):
    began = time.process_time()
    return work(*arguments, **options), time.process_time() - began


def forward_run(estimator, readings, until):
    return timed(lambda: sum(1 for _ in estimator.run(readings, until=until)))[1]


def tutorial(folder):
    """The case of ``init`` at its true speed."""
    main(["init", str(folder)])
    text, spill = (folder / "case.toml").read_text(), '"where(x < 220, 6, 0)"'
    stated = next(line for line in text.splitlines() if spill in line)
    setups = {
        "plain": (spill, {}),
        "tight": (spill, {"tight": True}),
        "tight, spill ≥ 0, Gaussian": (
            f"{{low=0, high={spill}}}",
            {"tight": True, "noise": "gaussian"},
        ),
    }
    print(f"{'':28} intake at 900, 1000 and 1200 s; mass at 600 s; forward runs")
    for name, (limit, options) in setups.items():
        (folder / "case.toml").write_text(text.replace(stated, f"initial = {limit}"))
        case, true = dm.Case(folder / "case.toml"), {"speed": 0.3}
        unit = min(forward_run(case.build(true), case.readings, 1200) for _ in range(2))
        given = case.build(true), case.readings, case.probes
        found, cost = timed(dm.certify, *given, at=[600, 900, 1000, 1200], **options)
        cells = (f"{found[i].lower:.4g} to {found[i].upper:.4g}" for i in (2, 4, 6, 1))
        print(f"{name:28}", *cells, f"{cost / unit:.1f}", sep=" | ", flush=True)


def bay(folder):
    """Ten probes after nine hours. The total is one and a half times what was spilt."""
    if not sf.DATA.is_file():
        print(f"The bay needs {sf.DATA}.")
        return
    water = sf.Bay(sf.DATA, refinements=1)
    twin = sf.Twin(water, folder, "spill", 0, "walled", SimpleNamespace(scattered=False, hours=9))
    chosen = np.random.default_rng(0).choice(len(water.grid), 10, replace=False)
    probes = [dm.Probe.point(str(i), water.grid[i]) for i in chosen]
    truth, end = twin._truth[-1, chosen], 9 * 3600
    dates = {"start": water.date(0), "end": water.date(end), "step": sf.STEP}
    given = {"data": sf.DATA.resolve(), "facets": sf.FACETS, "depth": "", "noise": sf.NOISE}
    text = (sf.CASE + sf.SENSORS + sf.WALLS).format(diffusivity=sf.DIFFUSIVITY, **dates, **given)
    rng = np.random.default_rng(0)
    water.draw(rng, scattered=False)
    total = 1.5 * 2 * np.pi * rng.uniform(300, 500) ** 2
    spill = text.replace("initial = 1.0", f"initial = {{low = 0, high = 1, total = {total}}}")
    leaks = spill.replace("model = 1e-4", f"model = {{low = 0, high = 1e-4, total = {total}}}")
    unit = 0.0
    print(f"{'':42} median width; truths inside; forward runs")
    for name, stated, options in (
        ("two-sided", text, {}),
        ("initial one-sided with a total, tight", spill, {"tight": True}),
        ("both one-sided with a total", leaks, {}),
        ("both one-sided with a total, tight", leaks, {"tight": True}),
    ):
        (folder / "case.toml").write_text(stated)
        case = dm.Case(folder / "case.toml")
        unit = unit or forward_run(case.build(), case.readings, end)
        found, cost = timed(dm.certify, case.build(), case.readings, probes, at=end, **options)
        if name == "two-sided":
            print(f"{'twice the rms bound':42} | {np.median([2 * b.bound for b in found]):.3g}")
        lower, upper = np.transpose([(b.lower, b.upper) for b in found])
        inside = f"{sum((lower <= truth) & (truth <= upper))} of 10"
        inside += ", inconsistent" * bool(found.inconsistencies)
        row = f"{np.median(upper - lower):.3g}", inside, f"{cost / unit:.1f}"
        print(f"{name:42}", *row, sep=" | ", flush=True)


def hourly(folder):
    """A river that is flushed in 50 steps, with four buoys that read at every other step."""
    river = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (3, 1)], [36, 12])
    V, dt, costs = fem.functionspace(river, ("Lagrange", 1)), 0.1, {}
    transport = dm.Transport(V, velocity=(0.6, 0.0), diffusivity=1e-2)
    limits = dm.Uncertainty(initial=1.0, model=0.02, inflow=0.5, length=0.3)
    estimator, probes = (
        dm.MinimaxFilter(transport, limits, dt=dt),
        [dm.Probe.point("p", (2.5, 0.5))],
    )
    for steps in (200, 2000):
        times = np.repeat(dt * np.arange(2, steps + 1, 2), 4)
        places = np.tile([(1, 0.5), (2, 0.3), (2, 0.5), (2, 0.7)], (steps // 2, 1))
        values = np.random.default_rng(0).normal(0, 0.02, len(times))
        given = estimator, dm.Readings(times, places, values, 0.02), probes
        state = dm.CertificateState(folder / str(steps))
        dm.certify(*given, at=(steps - 10) * dt, state=state)
        for way, options in (("from the start", {}), ("resumed", {"state": state})):
            (b,), costs[way, steps] = timed(
                dm.certify, *given, at=steps * dt, tight=True, **options
            )
            ratio = costs[way, steps] / costs["from the start", 200]
            print(f"{steps:5} steps, {way:14} | {b.lower:.4f} to {b.upper:.4f} | cost {ratio:.2f}")


def resuming(folder):
    """The cost of one more hour of ``run``, after few readings and after many."""
    hours, case, table = 10, folder / "case.toml", folder / "buoys.csv"

    def job(out, end, times):
        case.write_text(HOURLY_CASE.format(end=end))
        rows = np.column_stack([times, 0.1 + np.arange(len(times)) % 10 / 12, np.sin(times)])
        np.savetxt(table, rows, "%.9g", ",", header="time,x,value", comments="")
        with contextlib.redirect_stdout(None):
            return timed(main, ["run", str(case), "--out", str(folder / out), "--resume"])[1]

    for is_replaced in (True, False):
        costs = {}
        for count in (2000, 200_000, 1_000_000):
            times, out, took = np.linspace(hours, 0, count, endpoint=False), f"{count}", []
            shutil.rmtree(folder / out, ignore_errors=True)
            job(out, hours, times)
            for end in range(hours + 1, hours + 7):
                new = np.linspace(end, end - 1, 200, endpoint=False)
                times = new if is_replaced else np.append(times, new)
                took.append(job(out, end, times))
            costs[count] = np.median(took)
        listed = ", ".join(f"{cost / costs[2000]:.2f} after {n}" for n, cost in costs.items())
        print(f"With the file {'replaced' if is_replaced else 'extended'}: {listed} readings")


HOURLY_CASE = """
mesh = {{ box = [0, 1], cells = 40 }}
transport = {{ velocity = 0.5, diffusivity = 0.01 }}
uncertainty = {{ initial = 1.0, model = 1.0 }}
time = {{ end = {end}, step = 0.02 }}
output = {{ every = 50 }}
sensors = [{{ file = "buoys.csv", noise = 0.5 }}]
"""
PARTS = {part.__name__: part for part in (tutorial, bay, hourly, resuming)}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"{unknown.pop()} is not one of {', '.join(PARTS)}")
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[name](Path(scratch))
