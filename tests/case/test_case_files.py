"""Case files through the command line, against closed forms and the input files themselves."""

import csv
import itertools
import json
import re
import tracemalloc
from datetime import UTC, datetime, timedelta

from mpi4py import MPI

import dolfinx
import netcdf_samples as samples
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dolfinx_minimax as dm
from dolfinx_minimax.case.expressions import DEEPEST, LONGEST, Expression
from dolfinx_minimax.cli import main
from dolfinx_minimax.parallel import on_root

pyproj = pytest.importorskip("pyproj")

COMM = MPI.COMM_WORLD
LINE = "[mesh]\nbox = [0, 1]\ncells = 50\n"
SQUARE = '[mesh]\nbox = [[0, 0], [1, 1]]\ncells = [6, 6]\nshape = "triangle"\n'
STILL = "[transport]\nvelocity = 0\n"
ONE_STEP = "[time]\nend = 1\nstep = 1\n"
SENSORS = '[uncertainty]\ninitial = 1\n[[sensors]]\nfile = "buoys.csv"\nnoise = 0.1\n'


class Folder:
    """Runs a case, given in parts, and reads the results."""

    def __init__(self, path, capsys):
        self.path, self._capsys = path, capsys

    def write(self, name, text):
        on_root(COMM, lambda: (self.path / name).write_text(text, "utf-8"))
        return self.path / name

    def run(self, *parts, status=0):
        """Return the warnings and errors."""
        case = self.write("case.toml", "\n".join(parts))
        found = main(["run", str(case), "--out", str(self.path / "out"), "--overwrite"])
        messages = COMM.bcast(self._capsys.readouterr().err)
        assert found == status, messages
        return messages

    def table(self, name):
        return list(csv.DictReader((self.path / "out" / name).read_text().splitlines()))

    def final(self):
        """Return each probe's last estimate."""
        return list(
            {row["probe"]: float(row["estimate"]) for row in self.table("probes.csv")}.values()
        )

    def summary(self):
        return json.loads((self.path / "out" / "summary.json").read_text())


@pytest.fixture
def folder(shared_tmp, capsys):
    return Folder(shared_tmp, capsys)


def probes(*points):
    return "".join(f"[[probes]]\nat = {np.ravel(point).tolist()}\n" for point in points)


def dated(start, seconds, step):
    end = start + timedelta(seconds=seconds)
    return f"[time]\nstart = {start.isoformat()}\nend = {end.isoformat()}\nstep = {step}\n"


def triangles(n):
    """Return the nodes of the unit square, and 2 n² triangles."""
    x, y = (each.ravel() for each in np.meshgrid(*2 * [np.linspace(0, 1, n + 1)]))
    a = np.array([j * (n + 1) + i for j, i in np.ndindex(n, n)])[:, None]
    return x, y, np.vstack([a + np.array([0, 1, n + 2]), a + np.array([0, n + 2, n + 1])])


def gmsh_text(x, y, faces):
    """Return a Gmsh 2.2 file with the groups west and east of cells, and inlet of facets."""
    inlet = np.flatnonzero(x == x.min())
    elements = [f"1 2 3 3 {a + 1} {b + 1}" for a, b in itertools.pairwise(inlet)]
    for face in faces:
        side = 1 + (x[face].mean() > x.mean())
        elements.append(f"2 2 {side} {side} " + " ".join(map(str, face + 1)))
    blocks = {
        "PhysicalNames": ['2 1 "west"', '2 2 "east"', '1 3 "inlet"'],
        "Nodes": [f"{i} {a} {b} 0" for i, (a, b) in enumerate(zip(x, y, strict=True), 1)],
        "Elements": [f"{i} {element}" for i, element in enumerate(elements, 1)],
    }
    return "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
        "\n".join([f"${name}", str(len(rows)), *rows, f"$End{name}\n"])
        for name, rows in blocks.items()
    )


def velocity_at(case, points, t):
    """Return the velocity that a case's model has at those of its nodes that lie at the points."""
    transport = dm.Case(case).build(spread=False).transport
    for field in transport.fields:
        field.update(t)
    nodes = transport.V.tabulate_dof_coordinates()[:, :2]
    distances = np.linalg.norm(nodes - np.array(points)[:, None], axis=2)
    assert distances.min(axis=1).max() < 1e-3
    return transport.velocity.nodal()[distances.argmin(axis=1)]


# Boundaries

X = np.array([0.1, 0.5, 0.9, 1.0])
DECAY = "decay = 2\ninitial = 3\n"
STEADY = "[time]\nend = 10\nstep = 0.1\n"


