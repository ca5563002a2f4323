"""The smoother against a textbook one, on a twin, and as a command."""

import json

from mpi4py import MPI

import numpy as np
import pytest
from helpers import WORLD, gathered, last, random_readings, unit_space
from result_folders import command, numbers, write_case, write_readings

import dolfinx_minimax as dm

pytestmark = pytest.mark.filterwarnings("ignore:the step is too long")

SPEED, MIXING, DT, STEPS = 0.8, 0.004, 0.05, 11


def line_model(x):
    """The midpoint rule for linear elements, with nothing flowing in."""
    mass, operator, h = *np.zeros((2, len(x), len(x))), x[1]
    for i in range(len(x) - 1):
        mass[i : i + 2, i : i + 2] += np.array([[2, 1], [1, 2]]) * h / 6
        operator[i : i + 2, i : i + 2] -= SPEED / 2 * np.array([[-1, 1], [-1, 1]])
    operator[0, 0] -= SPEED
    return np.linalg.solve(mass - DT / 2 * operator, mass + DT / 2 * operator)


@pytest.mark.parametrize(("phase", "offset"), [(1.0, 0.0), (0.3, 0.0), (1.0, 0.4)])
def test_one_subdomain_is_a_rauch_tung_striebel_smoother(phase, offset):
    x, places, noise = np.linspace(0, 1, 21), np.array([0.23, 0.5, 0.81]), 0.1
    values, (q, length, time) = np.random.default_rng(0).normal(size=(STEPS, 3)), (0.5, 0.05, 0.3)
    estimator = dm.MinimaxFilter(
        dm.Transport(unit_space("interval", 20), velocity=SPEED, initial=0.3),
        dm.Uncertainty(initial=1.0, model=q, length=length, time=time),
        dt=DT,
        method=dm.DefaultMethod(stabilisation=0, roughness=0),
    )
    times = (np.arange(STEPS) + phase).repeat(3) * DT
    readings = dm.Readings(times, np.tile(places, STEPS), values.ravel(), noise, offset=offset)

    # The state holds the concentration, what the sensors saw of it a step ago, and their offsets.
    phi, correlation = line_model(x), np.exp(-((x[:, None] - x) ** 2) / (2 * length**2))
    hats = np.array([np.interp(places, x, row) for row in np.eye(21)]).T
    step, seen = np.diag([0.0] * 24 + [1] * 3), np.hstack([phase * hats, np.eye(3), np.eye(3)])
    step[:21, :21], step[21:24, :21] = phi, (1 - phase) * hats
    sigma = np.diag([0] * 24 + [offset**2] * 3).astype(float)
    sigma[:21, :21] = correlation
    filtered, forecasts = [(np.append(np.full(21, 0.3), np.zeros(6)), sigma)], []
    for k, y in enumerate(values):
        b = 2 * time * (1 - np.exp(-(k + 0.5) * DT / time)) * q**2 * correlation
        u, sigma = step @ filtered[-1][0], step @ filtered[-1][1] @ step.T
        sigma[:21, :21] += DT / 2 * (phi @ b @ phi.T + b)
        gain = sigma @ seen.T @ np.linalg.inv(seen @ sigma @ seen.T + noise**2 * np.eye(3))
        forecasts.append((u, sigma))
        filtered.append((u + gain @ (y - seen @ u), sigma - gain @ seen @ sigma))
    expected = [filtered.pop()[0]]
    for (u, sigma), (ahead, wider) in zip(filtered[::-1], forecasts[::-1], strict=True):
        back = sigma @ step.T @ np.linalg.pinv(wider, rcond=1e-13, hermitian=True)
        expected.insert(0, u + back @ (expected[0] - ahead))

    found = [gathered(state.estimate) for state in dm.smooth(estimator, readings, until=STEPS * DT)]
    assert np.array(found) == pytest.approx(np.array(expected)[:, :21], abs=1e-8)
    assert estimator.state.step == 0


def plume(points, t):
    variance = 0.1**2 + 2 * MIXING * t
    distances = (points[:, 0] - 0.2 - SPEED * t) ** 2 + (points[:, 1] - 0.45) ** 2
    return 0.1**2 / variance * np.exp(-distances / (2 * variance))


def square(comm, cuts=(3, 3), cells=18, uncertainty=(), **water):
    V = unit_space("triangle", cells, comm=comm)
    return dm.MinimaxFilter(
        dm.Transport(V, velocity=[SPEED, 0], diffusivity=MIXING, **water),
        dm.Uncertainty(initial=1.0, model=0.01, length=0.1, **dict(uncertainty)),
        dm.Decomposition.boxes(V.mesh, cuts),
        dt=DT,
    )


def test_a_plume_is_traced_back_to_where_no_sensor_reaches():
    places = np.array([[0.75, y] for y in (0.25, 0.35, 0.45, 0.55, 0.65)] + [[0.3, 0.45]])
    times, estimator = DT * np.arange(1, 19), square(WORLD)
    values = np.concatenate([plume(places, t) for t in times])
    readings = dm.Readings(
        times.repeat(6),
        np.tile(places, (18, 1)),
        values,
        0.01,
        stations=[*"abcdef"] * 18,
        held_out="f",
    )
    nodes = estimator.transport.V.tabulate_dof_coordinates()
    smoothed, filtered = [*dm.smooth(estimator, readings, until=0.9)], [estimator.state]
    filtered += estimator.run(readings, until=0.9)
    errors, unseen = (
        [np.linalg.norm([measure(state) for state in run[1:]]) for run in (smoothed, filtered)]
        for measure in (
            lambda state: state.estimate.x.array - plume(nodes, state.t),
            lambda state: (state.innovations.values - state.innovations.forecasts)[-1],
        )
    )
    assert errors[0] < 0.3 * errors[1]
    assert unseen[0] < 0.4 * unseen[1]
    assert gathered(smoothed[-1].estimate) == pytest.approx(
        gathered(filtered[-1].estimate), abs=1e-9
    )


