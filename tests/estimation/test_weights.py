"""A reading's weight belongs to its own place, and its correction follows the water."""

import importlib.resources

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import WORLD, gathered, last
from result_folders import command, numbers, write_case

import dolfinx_minimax as dm
from dolfinx_minimax.discretisation.subdomains import lattice


def box(extent, cells, keep=None, comm=MPI.COMM_SELF, degree=1):
    """A space on a box of intervals, squares or cubes, without those whose midpoints fail."""
    dimension = len(extent)
    points = np.indices(np.add(cells, 1)).reshape(dimension, -1).T * np.divide(extent, cells)
    corners = np.indices([2] * dimension).reshape(dimension, -1)[::-1].T
    lowest = np.indices(cells).reshape(dimension, -1).T
    nodes = np.ravel_multi_index((lowest[:, None] + corners).T, np.add(cells, 1)).T
    nodes = nodes if keep is None else nodes[keep(points[nodes].mean(axis=1).T)]
    used, nodes = np.unique(nodes, return_inverse=True)
    shape = ("interval", "quadrilateral", "hexahedron")[dimension - 1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", shape, 1, shape=(dimension,)))
    mine = slice(None if comm.rank == 0 else 0)
    nodes = nodes.reshape(-1, len(corners))[mine]
    domain = mesh.create_mesh(comm, nodes, element, points[used][mine])
    return fem.functionspace(domain, ("Lagrange", degree))


def seen_at(places, V, readings, *, until=1, parts=None, model=None, **limits):
    """Return the estimate at these places after a run in still water."""
    transport = dm.Transport(V, velocity=[0] * V.mesh.topology.dim, **model or {})
    parts = parts and dm.Decomposition.boxes(V.mesh, parts)
    uncertainty = dm.Uncertainty(**{"initial": 1.0} | limits)
    estimator = dm.MinimaxFilter(transport, uncertainty, parts, dt=1, spread=False)
    probes = dm.Readings(until + 1, places, np.zeros(len(places)), 1, held_out=True)
    return last(estimator.run([readings, probes], until=until + 1)).innovations.forecasts


@pytest.mark.parametrize("cells", [[100], [600], [40, 3], [120, 6]])
@pytest.mark.parametrize("distance", [700, 45])
def test_a_busy_logger_does_not_mute_a_grab_sample(cells, distance):
    V, times = box([1000, 60][: len(cells)], cells), np.arange(1, 241) / 4
    logger, grab = ([x, 30][: len(cells)] for x in (100, 100 + distance))
    places, values = [logger] * len(times) + [grab], np.append(0 * times, 0.8)
    readings = dm.Readings(np.append(times, 60), places, values, 0.01)
    assert seen_at([logger, grab], V, readings, until=60, length=30.0) == pytest.approx(
        [0, 0.8], abs=0.05
    )


@pytest.mark.parametrize("cells", [100, 600])
def test_a_large_uncertainty_elsewhere_does_not_mute_a_sensor(cells):
    V, readings = box([1000], [cells]), dm.Readings([1, 2], [[800]], [0.8, 0.7], 0.01)

    def run(edge):
        return seen_at(
            [[800]], V, readings, until=2, length=30.0, initial=lambda x: 1 + 49 * (x[0] < edge)
        )

    assert run(200) == pytest.approx(run(-1), abs=1e-6)
    assert run(700) == pytest.approx(0.75, abs=0.05)


def water(x):
    """All but a dike along the last axis's middle, which ends at x = 700."""
    return (abs(x[-1] - 110) > 10) | (x[0] > 700)


@pytest.mark.parametrize(
    ("cells", "degree", "parts"),
    [
        ([11], 1, None),
        ([330], 1, (3,)),
        ([20, 11], 1, None),
        ([20, 11], 2, (2, 2)),
        ([80, 22], 1, (2, 1)),
        ([12, 2, 11], 1, (1, 1, 2)),
    ],
)
def test_a_reading_does_not_correct_the_water_beyond_a_dike(cells, degree, parts):
    lead = len(cells) - 1
    V = box([*[800, 60][:lead], 220], cells, water, degree=degree)
    sensor, beside, beyond = ([*[200, 30][:lead], y] for y in (80, 20, 140))
    readings = dm.Readings(1, [sensor], 1.0, 0.01)
    found = seen_at([sensor, beside, beyond], V, readings, parts=parts, length=60.0)
    assert found[[0, 2]] == pytest.approx([1, 0], abs=0.02)
    assert 0.55 < found[1] < 0.95  # exp(−1/2), and more for the shores on both sides


def test_nor_near_the_end_of_a_dike():
    readings = dm.Readings(1, [[640, 95]], 1.0, 0.01)
    (beyond,) = seen_at(
        [[640, 125]], box([800, 220], [40, 11], water), readings, parts=(1, 1), length=60.0
    )
    assert beyond == pytest.approx(np.exp(-((140 / 60) ** 2) / 2), abs=0.06)


@pytest.mark.parametrize("cells", [[20, 11], [80, 22]])
@pytest.mark.parametrize("tide", [0, 0.1])
def test_nor_beyond_dry_ground(cells, tide):
    def depth(x, t):
        return np.where((abs(x[1] - 110) > 10.1) | (x[0] > 700), 2 + tide * t, 0)

    readings, places = dm.Readings(1, [[200, 80]], 1.0, 0.01), [[200, 80], [200, 140]]
    found = seen_at(places, box([800, 220], cells), readings, model={"depth": depth}, length=60.0)
    assert found == pytest.approx([1, 0], abs=0.03)


@pytest.mark.parametrize("cells", [[32, 24], [64, 48]])
def test_away_from_land_the_correlation_is_nearly_gaussian(cells):
    V = box([8, 12], cells, lambda x: (x[0] > 0.5) | (x[1] > 0.5))
    offsets = np.array([[0, 0], [0.5, 0], [1, 0], [0, 1], [1, 1], [0, 2]])
    readings, lengths = dm.Readings(1, [[4, 6]], 1.0, 0.01), np.array([0.75, 1.5])
    found = seen_at([4, 6] + offsets * lengths, V, readings, parts=(1, 1), length=lengths)
    assert found == pytest.approx(np.exp(-(offsets**2).sum(axis=1) / 2), abs=0.04)


@pytest.mark.parallel
def test_a_lattice_keeps_to_the_water_on_any_ranks(monkeypatch):
    monkeypatch.setattr(lattice, "_FEW_CELLS", 0)

    def run(comm):
        V = box([3, 1.05], [60, 21], lambda x: (abs(x[1] - 0.525) > 0.02) | (x[0] > 2.8), comm)
        readings, places = dm.Readings(1, [[1, 0.45]], 1.0, 0.01), [[1, 0.45], [1, 0.55], [2, 0.2]]
        return seen_at(places, V, readings, parts=(2, 1), length=0.5)

    found = run(WORLD)
    assert found[:2] == pytest.approx([1, 0], abs=0.02)
    assert found == pytest.approx(run(MPI.COMM_SELF), abs=1e-9)


@pytest.mark.parametrize("cells", [[8, 10], [4, 4, 10]])
def test_the_default_length_tells_a_flat_meshs_surface_from_its_bed(cells):
    lead = len(cells) - 1
    places = [[*[1000] * lead, z] for z in (9, 1)]
    readings = dm.Readings(1, places, [1.0, 0.0], 0.01)
    assert seen_at(places, box([*[2000] * lead, 10], cells), readings) == pytest.approx(
        [1, 0], abs=0.05
    )


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"uncertainty": {"length": [1, 2, 3]}}, "length has 3 entries"),
        ({"uncertainty": {"length": [1, 0]}}, "uncertainty.length: the value must be above 0"),
        ({"uncertainty": {"velocity": -1}}, "uncertainty.velocity: the value must be 0 or more"),
        ({"uncertainty": {"velocity": [1, 1]}}, "velocity uncertainty must be a finite number"),
        ({"uncertainty": {"velocity_length": 1}}, "velocity_length needs a velocity"),
        ({"uncertainty": {"velocity": 1}, "filter": {"method": "paper"}}, "needs the default"),
        ({"sensors": [{"file": "buoys.csv", "noise": 1, "offset": -1}]}, "offset must be 0 or"),
    ],
)
def test_bad_weights_are_named(tables, message, tmp_path, capsys):
    write_case(tmp_path, **tables)
    assert command("run", tmp_path) == 2
    assert message in capsys.readouterr().err


