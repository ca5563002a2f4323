"""The adapters for flow models, each on a small file with known values."""

import tracemalloc
from datetime import UTC, datetime

from mpi4py import MPI

import dolfinx
import model_samples as samples
import netcdf_samples as nc
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_minimax as dm
from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.formats.meshes.polygons import signed_areas, split_into_triangles
from dolfinx_minimax.parallel import on_root

MARCH = datetime(2024, 3, 1, tzinfo=UTC)
U, V, H = ("VELOCITY U", "M/S"), ("VELOCITY V", "M/S"), ("WATER DEPTH", "M")
GR3 = """a square, and a triangle beside it
2 5 ! cells and nodes
10 0 0 2.0
20 100 0 4.0D0
30 100 100 4.0
40 0 100 2.0
50 200 0 6.0
1 4 10 20 30 40
2 3 20 50 30
1 = open boundaries
2
2 = nodes
40
10
2 = land boundaries
6
2 22 = a river
50
30
4 0
10
20
50
30
"""
SMS = """MESH2D
E4Q 1 10 20 30 40 1
E6T 2 20 60 50 70 30 80 1
ND 50 200 0 -6
ND 10 0 0 -2
ND 20 100 0 -4
ND 30 100 100 -4
ND 40 0 100 -2
ND 60 150 0 -5
ND 70 150 50 -5
ND 80 100 50 -4
NS 40
NS -10 open
NS 50 -30
"""


def at(*point):
    return np.array(point, dtype=float)[:, None]


def outline(file):
    """Return the area of a mesh, and the number of edges in each group."""
    mesh, tags = file.mesh, file.facet_tags
    mesh.topology.create_connectivity(1, 2)
    cells, facets = (mesh.topology.index_map(dim).size_local for dim in (2, 1))
    corners = dolfinx.mesh.entities_to_geometry(mesh, 2, np.arange(cells, dtype=np.int32))
    area = np.abs(signed_areas(mesh.geometry.x[corners][..., :2])).sum()
    counts = {
        name: mesh.comm.allreduce(int((tags.find(tag) < facets).sum()))
        for name, tag in file.facet_groups.items()
    }
    return pytest.approx(mesh.comm.allreduce(area)), counts


@pytest.mark.parametrize("real", [">f4", "<f8"])
def test_selafin_in_2d(real, tmp_path):
    fields = {("VITESSE U", "M/S"): [1, 3], V: [samples.Y / 100] * 2, H: [[2, 2, 2, -0.1]] * 2}
    path = samples.write_selafin(tmp_path / "res", fields, real=real, shift=(1000, 0))
    (tmp_path / "a.cli").write_text(
        "".join(f"{k} 2 2 0. 0. 0. 0. 2 0. 0. 0. {n} {n}\n" for n, k in enumerate("5224", 1))
    )
    file = dm.read_mesh(path, facet_file=tmp_path / "a.cli")
    assert outline(file) == (1e4, {"open": 1, "closed": 3})
    flow = dm.read_flow(path)
    assert (flow.origin, flow.end) == (MARCH, 60)
    assert_allclose(flow(at(1100, 50), 30), [[2], [0.5]])
    assert_allclose(flow(at(1000, 100), 30), 0)
    assert_allclose(dm.read_depth(path)(np.array([[1100, 1000], [50, 100]]), 0), [2, 0])


def test_selafin_is_dry_where_the_level_is_below_the_bed(tmp_path):
    fields = {U: [1], V: [1], ("FREE SURFACE", "M"): [1], ("BOTTOM", "M"): [[0, 0, 0, 2]]}
    flow = dm.read_flow(samples.write_selafin(tmp_path / "res", fields))
    assert_allclose(flow(np.array([[100, 0], [50, 100]]), 0), [[1, 0], [1, 0]], atol=1e-9)


def test_selafin_in_3d(tmp_path):
    z, u = (np.repeat(each, 4)[None] for each in ([-4, -1, 0], [0, 2, 4]))
    fields = {("ELEVATION Z", "M"): z, U: u, V: -u}
    path = samples.write_selafin(tmp_path / "r3d.slf", fields, planes=3)
    for layer, speed in (("surface", 4), ("mean", 1.5), (1, 2)):
        assert_allclose(dm.read_flow(path, layer=layer)(at(30, 40), 0), [[speed], [-speed]])
    assert_allclose(dm.read_depth(path)(at(30, 40), 0), 4)


