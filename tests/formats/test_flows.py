from datetime import UTC, datetime, timedelta, timezone

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from netcdf_samples import (
    ALONG_X,
    ALONG_Y,
    EAST,
    HOURS,
    LAT,
    LON,
    NORTH,
    X,
    Y,
    mixed_faces,
    raw,
    ugrid,
    write,
)
from numpy.testing import assert_allclose, assert_array_equal

from dolfinx_minimax.errors import InputError
from dolfinx_minimax.formats.flows import read_flow
from dolfinx_minimax.formats.flows.source import Source
from dolfinx_minimax.formats.geography import Projection
from dolfinx_minimax.formats.meshes import read_mesh

pyproj = pytest.importorskip("pyproj")

MERCATOR = Projection("EPSG:3395")  # north is up everywhere, so components keep their values
POLAR = "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=70 +datum=WGS84"
NEW_YEAR = datetime(2024, 1, 1, tzinfo=UTC)


def at(x, y):
    x, y = (np.ravel(each) for each in np.broadcast_arrays(x, y))
    return np.array([x, y, 0 * x], dtype=float)


def at_lonlat(lon, lat, projection=MERCATOR):
    return at(*projection.to_mesh(lon, lat))


def turned(u, v, degrees):
    turn = (u + 1j * v) * np.exp(1j * np.radians(degrees))
    return np.array([turn.real, turn.imag])


def plane(u=1.0, v=2.0, hours=(0, 1), **more):
    """A grid of 5 by 4 points, 100 m apart."""
    return {
        "time": ("time", np.array(hours, dtype=float), HOURS),
        "y": ("y", 100.0 * np.arange(4), Y),
        "x": ("x", 100.0 * np.arange(5), X),
        "u": ("time y x", u, ALONG_X),
        "v": ("time y x", v, ALONG_Y),
    } | more


@pytest.fixture
def flow_of(tmp_path):
    def read(variables_in_file, attributes=None, **options):
        path = write(tmp_path / "flow.nc", variables_in_file, **(attributes or {}))
        return read_flow(path, **options)

    return read


@pytest.mark.parametrize("layer", ["surface", "mean", 7])
def test_real_fvcom_currents_at_the_cell_centres(layer, shared_data):
    path = shared_data / "flows" / "sfbofs_fvcom.nc"
    lon, lat, nv, u, v = raw(path, "lon", "lat", "nv", "u", "v")
    x, y = np.array(MERCATOR.to_mesh(lon, lat))[:, nv.astype(int) - 1].mean(axis=1)
    flow = read_flow(path, projection=MERCATOR, layer=layer)
    assert (flow.origin, flow.start, flow.end) == (datetime(2024, 5, 23, tzinfo=UTC), 0, 9 * 3600)
    layers = np.array([u, v])
    hourly = layers.mean(axis=2) if layer == "mean" else layers[:, :, 7 if layer == 7 else 0]
    assert_allclose(flow(at(x, y), 4500), 0.75 * hourly[:, 1] + 0.25 * hourly[:, 2], atol=1e-6)


@pytest.mark.parallel
def test_a_refined_mesh_gets_the_same_flow_on_any_number_of_ranks(shared_data):
    path = shared_data / "flows" / "sfbofs_fvcom.nc"
    file = read_mesh(path)
    file.mesh.topology.create_entities(1)
    x = dolfinx.mesh.refine(file.mesh)[0].geometry.x.T
    flow = read_flow(path, projection=file.projection)
    own = np.hstack(MPI.COMM_WORLD.allgather(flow(x, 5000.0)))
    everywhere = np.hstack(MPI.COMM_WORLD.allgather(x))
    assert_array_equal(own, flow(everywhere, 5000.0))
    assert_array_equal(own[:, ::-7], flow(everywhere[:, ::-7], 5000.0))
    assert (
        0.1 < np.hypot(*own).mean() < np.hypot(*own).max() <= np.hypot(*raw(path, "u", "v")).max()
    )
    assert flow(np.empty((3, 0)), 0.0).shape == (2, 0)


