"""Measured tracers, through case files and the command line: a sand column and a creek."""

import contextlib
import csv
import io
from pathlib import Path

import numpy as np

from dolfinx_minimax.cli import main

DATA = Path(__file__).parents[2] / "shared" / "data" / "tracers"

SAND = """
[mesh]
box = [[0.0], [30.0]]
cells = [150]
[transport]
velocity = ["speed"]
diffusivity = "dispersion"
inflow = 1.0
[uncertainty]
initial = 0.1
model = 0.1
velocity = {velocity}
[time]
end = 12.0
step = 0.05
[filter]
subdomains = {subdomains}
[[sensors]]
file = "stations.csv"
noise = 0.01
held_out = {held_out}
[parameters]
speed = {{ value = 2.25, range = [1.0, 4.0] }}
dispersion = {{ value = 0.13, range = [0.02, 1.0] }}
"""

CREEK = """
[mesh]
box = [[{start}], [{end}]]
cells = [260]
[transport]
velocity = ["{speed}"]
diffusivity = "{dispersion}"
decay = "{loss}"
inflow = {{ file = "inflow.csv" }}
[uncertainty]
model = "error"
length = 2.0
velocity = {velocity}
[time]
end = {until}
step = 0.1
[filter]
subdomains = 1
[[sensors]]
file = "stations.csv"
held_out = ["S3", "S5", "S7"]
[parameters]
error = {{ value = 0.5, range = [0.01, 20.0] }}
{parameters}
"""


def command(*arguments):
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        status = main([str(argument) for argument in arguments])
    assert status == 0, err.getvalue()


def unseen_errors(case, *, fitted):
    """Return the relative L2 error of the forecasts at each station that is held out."""
    if fitted:
        command("fit", case, "--out", case.parent / "fit", "--overwrite")
        case = case.parent / "fit" / "fitted.toml"
    command("run", case, "--out", case.parent / "run", "--overwrite", "--no-spread")
    with (case.parent / "run" / "readings.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["status"] == "held out"]
    errors = {}
    for station in dict.fromkeys(row["station"] for row in rows):
        mine = [
            (float(r["innovation"]), float(r["value"])) for r in rows if r["station"] == station
        ]
        errors[station] = np.divide(*np.linalg.norm(mine, axis=0))
    return errors


def sand_column(folder, *, subdomains=1, fitted=False, free=False, velocity=0):
    """Return the error at 23 cm, from the readings at 11 and 17 cm unless it is a free run."""
    table = np.loadtxt(DATA / "sand_column.csv", delimiter=",", skiprows=1)
    rows = "".join(f"{t},{x},{value},{x:g} cm\n" for t, x, value in table)
    (folder / "stations.csv").write_text("time,x,value,station\n" + rows)
    case = SAND.format(
        velocity=velocity, subdomains=subdomains, held_out="true" if free else '["23 cm"]'
    )
    (folder / "case.toml").write_text(case)
    return unseen_errors(folder / "case.toml", fitted=fitted)["23 cm"]


def antietam_creek(folder, *, fitted, velocity=0):
    """Return the errors at S3, S5 and S7, with a speed, dispersion and loss for each reach."""
    with (DATA / "antietam_1970_03.csv").open() as file:
        rows = list(csv.DictReader(file))
    place = {row["station"]: float(row["x"]) for row in rows}
    peak = {s: max(float(row["value"]) for row in rows if row["station"] == s) for s in place}
    inflow = "".join(f"{r['time']},{r['value']}\n" for r in rows if r["station"] == "S1")
    (folder / "inflow.csv").write_text("time,value\n" + inflow)
    # The dye is diluted a hundredfold on its way, so each station's noise goes by its own peak.
    stations = "".join(
        f"{r['time']},{r['x']},{r['value']},{r['station']},{0.03 * peak[r['station']]}\n"
        for r in rows
        if r["station"] != "S1"
    )
    (folder / "stations.csv").write_text("time,x,value,station,noise\n" + stations)

    ends = [place[station] for station in ("S2", "S4", "S6")]
    guesses = {"speed": (1.5, 0.5, 4.0), "dispersion": (0.1, 0.005, 1.0), "loss": (0.02, 0.0, 0.3)}
    reaches, parameters = {}, []
    for name, (value, low, high) in guesses.items():
        reaches[name] = "".join(f"where(x < {x}, {name}{i}, " for i, x in enumerate(ends, 1))
        reaches[name] += f"{name}4)))"
        parameters += [
            f"{name}{i} = {{ value = {value}, range = [{low}, {high}] }}" for i in "1234"
        ]
    case = CREEK.format(
        velocity=velocity,
        start=place["S1"],
        end=place["S8"] + 3,
        until=max(float(row["time"]) for row in rows),
        parameters="\n".join(parameters),
        **reaches,
    )
    (folder / "case.toml").write_text(case)
    return unseen_errors(folder / "case.toml", fitted=fitted)
