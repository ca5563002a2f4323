"""The search for a release, on twins whose truth is a closed form."""

import csv
import json
import warnings

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import WORLD, gathered

import dolfinx_minimax as dm
from dolfinx_minimax.cli import main

SPEED, SWING, OMEGA, MIXING, END = 0.3, 0.12, 2 * np.pi / 400, 1.5, 900.0
TIMES = np.arange(30, END + 1, 30)
BUOYS = np.array([[150, 55], [165, 85], [190, 105], [200, 70], [215, 40], [225, 90.0]])
AT, START = (53.0, 77.0), 130.0


def puff(at, t, buoys=BUOYS, swing=SWING):
    """What the buoys read of a unit mass."""
    ages = np.maximum(TIMES - t, 1e-9)[:, None]
    sway = swing / OMEGA * (np.cos(OMEGA * t) - np.cos(OMEGA * TIMES))[:, None]
    distances = (buoys[:, 0] - at[0] - SPEED * ages) ** 2 + (buoys[:, 1] - at[1] - sway) ** 2
    return np.exp(-distances / (4 * MIXING * ages)) / (4 * np.pi * MIXING * ages)


def leak(at=AT, start=START, **options):
    return 2 * sum(puff(at, t, **options) for t in np.arange(start + 1, END, 2))


def read(values, buoys=BUOYS, noise=2e-4, **options):
    values = values + np.random.default_rng(0).normal(0, noise, values.shape)
    points = np.tile(buoys, (len(TIMES), 1))
    return dm.Readings(TIMES.repeat(len(buoys)), points, values.ravel(), noise, **options)


def channel(comm=WORLD, swing=SWING, cuts=1, dt=30.0, gate=None, flow_error=0.0, **others):
    domain = mesh.create_rectangle(comm, [[0, 0], [260, 160]], [20, 12])
    transport = dm.Transport(
        fem.functionspace(domain, ("Lagrange", 1)),
        velocity=lambda x, t: [SPEED + flow_error, swing * np.sin(OMEGA * t)],
        diffusivity=MIXING,
        **others,
    )
    parts, limits = dm.Decomposition.boxes(domain, (cuts, 1)), dm.Uncertainty(velocity=flow_error)
    return dm.MinimaxFilter(transport, limits, parts, dt=dt, gate=gate)


def locate(readings, model=None, **options):
    with warnings.catch_warnings(action="ignore"):
        return dm.locate(model or channel(), readings, until=END, **{"window": 90.0} | options)


def holds(source, at=AT, start=START, strength=1.0):
    pairs = zip(source.ranges.values(), (*at, start, strength), strict=True)
    return source.verdict == "found" and all(low <= x <= high for (low, high), x in pairs)


@pytest.mark.parametrize("seed", range(2))
def test_a_release_is_found_and_the_ranges_hold_it(seed):
    rng = np.random.default_rng(seed)
    at, start, kind = (
        rng.uniform([30, 65], [80, 95]),
        rng.uniform(30, 200),
        ("leak", "spill")[seed % 2],
    )
    values, strength = (leak(at, start), 1) if kind == "leak" else (300 * puff(at, start), 300)
    source = locate(read(values), kind=kind, window=None)
    assert holds(source, at, start, strength)
    assert np.linalg.norm(source.best.at - at) < 15
    assert source.best.strength == pytest.approx(strength, rel=0.1)
    assert np.ptp(source.ranges["x"]) < 90
    assert source.warnings == ()


CANDIDATES = {"far": (100, 110), "near": (56.0, 76.0), "behind": (250, 20)}