def test_the_real_coastal_grid_has_no_flow_on_land(shared_data):
    path = shared_data / "flows" / "wa_coast_current.nc"
    lon, lat, u, v = raw(path, "lon", "lat", "water_u", "water_v")
    flow = read_flow(path, projection=MERCATOR)
    assert (flow.origin, flow.end) == (datetime(2023, 3, 2, 12, tzinfo=UTC), 48 * 3600)
    found = flow(at_lonlat(*np.meshgrid(lon + 360, lat)), 9 * 3600)
    assert_allclose(found, np.nan_to_num([u[3].ravel(), v[3].ravel()]), atol=1e-9)


def test_real_radar_gaps_are_not_taken_for_land(shared_data):
    paths = sorted((shared_data / "flows" / "hfradar").glob("*.nc"))
    lon, lat = np.meshgrid(*raw(paths[0], "lon", "lat"))
    hourly = np.array([raw(path, "u", "v") for path in paths])[:, :, 0, 0] / 100
    pattern = paths[0].with_name("*.nc")
    flow, zero = (read_flow(pattern, projection=MERCATOR, gaps=g) for g in ("refuse", "zero"))
    for hour, current in enumerate(hourly):
        seen = ~np.isnan(current[0])
        assert_allclose(
            flow(at_lonlat(lon[seen], lat[seen]), 3600 * hour), current[:, seen], 0, 1e-9
        )
        assert_allclose(
            zero(at_lonlat(lon, lat), 3600 * hour), np.nan_to_num(current).reshape(2, -1), 0, 1e-9
        )
    for files in (paths, paths[0]):
        with pytest.raises(InputError, match=r"longitude -67\.0.* gap at 2019-01-01 00:00.*gaps="):
            read_flow(files, projection=MERCATOR)(at_lonlat(-67, 35), 0)


def test_bilinear_fields_are_exact_whatever_the_order_of_the_axes(flow_of):
    def exact(x, y, t):
        return np.array([x * y / 1e5 + t / 3600, (x - 2 * y) / 1e3 + 0 * t])

    x, y, t = np.array([0, 50, 400.0]), np.array([300, 100, 0.0]), np.array([0, 3600, 9000.0])
    u, v = exact(x[:, None, None], y[:, None], t)
    variables = plane(hours=t / 3600, x=("x", x / 1e3, X | {"units": "km"}), y=("y", y, Y))
    flow = flow_of(variables | {"u": ("x y time", u, ALONG_X), "v": ("x y time", v, ALONG_Y)})
    points = at(*np.random.default_rng(0).uniform(0, 300, (2, 50)))
    assert_allclose(flow(points, 5000.0), exact(*points[:2], 5000.0), atol=1e-12)
    assert flow(np.empty((3, 0)), 0.0).shape == (2, 0)


def test_only_the_slices_in_use_are_read(flow_of, monkeypatch):
    records, read = [], Source.read
    monkeypatch.setattr(Source, "read", lambda *args: records.append(args[1]) or read(*args))
    flow = flow_of(plane(hours=range(5)))
    for t in range(0, 7201, 600):
        flow(at(50, 50), t)[:] = 0
    assert records == [0, 1, 2]
    assert_allclose(flow(at(50, 50), 7200), [[1], [2]])


@pytest.mark.parametrize(
    ("units", "scale"),
    [
        ("cm/s", 0.01),
        ("meter second-1", 1),
        ("m s**-1", 1),
        ("ms-1", 1),
        ("mm.s^-1", 1e-3),
        ("knots", 0.514444),
        ("km per hour", 1 / 3.6),
    ],
)
def test_units(units, scale, flow_of):
    flow = flow_of(plane() | {"u": ("time y x", 1.0, ALONG_X | {"units": units})})
    assert_allclose(flow(at(0, 0), 0), [[scale], [2]], rtol=1e-6)


@pytest.mark.parametrize("limits", [np.int16([-3000, 3000]), np.float32([-3, 3])])
def test_packed_values(limits, flow_of):
    stored = np.full((2, 4, 5), 1500, dtype=np.int16)
    stored[:, 0, :2] = [-30000, 20000]
    packing = {"scale_factor": 0.001, "add_offset": 0.25, "_FillValue": -30000}
    variables = plane() | {"u": ("time y x", stored, ALONG_X | packing | {"valid_range": limits})}
    assert_allclose(flow_of(variables)(at([0, 100, 200], 0), 0), [[0, 0, 1.75], [0, 0, 2]])


