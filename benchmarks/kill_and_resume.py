"""Kills runs at random moments, resumes them, and compares them with one that ran through.

python benchmarks/kill_and_resume.py [--kills 20] [--seed 0]
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pyvista
import tomlkit

PROGRAM = [sys.executable, "-m", "dolfinx_minimax"]


def write_case(folder, name, end):
    """The case of `init` in a swaying current, with a checkpoint after every step."""
    case = tomlkit.parse((folder / "case.toml").read_text())
    case["transport"]["velocity"] = ["speed", "0.03*sin(t/100)"]
    case["time"].update(end=end, step=20.0)
    case["filter"]["gate"] = True
    case["output"] = {"every": 4, "checkpoint_every": 1}
    (folder / name).write_text(tomlkit.dumps(case))
    return folder / name


def start(case, out, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    arguments = [*launcher, *PROGRAM, "run", case, "--out", out, "--resume"]
    return subprocess.Popen(arguments, stdout=subprocess.DEVNULL)


def finish(case, out, ranks=1):
    if status := start(case, out, ranks).wait():
        sys.exit(f"the run in {out} ended with status {status}")


def kill(case, out, size, delay):
    """Kill a run some time after probes.csv has reached this size."""
    child, table = start(case, out), out / "probes.csv"
    while child.poll() is None and not (table.exists() and table.stat().st_size >= size):
        time.sleep(0.001)
    time.sleep(delay)
    child.kill()
    return child.wait() < 0


def results(out):
    """Return every number in the tables and the frames, in an order that ranks do not change."""
    found = {}
    for name, columns in (
        ("probes.csv", ("time", "estimate", "spread")),
        ("readings.csv", ("time", "forecast", "spread")),
    ):
        with (out / name).open(newline="") as file:
            found[name] = np.array([[float(r[c]) for c in columns] for r in csv.DictReader(file)])
    frames = []
    for entry in ET.parse(out / "results.pvd").iter("DataSet"):
        grid = pyvista.read(out / entry.get("file"))
        _, nodes = np.unique(grid.points.round(6), axis=0, return_index=True)
        frames.append(np.column_stack([grid["estimate"][nodes], grid["spread"][nodes]]))
    return found | {"frames": np.array(frames)}


def differences(out, wanted):
    """Return each output's largest difference, relative to the largest value of its column."""
    largest = {}
    for name, found in results(out).items():
        if found.shape != wanted[name].shape:
            sys.exit(f"{out}: {name} has the shape {found.shape}, not {wanted[name].shape}")
        scale = np.abs(wanted[name]).reshape(-1, found.shape[-1]).max(axis=0)
        largest[name] = (np.abs(found - wanted[name]) / scale).max()
    return largest


def report(title, comparisons, tolerance):
    largest = {name: max(each[name] for each in comparisons) for name in comparisons[0]}
    print(f"{title}: " + ", ".join(f"{name} {value:.1e}" for name, value in largest.items()))
    return max(largest.values()) <= tolerance


def main(folder, kills, seed):
    subprocess.run([*PROGRAM, "init", folder], check=True, stdout=subprocess.DEVNULL)
    case, first_half = (
        write_case(folder, "all.toml", 1200.0),
        write_case(folder, "half.toml", 600.0),
    )
    finish(case, folder / "whole")
    wanted, size = results(folder / "whole"), (folder / "whole" / "probes.csv").stat().st_size

    random, comparisons, inside = np.random.default_rng(seed), [], 0
    while len(comparisons) < kills:
        out = Path(tempfile.mkdtemp(dir=folder))
        # A checkpoint follows each row, so short delays land in its writing and long ones after.
        if kill(case, out, random.uniform(0, size), 10 ** random.uniform(-3.5, -1.5)):
            inside += any(out.glob("*.partial"))
            finish(case, out)
            comparisons.append(differences(out, wanted))
    survived = report(f"{kills} kills, {inside} of them inside a write", comparisons, 1e-10)

    finish(first_half, folder / "ranks", ranks=2)
    finish(case, folder / "ranks", ranks=3)
    moved = report("2 ranks, then 3", [differences(folder / "ranks", wanted)], 1e-8)
    return 0 if survived and moved else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(main(Path(scratch), **vars(parser.parse_args())))
