"""What a case's files were understood to hold: before a run, and in its results."""

import csv
import json

from mpi4py import MPI

import model_samples as samples
import pytest

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main
from dolfinx_minimax.parallel import on_root

CASE = """
mesh = { box = [[0, 0], [100, 100]], cells = [4, 4], facets = { bank = "y > 99" } }
transport = { velocity = { file = "a.slf" }, depth = { file = "a.slf" } }
boundaries = { bank = "wall" }
time = { start = "2024-03-01", end = 60, step = 20 }
uncertainty = { initial = 1 }
sensors = [{ file = "pier.csv", noise = 0.3 }]
probes = [{ name = "intake", at = [70, 50] }, { name = "all", total = "all" }]
output = { units = { value = "mg/L", mass = "g" } }
"""
READINGS = """Time zone: CET
station,time,x,y,value,value_qc
pier,2024-03-01 01:00:10,50,50,<0.8,1
pier,2024-03-01 01:00:30,50,50,99,4
pier,2024-03-01 01:00:50,50,50,0.5,1
pier,2024-03-01 02:00:00,50,50,0.5,1
hill,2024-03-01 01:00:50,120,50,0.5,1
"""


@pytest.fixture
def case(shared_tmp):
    def write():
        fields = {("VELOCITY U", ""): [0.5, 1], ("VELOCITY V", ""): [0, 0]}
        samples.write_selafin(shared_tmp / "a.slf", fields | {("WATER DEPTH", ""): [2, 3]})
        (shared_tmp / "pier.csv").write_text(READINGS)
        (shared_tmp / "case.toml").write_text(CASE)

    on_root(MPI.COMM_WORLD, write)
    return shared_tmp / "case.toml"


@pytest.mark.parallel
def test_check_shows_what_was_understood(case, capsys):
    assert main(["check", str(case)]) == 0
    said = MPI.COMM_WORLD.bcast(capsys.readouterr().out)
    for fact in (
        "x from 0 to 100 m",
        "12 open, 4 wall",
        "transport.velocity: 2, 2024-03-01T00:00:00+00:00 to 2024-03-01T00:01:00+00:00",
        "a.slf (transport.depth): UTC, since it names no zone",
        "pier.csv (sensors[1]): UTC+01:00",
        "pier: 1 below limit, 1 flagged, 1 to use, 1 after end",
        "at (50, 50); values 0.4 to 0.5 mg/L",
        "hill: 1 outside mesh",
        "Speed: 0.75 m/s on average, 1 m/s at most",
        "Depth: 2 to 3 m\n",
        "Courant number: 0.6 on average, 0.8 at most",
    ):
        assert fact in said
    written = {file.name for file in case.parent.iterdir()} - {"a.slf", "pier.csv", "case.toml"}
    assert written == {"case-check.png"}


def test_check_shows_the_times_before_it_refuses_a_run_beyond_them(case, capsys):
    case.write_text(CASE.replace("end = 60", "end = 80"))
    assert main(["check", str(case)]) == 2
    said = capsys.readouterr()
    assert "(t = 0 to 60)" in said.out
    assert "is known only from" in said.err


@pytest.mark.filterwarnings("ignore")
def test_a_resumed_run_reports_zones_flags_and_limits_and_its_plots_have_units(case, capsys):
    out = case.parent / "out"
    for end in (20, 60):
        case.write_text(CASE.replace("end = 60", f"end = {end}"))
        assert main(["run", str(case), "--out", str(out), "--resume"]) == 0
    assert "Time zone of pier.csv (sensors[1]): UTC+01:00" in capsys.readouterr().out
    rows = list(csv.DictReader((out / "readings.csv").read_text().splitlines()))
    statuses = ["below limit", "flagged", "used", "after end", "outside mesh"]
    assert [row["status"] for row in rows] == statuses
    assert (rows[0]["value"], rows[0]["noise"], rows[1]["value"]) == ("0.4", "0.5", "")
    summary = json.loads((out / "summary.json").read_text())
    assert summary["readings_used"] == summary["stations"]["pier"]["readings"] == 2
    assert len(summary["time_zones"]) == 3
    assert [axes.get_ylabel() for axes in dm.plot_probes(out).axes] == ["mg/L", "g"]


def test_units_are_names_of_known_quantities(case):
    case.write_text(CASE.replace("value =", "speed ="))
    with pytest.raises(dm.InputError, match="units must name"):
        dm.Case(case)