def test_variables_and_units_can_be_named(flow_of):
    variables = plane()
    variables["a"], variables["b"] = ((*variables.pop(name)[:2], {}) for name in "uv")
    with pytest.raises(InputError, match=r"flow\.nc: .*Set variables .* a, b"):
        flow_of(variables)
    with pytest.raises(InputError, match="'a' has no units"):
        flow_of(variables, variables=["a", "b"])
    flow = flow_of(variables, variables=["a", "b"], units="cm/s")
    assert_allclose(flow(at(0, 0), 0), [[0.01], [0.02]])


def test_land_is_no_flow_and_gaps_are_filled_only_on_request(flow_of):
    u = np.tile(np.arange(5.0) + 1, (3, 4, 1))
    u[:, :, 0] = np.nan
    u[1, :, 4] = np.nan
    variables, points = plane(u, hours=range(3)), at([0, 50, 300, 400], 100)
    flow = flow_of(variables)
    assert_allclose(flow(points, 0)[0], [0, 1, 4, 5])
    assert_allclose(flow(points[:, :3], 3600)[0], [0, 1, 4])
    with pytest.raises(InputError, match=r"x = 400, y = 100 lies in a gap at 2024-01-01 01:00"):
        flow(points, 60)
    assert_allclose(flow_of(variables, gaps="zero")(points, 3600)[0], [0, 1, 4, 0])
    assert_allclose(flow_of(variables, gaps="nearest")(points, 3600)[0], [0, 1, 4, 4])
    assert_allclose(flow_of(variables, gaps="nearest")(points[:, 3:], 3600)[0], [4])


def test_changing_coverage_or_a_mask_shows_that_missing_values_are_gaps(flow_of):
    u = np.ones((3, 4, 5))
    u[:, 0, :2] = np.nan
    mask = ("y x", np.arange(20).reshape(4, 5) > 0, {"standard_name": "sea_binary_mask"})
    flow = flow_of(plane(u, hours=range(3), mask=(mask[0], mask[1].astype("i1"), mask[2])))
    assert not flow(at(0, 0), 0).any()
    with pytest.raises(InputError, match="in a gap"):
        flow(at(100, 0), 0)
    u[range(3), 3, range(3)] = np.nan
    with pytest.raises(InputError, match="in a gap"):
        flow_of(plane(u, hours=range(3)))(at(0, 0), 0)


def test_points_beyond_the_grid(flow_of):
    assert_allclose(flow_of(plane())(at(440, -40), 0), [[1], [2]])
    with pytest.raises(InputError, match=r"x = 460.* outside the flow's grid.*gaps="):
        flow_of(plane())(at(460, 0), 0)
    assert_allclose(flow_of(plane(), gaps="nearest")(at(9e3, 0), 0), [[1], [2]])
    assert not flow_of(plane(), gaps="zero")(at(9e3, 0), 0).any()


def test_times_outside_the_file(flow_of):
    variables = plane(np.array([1.0, 3.0])[:, None, None])
    origin = datetime(2024, 1, 1, 1, 30, tzinfo=timezone(timedelta(hours=1)))
    flow = flow_of(variables, origin=origin)
    assert (flow.start, flow.end, flow(at(0, 0), 0)[0, 0]) == (-1800, 1800, 2)
    flow.check_covers(-1800, 1800 + 1e-9)
    for attempt in (lambda: flow.check_covers(0, 1860), lambda: flow(at(0, 0), 1860)):
        with pytest.raises(InputError, match=r"needed at 2024-01-01 01:01:00 UTC.*time_gaps="):
            attempt()
    held = flow_of(variables, time_gaps="fill")
    assert [held(at(0, 0), t)[0, 0] for t in (-1e6, 1e6)] == [1, 3]


def test_one_time_is_an_instant_and_no_time_is_steady(flow_of):
    with pytest.raises(InputError, match="time_gaps"):
        flow_of(plane(hours=[0])).check_covers(0, 60)
    variables = plane() | {"u": ("y x", 1.0, ALONG_X), "v": ("y x", 2.0, ALONG_Y)}
    flow = flow_of(variables)
    assert (flow.origin, flow.start, flow.end) == (None, -np.inf, np.inf)
    assert_allclose(flow(at(0, 0), 1e9), [[1], [2]])


