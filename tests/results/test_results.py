import json
import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from result_folders import command, contents, frames, numbers, rows, write_case, write_readings

import dolfinx_minimax as dm
from dolfinx_minimax.case.inputs import file_names
from dolfinx_minimax.cli import main
from dolfinx_minimax.plots import painters
from dolfinx_minimax.plots.scenes import Camera
from dolfinx_minimax.problem.nodes import Nodes
from dolfinx_minimax.results.paraview import FrameWriter

pyvista = pytest.importorskip("pyvista")
vtk = pytest.importorskip("vtkmodules.vtkCommonCore")
matplotlib = pytest.importorskip("matplotlib")
pillow = pytest.importorskip("PIL.Image")

SHAPES = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
NAMES = ['a,b "c"', "=1+1", "<b>&Île $x^$"]


def unit_mesh(shape, comm=MPI.COMM_SELF, cells=2):
    if shape == "interval":
        return mesh.create_unit_interval(comm, cells)
    create = mesh.create_unit_square if SHAPES[shape] == 2 else mesh.create_unit_cube
    return create(comm, *[cells] * SHAPES[shape], mesh.CellType[shape])


def write_field(path, domain, degree, field, subdomains=1):
    """Write the first frame of a run that starts from this field."""
    dimension = domain.topology.dim
    space = fem.functionspace(domain, ("Lagrange", degree))
    transport = dm.Transport(space, velocity=[0.5, 0.25, 0.125][:dimension], initial=field)
    parts = dm.Decomposition.boxes(domain, [subdomains, 1, 1][:dimension])
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(), parts, dt=0.1, spread=False)
    dm.ResultWriter(path, estimator).close()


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


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    """A dated and certified run whose stations and probes have awkward names."""
    folder = tmp_path_factory.mktemp("named")
    places = [(0.3, 0.5), (0.6, 0.4), (0.5, 0.7)]
    write_readings(folder, until=1.0, stations=dict(zip(NAMES, places, strict=True)))
    probes = [{"name": name, "at": [0.75 + i / 4, 0.5], "limit": 2} for i, name in enumerate(NAMES)]
    time = {"start": "2026-05-01T06:00:00Z"}
    write_case(folder, probes=probes, time=time, uncertainty={"model": 200.0, "initial": 3.0})
    assert command("run", folder) == 0
    assert command("certify", folder, "--every", "1") == 0
    return folder / "out"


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


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_band_of_a_probe_is_its_certified_bound(named):
    figure = dm.plot_probes(named, [NAMES[1]])
    estimate, bound = numbers(named / "certificate.csv", "estimate", "bound")[1::3].T
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*(estimate - bound), *(estimate + bound)}
    assert legend(figure) == ["estimate", "± certified bound on the rms error", "limit"]
    with pytest.raises(dm.InputError, match="there is no probe 'x'"):
        dm.plot_probes(named, ["x"])


def test_a_band_claims_no_more_than_is_certified(tmp_path):
    write_case(tmp_path)
    assert command("run", tmp_path) == 0
    with (tmp_path / "out" / "probes.csv").open("a") as file:
        file.write("1.1,inta")  # as a run that is going on may leave it
    assert legend(dm.plot_probes(tmp_path / "out")) == ["estimate", "± spread (no bound)"]
    assert command("certify", tmp_path) == 0  # the spike is far beyond the stated limits
    assert "void" in legend(dm.plot_probes(tmp_path / "out"))[1]
    write_case(tmp_path, transport={"source": 5.0})
    assert command("run", tmp_path, "--overwrite") == 0
    with pytest.warns(UserWarning, match="not for this run"):
        assert legend(dm.plot_probes(tmp_path / "out"))[1] == "± spread (no bound)"


def test_readings_are_drawn_against_their_forecasts(named):
    forecast, readings = dm.plot_readings(named).axes[2].lines
    table = numbers(named / "readings.csv", "forecast", "value")[2::3]
    assert np.array_equal(np.column_stack([forecast.get_ydata(), readings.get_ydata()]), table)


def test_a_probe_shows_the_readings_taken_at_its_point(tmp_path, monkeypatch):
    probes = [{"name": NAMES[2], "at": [0.6, 0.4]}, {"name": "beside", "at": [0.6, 0.401]}]
    write_case(tmp_path, probes=probes)
    assert command("run", tmp_path) == 0
    monkeypatch.setitem(sys.modules, "pyvista", None)  # the official image has none
    at_buoy, beside = dm.plot_probes(tmp_path / "out").axes
    wanted = numbers(tmp_path / "buoys.csv", "time", "value")[1:60:3]
    assert np.array_equal(at_buoy.lines[1].get_xydata(), wanted)
    assert len(beside.lines) == 1
    for name in ("probes.vtp", "probes.csv"):
        (tmp_path / "out" / name).write_text("<VTKFile\n")
        with pytest.raises(dm.InputError, match=f"{name} is not as it was written"):
            dm.plot_probes(tmp_path / "out")