@pytest.mark.parametrize(("system", "unit"), [("SI Units", 1), ("US Customary", 0.3048)])
def test_hecras(system, unit, tmp_path):
    path = samples.write_hecras(tmp_path / "plan.hdf", system)
    assert outline(dm.read_mesh(path)) == (2e4 * unit**2, {"open": 1, "closed": 5})
    flow, centres = dm.read_flow(path), unit * np.array([[50, 150], [50, 50]])
    assert (flow.origin, flow.end) == (MARCH, 60)
    assert_allclose(flow(centres, 0) / unit, [[3, 0], [4, 0]], atol=1e-9)
    assert_allclose(dm.read_depth(path)(centres, 0) / unit, [2, 0], atol=1e-9)


def test_dfsu_in_2d_and_in_layers(tmp_path):
    pytest.importorskip("mikecore")
    flat, layered = (samples.write_dfsu(tmp_path / f"{n}.dfsu", n) for n in (0, 2))
    centres = np.array([[2, 1], [1, 2]]) * 100 / 3 + at(5e5, 6e6)
    for path in (flat, layered):
        file = dm.read_mesh(path)
        assert outline(file) == (1e4, {"open": 1, "closed": 3})
        assert file.projection == Projection("EPSG:32633")
        assert dm.read_flow(path).origin == MARCH
    assert_allclose(dm.read_flow(flat)(centres, 60), [[1, 0], [0.3048, 0]], atol=1e-6)
    assert_allclose(dm.read_depth(flat)(centres, 60), [6.5, 0], atol=1e-6)
    assert_allclose(dm.read_flow(layered)(centres, 0)[0], 2)
    assert_allclose(dm.read_flow(layered, layer="mean")(centres, 0)[0], 7 / 6)
    assert_allclose(dm.read_depth(layered)(centres, 0), 6)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("text", "groups"), [(GR3, {"open": 2, "closed": 3}), (SMS, {"open": 1, "closed": 3, "2": 1})]
)
def test_meshes_in_plain_text(text, groups, shared_tmp):
    path = shared_tmp / "mesh"
    on_root(MPI.COMM_WORLD, lambda: path.write_text(text, newline="\r\n"))
    assert outline(dm.read_mesh(path)) == (1.5e4, groups)
    assert_allclose(dm.read_depth(path)(at(125, 10), 0), 4.5)


def test_a_text_mesh_in_degrees_is_noticed_and_gives_its_depth(tmp_path):
    path = tmp_path / "hgrid.gr3"
    path.write_text(GR3.replace(" 100", " 0.01").replace(" 200", " 0.02"))
    with pytest.warns(UserWarning, match="look like degrees"):
        dm.read_mesh(path)
    projection = dm.read_mesh(path, lonlat=True).projection
    depth = dm.read_depth(path, projection=projection)
    assert_allclose(depth(at(*projection.to_mesh(0.005, 0.005)), 0), 3, rtol=1e-6)


@pytest.mark.parametrize("text", [GR3, SMS])
def test_a_text_mesh_in_feet_comes_out_in_metres(text, tmp_path):
    (path := tmp_path / "mesh").write_text(text)
    feet = "+proj=tmerc +lon_0=-86 +lat_0=40 +datum=WGS84 +units=ft"
    file = dm.read_mesh(path, crs=feet)
    assert outline(file)[0] == 1.5e4 * 0.3048**2
    options = {"projection": file.projection, "crs": feet}
    depth = dm.read_depth(path, units="ft", **options)
    point = at(*file.projection.to_mesh(-86, 40)) + 0.3048 * at(125, 10)
    assert_allclose(depth(point, 0), 4.5 * 0.3048, rtol=1e-4)
    with pytest.raises(dm.InputError, match="Set units to 'ft' or 'm'"):
        dm.read_depth(path, **options)
    with pytest.raises(dm.InputError, match="where its x and y lie"):
        dm.read_depth(path, projection=file.projection)
    with pytest.raises(dm.InputError, match="convert them"):
        dm.read_mesh(samples.write_selafin(tmp_path / "res", {U: [1]}), crs=feet)