@pytest.mark.parametrize(
    ("values", "attributes"),
    [
        ([8.0, 9.0], {"units": "hours since 2023-12-31 08:00 -8"}),
        ([0, 3600], {"units": "seconds since 2024-01-01T05:30:00+05:30"}),
        ([0, 60], {"units": "minutes since 2024-01-01T00:00:00.000Z"}),
        ([0, 3600], {"units": "seconds since 2024-01-01 00:00:00        ! NCDATE"}),
        ([0, 3600], {"base_date": " 2023 12 31 16.00 8.00"}),
        ([365, 365 + 1 / 24], {"units": "days since 2023-01-01", "calendar": "noleap"}),
        (np.float32([60310, 60310 + 1 / 24]), {"units": "days since 1858-11-17 00:00:00"}),
    ],
)
def test_spellings_of_time(values, attributes, flow_of):
    flow = flow_of(plane(time=("time", values, attributes)))
    assert (flow.origin, flow.end) == (NEW_YEAR, 3600)


@pytest.mark.parametrize(("days_added", "seconds"), [(0, 77), (1, 86400)])
def test_exact_fvcom_times_are_used_unless_time_was_edited(days_added, seconds, flow_of):
    julian = {"units": "days since 1858-11-17 00:00:00"}
    milliseconds = np.array([77_000, 3_677_000])
    variables = plane(
        time=("time", np.float32(60310 + days_added + milliseconds / 864e5), julian),
        Itime=("time", 60310, julian),
        Itime2=("time", milliseconds, {}),
    )
    assert flow_of(variables, origin=NEW_YEAR).start == seconds


def test_undated_times_count_from_the_origin(flow_of):
    flow = flow_of(plane(time=("time", [10, 20], {"units": "s"})))
    assert (flow.origin, flow.start, flow.end) == (None, 10, 20)


def test_a_series_of_files(tmp_path):
    for name, hours, u in [("c", [0, 1], 1.0), ("b", [1, 2], 3.0), ("a", [5, 6], 6.0)]:
        write(tmp_path / f"{name}.nc", plane(u, hours=hours))
    flow = read_flow(tmp_path / "*.nc")
    assert [flow(at(0, 0), 3600 * hour)[0, 0] for hour in (0.5, 2, 5)] == [2, 3, 6]
    with pytest.raises(InputError, match=r"no file covers the time between 2024-01-01 02:00"):
        flow.check_covers(0, flow.end)
    bridged = read_flow(tmp_path / "*.nc", time_gaps="fill")
    assert bridged(at(0, 0), 3 * 3600)[0, 0] == pytest.approx(4)
    write(tmp_path / "d.nc", plane(x=("x", np.arange(5.0), X)))
    with pytest.raises(InputError, match=r"d\.nc: its grid is not that of"):
        read_flow(tmp_path / "*.nc")


def test_depth_levels_that_end_at_the_bed(flow_of):
    u = np.tile(np.array([1.0, 2.0, 4.0])[:, None, None], (2, 1, 4, 5))
    u[:, 0, :, 1] = np.nan
    u[:, 1, :, 3] = np.nan
    u[:, :, :, 4] = np.nan
    variables = plane(depth=("depth", [30.0, 10.0, 0.0], {"positive": "down"}))
    variables |= {"u": ("time depth y x", u, ALONG_X), "v": ("time depth y x", 0.0, ALONG_Y)}
    assert_allclose(flow_of(variables)(at([0, 100, 400], 0), 0)[0], [4, 4, 0])
    mean = flow_of(variables, layer="mean")
    assert_allclose(mean(at([0, 100, 400], 0), 0)[0], [(20 + 30 + 10) / 30, (20 + 30) / 20, 0])
    with pytest.raises(InputError, match="in a gap"):
        mean(at(300, 0), 0)


@pytest.mark.parametrize("west", [0, -180])
def test_a_global_grid_closes_round_the_globe(west, flow_of):
    lon = west + np.arange(360.0)
    variables = {
        "lat": ("lat", [-1.0, 1.0], LAT),
        "lon": ("lon", lon, LON),
        "uo": ("lat lon", np.sin(np.radians(lon)), EAST),
        "vo": ("lat lon", 0.0, NORTH),
    }
    asked = np.array([-0.5, 179.5, 180.25, 359.75])
    found = flow_of(variables, projection=MERCATOR)(at_lonlat(asked, 0), 0)
    assert_allclose(found[0], np.sin(np.radians(asked)), atol=1e-6)


