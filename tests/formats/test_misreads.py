"""Files that are right by their format's own rules, and easily misread."""

from datetime import UTC, datetime

from mpi4py import MPI

import dolfinx
import netcdf_samples as nc
import numpy as np
import pytest
import ufl

import dolfinx_minimax as dm
from dolfinx_minimax.formats.geography import Projection

pyproj = pytest.importorskip("pyproj")

HERE = np.zeros((3, 1))


@pytest.fixture
def samples(shared_data):
    return shared_data.parent / "cases" / "files"


def plane(path, u=0.1, x=nc.X, y=nc.Y, axis=(-60.0, 60.0), notes=(), **variables):
    """Write a flow whose other dimensions are those of ``variables``."""
    dimensions = " ".join([*(name for name, (along, *_) in variables.items() if along), "y x"])
    axes = {"x": ("x", axis, x), "y": ("y", axis, y)}
    current = {"u": (dimensions, u, nc.EAST | dict(notes)), "v": (dimensions, 0.0, nc.NORTH)}
    return nc.write(path / "flow.nc", variables | axes | current)


def around(lon, lat):
    return Projection(f"+proj=tmerc +lon_0={lon} +lat_0={lat} +datum=WGS84")


@pytest.mark.parametrize(
    ("notes", "first"),
    [
        ({"units": "hours since 2024-01-01T1230"}, (12, 30)),
        ({"units": "hours since 20240101T123015"}, (12, 30, 15)),
        ({"units": "hours since 2024-01-01 1230 -0130"}, (14, 0)),
        ({"units": "hours since 2024-01-01 12:30 2"}, (10, 30)),
        ({"units": "seconds since 2024-01-01T03:00:00+08", "base_date": "2024 1 1 3.0 8.0"}, (11,)),
        ({"units": "seconds since 2024-01-01 09:00:00 -0500", "base_date": "2024 1 1 9 -5"}, (4,)),
        ({"units": "hours since 2024-01-01 05:00", "base_date": "2020 1 1 0 8"}, (5,)),
    ],
)
def test_a_reference_time_is_read_as_its_writer_meant_it(notes, first, tmp_path):
    flow = dm.read_flow(plane(tmp_path, time=("time", [0.0, 1], notes)))
    assert flow.origin == datetime(2024, 1, 1, *first, tzinfo=UTC)


@pytest.mark.parametrize("ending", ["00:00:00 +99", "00:00 +05:75", "00:00 -1500", "130", "2530"])
def test_a_time_or_a_zone_that_cannot_be_is_refused(ending, tmp_path):
    notes = {"units": f"hours since 2024-01-01 {ending}"}
    with pytest.raises(dm.InputError, match="cannot be dated"):
        dm.read_flow(plane(tmp_path, time=("time", [0.0, 1], notes)))


def test_the_day_that_a_calendar_leaves_out_is_a_gap(tmp_path):
    notes = {"units": "hours since 2024-02-28", "calendar": "noleap"}
    file = plane(tmp_path, time=("time", [22.0, 23, 24, 25], notes))
    flow = dm.read_flow(file)
    flow.check_covers(0, 3600)
    flow.check_covers(flow.end - 3600, flow.end)
    with pytest.raises(dm.InputError, match="noleap"):
        flow.check_covers(flow.start, flow.end)
    assert dm.read_flow(file, time_gaps="fill")(HERE, 40_000)[0] == pytest.approx(0.1)


def test_a_depth_that_counts_upwards_is_not_guessed_at(tmp_path):
    speeds = np.reshape([0.1, 0.5, 0.9], (3, 1, 1))
    file = plane(tmp_path, speeds, depth=("depth", [0.0, 5, 10], {"positive": "up"}))
    with pytest.raises(dm.InputError, match="positive"):
        dm.read_flow(file)
    assert dm.read_flow(file, layer=2)(HERE, 0)[0] == pytest.approx(0.9)


