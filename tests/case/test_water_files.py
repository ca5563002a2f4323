"""Depth, releases and the budget through case files: what is read, written, refused and resumed."""

import json
import shutil
from pathlib import Path

import netcdf_samples as nc
import numpy as np
import pytest
import pyvista
import tomlkit
import ufl
from dolfinx import fem
from helpers import WORLD, bump, gathered, interpolated, unit_space
from result_folders import command, contents, frames, numbers, rows, write_case
from waters import integral

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main
from dolfinx_minimax.discretisation.observation.nonnegative import Nonnegative
from dolfinx_minimax.problem.nodes import Nodes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TERMS = "mass", "released", "inflow", "outflow", "decayed", "assimilated", "residual"
FORMAT_2 = Path(__file__).parents[1] / "fixtures" / "format_2"
METRES = {"units": "m"}
FLAT = {
    "mesh": {"shape": "triangle"},
    "transport": {
        "depth": "0.9 - 0.9*x + 0.1*y + 0.5*cos(5*t)",
        "diffusivity": {"along": 0.01, "across": 0.002},
        "decay": 0.1,
        "inflow": 0.2,
    },
    "boundaries": {"xmax": "wall", "ymin": "wall", "ymax": "wall"},
    "releases": [
        {"at": [0.3, 0.5], "mass": 0.2, "time": 0.23},
        {"at": [0.2, 0.2], "rate": 0.1, "start": 0.35, "end": 0.85},
    ],
    "output": {"nonnegative": True},
    "filter": {"gate": 4.0},
}


def grid(path, hours=(0.0, 1.0), **variables):
    axes = {"x": ("x", [0.0, 100], nc.X), "y": ("y", [0.0, 100], nc.Y)}
    return nc.write(path, axes | {"time": ("time", hours, nc.HOURS)} | variables)


LEVEL = "time y x", [[[0.5]], [[1.5]]]


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"h": ("y x", [[3.0, 5.0]], METRES), "zeta": (*LEVEL, METRES)}, {}),
        (
            {
                "a": (
                    "y x",
                    [[300, 500]],
                    {"standard_name": "sea_floor_depth_below_geoid", "units": "cm"},
                ),
                "b": (*LEVEL, {"standard_name": "sea_surface_height_above_geoid"} | METRES),
            },
            {},
        ),
        (
            {
                "bathymetry": ("y x", [[-3.0, -5]], {"positive": "up"} | METRES),
                "ssh": (*LEVEL, METRES),
            },
            {},
        ),
        (
            {
                "waterdepth": ("time y x", [[[3.5, 5.5]], [[4.5, 6.5]]], METRES),
                "h": ("y x", 9, METRES),
            },
            {},
        ),
        ({"deptho": ("y x", [[3.5, 6.5]], METRES), "depth": ("depth", [1.0, 2], METRES)}, {}),
        (
            {"a": ("y x", [[3.0, 5]], {}), "b": (*LEVEL, {})},
            {"variables": ["a", "b"], "units": "m"},
        ),
    ],
)
def test_a_depth_is_the_level_less_the_bed_by_any_usual_name(variables, options, tmp_path):
    depth = dm.read_depth(grid(tmp_path / "a.nc", **variables), **options)
    assert depth(np.array([[50.0], [20.0]]), 1800) == pytest.approx([5])


def test_a_mesh_has_no_depth_where_its_file_says_that_it_is_dry(tmp_path):
    x, y, faces = nc.mixed_faces()
    on_nodes = {"mesh": "mesh2d", "location": "node"} | METRES
    variables = nc.ugrid(x, y, faces) | {
        "time": ("time", [0.0], nc.HOURS),
        "mesh2d_node_z": ("node", -1 - x, on_nodes | {"standard_name": "altitude"}),
        "zeta": ("time node", [0.5 + 0 * x], on_nodes),
        "wet_nodes": ("time node", [(y < 0.9).astype(np.int32)], {}),
    }
    depth = dm.read_depth(nc.write(tmp_path / "a.nc", variables))
    assert depth(np.array([[0.5, 0.5], [0.25, 1.0]]), 0) == pytest.approx([2, 0])