@pytest.mark.parametrize("components", [(ALONG_X, ALONG_Y), (EAST, NORTH)], ids=["x", "east"])
@pytest.mark.parametrize("described_by", ["mapping", "lonlat", "both", "wrong mapping"])
def test_vectors_on_a_polar_grid_are_turned(components, described_by, flow_of):
    polar, utm = Projection(POLAR), Projection("EPSG:32632")
    x, y = (centre + 800.0 * np.arange(-9, 10) for centre in polar.to_mesh(5, 62))
    lon, lat = polar.to_lonlat(*np.meshgrid(x, y))
    variables, notes = {"Y": ("Y", y, Y), "X": ("X", x, X)}, {}
    if described_by != "mapping":
        variables |= {"lon": ("Y X", lon, LON), "lat": ("Y X", lat, LAT)}
    if described_by != "lonlat":
        mapping = polar.crs.to_cf()
        del mapping["crs_wkt"]
        mapping["false_easting"] = 5e4 * (described_by == "wrong mapping")
        variables["stere"], notes = ("", 0, mapping), {"grid_mapping": "stere"}
    east_and_north = 0.3 + (lon - 5), 0.1 + 0 * lon
    stored = east_and_north if components[0] is EAST else turned(*east_and_north, lon - 70)
    variables |= {
        n: ("Y X", s, c | notes) for n, s, c in zip("uv", stored, components, strict=True)
    }

    lon, lat = np.array([4.97, 5.02]), np.array([62.01, 61.98])
    convergence = pyproj.Proj(utm.crs).get_factors(lon, lat).meridian_convergence
    found = flow_of(variables, projection=utm)(at_lonlat(lon, lat, utm), 0)
    assert_allclose(found, turned(0.3 + (lon - 5), 0.1, convergence), atol=2e-4)