def steady_with_decay(x):
    """Solve u' = u''/2 − 2u, with u(0) = 3 and u'(1) = 0."""
    rates = np.roots([0.5, -1, -2])
    return np.exp(np.outer(x, rates)) @ np.linalg.solve([[1, 1], rates * np.exp(rates)], [3, 0])


@pytest.mark.parametrize(
    ("transport", "boundaries", "exact"),
    [
        ('initial = "x"', "xmin = {fixed = 0}\nxmax = {fixed = 1}", np.expm1(2 * X) / np.expm1(2)),
        (DECAY + "inflow = 3", 'xmin = "open"', steady_with_decay(X)),
        (DECAY + "inflow = 7", "xmin = {inflow = 3}\nxmax = {inflow = 9}", steady_with_decay(X)),
        (DECAY, 'xmin = {inflow = {file = "up.csv", scale = 2}}', steady_with_decay(X)),
        ("initial = 2\ninflow = 7", 'xmin = "wall"\nxmax = "Wall"', 2 + 0 * X),
    ],
    ids=["fixed", "open", "inflow", "series", "wall"],
)
def test_boundaries_give_their_steady_states(folder, transport, boundaries, exact):
    folder.write("up.csv", "time,value\n0,1.5\n10,1.5\n")
    model = f"[transport]\nvelocity = 1\ndiffusivity = 0.5\n{transport}\n[boundaries]\n{boundaries}"
    folder.run(LINE, model, STEADY, "[output]\nevery = 100", probes(*X))
    assert_allclose(folder.final(), exact, atol=5e-3)


@pytest.mark.parallel
def test_groups_of_a_file_and_of_the_case_mix(folder):
    folder.write("bay.msh", gmsh_text(*triangles(4)))
    folder.run(
        '[mesh]\nfile = "bay.msh"\nfacets = { outlet = "x > 0.99" }',
        '[transport]\nvelocity = 0\ndiffusivity = 1\ninitial = "1 + 2*x"\nsource = "2*t"',
        '[boundaries]\ninlet = {fixed = "1 + t**2"}\noutlet = {fixed = "3 + t**2"}',
        '[filter]\nsubdomains = "tags"\n[time]\nend = 0.04\nstep = 0.01',
        '[[probes]]\nmean = "west"\n[[probes]]\ntotal = "east"\n[[probes]]\nmean = "y > 0.5"',
    )
    assert_allclose(folder.final(), (np.array([1.5, 2.5, 2]) + 0.04**2) * [1, 0.5, 1], atol=5e-5)
    assert folder.summary()["subdomains"] == 2


@pytest.mark.parallel
@pytest.mark.parametrize("box", ["[0, 1]\ncells = 1", "[[0, 0], [1, 1]]\ncells = [1, 1]"])
def test_a_tank_of_one_cell_runs_on_any_ranks(folder, box):
    time = '[time]\nend = 1\nstep = 0.02\n[[probes]]\nmean = "all"'
    folder.run(f"[mesh]\nbox = {box}", STILL + "initial = 2\ndecay = 1", time)
    assert_allclose(folder.final(), 2 / np.e, rtol=1e-4)


def test_a_later_group_takes_facets_from_an_earlier_one(folder):
    folder.run(
        LINE + 'facets = { coast = "all", sea = "x > 0.5" }',
        "[transport]\nvelocity = -1\ndiffusivity = 0.5\ninflow = 4",
        '[boundaries]\ncoast = "wall"',
        STEADY + probes(0.5),
    )
    assert_allclose(folder.final(), 4, atol=5e-3)


# Meshes and flows


@pytest.mark.parametrize("kind", ["msh", "xdmf", "ugrid", "fvcom"])
def test_a_ramp_drifts_across_each_kind_of_mesh(folder, kind):
    x, y, faces = triangles(4)
    path, velocity = folder.path / "bay", "[0.2, -0.1]"
    if kind == "msh":
        path.write_text(gmsh_text(x, y, faces))
    elif kind == "xdmf":
        with dolfinx.io.XDMFFile(COMM, path := path.with_suffix(".xdmf"), "w") as file:
            file.write_mesh(dolfinx.mesh.create_unit_square(COMM, 4, 4))
    elif kind == "ugrid":
        on_nodes, velocity = {"mesh": "mesh2d", "location": "node"}, '{ file = "bay" }'
        u = ("node", 0.2, samples.ALONG_X | on_nodes)
        v = ("node", -0.1, samples.ALONG_Y | on_nodes)
        samples.write(path, samples.ugrid(x, y, faces) | {"u": u, "v": v})
    else:
        velocity = '{ file = "bay", units = "cm/s" }'
        variables = {
            "x": ("node", x, {"units": "meters"}),
            "y": ("node", y, {"units": "meters"}),
            "nv": ("three nele", faces.T + 1, {}),
            "ua": ("nele", 20.0, {}),
            "va": ("nele", -10.0, {}),
        }
        samples.write(path, variables)
    ramp = '"x + 3*y + 0.1*t"'
    transport = f"[transport]\nvelocity = {velocity}\ninitial = {ramp}\ninflow = {ramp}"
    folder.run(f'[mesh]\nfile = "{path.name}"', transport, ONE_STEP, probes([0.3, 0.6]))
    assert_allclose(folder.final(), 0.3 + 3 * 0.6 + 0.1)