@pytest.mark.parametrize("croco", [False, True])
def test_roms_with_its_grid_in_another_file(croco, tmp_path):
    grid, run = samples.roms(croco)
    stretching = {"Cs_w": [-1, -0.2, 0], "hc": 10.0}
    notes = stretching | {"VertCoordType": "NEW"} if croco else {}
    if not croco:
        run |= {"Cs_w": ("s_w", stretching["Cs_w"], {}), "hc": ("", 10.0, {})}
        run["Vtransform"] = ("", 2, {})
    paths = [nc.write(tmp_path / "his.nc", run, **notes), nc.write(tmp_path / "grd.nc", grid)]
    assert outline(dm.read_mesh(paths)) == (19e4, {"open": 16, "closed": 2})
    assert_allclose(dm.read_flow(paths)(at(-100, 200), 0), [[-0.2], [0.2]])
    assert_allclose(dm.read_flow(paths, layer="mean")(at(-100, 200), 0), [[-0.2], [0.07]])
    coast_and_land = np.array([[-250, -300], [350, 400]])
    assert_allclose(dm.read_depth(paths)(coast_and_land, 0), [10.5, 0])
    with pytest.raises(dm.InputError, match="List its grid file too"):
        dm.read_flow(paths[0])


def test_roms_currents_that_are_already_turned_come_first(tmp_path):
    grid, run = samples.roms()
    lat, lon = 0.01 * np.indices((4, 5))
    grid |= {"lon_rho": ("eta_rho xi_rho", lon, {}), "lat_rho": ("eta_rho xi_rho", lat, {})}
    for kind, layers, speed in (("", "s_rho", 3.0), ("bar", "", 2.0)):
        for name in (f"u{kind}_eastward", f"v{kind}_northward"):
            run[name] = f"ocean_time {layers} eta_rho xi_rho", speed, {"units": "m/s"}
    path, place = nc.write(tmp_path / "his.nc", grid | run), Projection("EPSG:3395")
    for layer, speed in (("surface", 3), ("mean", 2)):
        assert_allclose(dm.read_flow(path, projection=place, layer=layer)(at(900, 900), 0), speed)


def test_roms_cut_to_as_many_faces_as_cells(tmp_path):
    grid, run = samples.roms()
    j, i = 100.0 * np.indices((4, 5))
    run["u"] = (run["u"][0], np.broadcast_to((i - 50) / 1000, (2, 2, 4, 5)), run["u"][2])
    with pytest.raises(dm.InputError, match="on which side"):
        dm.read_flow(nc.write(tmp_path / "a.nc", grid | run))(at(-100, 200), 0)
    grid |= {"x_u": ("eta_u xi_u", -j, {}), "y_u": ("eta_u xi_u", i - 50, {})}
    flow = dm.read_flow(nc.write(tmp_path / "a.nc", grid | run))
    assert_allclose(flow(at(-100, 200), 0), [[-0.2], [0.2]])


@pytest.mark.parametrize("picked", [{"s_rho": [1, 0], "s_w": [2, 1, 0]}, {"ocean_time": 1}])
def test_roms_upside_down_or_at_one_time(picked, tmp_path):
    xarray = pytest.importorskip("xarray")
    grid, run = samples.roms()
    run |= {"Cs_w": ("s_w", [-1, -0.2, 0], {}), "hc": ("", 10.0, {}), "Vtransform": ("", 2, {})}
    run["s_rho"] = "s_rho", [-0.75, -0.25], {}
    part = xarray.load_dataset(nc.write(tmp_path / "his.nc", grid | run)).isel(picked)
    part.to_netcdf(tmp_path / "part.nc")
    origin = datetime(2024, 1, 1, 1, tzinfo=UTC)
    for given in (part, tmp_path / "part.nc"):
        for layer, v in (("surface", 0.2), ("mean", 0.07)):
            flow = dm.read_flow(given, layer=layer, origin=origin)
            assert_allclose(flow(at(-100, 200), 0), [[-0.2], [v]])
        assert_allclose(dm.read_depth(given, origin=origin)(at(-100, 200), 0), 10.5)