def test_the_bays_depth_is_its_files_and_makes_the_current_its_mean(shared_data):
    file = shared_data / "flows" / "sfbofs_fvcom.nc"
    bay = dm.read_mesh(file)
    lon, lat, bed, level = nc.raw(file, "lon", "lat", "h", "zeta")
    x, options = np.array(bay.projection.to_mesh(lon, lat)), {"projection": bay.projection}
    assert dm.read_depth(file, **options)(x, 5400) == pytest.approx(bed + level[1:3].mean(axis=0))

    V = fem.functionspace(bay.mesh, ("Lagrange", 1))
    for layer, wanted in (({}, "mean"), ({"layer": "surface"}, "surface")):
        velocity = dm.Transport(
            V, velocity=dm.read_flow(file, **options, **layer), depth=1
        ).velocity
        velocity.update(0)
        flow = dm.read_flow(file, layer=wanted, **options)
        assert pytest.approx(flow(V.tabulate_dof_coordinates().T, 0)) == velocity.nodal().T


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "degree"), [("interval", 3), ("triangle", 1), ("triangle", 2), ("hexahedron", 1)]
)
def test_negative_values_are_paid_for_from_next_door(cell, degree):
    V = unit_space(cell, 12 if cell == "hexahedron" else 24, degree)
    nodes = Nodes(V)
    u = interpolated(
        V, lambda x: bump([0.25], 0.04)(x) - 0.15 * bump([0.25], 0.07)(x) + (x[0] > 0.8)
    )
    depth, x = 1 + 0 * nodes.cells.volumes, ufl.SpatialCoordinate(V.mesh)
    shown = nodes.function(Nonnegative(nodes).project(u.x.array[: nodes.owned], depth), "shown")
    assert gathered(u).min() < -0.001
    between = np.random.default_rng(0).dirichlet(np.ones(4), 30)[:, : V.mesh.topology.dim]
    basis = nodes.element.tabulate(0, between)[0, :, :, 0]
    assert (shown.x.array[nodes.of_cells] @ basis.T).min(initial=0) > -1e-15
    assert integral(shown) == pytest.approx(integral(u), rel=1e-12)
    far = ufl.conditional(x[0] > 2 / 3, 1, 0)
    assert integral(far * shown) == pytest.approx(integral(far * u), rel=1e-3)


def test_a_run_writes_its_budget_its_dry_cells_and_no_negative_value(tmp_path):
    write_case(tmp_path, **FLAT)
    assert command("run", tmp_path) == 0
    out = tmp_path / "out"
    assert list(rows(out / "budget.csv")[0]) == ["time", *TERMS]
    budget = numbers(out / "budget.csv", *TERMS)
    assert budget[:, 1:] @ [1, 1, -1, -1, 1, 1] == pytest.approx(budget[:, 0], abs=1e-13)
    assert np.abs(budget[:, -1]).max() < 1e-10 and budget[-1, 1] == pytest.approx(0.25)
    assert numbers(out / "probes.csv", "estimate")[1::2, 0] == pytest.approx(budget[:, 0], rel=1e-9)

    dry = []
    for t, file in frames(out / "results.pvd"):
        frame = pyvista.read(file).compute_cell_sizes()
        means = frame["estimate"][frame.cell_connectivity].reshape(-1, 3).mean(axis=1)
        assert means @ (frame["depth"] * frame["Area"]) == pytest.approx(budget[round(10 * t), 0])
        assert frame["estimate"].min() >= 0 and frame["velocity_change"].shape == (96, 3)
        dry.append(frame["dry"].sum())
    assert 0 < min(dry) < max(dry) < 96

    summary = json.loads((out / "summary.json").read_text())
    assert 0 < summary["balance"]["change"] <= summary["balance"]["largest_change"]
    assert any("balancing changed" in warning for warning in summary["warnings"])
    on_land = [row for row in rows(out / "readings.csv") if row["status"] == "dry"]
    assert len(on_land) == summary["readings"]["dry"] > 0 and on_land[0]["forecast"] == ""
    assert main(["plot", str(out), "--no-animation"]) == 0
    (legend,) = dm.plot_budget(out).legends
    assert {text.get_text() for text in legend.texts} == set(TERMS[:-1])