@pytest.mark.parallel
def test_the_ranks_do_not_matter():
    options = {"candidates": CANDIDATES, "window": 450.0, "within": lambda x: x[1] > 30}
    one, other = (
        locate(read(leak()), channel(comm, cuts=2, dt=225.0), **options)
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert [each.name for each in one.ranking] == [each.name for each in other.ranking]
    assert one.anywhere.at == pytest.approx(other.anywhere.at)
    assert np.array([*one.ranges.values()]) == pytest.approx(np.array([*other.ranges.values()]))
    assert gathered(one.misfit) == pytest.approx(gathered(other.misfit), abs=1e-6)


def test_candidates_are_ranked_and_a_run_with_the_best_has_the_misfit_that_is_claimed():
    readings, water = read(leak()), {"cuts": 2, "depth": 2.0}
    source = locate(readings, channel(**water), candidates=CANDIDATES, window=30.0)
    ranking = [(each.name, each.is_plausible) for each in source.ranking]
    assert ranking == [("near", True), ("far", False), ("behind", False)]
    assert source.best.strength == pytest.approx(2, rel=0.05)

    model = channel(releases=source.release, **water)
    left = [s.innovations.values - s.innovations.forecasts for s in model.run(readings, until=END)]
    misfit = np.linalg.norm(left) / np.linalg.norm(readings.values)
    assert source.best.misfit == pytest.approx(misfit, rel=0.02)


def test_a_mirror_image_that_the_readings_cannot_tell_apart_is_within_the_ranges():
    buoys, at = np.array([[150, 80], [220, 80.0]]), (60, 105)
    source = locate(read(leak(at, buoys=buoys, swing=0), buoys), channel(swing=0))
    assert holds(source, at)
    assert holds(source, (60, 55))


def test_no_release_and_two_releases_are_told():
    with pytest.warns(UserWarning, match="no release"):
        none = dm.locate(channel(), read(0 * leak()), until=END, window=120.0)
    assert (none.verdict, none.release, none.ranges) == ("no release", None, {})
    two = locate(read(300 * (puff((40, 50), 40) + puff((100, 110), 450))), kind="spill")
    assert two.verdict == "unexplained"
    assert "cannot explain" in two.warnings[0]


def test_what_the_model_knows_and_what_the_gate_rejects_is_left_out():
    values = leak() + 2 * leak((110, 50), 0)
    values[12, 2] += 1
    assert holds(locate(read(values), channel(gate=4, releases=dm.Release((110, 50), rate=2.0))))


def test_backgrounds_and_offsets_are_fitted():
    values = leak() + np.array([0.05, 0.02, -0.01, 0.03, 0.08, 0.0])
    assert holds(locate(read(values), background=True))
    assert holds(locate(read(values, offset=0.1)))


def test_an_intermittent_plume_on_a_background_is_found():
    gusts = np.random.default_rng(0).exponential(size=(len(TIMES), len(BUOYS)))
    readings = read(2 + gusts * leak())
    assert holds(locate(readings, background=True, intermittent=True))
    assert locate(readings, background=True).verdict == "unexplained"


def test_a_stated_error_of_the_flow_widens_the_ranges():
    assert holds(locate(read(leak()), channel(flow_error=0.04)))


def test_a_region_and_a_span_bind_the_search_and_a_better_place_is_told():
    source = locate(read(leak()), within=lambda x: x[0] > 120, between=(100, 200))
    assert source.best.at[0] > 120
    assert 100 <= source.ranges["start"][0] <= source.ranges["start"][1] <= 200
    assert any("outside the region" in warning for warning in source.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": lambda x: x[0] < -1}, "holds no part of the mesh"),
        ({"candidates": {"pier": (10, 10), "farm": (-5, 10)}}, "outside the mesh: farm"),
        ({"candidates": {"pier": (10, 10)}, "within": lambda x: x[0] > 50}, "no candidate"),
        ({"between": (1000, 2000)}, "between allows"),
        ({"kind": "drip"}, "kind must be"),
        ({"readings": None}, "no readings"),
        ({"readings": read(leak(), held_out=True)}, "no readings"),
        ({"readings": dm.RegionReadings(lambda x: x[0] > 0, 0.0, 1.0)}, "RegionReadings"),
    ],
)
def test_a_search_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(dm.InputError, match=message):
        locate(**{"readings": read(leak())} | options)