def colour_at(figure, point):
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3] / 255
    x, y = figure.axes[0].transData.transform(point).astype(int)
    return pixels[y, x]


@pytest.fixture(params=["pyvista", "matplotlib"])
def each_painter(request, monkeypatch):
    if request.param == "matplotlib":
        monkeypatch.setattr(painters, "has_opengl", lambda: False)
    elif not painters.has_opengl():
        pytest.skip("there is no OpenGL")


@pytest.mark.filterwarnings("ignore:pyvista finds no OpenGL")
def test_a_map_has_each_colour_in_its_place_far_from_the_origin(tmp_path, each_painter):
    corner = np.array([5e5, 6e6])
    domain = mesh.create_rectangle(MPI.COMM_SELF, [corner, corner + 2], [4, 4])
    field = lambda x: (x[0] - corner[0]) ** 2 / 8 + (x[1] - corner[1]) / 4  # noqa: E731
    write_field(tmp_path, domain, 2, field, subdomains=2)
    figure = dm.plot_fields(tmp_path)
    for point in corner + np.array([[0.3, 0.2], [1.7, 0.4], [0.6, 1.9]]):
        wanted = matplotlib.colormaps["YlGnBu"](field(point))[:3]
        np.testing.assert_allclose(colour_at(figure, point), wanted, atol=0.03)
    outline = np.array(figure.axes[0].collections[0].get_segments())
    assert np.linalg.norm(outline[:, 0] - outline[:, 1], axis=1).sum() == pytest.approx(8)
    beside, *across = (
        colour_at(figure, np.add(corner, [1 + d, 0.1])).sum() for d in (-0.05, -0.003, 0, 0.003)
    )
    assert min(across) < beside - 0.5  # the cut


@pytest.mark.filterwarnings("ignore:pyvista finds no OpenGL")
def test_a_volume_is_sliced_through_its_peak(tmp_path, each_painter):
    def peak(x):
        return np.exp(-10 * ((x[0] - 0.75) ** 2 + (x[1] - 0.25) ** 2 + (x[2] - 0.25) ** 2))

    write_field(tmp_path, unit_mesh("tetrahedron", cells=4), 1, peak)
    figure = dm.plot_fields(tmp_path)
    outline = np.array(figure.axes[0].collections[0].get_segments())
    assert len(outline) == 12 * 4
    place = Camera(pyvista.read(frames(tmp_path / "results.pvd")[0][1])).project([0.75, 0.25, 0.25])
    wanted = matplotlib.colormaps["YlGnBu"](1.0)[:3]
    np.testing.assert_allclose(colour_at(figure, place[:2]), wanted, atol=0.2)


def test_a_line_is_drawn_as_a_curve_with_its_cuts(tmp_path):
    write_field(tmp_path, unit_mesh("interval", cells=6), 3, lambda x: x[0] ** 3, subdomains=3)
    (axes,) = dm.plot_fields(tmp_path).axes
    x, y = axes.lines[0].get_data()
    np.testing.assert_allclose([x, y], np.linspace(0, 1, 19) ** [[1], [3]], atol=1e-12)
    cuts = [segment[0, 0] for segment in axes.collections[0].get_segments()]
    assert cuts == pytest.approx([1 / 3, 2 / 3])


def test_the_command_draws_everything_even_without_opengl(named):
    # VTK takes a window of this kind at its word, and crashes if OSMesa is not installed.
    environment = os.environ | {"VTK_DEFAULT_OPENGL_WINDOW": "vtkOSOpenGLRenderWindow"}
    arguments = [sys.executable, "-m", "dolfinx_minimax", "plot", str(named)]
    subprocess.run([*arguments, "--at", "2026-05-01T06:00:00.6Z"], env=environment, check=True)
    pictures = {file.name for file in (named / "plots").iterdir()}
    assert pictures == {"fields.png", "fields.gif", "probes.png", "readings.png", "budget.png"}
    with pillow.open(named / "plots" / "fields.gif") as animation:
        assert animation.n_frames == 5


def test_the_command_says_what_it_cannot_draw(named, tmp_path, capsys, monkeypatch):
    for arguments, reason in (
        ([tmp_path], "holds no results"),
        ([named, "--at", "7"], "the frames run from t = 0 to 1"),
        ([named, "--at", "noon"], "is not a date"),
    ):
        assert main(["plot", *map(str, arguments)]) == 2
        assert reason in capsys.readouterr().err
    write_field(tmp_path, unit_mesh("triangle"), 1, 0.0)
    (tmp_path / "frames" / "000000.vtu").write_text("<VTKFile")
    assert main(["plot", str(tmp_path)]) == 2
    assert "missing or damaged" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "pyvista", None)
    assert main(["plot", str(tmp_path)]) == 2
    assert "Install the extra 'plot'" in capsys.readouterr().err
