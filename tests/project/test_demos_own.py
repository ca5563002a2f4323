"""The demos on the user's own meshes and flows, and the San Francisco twin, all shortened."""

import csv
import importlib
import json
import runpy
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture
def demo(shared_tmp, monkeypatch):
    """Runs a demo, and returns its variables and its summary."""

    def run(name, steps):
        monkeypatch.setattr(sys, "argv", [name, "--out", str(shared_tmp), "--steps", str(steps)])
        variables = runpy.run_path(str(ROOT / "demos" / name), run_name="__main__")
        return variables, json.loads((shared_tmp / "summary.json").read_text())

    return run


@pytest.fixture
def san_francisco():
    pytest.importorskip("netCDF4")
    return runpy.run_path(str(ROOT / "benchmarks" / "san_francisco.py"))["main"]


@pytest.mark.parallel
def test_the_harbour_buoys_find_the_spill(demo, shared_tmp):
    try:
        importlib.import_module("gmsh")
    except (ImportError, OSError) as error:
        pytest.skip(f"gmsh cannot be loaded: {error}")
    harbour, summary = demo("demo_harbour.py", 4)
    assert (summary["steps"], summary["readings_used"]) == (4, 48)
    assert summary["estimation_error"] < 0.5 * summary["free_run_error"]
    *_, mass = csv.DictReader((shared_tmp / "probes.csv").read_text().splitlines())
    assert float(mass["estimate"]) == pytest.approx(10 * 2 * np.pi * 90**2, rel=0.25)

    # What comes in from the sea and the river is what the rising level stores.
    fem, ufl, mesh = (harbour[name] for name in ("fem", "ufl", "mesh"))
    harbour["solve_tide"](harbour["PERIOD"] / 4)
    outward = harbour["depth"] * ufl.dot(ufl.grad(harbour["potential"]), ufl.FacetNormal(mesh))
    from_sea, stored = (
        MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))
        for form in (-outward * harbour["ds"](harbour["SEA"]), harbour["rise"] * ufl.dx)
    )
    assert from_sea + 100 * harbour["RIVER_FLOW"] == pytest.approx(stored, rel=0.01)


def test_the_moorings_find_the_plume_and_results_are_kept(demo):
    _, summary = demo("demo_plume_3d.py", 6)
    assert (summary["steps"], summary["readings_used"]) == (6, 6 * 27)
    assert summary["estimation_error"] < 0.7 * summary["free_run_error"]
    with pytest.raises(SystemExit, match="overwrite"):
        demo("demo_plume_3d.py", 1)


def test_twenty_buoys_halve_the_error_in_san_francisco_bay(san_francisco, shared_data, capsys):
    ratios = san_francisco(
        ["--hours", "1.5", "--seeds", "0", "--releases", "spill", "--setups", "plain"]
    )
    one, two = (ratios["spill", 0, "plain", ranks] for ranks in (1, 2))
    assert one < 0.5
    assert two == pytest.approx(one, rel=1e-6)
    last = next(row for row in capsys.readouterr().out.splitlines() if "32400" in row)
    _, mass, released, _, outflow, decayed, _, residual = map(float, last.split())
    assert mass + outflow + decayed == pytest.approx(600, rel=1e-4)
    assert released == 600 and abs(residual) < 1e-9


def test_the_benchmark_says_which_file_it_lacks(san_francisco, tmp_path, capsys):
    with pytest.raises(SystemExit):
        san_francisco(["--data", str(tmp_path / "bay.nc")])
    assert "bay.nc is absent" in capsys.readouterr().err