@pytest.mark.parametrize("false_easting", [50.0, 50_000.0])
def test_a_false_easting_is_in_the_units_of_its_axis_if_it_can_be(false_easting, tmp_path):
    mapping = pyproj.CRS("+proj=tmerc +lon_0=-3 +lat_0=50 +datum=WGS84").to_cf()
    del mapping["crs_wkt"]
    km = {"x": nc.X | {"units": "km"}, "y": nc.Y | {"units": "km"}}
    crs = "", 0, mapping | {"false_easting": false_easting}
    file = plane(tmp_path, [-0.6, 0.6], notes={"grid_mapping": "crs"}, crs=crs, **km)
    assert dm.read_flow(file, projection=around(-3, 50))(HERE, 0)[0] == pytest.approx(0.5)


@pytest.mark.parametrize("units", ["degreesE degreesN", "degreeE degreeN", "degree_E degree_N"])
def test_axes_are_known_by_any_of_their_units(units, tmp_path):
    lon, lat = ({"units": each} for each in units.split())
    axes = {"a": ("a", [-1.0, 3], lon), "b": ("b", [-1.0, 1], lat)}
    current = {"u": ("b a", [0.0, 4], nc.EAST), "v": ("b a", 0.0, nc.NORTH)}
    flow = dm.read_flow(nc.write(tmp_path / "a.nc", axes | current), projection=around(0, 0))
    assert flow(HERE, 0)[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "place", "current"),
    [
        ("false_easting_in_km.nc", (-3, 50), (0.4, 0)),
        ("lonlat_on_osgb36.nc", (-1, 50.7), (0.148, -0.059)),
        ("longitude_in_degreesE.nc", (4.005, 52.002), (0.5, 0.2)),
    ],
)
def test_the_sample_flows_lie_where_they_say(name, place, current, samples):
    flow = dm.read_flow(samples / name, projection=around(*place))
    assert flow(HERE, 0).ravel() == pytest.approx(current, abs=0.01)


def test_the_sample_of_schism_counts_its_hours_behind_utc(samples):
    flow = dm.read_flow(samples / "schism_time_behind_utc.nc")
    assert flow.origin == datetime(2024, 1, 1, 8, tzinfo=UTC)


@pytest.mark.parametrize(
    ("name", "cells", "area"),
    [
        ("repeated_elements_sections.msh", 4, 2e4),
        ("parametric_nodes_v22.msh", 5, 1e4),
        ("topology_type_as_type.xdmf", 2, 1e4),
        ("untyped_depth_attribute.xdmf", 2, 1e4),
    ],
)
def test_the_sample_meshes_are_whole_and_have_no_groups(name, cells, area, samples):
    file = dm.read_mesh(samples / name)
    assert (file.mesh.topology.index_map(2).size_global, file.cell_tags) == (cells, None)
    measure = dolfinx.fem.form(1 * ufl.dx(file.mesh))
    assert MPI.COMM_WORLD.allreduce(dolfinx.fem.assemble_scalar(measure)) == pytest.approx(area)


def test_sections_of_version_2_add_up_unless_one_is_cut_short_or_they_clash(tmp_path):
    text = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 1 1 0\n$EndNodes\n"
        "$Elements\n1\n1 2 0 1 2 3\n$EndElements\n$Nodes\n1\n4 0 1 0\n$EndNodes\n"
        "$Elements\n1\n2 2 0 1 3 4\n$EndElements\n"
    )

    def read(text):
        (tmp_path / "a.msh").write_text(text)
        return dm.read_mesh(tmp_path / "a.msh").mesh.topology.index_map(2).size_global

    assert read(text) == 2
    with pytest.raises(dm.InputError, match=r"no complete \$Elements"):
        read(text[:-10])
    with pytest.raises(dm.InputError, match="have one number"):
        read(text.replace("4 0 1 0", "3 0 1 0"))
