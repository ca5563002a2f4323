"""Finds measured releases of methane at METEC, Colorado, from eight sensors and the wind.

The folder holds readings.csv, wind.csv, candidates.csv and windows.csv. If it has truth.csv too,
the estimates are scored once they are written. The data are from github.com/wsdaniels/DLQ (MIT).

The model is the layer of air that the sensors stand in, on a 2D mesh: the wind is the same
everywhere, mixing grows with it, and what is mixed upwards out of the layer counts as decay. The
four numbers of the mixing were calibrated once, on the nine releases from 9 May 2022.
"""

import argparse
import csv
import math
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import dolfinx_minimax as dm

DATA = Path(__file__).parents[2] / "shared" / "data" / "tracers" / "metec"
CALM_MIXING, MIXING_LENGTH = 2.0, 0.5  # m²/s; m, which times the wind's speed is added to that
ESCAPE_LENGTH, LAYER = 40.0, 1.5  # m of travel in which all but 1/e leaves the layer; its depth
GRAMS_IN_PPM, NOISE = 0.56e-3, 0.07  # in a cubic metre; ppm
CELL, MARGIN, STEP = 5.0, 15.0, 60.0  # m; m around the sensors; s


def rows(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


class Site:
    """The sensors, the wind and the groups of equipment."""

    def __init__(self, data):
        table = dm.read_readings(data / "readings.csv", noise=NOISE)
        points = table.points[:, :2]
        self.readings = dm.Readings(
            table.times, points, table.values, NOISE, stations=table.stations
        )
        self.wind = dm.read_meter(data / "wind.csv", outside="hold")
        self.groups = {
            row["name"]: (float(row["x"]), float(row["y"])) for row in rows(data / "candidates.csv")
        }
        self.fence = np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])
        box = self.fence + np.array([[-MARGIN], [MARGIN]])
        cells = np.rint(np.ptp(box, axis=0) / CELL).astype(int)
        domain = mesh.create_rectangle(MPI.COMM_WORLD, box, cells, mesh.CellType.quadrilateral)
        self.V = fem.functionspace(domain, ("Lagrange", 1))

    def speed(self, x, t):
        return np.hypot(*self.wind(x, t))

    def is_fenced_in(self, x):
        return ((self.fence[0] <= x[:2].T) & (self.fence[1] >= x[:2].T)).all(axis=1)

    def locate(self, start, end):
        """Return the leak that ran from ``start`` to ``end``, with its rate in ppm m²/s."""
        transport = dm.Transport(
            self.V,
            velocity=self.wind,
            diffusivity=lambda x, t: CALM_MIXING + MIXING_LENGTH * self.speed(x, t),
            decay=lambda x, t: self.speed(x, t) / ESCAPE_LENGTH,
        )
        whole = dm.Decomposition.automatic(self.V.mesh, count=1)
        first = STEP * math.floor(start / STEP)
        model = dm.MinimaxFilter(transport, dm.Uncertainty(), whole, dt=STEP, start=first)
        with warnings.catch_warnings(action="ignore"):  # the table has the verdict
            return dm.locate(
                model,
                self.readings,
                until=end,
                kind="leak",
                within=self.is_fenced_in,
                between=(start, start),
                candidates=self.groups,
                background=True,
                intermittent=True,
                window=STEP,
            )


def estimate(site, window):
    """Return a row of estimates.csv: the best place of all with its rate, and the best group."""
    source = site.locate(float(window["start"]), float(window["end"]))
    row = {"release": window["release"], "x": "", "y": "", "rate_g_s": 0.0, "group": ""}
    if (found := source.anywhere) is not None:
        row["x"], row["y"] = (round(x, 2) for x in found.at)
        row["rate_g_s"] = round(found.strength * LAYER * GRAMS_IN_PPM, 4)
        row["group"] = source.ranking[0].name
    return row, source


def score(estimates, truths):
    """Return the median miss, the right groups, and the median error of the rate, and DLQ's."""
    found = {row["release"]: row for row in estimates}
    pairs = [(found[truth["release"]], truth) for truth in truths if truth["release"] in found]

    def miss(row, truth):
        if row["x"] == "":
            return math.inf
        return math.hypot(*(row[axis] - float(truth[axis]) for axis in "xy"))

    def error(rate, truth):
        return abs(float(rate or 0) / float(truth["rate_g_s"]) - 1)

    return {
        "misses, m": [round(miss(*pair), 1) for pair in pairs],
        "median miss, m": np.median([miss(*pair) for pair in pairs]).round(1),
        "right groups": sum(row["group"] == truth["group"] for row, truth in pairs),
        "right groups of DLQ": sum(truth.get("dlq_group") == truth["group"] for _, truth in pairs),
        "median error of the rate": np.median([error(r["rate_g_s"], t) for r, t in pairs]).round(3),
        "that of DLQ": np.median([error(t.get("dlq_rate_g_s"), t) for _, t in pairs]).round(3),
    }


def main(arguments=None):
    """Write estimates.csv, and return the score if the truth is there."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of the tables")
    parser.add_argument("--out", type=Path, required=True, help="the folder for estimates.csv")
    options = parser.parse_args(arguments)
    if not (options.data / "windows.csv").is_file():
        parser.error(f"{options.data} holds no windows.csv; say where the tables are with --data")
    is_root, site, estimates = MPI.COMM_WORLD.rank == 0, Site(options.data), []
    for window in rows(options.data / "windows.csv"):
        began = time.process_time()
        row, source = estimate(site, window)
        estimates.append(row)
        if is_root:
            seconds = time.process_time() - began
            print(*row.values(), source.verdict, f"{seconds:.0f} s", sep="\t", flush=True)
    if not is_root:
        return None
    options.out.mkdir(parents=True, exist_ok=True)
    with (options.out / "estimates.csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.DictWriter(file, ["release", "x", "y", "rate_g_s", "group"])
        table.writeheader()
        table.writerows(estimates)
    if not (options.data / "truth.csv").is_file():
        return None
    scores = score(estimates, rows(options.data / "truth.csv"))
    for name, value in scores.items():
        print(f"{name}: {value}")
    return scores


if __name__ == "__main__":
    main()