def test_nemo_gives_its_depth_or_says_what_it_lacks():
    xarray = pytest.importorskip("xarray")
    lat, lon = 0.01 * np.indices((3, 4))
    wet = np.ones((1, 3, 3, 4)) * [[[1]], [[1]], [[0]]]
    space = "time_counter", "z", "y", "x"

    def grid(at, hours=(0, 1), **fields):
        names = space[0], f"depth{at}", *space[2:]
        values = {name: (names, np.repeat(each, 2, axis=0)) for name, each in fields.items()}
        values["zos" if at == "t" else "other"] = names[:1] + names[2:], np.ones((2, 3, 4))
        places = {"nav_lon": (space[2:], lon, nc.LON), "nav_lat": (space[2:], lat, nc.LAT)}
        clock = {names[0]: (names[0], list(hours), nc.HOURS), names[1]: [5, 15, 25]}
        return xarray.Dataset(values, places | clock)

    currents = [grid("u", uo=wet), grid("v", vo=0 * wet)]
    mask = xarray.Dataset({"tmask": (space, wet), "e3t_0": (space, 10 + 0 * wet)})
    mask = mask.assign(glamt=(space[2:], lon), gphit=(space[2:], lat))
    place = Projection("EPSG:3395")
    point = at(*place.to_mesh(0.01, 0.01))

    def depth(*parts):
        return dm.read_depth(parts, projection=place)(point, 0)

    assert_allclose(depth(*currents, grid("t", e3t=np.where(wet, 10.5, np.nan))), 21)
    assert_allclose(depth(*currents, grid("t", e3t=10.5 + 0 * wet, so=35 * wet)), 21)
    assert_allclose(depth(*currents, grid("t"), mask.squeeze()), 21)
    assert_allclose(depth(*currents, grid("t"), mask.rename(e3t_0="e3t")), 21)
    assert_allclose(
        depth(*(part.isel(time_counter=0) for part in [*currents, grid("t")]), mask), 21
    )
    parts = [grid("t", hours=(0, 0.5)), *currents, mask]
    assert_allclose(depth(*parts), 21)
    assert_allclose(dm.read_flow(parts, projection=place)(point, 3600), [[1], [0]], atol=1e-6)
    for other, message in (
        (grid("t", e3t=10 + 0 * wet), "at which level the bed lies"),
        (grid("t"), "lacks a bathymetry"),
        (parts[0], "List mesh_mask.nc"),
    ):
        with pytest.raises(dm.InputError, match=message):
            depth(*currents, other)


def test_nemo_from_the_files_of_its_grids(tmp_path):
    lat, lon = 0.01 * np.indices((4, 5))

    def write(name, hour, variable, values, east=0.0, north=0.0):
        depth = f"depth{name.lower()}"
        variables = {
            "time_counter": ("time_counter", [hour], nc.HOURS),
            depth: (depth, [1.0, 3.0], {"positive": "down"}),
            "nav_lon": ("y x", lon + east, nc.LON),
            "nav_lat": ("y x", lat + north, nc.LAT),
            variable: (f"time_counter {depth} y x", values, {"units": "m/s"}),
            f"e3{name.lower()}": (f"time_counter {depth} y x", [[[1.0]], [[3.0]]], {}),
        }
        return nc.write(tmp_path / f"{hour}_grid_{name}.nc", variables)

    for hour in (0, 1):
        write("U", hour, "vozocrtx", (hour + 1) * (lon + 0.005) * [[[100]], [[20]]], east=0.005)
        write("V", hour, "vomecrty", 0.5, north=0.005)
    pattern, place = str(tmp_path / "*.nc"), Projection("EPSG:3395")
    centre = at(*place.to_mesh(0.02, 0.01))
    assert_allclose(dm.read_flow(pattern, projection=place)(centre, 1800), [[3], [0.5]], rtol=1e-5)
    mean = dm.read_flow(pattern, projection=place, layer="mean")
    assert_allclose(mean(centre, 0), [[0.8], [0.5]], rtol=1e-5)
    with pytest.raises(dm.InputError, match="grid_U and grid_V"):
        dm.read_flow(str(tmp_path / "*U.nc"), projection=place)

    wet = np.array([lon < 0.035, lon < 0.015], dtype=np.int8)[None]
    domain = {"tmask": ("t z y x", wet, {}), "e3t_0": ("t z y x", [[[1.0]], [[3.0]]], {})}
    domain |= {"glamt": ("t y x", lon, {}), "gphit": ("t y x", lat, {})}
    nc.write(tmp_path / "mesh_mask.nc", domain)
    assert outline(dm.read_mesh(pattern))[1] == {"open": 12, "closed": 4}
    centres = np.array(place.to_mesh([0.01, 0.02, 0.04], 0.01))
    assert_allclose(dm.read_depth(pattern, projection=place)(centres, 0), [4, 1, 0], atol=1e-4)