def assert_same(one, other):
    for name, columns in (("budget.csv", TERMS), ("probes.csv", ("estimate", "spread"))):
        found, wanted = (numbers(out / name, "time", *columns) for out in (one, other))
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-10 * np.abs(wanted).max())
    found, wanted = (json.loads((out / "summary.json").read_text()) for out in (one, other))
    assert (found["readings"], found["warnings"]) == (wanted["readings"], wanted["warnings"])
    assert found["balance"].pop("most_changed_at") == pytest.approx(
        wanted["balance"].pop("most_changed_at")
    )
    assert found["balance"] == pytest.approx(wanted["balance"])


@pytest.mark.parallel
def test_a_run_resumes_with_all_of_it_and_may_gain_a_release(shared_tmp):
    late = {"at": [0.4, 0.6], "mass": 0.1, "time": 0.77}
    for end, more, out in ((0.7, [], "parts"), (1.0, [late], "parts"), (1.0, [late], "whole")):
        if WORLD.rank == 0:
            write_case(shared_tmp, end, **FLAT | {"releases": FLAT["releases"] + more})
        assert command("run", shared_tmp, "--resume", out=out) == 0
    assert_same(shared_tmp / "parts", shared_tmp / "whole")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"releases": FLAT["releases"][1:]}, "release 1"),
        ({"transport": FLAT["transport"] | {"balance": False}}, "balance"),
    ],
)
def test_a_checkpoint_of_other_water_is_refused(change, message, tmp_path, capsys):
    write_case(tmp_path, 0.4, **FLAT)
    assert command("run", tmp_path) == 0
    before = contents(tmp_path / "out")
    write_case(tmp_path, **FLAT | change)
    assert command("run", tmp_path, "--resume") == 2
    assert message in capsys.readouterr().err and contents(tmp_path / "out") == before


def test_an_hourly_job_goes_on_with_files_that_no_longer_reach_back_to_its_start(tmp_path):
    def run(hours, end, out):
        still = "time y x", 0.0
        level = "time y x", np.reshape(hours, (-1, 1, 1)) / 5, METRES
        water = {"u": (*still, nc.ALONG_X), "v": (*still, nc.ALONG_Y), "zeta": level}
        grid(tmp_path / "a.nc", hours, h=("y x", [[2.0, -0.2]], METRES), **water)
        case = {
            "mesh": {"box": [[0, 0], [100, 100]], "cells": [6, 3], "shape": "triangle"},
            "transport": {"velocity": {"file": "a.nc"}, "depth": {"file": "a.nc"}, "initial": "x"},
            "time": {"start": "2024-01-01T00:00:00Z", "end": end, "step": 1200},
            "probes": [{"total": "all"}],
        }
        (tmp_path / "case.toml").write_text(tomlkit.dumps(case))
        return command("run", tmp_path, "--resume", out=out)

    assert run([0.0, 1.0, 2.0], 7200, "whole") == run([0.0, 1.0], 3600, "parts") == 0
    assert run([1.0, 2.0], 7200, "parts") == 0
    assert_same(tmp_path / "parts", tmp_path / "whole")
    assert run([1.0, 2.0], 7200, "anew") == 2


def test_a_checkpoint_of_format_2_goes_on(tmp_path):
    folder = shutil.copytree(FORMAT_2, tmp_path / "case")
    earlier = (folder / "out" / "budget.csv").read_bytes()
    assert command("run", folder, "--resume") == 0
    assert (folder / "out" / "budget.csv").read_bytes().startswith(earlier)
    budget = numbers(folder / "out" / "budget.csv", "time", *TERMS)
    assert budget[:, 0] == pytest.approx(np.arange(11) / 10)
    assert budget[-1, 2] == pytest.approx(0.25) and np.abs(budget[:, -1]).max() < 1e-10
    assert main(["plot", str(folder / "out"), "--no-animation"]) == 0


def test_the_budget_of_a_run_of_format_1_begins_at_its_checkpoint(tmp_path):
    folder = shutil.copytree(FORMAT_2.with_name("format_1"), tmp_path / "case")
    assert command("run", folder, "--resume") == 0
    budget = numbers(folder / "out" / "budget.csv", "time", *TERMS)
    masses = numbers(folder / "out" / "probes.csv", "estimate")[11::2, 0]
    assert budget[:, 0] == pytest.approx(np.arange(5, 11) / 10)
    assert budget[:, 1] == pytest.approx(masses) and not budget[0, 2:].any()