def test_a_series_of_grid_files_is_timed_by_the_dates_of_the_case(folder):
    for hour in (0, 1, 2):
        variables = {
            "time": ("time", [float(hour)], samples.HOURS),
            "x": ("x", [0.0, 1.0], samples.X),
            "y": ("y", [0.0, 1.0], samples.Y),
            "u": ("time y x", 1e-4 * hour, samples.ALONG_X),
            "v": ("time y x", 0.0, samples.ALONG_Y),
        }
        samples.write(folder.path / f"hour{hour}.nc", variables)
    ramp = '"x - 2e-4*(t/2 + t**2/7200)"'
    transport = '[transport]\nvelocity = { file = "hour*.nc", scale = "gain" }\n'
    model = SQUARE, f"{transport}initial = {ramp}\ninflow = {ramp}", "[parameters]\ngain = 2"
    start = datetime.fromisoformat("2023-12-31T19:30:00-05:00")
    folder.run(*model, dated(start, 3600, 120), probes([0.7, 0.5]))
    assert_allclose(folder.final(), 0.7 - 0.72, atol=2e-4)
    assert datetime.fromisoformat(folder.table("probes.csv")[0]["date"]) == start

    message = folder.run(*model, dated(start, 7200, 120), status=2)
    assert re.search(r"transport\.velocity.*2024-01-01 02:00", message)


def test_the_columbia_mesh_takes_a_crs(folder, shared_data):
    path = shared_data / "meshes" / "columbia_v22.msh"
    x, y = pyproj.Proj("EPSG:32610")(-124.5, 46.0)
    folder.write("buoys.csv", "time,lon,lat,value\n1,-124.5,46,46\n")
    folder.run(
        f'[mesh]\nfile = "{path}"\ncrs = "EPSG:32610"',
        STILL + 'initial = "lat"\n[boundaries]\n2 = "wall"\n[filter]\nspread = false',
        ONE_STEP + probes([x, y], [235.5, 46]) + "lonlat = true\n" + SENSORS,
    )
    assert_allclose(folder.final(), [46, 46], atol=1e-4)
    (reading,) = folder.table("readings.csv")
    assert_allclose([float(reading[axis]) for axis in "xy"], [x, y])


def test_the_headland_is_cut_by_its_groups(folder, shared_data):
    folder.run(
        f'[mesh]\nfile = "{shared_data / "meshes" / "headland_v41.msh"}"',
        STILL + 'initial = 1\n[filter]\nsubdomains = "tags"\n' + ONE_STEP,
        *(f'[[probes]]\ntotal = "{region}"' for region in ("1", "2", "all")),
    )
    first, second, whole = folder.final()
    assert folder.summary()["subdomains"] == 2
    assert first + second == pytest.approx(whole)
    assert 0.8 < whole / (2000 * 600) < 1


def test_san_francisco_takes_degrees_and_dates(folder, shared_data):
    path = shared_data / "flows" / "sfbofs_fvcom.nc"
    folder.write(
        "buoys.csv",
        "Date,Buoy,Latitude,Longitude,Value\n"
        "2024-05-22T17:00:00-07:00,west,37.88,-122.49,0\n"
        "2024-05-23T00:00:00Z,east,37.87,237.52,0\n"
        "2024-05-23T00:00:00Z,Strawberry,37.885,-122.505,0\n",
    )
    messages = folder.run(
        f'[mesh]\nfile = "{path}"\n[transport]\nvelocity = {{ file = "{path}", layer = "mean" }}',
        'initial = "lat - lon"',
        dated(datetime(2024, 5, 23, tzinfo=UTC), 300, 300) + SENSORS + probes([237.51, 37.88]),
    )
    assert "outside the mesh, by: Strawberry" in messages
    west, east, _ = folder.table("readings.csv")
    found = west["forecast"], east["forecast"], folder.table("probes.csv")[0]["estimate"]
    assert_allclose(np.array(found, float), [160.37, 160.35, 160.37], atol=1e-5)
    assert_allclose([float(east["lon"]), float(east["lat"])], [-122.48, 37.87])


