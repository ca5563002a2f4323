import os
import subprocess
import sys

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from result_folders import NAMES, command, frames, numbers, unit_mesh, write_case, write_field

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main
from dolfinx_minimax.plots import painters
from dolfinx_minimax.plots.scenes import Camera

pyvista = pytest.importorskip("pyvista")
matplotlib = pytest.importorskip("matplotlib")
pillow = pytest.importorskip("PIL.Image")


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_the_band_of_a_probe_is_its_certified_interval(named):
    figure = dm.plot_probes(named, [NAMES[1]])
    lower, upper = numbers(named / "certificate.csv", "lower", "upper")[1::3].T
    band = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*lower, *upper}
    assert legend(figure) == ["estimate", "certified interval, each end at 95%", "limit"]
    with pytest.raises(dm.InputError, match="there is no probe 'x'"):
        dm.plot_probes(named, ["x"])


def test_a_band_claims_no_more_than_is_certified(tmp_path):
    write_case(tmp_path)
    assert command("run", tmp_path) == 0
    with (tmp_path / "out" / "probes.csv").open("a") as file:
        file.write("1.1,inta")  # as a run that is going on may leave it
    assert legend(dm.plot_probes(tmp_path / "out")) == ["estimate", "± spread (a rough guide)"]
    assert command("certify", tmp_path) == 0  # the spike is far beyond the stated limits
    assert "void" in legend(dm.plot_probes(tmp_path / "out"))[1]
    write_case(tmp_path, transport={"source": 5.0})
    assert command("run", tmp_path, "--overwrite") == 0
    with pytest.warns(UserWarning, match="not for this run"):
        assert legend(dm.plot_probes(tmp_path / "out"))[1] == "± spread (a rough guide)"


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