def test_results_say_how_far_readings_moved_the_estimate_and_name_the_muted(tmp_path, capsys):
    (tmp_path / "buoys.csv").write_text(
        "time,station,x,y,value\n0.1,A,0.5,0.5,1\n0.1,B,2.5,0.5,1\n"
    )
    limits, probe = {"initial": "where(x < 1.5, 1, 0)", "model": 0}, {"at": [0.5, 0.5]}
    write_case(tmp_path, end=0.1, uncertainty=limits, probes=[probe])
    assert command("run", tmp_path) == 0
    moved = numbers(tmp_path / "out" / "readings.csv", "moved")[:, 0]
    assert moved == pytest.approx(
        [numbers(tmp_path / "out/probes.csv", "estimate")[-1, 0], 0], abs=1e-4
    )
    said = capsys.readouterr().err
    assert "station B had next to no effect" in said and "station A" not in said


def test_the_tutorials_spread_has_no_seams(tmp_path):
    for file in (importlib.resources.files("dolfinx_minimax.cli") / "template").iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    case = dm.Case(tmp_path / "case.toml")
    cut, whole = case.build(), dm.Decomposition.automatic(case.V.mesh, count=1)
    whole = dm.MinimaxFilter(cut.transport, cut.uncertainty, whole, dt=cut.dt)
    for until in (400, 800, 1000, 1200):
        found, wanted = (
            gathered(last(e.run(case.readings, until=until)).spread) for e in (cut, whole)
        )
        assert np.abs(found / wanted - 1)[wanted > 0.1 * wanted.max()].max() < 0.25


@pytest.mark.parametrize("seed", range(6))
def test_precise_sensors_that_disagree_across_a_cut_stay_bounded(seed):
    rng = np.random.default_rng(seed)
    V, times = box([1], [(24, 60, 400)[seed % 3]]), np.arange(1, 121).repeat(4) / 20
    transport = dm.Transport(V, velocity=lambda x, t: 0.3 * np.cos(t) * (seed % 2))
    uncertainty = dm.Uncertainty(initial=1.0, model=rng.choice([0, 0.3]), length=0.1)
    estimator = dm.MinimaxFilter(
        transport, uncertainty, dm.Decomposition.boxes(V.mesh, (2,)), dt=0.05
    )
    places = np.resize(0.5 + np.array([-1, -1, 1, 2]) * rng.choice([1e-4, 0.02]), len(times))
    readings = dm.Readings(times, places, rng.uniform(-1, 1, len(times)), 1e-9)
    assert max(np.abs(s.estimate.x.array).max() for s in estimator.run(readings, until=6)) < 8