def test_an_idealised_nemo_run_is_in_kilometres_and_has_no_dates(tmp_path):
    y, x = np.indices((1, 3, 4))[1:] / 2
    clock = {"time_counter": ("time_counter", [5.0], nc.HOURS | {"calendar": "360_day"})}
    mask = {"glamt": ("t y x", x, {}), "gphit": ("t y x", y, {}), "e1t": ("t y x", 500.0, {})}
    paths = [
        nc.write(tmp_path / "mask.nc", mask | {"mbathy": ("t y x", 1, {})}),
        nc.write(
            tmp_path / "T.nc", clock | {"e3t": ("time_counter z y x", np.ones((1, 2, 3, 4)), {})}
        ),
    ]
    assert outline(dm.read_mesh(paths))[0] == 3e6
    assert_allclose(dm.read_depth(paths)(at(700, 300), 5 * 3600), 1)


def test_schism_split_over_files_and_stacks(tmp_path):
    x, y, faces = nc.mixed_faces()
    node, layered = "nSCHISM_hgrid_node", "time nSCHISM_hgrid_node nSCHISM_vgrid_layers"
    mesh = {k: (d.replace("node", node), *rest) for k, (d, *rest) in nc.ugrid(x, y, faces).items()}
    mesh |= {"SCHISM_hgrid_node_x": (node, x, {}), "bottom_index_node": (node, 2, {})}
    for stack in (1, 2):
        time = {"time": ("time", [stack], nc.HOURS)}
        nc.write(
            tmp_path / f"out2d_{stack}.nc", time | mesh | {"elevation": (f"time {node}", 0, {})}
        )
        columns = {"horizontalVelX": [9, 0, 2, 4], "horizontalVelY": [stack] * 4}
        for name, column in (columns | {"zCoordinates": [-9, -4, -1, 0]}).items():
            values = np.tile(np.array(column, float), (1, len(x), 1))
            nc.write(tmp_path / f"{name}_{stack}.nc", time | {name: (layered, values, {})})
    for layer, u in (("surface", 4), ("mean", 1.5)):
        flow = dm.read_flow(str(tmp_path / "*.nc"), layer=layer)
        assert_allclose(flow(at(0.3, 0.6), 1800), [[u], [1.5]])
    for pattern, missing in (("hor*", "out2d"), ("out2d*", "horizontalVelX"), ("[ho]*", "zCoord")):
        with pytest.raises(dm.InputError, match=missing):
            dm.read_flow(str(tmp_path / pattern), layer="mean")


def test_components_in_two_files_have_to_share_their_points(tmp_path):
    def write(name, kind, shift):
        axes = {"y": ("y", [0.0, 1], nc.Y), "x": ("x", [shift, shift + 1], nc.X)}
        return nc.write(tmp_path / f"{name}.nc", axes | {name: ("y x", 1.0, kind)})

    u = write("u", nc.ALONG_X, 0.0)
    assert_allclose(dm.read_flow([u, write("v", nc.ALONG_Y, 0.0)])(at(0.5, 0.5), 0), 1)
    with pytest.raises(dm.InputError, match="differ in the points of 'x'"):
        dm.read_flow([u, write("v", nc.ALONG_Y, 0.5)])


@pytest.mark.parametrize("decoded", [True, False])
def test_an_xarray_dataset_reads_as_its_file_does(decoded, tmp_path):
    xarray = pytest.importorskip("xarray")
    grid, run = samples.roms()
    packed = {"scale_factor": 0.001, "valid_min": np.int16(100), "units": "m/s"}
    run["v"] = (run["v"][0], np.full((2, 2, 3, 5), 200, np.int16), packed)
    path = nc.write(tmp_path / "his.nc", grid | run)
    with xarray.open_dataset(path, decode_cf=decoded) as dataset:
        flow = dm.read_flow(dataset.isel(ocean_time=[1]))
        assert flow.origin == datetime(2024, 1, 1, 1, tzinfo=UTC)
        assert_allclose(flow(at(-100, 200), 0), [[-0.2], [0.2]])