def test_precise_sensors_in_an_eddy_do_not_spoil_their_neighbours():
    def truth(points, t):
        centre = 0.5 + 0.22 * np.array([np.cos(t), np.sin(t)])
        return np.exp(-np.square(points[:, :2] - centre).sum(axis=1) / 0.02)

    rng, V, times = np.random.default_rng(3), unit_space("triangle", 24), np.arange(1, 31) / 10
    places = rng.uniform(0.1, 0.9, (12, 2))
    values = np.concatenate([truth(places, t) for t in times]) + rng.normal(0, 0.002, 360)
    readings = dm.Readings(times.repeat(12), np.tile(places, (30, 1)), values, 0.002)
    estimator = dm.MinimaxFilter(
        dm.Transport(V, velocity=lambda x: [0.5 - x[1], x[0] - 0.5]),
        dm.Uncertainty(initial=1.0, model=0.01, length=0.1),
        dm.Decomposition.boxes(V.mesh, (3, 3)),
        dt=0.1,
    )
    nodes = V.tabulate_dof_coordinates()
    smoothed, filtered = (
        np.linalg.norm([s.estimate.x.array - truth(nodes, s.t) for s in run if s.step])
        for run in (dm.smooth(estimator, readings, until=3), estimator.run(readings, until=3))
    )
    assert smoothed < filtered


@pytest.mark.parallel
def test_the_ranks_do_not_matter():
    readings = dm.Readings(**random_readings(1, 12, 0.15))
    one, other = (
        [gathered(s.estimate) for s in dm.smooth(square(comm, (2, 1), 10), readings, until=0.15)]
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert np.array(one) == pytest.approx(np.array(other), abs=1e-7)


def test_the_budget_closes_in_a_tide():
    estimator = square(WORLD, (2, 1), 10, depth=lambda x, t: 1 + x[1] + t)
    first, *_, end = dm.smooth(estimator, dm.Readings(**random_readings(1, 12, 0.25)), until=0.25)
    gained = end.budget.inflow - end.budget.outflow + end.budget.assimilated
    assert abs(first.budget.mass) > 0.01
    assert end.budget.mass - first.budget.mass == pytest.approx(gained, abs=1e-9)


def test_the_flow_that_was_learnt_last_holds_throughout():
    estimator = square(WORLD, (1, 1), 10, {"velocity": 0.1}, initial=lambda x: plume(x.T, 0))
    readings = dm.Readings(**random_readings(2, 10, 0.15))
    first, *_ = dm.smooth(estimator, readings, until=0.15)
    learnt = last(estimator.run(readings, until=0.15)).learnt_velocity.x.array
    assert np.ptp(learnt[::2]) > 1e-4
    assert first.learnt_velocity.x.array == pytest.approx(learnt, abs=1e-9)


def test_what_cannot_be_smoothed_is_refused():
    transport = dm.Transport(unit_space("interval", 10), velocity=SPEED)
    estimator = dm.MinimaxFilter(transport, dm.Uncertainty(initial=1.0), dt=DT)
    for readings in (None, dm.Readings(9.0, 0.5, 1.0, 0.1)):
        with pytest.raises(dm.InputError, match="no readings"):
            dm.smooth(estimator, readings, until=0.1)
    paper = dm.MinimaxFilter(transport, dm.Uncertainty(initial=1.0), dt=DT, method="paper")
    with pytest.raises(dm.InputError, match="paper method"):
        dm.smooth(paper, dm.Readings(0.1, 0.5, 1.0, 0.1), until=0.1)


def test_the_command_writes_the_files_of_a_run(tmp_path, capsys):
    def probes():
        return numbers(out / "probes.csv", "estimate")

    out = tmp_path / "out"
    write_readings(tmp_path, until=1.0)
    write_case(tmp_path)
    assert command("run", tmp_path) == 0
    files, filtered = {*out.rglob("*")}, probes()
    assert command("smooth", tmp_path) == 2
    assert "already holds" in capsys.readouterr().err
    assert command("smooth", tmp_path, "--overwrite") == 0
    assert {*out.rglob("*")} == files - {out / "checkpoint.zip"}
    assert json.loads((out / "summary.json").read_text())["smoothed"]
    assert probes()[-1] == pytest.approx(filtered[-1])
    assert probes()[0] != pytest.approx(filtered[0])
    assert command("run", tmp_path, "--resume") == 2


@pytest.mark.parametrize("cuts", [4, 12])
def test_a_plume_is_traced_back_through_subdomains_that_have_no_sensor(cuts):
    def puff(x, t):
        variance = 0.035**2 + 2 * 6e-4 * t
        return np.exp(-((x - 0.18 - 0.5 * t) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    V, times = unit_space("interval", 96), np.arange(1, 61) / 40
    estimator = dm.MinimaxFilter(
        dm.Transport(V, velocity=0.5, diffusivity=6e-4),
        dm.Uncertainty(initial=12.0, length=0.025),
        dm.Decomposition.boxes(V.mesh, (cuts,)),
        dt=1 / 80,
    )
    values = puff(0.75, times) + np.random.default_rng(0).normal(0, 0.04, len(times))
    first = next(iter(dm.smooth(estimator, dm.Readings(times, 0.75, values, 0.04), until=1.5)))
    truth = puff(V.tabulate_dof_coordinates()[:, 0], 0)
    assert first.budget.mass == pytest.approx(1, abs=0.15)
    assert np.linalg.norm(first.estimate.x.array - truth) < 0.4 * np.linalg.norm(truth)