@pytest.mark.parametrize(
    ("files", "names", "to_metres", "start"),
    [
        ("wa_coast_current.nc", ("water_u", "water_v"), 1, datetime(2023, 3, 2, 12, tzinfo=UTC)),
        ("hfradar/*.nc", ("u", "v"), 0.01, datetime(2019, 1, 1, tzinfo=UTC)),
    ],
)
@pytest.mark.filterwarnings("ignore:the projection")
def test_real_grids_drive_a_mesh_in_degrees(folder, shared_data, files, names, to_metres, start):
    first = min((shared_data / "flows").glob(files))
    lon, lat, *current = samples.raw(first, "lon", "lat", *names)
    current = to_metres * np.array(current)[:, 0].reshape(2, len(lat), len(lon))
    j, i = np.unravel_index(np.nanargmax(np.hypot(*current)), current.shape[1:])
    x, y, faces = triangles(2)
    folder.write("sea.msh", gmsh_text(lon[i] + (x - 0.5) / 50, lat[j] + (y - 0.5) / 50, faces))
    velocity = f'{{ file = "{shared_data / "flows" / files}", gaps = "nearest" }}'
    mesh = '[mesh]\nfile = "sea.msh"\nlonlat = true\ncrs = "+proj=merc"'
    folder.run(mesh, f"[transport]\nvelocity = {velocity}", dated(start, 600, 300))
    centre = pyproj.Proj("+proj=merc")(lon[i], lat[j])
    (found,) = velocity_at(folder.path / "case.toml", [centre], 0)
    assert_allclose(found, current[:, j, i], atol=1e-5)


# Readings


@pytest.mark.parametrize(
    ("name", "column", "start", "first"),
    [
        ("hobo_logger.csv", "Temp", "2021-06-16T21:35:28Z", r"02:35:28 PM,([\d.]+)"),
        ("usgs_daily.rdb", "01_00060_00003", "2012-09-01T00:00:00Z", r"2012-09-01\t(\d+)"),
        ("ndbc_44029.ocean", "OTMP", "2022-06-05T12:04:00Z", r"06 05 12 04 +\S+ +(\S+)"),
    ],
)
def test_a_logger_export_pulls_the_estimate_to_it(folder, shared_data, name, column, start, first):
    path = shared_data / "loggers" / name
    folder.run(
        LINE + STILL + dated(datetime.fromisoformat(start), 60, 60) + probes(0.5),
        f'[uncertainty]\ninitial = 1000\n[[sensors]]\nfile = "{path}"\nnoise = 0.1\nat = 0.5',
        f'columns = {{ value = "{column}" }}',
    )
    value = float(re.search(first, path.read_text("utf-8"))[1])
    (used,) = (row for row in folder.table("readings.csv") if row["status"] == "used")
    assert (float(used["time"]), float(used["value"])) == (0, value)
    assert_allclose(folder.final(), value, rtol=0.02)


@pytest.mark.parallel
def test_every_reading_has_a_status_and_those_on_land_are_named(folder):
    x, y, faces = triangles(8)
    centres = x[faces].mean(axis=1), y[faces].mean(axis=1)
    island = (abs(centres[0] - 11 / 16) < 1 / 16) & (abs(centres[1] - 5 / 16) < 1 / 16)
    folder.write("bay.msh", gmsh_text(x, y, faces[(centres[1] < centres[0]) & ~island]))
    rows = {
        "0.5,0.4,0.1,2.5,afloat": "used",
        "1.0,0.3,0.3,2.5,shoreline": "used",
        "0.5,0.3,0.3001,1,beach": "outside mesh",
        "0.5,0.7,0.3,1,island": "outside mesh",
        "0.5,0.9,0.1,2.25,check": "held out",
        "0.5,0.9,0.8,99,spike": "rejected",
        "0.7,0.4,0.1,-9999,afloat": "missing",
        "-1,0.4,0.1,1,afloat": "before start",
        "2,0.4,0.1,1,afloat": "after end",
    }
    folder.write("buoys.csv", "\n".join(["time,x,y,value,station", *rows]))
    messages = folder.run(
        '[mesh]\nfile = "bay.msh"\n[filter]\ngate = true',
        STILL + "initial = 2\n" + ONE_STEP + SENSORS + 'held_out = ["check"]',
    )
    assert "outside the mesh, by: beach, island" in messages
    table = folder.table("readings.csv")
    assert [row["status"] for row in table] == list(rows.values())
    assert_allclose([float(table[0]["forecast"]), float(table[0]["innovation"])], [2, 0.5])
    assert table[2]["forecast"] == table[2]["innovation"] == ""