CASE = f"""\
releases = [{{ at = [250, 150], mass = 0.0 }}]
[mesh]
box = [[0, 0], [260, 160]]
cells = [20, 12]
[transport]
velocity = {{ file = "meter.csv" }}
diffusivity = {MIXING}
[uncertainty]
[time]
end = {END}
step = 30
[[sensors]]
file = "buoys.csv"
noise = 2e-4
[locate]
kind = "spill"
within = "x < 140"
between = [0, 600]
candidates = "sites.csv"
window = 60
"""


def test_the_command_writes_a_case_that_runs(tmp_path, capsys):
    readings, out = read(300 * puff(AT, START)), tmp_path / "out"
    table = np.column_stack([readings.times, readings.points, readings.values])
    np.savetxt(tmp_path / "buoys.csv", table, delimiter=",", header="time,x,y,value", comments="")
    rows = (f"{t},{SPEED},{SWING * np.sin(OMEGA * t)}" for t in range(0, 901, 15))
    (tmp_path / "meter.csv").write_text("\n".join(["time,u,v", *rows]))
    (tmp_path / "sites.csv").write_text("name,x,y,z\nfarm,90,30,2\n=pier,53,77,2\n")
    (tmp_path / "case.toml").write_text(CASE)
    arguments = ["locate", str(tmp_path / "case.toml"), "--out", str(out)]
    assert main(arguments) == 0
    found = json.loads((out / "source.json").read_text())
    assert (found["at"], found["candidate"]) == ([53, 77], "=pier")
    assert found["mass"] == pytest.approx(300, rel=0.1)
    assert list(found["ranges"]) == ["x", "y", "start", "mass"]
    with (out / "ranking.csv").open() as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=pier", "farm"]
    assert (out / "misfit.png").exists()
    assert main(arguments) == 2
    assert "already holds" in capsys.readouterr().err

    assert main(["run", str(out / "located.toml"), "--out", str(out)]) == 0
    stations = json.loads((out / "summary.json").read_text())["stations"].values()
    assert max(each["rms_innovation"] for each in stations) < 0.05 * readings.values.max()


@pytest.mark.parametrize("kind", ["spill", "leak"])
def test_a_release_is_found_though_decay_leaves_a_ten_thousandth_of_it(kind):
    decay, buoys = 3e-3, np.array([2000.0, 2200.0])
    times = np.arange(100, 5001, 100.0)[:, None]

    def spilt(t):
        age = np.maximum(times - t, 1e-9)
        spread = np.exp(-((buoys - 400 - 0.5 * age) ** 2) / (20 * age) - decay * age)
        return spread / np.sqrt(20 * np.pi * age)

    values = spilt(310) if kind == "spill" else 10 * sum(map(spilt, np.arange(305, 5000, 10)))
    V = fem.functionspace(mesh.create_interval(WORLD, 100, [0, 2500]), ("Lagrange", 1))
    transport = dm.Transport(V, velocity=0.5, diffusivity=5.0, decay=decay)
    readings = dm.Readings(times.repeat(2), np.tile(buoys, 50), values.ravel(), values.max() / 100)
    with warnings.catch_warnings(action="ignore"):
        source = dm.locate(
            dm.MinimaxFilter(transport, dm.Uncertainty(), dt=50),
            readings,
            until=5000,
            kind=kind,
            candidates={"far": [400], "near": [1400]},
        )
    assert (source.verdict, source.best.name) == ("found", "far")
    assert source.best.strength == pytest.approx(1, rel=0.2)


def test_readings_below_a_detection_limit_show_no_release():
    points, halves = np.tile(BUOYS, (len(TIMES), 1)), np.full(len(TIMES) * len(BUOYS), 0.025)
    readings = dm.Readings(TIMES.repeat(len(BUOYS)), points, halves, halves, below_limit=halves > 0)
    assert locate(readings, kind="spill").verdict == "no release"