def test_a_rotated_pole_grid(flow_of):
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    notes = {"grid_mapping": "pole"}
    variables = {
        "pole": ("", 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"}),
        "rlat": ("rlat", [-1.0, 1.0], {"standard_name": "grid_latitude", "units": "degrees"}),
        "rlon": ("rlon", [-1.0, 1.0], {"standard_name": "grid_longitude", "units": "degrees"}),
        "u": ("rlat rlon", [[0.0, 0.0], [2.0, 2.0]], ALONG_X | notes),
        "v": ("rlat rlon", 2.0, ALONG_Y | notes),
    }
    found = flow_of(variables, projection=MERCATOR)(at_lonlat(10, 50.5), 0)
    assert_allclose(found, [[1.5], [2]], atol=1e-6)


def test_linear_fields_are_exact_from_nodes_and_from_faces(flow_of):
    x, y, faces = mixed_faces(6)
    x, y = x**1.3, y + 0.1 * x * y * (1 - y)
    points = at(*np.random.default_rng(1).uniform(0.3, 0.7, (2, 200)))
    centres = [each[faces].mean(axis=1, where=faces >= 0) for each in (x, y)]
    for place, (p, q) in {"node": (x, y), "face": centres}.items():
        currents = {"u": (place, p + 2 * q, ALONG_X), "v": (place, 1 - p, ALONG_Y)}
        found = flow_of(ugrid(x, y, faces) | currents)(points, 0)
        assert_allclose(found, [points[0] + 2 * points[1], 1 - points[0]], atol=1e-12)


def test_the_shore_the_islands_and_the_outside_of_a_mesh(flow_of):
    x, y, faces = mixed_faces(8)
    island = (np.hypot(x - 0.5, y - 0.5)[faces] < 0.36).all(axis=1)
    currents = {"u": ("node", x, ALONG_X), "v": ("node", 1.0, ALONG_Y)}
    flow = flow_of(ugrid(x, y, faces[~island]) | currents)
    assert_allclose(flow(at([0.3, 0.4, 0.5], [-0.05, 0.26, 0.5]), 0), [[0.3, 0.4, 0], [1, 1, 0]])
    with pytest.raises(InputError, match="outside the flow's grid"):
        flow(at(0.3, -0.1), 0)


def test_delft3d_layers_count_from_the_bed(flow_of):
    sigma = {"standard_name": "ocean_sigma_coordinate"}
    variables = ugrid(*mixed_faces()) | {
        "time": ("time", [0.0], HOURS),
        "mesh2d_layer_sigma": ("layer", [-0.6, -0.1], sigma),
        "mesh2d_interface_sigma": ("interface", [-1, -0.2, 0], sigma),
    }
    for name, notes in {"x": ALONG_X, "y": ALONG_Y}.items():
        for kind, values in {"q": 9.0, "": [1.0, 2.0]}.items():
            layered = ("time face layer", values, notes | {"mesh": "mesh2d"})
            variables[f"mesh2d_uc{name}{kind}"] = layered
    assert_allclose(flow_of(variables)(at(0.4, 0.4), 0), 2)
    assert_allclose(flow_of(variables, layer="mean")(at(0.4, 0.4), 0), 1.2)
    for name, notes in {"x": ALONG_X, "y": ALONG_Y}.items():
        variables[f"mesh2d_uc{name}a"] = ("time face", 1.25, notes | {"mesh": "mesh2d"})
    assert_allclose(flow_of(variables)(at(0.4, 0.4), 0), 2)
    assert_allclose(flow_of(variables, layer="mean")(at(0.4, 0.4), 0), 1.25)


def test_fixed_layers_above_the_water_are_skipped(flow_of):
    variables = ugrid(*mixed_faces()) | {
        "layer_z": ("layer", [-3.0, -0.5, 1.0], {"standard_name": "altitude"}),
        "interface_z": ("interface", [-5.0, -1.0, 0.0, 2.0], {"standard_name": "altitude"}),
        "u": ("face layer", [1.0, 2.0, np.nan], ALONG_X),
        "v": ("face layer", [1.0, 2.0, np.nan], ALONG_Y),
    }
    assert_allclose(flow_of(variables)(at(0.4, 0.4), 0), 2)
    assert_allclose(flow_of(variables, layer="mean")(at(0.4, 0.4), 0), 1.2)


def test_schism_keeps_both_components_in_one_variable(flow_of):
    x, y, faces = mixed_faces()
    variables = ugrid(x, y, faces) | {
        "time": ("time", [0.0], HOURS),
        "SCHISM_hgrid_node_x": ("node", x, {}),
        "hvel": ("time node nSCHISM_vgrid_layers two", [[[[0.0, 0.0], [3.0, 4.0]]]], {}),
        "dahv": ("time node two", [1.0, 2.0], {}),
        "wetdry_node": ("time node", [(x == 0).astype(int)], {}),
    }
    assert_allclose(flow_of(variables)(at([0, 0.5], 0.5), 0), [[0, 3], [0, 4]])
    assert_allclose(flow_of(variables, layer="mean")(at(0.5, 0.5), 0), [[1], [2]])


def test_adcirc_dry_nodes_are_land_and_other_missing_nodes_are_gaps(flow_of):
    x, y, faces = mixed_faces()

    def read(**notes):
        current = ("node", np.where(x == 0, -99999.0, 1.0), notes | {"_FillValue": -99999.0})
        variables = ugrid(x - 76, y + 35, faces, (LON, LAT)) | {"u-vel": current, "v-vel": current}
        return flow_of(variables, projection=MERCATOR, units="m/s")

    points = at_lonlat([-76, -75.5], 35.5)
    assert_allclose(read(dry_Value=-99999.0)(points, 0), [[0, 1], [0, 1]], atol=1e-9)
    with pytest.raises(InputError, match="in a gap"):
        read()(points, 0)


def test_cartesian_fvcom_components_follow_its_own_axes(flow_of):
    x, y, faces = mixed_faces()
    polar = Projection(POLAR)
    x, y = np.array(polar.to_mesh(5, 62))[:, None] + 100 * np.array([x, y])
    lon, lat = polar.to_lonlat(x, y)
    levels = np.array([0 * x, np.full_like(x, -0.2), 0 * x - 1])
    levels[1, 4] = -0.5
    variables = {
        name: ("node", each, {}) for name, each in dict(x=x, y=y, lon=lon, lat=lat).items()
    }
    variables |= {
        "nv": ("three nele", faces[:8, :3].T + 1, {}),
        "siglay": ("siglay node", (levels[1:] + levels[:-1]) / 2, {"positive": "up"}),
        "siglev": ("siglev node", levels, {}),
        "u": ("siglay nele", [[1.0], [0.0]], EAST),
        "v": ("siglay nele", 0.0, NORTH),
    }
    cartesian, cell = {"CoordinateSystem": "Cartesian"}, faces[6, :3]
    found = flow_of(variables, cartesian, layer="mean")(at(x[cell].mean(), y[cell].mean()), 0)
    assert_allclose(found, [[0.3], [0]], atol=1e-9)
    flow = flow_of(variables, cartesian, projection=MERCATOR)
    assert_allclose(flow(at_lonlat(lon[1], lat[1]), 0)[:, 0], turned(1, 0, 65), atol=1e-4)


def test_the_far_side_of_a_global_mesh_is_ignored(flow_of):
    lon, lat = np.meshgrid(np.arange(-180.0, 181, 10), np.arange(-80.0, 81, 10))
    variables = {"lon": ("j i", lon + 0.01 * lat, LON), "lat": ("j i", lat, LAT)}
    variables |= {"u": ("j i", lat / 100, EAST), "v": ("j i", 0.0, NORTH)}
    projection = Projection.around(5, 45)
    assert_allclose(
        flow_of(variables, projection=projection)(at(0, 0), 0), [[0.45], [0]], atol=3e-3
    )


SPEED = {"units": "m/s"}
REFUSED = {
    "staggered ROMS": {
        "u": ("eta_u xi_u", np.ones((3, 2)), SPEED),
        "v": ("eta_v xi_v", np.ones((2, 3)), SPEED),
    },
    "staggered NEMO": {"uo": ("depthu y x", np.ones((2, 3, 3)), ALONG_X)},
    "staggered SGRID": plane(grid=("", 0, {"cf_role": "grid_topology"}))
    | {"u": ("time y x", 1.0, ALONG_X | {"location": "edge1"})},
    "staggered on edges": ugrid(*mixed_faces())
    | {"u": ("edge", np.ones(9), EAST), "v": ("edge", np.ones(9), NORTH)},
    "not a CF grid": {"u": ("station", [1.0], EAST), "v": ("station", [1.0], NORTH)},
    "not known where the mesh lies": plane(
        x=("x", np.arange(5.0), LON), y=("y", np.arange(4.0), LAT)
    ),
    "values in order": plane(x=("x", [0.0, 2, 1, 3, 4], X)),
    "not a known speed": plane() | {"u": ("time y x", 1.0, ALONG_X | {"units": "m2/s"})},
    "no single pair": plane() | {"u": ("time y x", 1.0, {"standard_name": "eastward_wind"})},
    "cannot be dated": plane(time=("time", [0, 1], {"units": "hours since 2024-01-01 00:00 PST"})),
    "not real ones": plane(time=("time", [0, 1], HOURS | {"calendar": "360_day"})),
    "has the units 'months": plane(time=("time", [0, 1], {"units": "months since 2024-01-01"})),
    "how deep the entries of 'member'": plane()
    | {"u": ("member y x", np.ones((2, 4, 5)), ALONG_X), "v": ("member y x", 1.0, ALONG_Y)},
}


@pytest.mark.parametrize("message", REFUSED)
def test_unsupported_files_are_refused_by_name(message, flow_of):
    with pytest.raises(InputError, match=rf"flow\.nc: .*{message}"):
        flow_of(REFUSED[message])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layer": "top"}, "layer must be"),
        ({"layer": 3}, "no layer 3"),
        ({"gaps": "fill"}, "gaps must be"),
        ({"time_gaps": True}, "time_gaps must be"),
        ({"origin": datetime(2024, 1, 1)}, "time zone"),
        ({"variables": ["u", "u"]}, "two names"),
        ({"variables": ["u", "w"]}, "no variable 'w'"),
        ({"projection": Projection.around(5, 50)}, "does not say where"),
    ],
)
def test_bad_options(options, message, flow_of):
    with pytest.raises(InputError, match=message):
        flow_of(plane(), **options)


def test_absent_and_damaged_files(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_flow(tmp_path / "*.nc")
    path = write(tmp_path / "cut.nc", plane())
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"cut\.nc: cannot be read as NetCDF"):
        read_flow(path)


def test_a_classic_file_cut_short_is_not_read_as_still_water(shared_data, tmp_path):
    path = tmp_path / "cut.nc"
    path.write_bytes((shared_data / "flows" / "wa_coast_current.nc").read_bytes()[:100_000])
    with pytest.raises(InputError, match="shorter than its header says"):
        read_flow(path, projection=MERCATOR)