def test_a_release_takes_parameters_dates_and_degrees(tmp_path):
    case = {
        "mesh": {
            "box": [[-500, -500], [500, 500]],
            "cells": [4, 4],
            "crs": "+proj=tmerc +lon_0=4 +lat_0=52",
        },
        "transport": {"velocity": 0, "depth": "depth", "diffusivity": [1, "2 * depth"]},
        "time": {"start": "2024-01-01T00:00:00Z", "end": 600, "step": 100},
        "parameters": {"depth": 2, "kg": 1000, "lag": 50},
        "releases": [
            {"at": [4.001, 52], "lonlat": True, "mass": "0.6 * kg", "time": "2024-01-01T00:02:30Z"},
            {"at": ["-lag", 0], "rate": "depth * (t < 400)", "start": "2 * lag"},
        ],
    }
    (tmp_path / "case.toml").write_text(tomlkit.dumps(case))
    estimator = dm.Case(tmp_path / "case.toml").build({"lag": 125})
    spill, leak = estimator.transport.releases
    assert (spill.at, leak.at) == (pytest.approx([68.7, 0], abs=0.1), [-125, 0])
    released = [state.budget.released for state in estimator.run(until=500)]
    assert released == pytest.approx([0, 600, 700, 900, 900])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"releases": [{"at": [9, 9], "mass": 1}]},
            "releases[1].at: (9, 9) is outside the mesh; move",
        ),
        (
            {"releases": [{"at": [1, 1], "mass": 1, "time": 2}]},
            "releases[1].time is 2, after the run",
        ),
        (
            {"releases": [{"at": [1, 1], "mass": 1, "time": -1}]},
            "releases[1].time is -1, before the run",
        ),
        (
            {"releases": [{"at": [1, 1], "rate": 1, "start": 2}]},
            "releases[1].start is 2, after the run",
        ),
        (
            {"releases": [{"at": [1, 1], "rate": 1, "end": -1}]},
            "releases[1].end is -1, before the run",
        ),
        (
            {"releases": [{"at": [1, 1], "rate": "0.5 - t"}]},
            "releases[1].rate must be finite and 0 or",
        ),
        ({"releases": [{"at": [1, 1], "mass": -1}]}, "releases[1]: mass must be 0 or more"),
        ({"releases": [{"at": [1, 1], "mass": 1, "rate": 1}]}, "releases[1]: give either a mass"),
        ({"releases": [{"mass": 1}]}, "releases[1].at is missing"),
        ({"transport": {"depth": "-1 - x"}}, "transport.depth is 0 or negative everywhere"),
        ({"transport": {"depth": "log(0.55 - t) + 9"}}, "transport.depth must be finite"),
        ({"transport": {"depth": {"file": "flow.nc"}}}, "it has no depth"),
        ({"transport": {"depth": {"file": "absent.nc"}}}, "transport.depth"),
        ({"transport": {"diffusivity": -1}}, "transport.diffusivity must be 0 or more"),
        ({"transport": {"diffusivity": [1, -1]}}, "transport.diffusivity[2] must be 0 or more"),
        ({"transport": {"diffusivity": [1, 1, 1]}}, "transport.diffusivity needs 2 entries"),
        (
            {"transport": {"diffusivity": {"along": 1, "across": -1}}},
            "diffusivity.across must be 0",
        ),
        ({"transport": {"diffusivity": {"along": 1}}}, "transport.diffusivity.across is missing"),
        ({"transport": {"balance": 1}}, "transport.balance must be true or false"),
        ({"output": {"nonnegative": "yes"}}, "output.nonnegative must be true or false"),
    ],
)
def test_bad_input_names_its_key_before_anything_is_written(tables, message, tmp_path, capsys):
    grid(tmp_path / "flow.nc", u=("time y x", 0.0, nc.ALONG_X), v=("time y x", 0.0, nc.ALONG_Y))
    write_case(tmp_path, **tables)
    assert command("run", tmp_path) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