def test_memory_grows_in_proportion_to_the_readings(folder):
    peaks = []
    for count in (10, 4000, 16000):
        rows = (f"{i / count},{i % 20 / 20},1,S{i % 20}" for i in range(count))
        folder.write("buoys.csv", "\n".join(["time,x,value,station", *rows]))
        tracemalloc.start()
        try:
            folder.run(LINE + STILL + "[time]\nend = 1\nstep = 0.25\n" + SENSORS)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
        assert folder.summary()["readings_used"] == count
    assert peaks[2] < 5 * peaks[1]


# Expressions, limits and mistakes


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x**2 + 7 // 2 + 7 % 4", 2),
        ("where(1 < x <= 2 and not x == 3, sqrt(8*x), log(-1))", 4),
        ("max(1, x, 1.5) * cos(pi) + (x > 1) + (x > 0)", 0),
        ("+".join(["x"] * 1000), 2000),
        ("abs(" * DEEPEST + "x" + ")" * DEEPEST, 2),
    ],
    ids=range(5),
)
def test_expressions(text, value):
    assert Expression(text, "x")({"x": 2.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1" + " " * LONGEST, f"the limit is {LONGEST}"),
        ("abs(" * (DEEPEST + 1) + "x" + ")" * (DEEPEST + 1), f"limit of {DEEPEST}"),
        ("(" * 1000 + "x" + ")" * 1000, "brackets"),
        ("9**9**9", "must be finite"),
        ("x.real", "only numbers, names"),
        ("x^2", "write powers with **"),
        ("2x", "write products with *"),
        ("speed", "add it to [parameters]"),
    ],
    ids=range(8),
)
def test_bad_expressions_are_refused_by_key(folder, text, message):
    found = folder.run(LINE + ONE_STEP + STILL + f'source = "{text}"', status=2)
    assert "case.toml: transport.source" in found
    assert message in found


@pytest.mark.parametrize(
    ("mesh", "rest", "message"),
    [
        (LINE, "decay =\xa01", "There is a no-break space"),
        (LINE, "decay = “x”", "There is a left double quotation mark"),
        (LINE, "```", "Delete the lines"),
        (LINE, "difusivity = 1", "did you mean 'diffusivity'"),
        (LINE, '[boundaries]\nleft = "wall"', "boundaries.left is an unknown key; use xmin, xmax"),
        (LINE, '[boundaries]\nxmin = "closed"', 'boundaries.xmin must be "wall"'),
        (LINE, '[filter]\nsubdomains = "tags"', "the mesh has no groups of cells"),
        (LINE + 'facets = { sea = "x > 2" }', "", "mesh.facets.sea holds at the midpoint of no"),
        (LINE + 'facets = { sea = "x > 0", coast = "all" }', "", "sea loses all its facets"),
        (LINE, "[[probes]]\nat = 0.5\nlonlat = true", "give [mesh] a crs"),
        ('[mesh]\nfile = "nowhere.msh"', "", "nowhere.msh"),
        (SQUARE + 'crs = "EPSG:4326"', "", "not a projection in metres"),
        (SQUARE.replace("6", "1000000"), "", "use fewer cells"),
    ],
)
def test_mistakes_name_the_key_and_the_mend(folder, mesh, rest, message):
    found = folder.run(ONE_STEP, mesh, STILL, rest, status=2)
    assert "case.toml" in found
    assert message in found
    assert not (folder.path / "out").exists()


def test_a_subdomain_too_large_is_refused_before_it_is_allocated(folder):
    tracemalloc.start()
    try:
        message = folder.run(
            LINE.replace("50", "30000") + STILL + ONE_STEP,
            "[uncertainty]\ninitial = 1\nlength = 1e-5\n[filter]\nsubdomains = 1",
            status=2,
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "30001 rows" in message
    assert "more subdomains" in message
    assert peak < 8 * 30000**2 / 20


def test_init_writes_a_case_that_runs_and_never_replaces_one(folder):
    assert main(["init", str(folder.path)]) == 0
    assert main(["init", str(folder.path)]) == 2
    folder.run((folder.path / "case.toml").read_text().replace("end = 1200.0", "end = 200.0"))
    lines = (folder.path / "buoys.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    due = [row for row in rows if float(row["time"]) <= 200 and row["station"] != "check"]
    assert folder.summary()["readings_used"] == len(due) > 0