def test_an_xarray_dataset_made_in_memory():
    xarray = pytest.importorskip("xarray")
    times = np.array(["2024-03-01T00", "2024-03-01T01"], "datetime64[ns]")
    u = ("time", "y", "x"), np.ones((2, 2, 2)) * [[[10]], [[30]]], {"units": "cm/s"}
    dataset = xarray.Dataset({"u": u, "v": u}, {"time": times, "x": [0, 9], "y": [0, 9]})
    flow = dm.read_flow(dataset)
    assert flow.origin == MARCH
    assert_allclose(flow(at(4, 5), 1800), 0.2)
    hours = [dataset.isel(time=[n]) for n in (1, 0)]
    assert_allclose(dm.read_flow(hours)(at(4, 5), 1800), 0.2)


@pytest.mark.parametrize("kind", [None, object])
def test_times_of_an_xarray_dataset_may_have_a_zone(kind):
    xarray, pandas = pytest.importorskip("xarray"), pytest.importorskip("pandas")
    times = pandas.date_range("2024-02-29 19:00", periods=2, freq="h", tz="America/New_York")
    clock = {"time": pandas.Index(times, dtype=kind)}
    u = ("time", "y", "x"), np.ones((2, 2, 2)), {"units": "m/s"}
    flow = dm.read_flow(xarray.Dataset({"u": u, "v": u}, clock | {"x": [0, 9], "y": [0, 9]}))
    assert (flow.origin, flow.end) == (MARCH, 3600)
    station = xarray.Dataset({"value": ("time", [1.0, 2.0])}, clock)
    assert_allclose(dm.read_readings(station, at=(0, 0), noise=1, origin=MARCH).times, [0, 3600])


def test_corners_in_the_middle_of_sides_leave_no_flat_triangle():
    ring = np.array([[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [0, 1.0]])
    areas = signed_areas(ring[split_into_triangles(np.arange(8)[None], ring)[0]])
    assert (areas.min(), areas.sum()) == (0.5, 4)


WRITERS = {
    "Selafin": lambda path: samples.write_selafin(path, {U: [1, 2], V: [1, 2]}),
    "HEC-RAS": samples.write_hecras,
    "MIKE": samples.write_dfsu,
    "line": lambda path: path.write_text(GR3),
}


@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_off_says_so(name, share, tmp_path):
    if name == "MIKE":
        pytest.importorskip("mikecore")
    WRITERS[name](path := tmp_path / "cut")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size) - 1])
    with pytest.raises(dm.InputError, match=f"cut: .*({name}.*cut.off|cut.off.*{name})"):
        dm.read_depth(path)


def test_a_classic_netcdf_file_that_lacks_its_last_value_is_refused(tmp_path):
    with nc.netCDF4.Dataset(path := tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as dataset:
        dataset.createDimension("x", 9)
        dataset.createVariable("u", "f4", "x").setncatts({"units": "m/s", "valid_min": 0.0})
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(dm.InputError, match="shorter than its header"):
        dm.read_flow(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "is empty"), (b"version https://git-lfs", "Git LFS"), (b"GRIB\0\0", "is not known")],
)
def test_an_unknown_format_is_called_that(content, message, tmp_path):
    (tmp_path / "flow.nc").write_bytes(content)
    for read in (dm.read_flow, dm.read_mesh):
        with pytest.raises(dm.InputError, match=rf"flow\.nc: .*{message}"):
            read(tmp_path / "flow.nc")


def test_ten_times_the_records_take_no_more_memory(tmp_path):
    x, y, faces = nc.mixed_faces(30)
    cells = split_into_triangles(faces, np.column_stack([x, y]))[0]

    def peak(count):
        fields = {U: range(count), V: range(count)}
        path = samples.write_selafin(tmp_path / "a.slf", fields, x=x, y=y, cells=cells)
        tracemalloc.start()
        flow = dm.read_flow(path)
        assert [flow(np.array([x, y]), t)[0, 0] for t in flow.times] == list(range(count))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    few = peak(4)
    assert peak(40) < 1.05 * few
