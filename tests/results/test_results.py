import json

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from result_folders import (
    NAMES,
    SHAPES,
    command,
    contents,
    frames,
    numbers,
    rows,
    unit_mesh,
    write_case,
)

import dolfinx_minimax as dm
from dolfinx_minimax.case.inputs import file_names
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.results.paraview import FrameWriter

pyvista = pytest.importorskip("pyvista")
vtk = pytest.importorskip("vtkmodules.vtkCommonCore")
matplotlib = pytest.importorskip("matplotlib")


def assert_vtk_finds_a_polynomial(path, domain, degree):
    def polynomial(x):
        return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree

    nodes, dimension = Nodes(fem.functionspace(domain, ("Lagrange", degree))), domain.topology.dim
    x = nodes.coordinates[: nodes.owned]
    fields = {"estimate": polynomial(x.T), "velocity": x[:, :dimension]}
    grid = pyvista.read(
        FrameWriter(nodes, np.zeros(nodes.cells.owned, int)).write(path / "0", fields)
    )
    random = np.random.default_rng(0)
    for number in range(grid.n_cells):
        cell, place = grid.GetCell(number), np.zeros(3)
        weights, inside = np.zeros(cell.GetNumberOfPoints()), random.uniform(0.05, 0.3, 3)
        cell.EvaluateLocation(vtk.reference(0), inside, place, weights)
        ids = [cell.GetPointId(i) for i in range(len(weights))]
        assert weights @ grid["estimate"][ids] == pytest.approx(polynomial(place), abs=1e-11)
    sizes = grid.compute_cell_sizes()[["Length", "Area", "Volume"][dimension - 1]]
    assert sizes.min() > 0 and sizes.sum() == pytest.approx(1)
    np.testing.assert_allclose(grid["velocity"], grid.points, atol=1e-12)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", SHAPES)
def test_vtk_finds_a_polynomial_inside_the_cells(tmp_path, shape, degree):
    assert_vtk_finds_a_polynomial(tmp_path, unit_mesh(shape), degree)


@pytest.mark.parallel
def test_the_pieces_of_a_frame_make_the_whole_even_if_a_rank_has_no_cell(shared_tmp):
    assert_vtk_finds_a_polynomial(shared_tmp, unit_mesh("triangle", MPI.COMM_WORLD, cells=1), 3)


def test_names_stay_text(named):
    in_tables = [NAMES[0], "'=1+1", NAMES[2]]
    for name, column in (("probes", "probe"), ("certificate", "probe"), ("readings", "station")):
        assert [row[column] for row in rows(named / f"{name}.csv")][:3] == in_tables
    assert list(json.loads((named / "summary.json").read_bytes())["stations"]) == NAMES
    for file, title, order in (("sensors", "station", [0, 2, 1]), ("probes", "probe", [0, 1, 2])):
        labels = pyvista.read(named / f"{file}.vtp").GetPointData().GetAbstractArray(title)
        assert [labels.GetValue(i) for i in range(3)] == [NAMES[i] for i in order]
    for figure in (dm.plot_probes(named), dm.plot_readings(named)):
        figure.canvas.draw()  # "$x^$" is no valid formula, and would raise
        assert [axes.get_title("left") for axes in figure.axes] == NAMES


def test_the_frames_agree_with_the_probes(named):
    table = numbers(named / "probes.csv", "time", "estimate", "spread")[::3]
    series = frames(named / "results.pvd")
    assert [t for t, _ in series] == pytest.approx([0, 0.3, 0.6, 0.9, 1])
    for t, file in series:
        grid = pyvista.read(file)
        node = grid.find_closest_point([0.75, 0.5, 0])
        found = [t, grid["estimate"][node], grid["spread"][node]]
        assert found == pytest.approx(table[round(10 * t)])
        assert np.array_equal(grid["subdomain"], grid.cell_centers().points[:, 0].astype(int))
    assert rows(named / "probes.csv")[-1]["date"] == "2026-05-01T06:00:01+00:00"


def test_certify_every_so_many_steps_with_a_map_and_worst_cases(tmp_path, capsys):
    write_case(tmp_path, 0.45, probes=[{"name": "node", "at": [1.0, 0.5]}])
    assert command("certify", tmp_path, "--every", "0") == 2
    assert "--every must be a whole number" in capsys.readouterr().err
    assert command("certify", tmp_path, "--every", "2", "--map", "--worst-case") == 0
    out = tmp_path / "out"
    table = numbers(out / "certificate.csv", "time", "bound")
    np.testing.assert_allclose(table[:, 0], [0, 0.2, 0.4, 0.45])
    grid = pyvista.read(frames(out / "bound_map.pvd")[0][1])
    assert grid["bound"][grid.find_closest_point([1, 0.5, 0])] == pytest.approx(table[-1, 1])
    worst = pyvista.read(frames(out / "worst_cases" / "row_4.pvd")[-1][1])
    assert np.abs(worst["model_error"]).max() == pytest.approx(0.1)
    assert command("certify", tmp_path) == 2


@pytest.mark.parametrize(
    ("name", "file"),
    [("run", "readings.csv"), ("run", "frames/1.csv"), ("certify", "certificate.csv")],
)
def test_results_never_replace_an_input(tmp_path, capsys, name, file):
    write_case(tmp_path, sensors=[{"file": file, "noise": 0.05}])
    (tmp_path / "frames").mkdir()
    (tmp_path / "buoys.csv").rename(tmp_path / file)
    before = contents(tmp_path)
    assert command(name, tmp_path, "--overwrite", out=".") == 2
    assert "would replace the input" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_the_files_of_a_case_are_found_in_tables_and_lists():
    case = {
        "mesh": {"file": "a", "facet_file": "b", "crs": "c"},
        "transport": {"velocity": {"file": ["d", "e"], "variables": ["f"]}},
        "sensors": [{"file": "g", "held_out": ["h"]}],
    }
    assert [holder[key] for holder, key in file_names(case)] == list("abdeg")
